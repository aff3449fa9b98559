//! A NIC that is a member of a bridge: what the switch changes about it, and how that is undone.

use std::collections::BTreeMap;
use std::io;
use std::sync::{Arc, Weak};

use packet::MacAddr;
use parking_lot::Mutex;
use problems::{Problem, problem};

use super::ethtool;
use super::host_filter::HostFilter;
use super::restart::{self, Record};
use crate::netlink::{self, Link, tc};

/// Features by which a NIC drops VLANs that the host has not joined, or merges frames beyond repair.
const HIDING_FEATURES: &[&str] = &["rx-lro", "rx-vlan-filter", "rx-vlan-stag-filter"];
pub(crate) const TAG_STRIPPING: &[&str] = &["rx-vlan-hw-parse", "rx-vlan-stag-hw-parse"];

/// By index. While a port is being reopened, the old and the new driver share the member.
static MEMBERS: Mutex<BTreeMap<u32, Weak<Member>>> = Mutex::new(BTreeMap::new());

/// A setting as the switch found it, and as it last set it. A value that someone else has set since is left alone.
#[derive(Clone, Copy, PartialEq)]
struct Change<T> {
    from: T,
    to: T,
}

/// All that the switch has changed, in this run or an earlier one.
#[derive(Clone, Default, PartialEq)]
struct Changes {
    brought_up: bool,
    mtu: Option<Change<u32>>,
    mac: Option<Change<MacAddr>>,
    features_turned_off: Vec<String>,
}

fn record_name(index: u32) -> String {
    format!("nics/{index}")
}

impl Changes {
    fn read(link: &Link) -> Option<Self> {
        let record = Record::read(&record_name(link.index))?;
        let mac = record.get("mac_from").zip(record.get("mac_to")).map(|(from, to)| Change { from, to });
        let features: String = record.get("features_turned_off")?;
        (record.get::<String>("name")? == link.name).then_some(Self {
            brought_up: record.get("brought_up")?,
            mtu: record.get("mtu_from").zip(record.get("mtu_to")).map(|(from, to)| Change { from, to }),
            mac,
            features_turned_off: features.split_whitespace().map(str::to_owned).collect(),
        })
    }

    fn write(&self, index: u32, name: &str) {
        let mut record = Record::default().with("name", name).with("brought_up", self.brought_up);
        record = record.with("features_turned_off", self.features_turned_off.join(" "));
        record = self.mtu.iter().fold(record, |record, mtu| record.with("mtu_from", mtu.from).with("mtu_to", mtu.to));
        record = self.mac.iter().fold(record, |record, mac| record.with("mac_from", mac.from).with("mac_to", mac.to));
        record.write(&record_name(index));
    }

    /// Errors mean that the interface has gone, so there is nothing to put back.
    fn undo(&self, now: &Link, name: &str) {
        if !self.features_turned_off.is_empty() {
            let _ = ethtool::set_features(&now.name, &self.features_turned_off, true);
        }
        if self.brought_up && now.name == name {
            let _ = netlink::set_link_up(now.index, false);
        }
        if let Some(mtu) = self.mtu.filter(|mtu| mtu.to == now.mtu) {
            let _ = netlink::set_link_mtu(now.index, mtu.from);
        }
        if let Some(mac) = self.mac.filter(|mac| mac.to == now.mac) {
            let _ = netlink::set_link_mac(now.index, mac.from);
        }
    }
}

/// While it lives, the NIC is up and cut off from the host's stack.
pub(crate) struct Member {
    index: u32,
    name: String,
    changes: Mutex<Changes>,
    unwanted: Mutex<Vec<&'static str>>,
    filter: HostFilter,
}

impl Member {
    /// Also turns off the features that hide traffic, and those in `unwanted`.
    pub(crate) fn join(link: &Link, unwanted: &[&'static str]) -> io::Result<Arc<Self>> {
        let known = MEMBERS.lock().get(&link.index).and_then(Weak::upgrade).filter(|member| member.name == link.name);
        let member = known.map_or_else(|| Self::new(link), Ok)?;
        member.turn_off([HIDING_FEATURES, unwanted].concat());
        Ok(member)
    }

    fn new(link: &Link) -> io::Result<Arc<Self>> {
        let member = Arc::new(Self {
            index: link.index,
            name: link.name.clone(),
            changes: Mutex::new(Changes::read(link).unwrap_or_default()),
            unwanted: Mutex::default(),
            // It comes first, since the host speaks as soon as a link is up.
            filter: HostFilter::new(link),
        });
        // One that a running daemon has is down on purpose.
        if !link.up && !resources::inheritance::is_on_loan() {
            netlink::set_link_up(link.index, true)?;
            member.note(|changes| changes.brought_up = true);
        }
        MEMBERS.lock().insert(link.index, Arc::downgrade(&member));
        Ok(member)
    }

    /// Features that an earlier driver did not want, and this one does not mind, come back on.
    fn turn_off(&self, unwanted: Vec<&'static str>) {
        self.note(|changes| {
            let off = &mut changes.features_turned_off;
            let wanted_again: Vec<_> = off.extract_if(.., |feature| !unwanted.contains(&feature.as_str())).collect();
            if !wanted_again.is_empty() {
                // A driver that refuses keeps them off, which does no harm.
                let _ = ethtool::set_features(&self.name, &wanted_again, true);
            }
            let active = ethtool::active_features(&self.name, &unwanted).unwrap_or_default();
            if !active.is_empty() && ethtool::set_features(&self.name, &active, false).is_ok() {
                off.retain(|feature| !active.contains(&feature.as_str()));
                off.extend(active.into_iter().map(str::to_owned));
            }
        });
        *self.unwanted.lock() = unwanted;
    }

    fn note(&self, change: impl FnOnce(&mut Changes)) {
        let mut changes = self.changes.lock();
        let before = changes.clone();
        change(&mut changes);
        if *changes != before {
            changes.write(self.index, &self.name);
        }
    }

    /// `None` puts back the MTU that the switch first changed.
    pub(super) fn set_mtu(&self, link: &Link, request: Option<u32>) -> io::Result<()> {
        let original = self.changes.lock().mtu.map(|mtu| mtu.from);
        let Some(mtu) = request.or(original) else { return Ok(()) };
        netlink::set_link_mtu(self.index, mtu)?;
        self.note(|changes| changes.mtu = request.map(|to| Change { from: original.unwrap_or(link.mtu), to }));
        Ok(())
    }

    pub(super) fn set_mac(&self, link: &Link, to: MacAddr) -> io::Result<()> {
        netlink::set_link_mac(self.index, to)?;
        self.note(|changes| changes.mac = Some(Change { from: changes.mac.map_or(link.mac, |mac| mac.from), to }));
        Ok(())
    }

    /// What is amiss, for the `status` column.
    pub(super) fn status(&self) -> Vec<(&'static str, String)> {
        let stuck = ethtool::active_features(&self.name, &self.unwanted.lock()).unwrap_or_default();
        let entries = [
            (!stuck.is_empty()).then(|| ("features_left_on", stuck.join(","))),
            self.filter.input_error.as_ref().map(|_| ("host_receives_traffic", "true".into())),
            self.filter.output_error.as_ref().map(|_| ("host_sends_traffic", "true".into())),
        ];
        entries.into_iter().flatten().collect()
    }

    pub(super) fn problems(&self, port: &str, link: &Link) -> Vec<Problem> {
        let name = &link.name;
        let addresses = netlink::addresses(Some(link.index)).unwrap_or_default();
        let addresses = addresses.iter().filter(|address| address.global).map(|address| {
            let address = format!("{}/{}", address.ip, address.prefix_len);
            problem!(
                "address-on-member",
                "{name} has the address {address}, which stops working while {name} is on a bridge; move it there \
                 with `ip addr del {address} dev {name}; ip addr add {address} dev BRIDGE; ip link set BRIDGE up`"
            )
        });
        let others = [
            link.master.map(|_| {
                problem!("interface", "interface {port}: its Linux bridge or bond no longer gets its traffic")
                    .remedy(format!("free it with `ip link set {name} nomaster`"))
            }),
            tc::has_ingress_filter(link.index).unwrap_or(false).then(|| {
                problem!(
                    "interface",
                    "interface {port}: its tc ingress rules do not hold; frames are switched before them"
                )
                .remedy("limit it with ingress_policing_rate, or filter it with flows")
            }),
            self.filter.input_error.as_ref().map(|error| {
                problem!("interface", "interface {port}: the host's stack hears it too, and may answer twice ({error})")
                    .remedy("use Linux 5.12 or later with nftables, or Linux 6.6 or later")
            }),
            self.filter.output_error.as_ref().map(|error| {
                problem!("interface", "interface {port}: the host's stack can send from it ({error})")
                    .remedy("use Linux 5.12 or later with nftables")
            }),
        ];
        addresses.chain(others.into_iter().flatten()).collect()
    }
}

impl Drop for Member {
    fn drop(&mut self) {
        let mut members = MEMBERS.lock();
        if members.get(&self.index).is_some_and(|member| member.strong_count() == 0) {
            members.remove(&self.index);
        }
        let changes = self.changes.get_mut();
        if !restart::is_keeping() {
            if let Ok(Some(now)) = netlink::link_by_index(self.index) {
                changes.undo(&now, &self.name);
            }
            Record::remove(&record_name(self.index));
        }
    }
}
