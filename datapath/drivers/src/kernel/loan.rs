//! Borrows a NIC from the host, and gives it back as it was.

use std::collections::BTreeMap;
use std::io;

use packet::MacAddr;
use parking_lot::Mutex;

use super::ethtool;
use super::shield::Shield;
use crate::netlink::{self, Link};

/// Features by which a NIC drops VLANs that the host has not joined, or merges frames beyond repair.
const HIDING_FEATURES: &[&str] = &["rx-lro", "rx-vlan-filter", "rx-vlan-stag-filter"];

/// By index and name. While a port is being replaced, the old and the new one share the entry.
static BORROWED: Mutex<BTreeMap<(u32, String), Borrowed>> = Mutex::new(BTreeMap::new());

struct Borrowed {
    loans: usize,
    original: Link,
    /// What the switch last set, if it did. A value that someone else has set since is left alone.
    mtu: Option<u32>,
    mac: Option<MacAddr>,
    features_turned_off: Vec<&'static str>,
    shield: Option<Shield>,
}

impl Borrowed {
    fn take(link: &Link) -> io::Result<Self> {
        warn_of_other_uses(link);
        let shield = Shield::raise(link.index, &link.name);
        if !link.up {
            netlink::set_link_up(link.index, true)?;
        }
        let shield = shield.inspect_err(|error| {
            log::warn!(
                "{}: the host's own stack will receive this NIC's traffic too, and may answer twice ({error}); \
                 hiding it takes Linux 5.12 with nftables, or Linux 6.6",
                link.name
            );
        });
        Ok(Self {
            loans: 0,
            original: link.clone(),
            mtu: None,
            mac: None,
            features_turned_off: Vec::new(),
            shield: shield.ok(),
        })
    }

    /// Errors mean that the interface has gone, so there is nothing to put back.
    fn give_back(self) {
        let Ok(Some(now)) = netlink::link_by_index(self.original.index) else { return };
        if !self.features_turned_off.is_empty() {
            let _ = ethtool::set_features(&now.name, &self.features_turned_off, true);
        }
        if !self.original.up && now.name == self.original.name {
            let _ = netlink::set_link_up(now.index, false);
        }
        if self.mtu == Some(now.mtu) {
            let _ = netlink::set_link_mtu(now.index, self.original.mtu);
        }
        if self.mac == Some(now.mac) {
            let _ = netlink::set_link_mac(now.index, self.original.mac);
        }
    }
}

fn warn_of_other_uses(link: &Link) {
    let name = &link.name;
    for address in netlink::addresses(Some(link.index)).unwrap_or_default().iter().filter(|address| address.global) {
        let address = format!("{}/{}", address.ip, address.prefix_len);
        log::warn!(
            "{name} has the address {address}, which stops working while {name} is on a bridge; move it there with \
             `ip addr del {address} dev {name}; ip addr add {address} dev BRIDGE; ip link set BRIDGE up`"
        );
    }
    if link.master.is_some() {
        log::warn!(
            "{name} belongs to a Linux bridge or bond, which no longer gets its traffic; `ip link set {name} nomaster` frees it"
        );
    }
}

/// While it lives, the NIC is up and hidden from the host's stack.
pub(crate) struct Loan((u32, String));

impl Loan {
    /// Also turns off the features that hide traffic, and those in `unwanted`.
    pub(crate) fn take(link: &Link, unwanted: &[&'static str]) -> io::Result<Self> {
        let key = (link.index, link.name.clone());
        let mut all = BORROWED.lock();
        let mut borrowed = all.remove(&key).map_or_else(|| Borrowed::take(link), Ok)?;
        borrowed.loans += 1;
        let active = ethtool::active_features(&link.name, &[HIDING_FEATURES, unwanted].concat()).unwrap_or_default();
        if !active.is_empty() && ethtool::set_features(&link.name, &active, false).is_ok() {
            borrowed.features_turned_off.extend(active);
        }
        all.insert(key.clone(), borrowed);
        Ok(Self(key))
    }

    fn with<T>(&self, work: impl FnOnce(&mut Borrowed) -> T) -> Option<T> {
        BORROWED.lock().get_mut(&self.0).map(work)
    }

    pub(super) fn note_mtu(&self, mtu: u32) {
        self.with(|borrowed| borrowed.mtu = Some(mtu));
    }

    pub(super) fn note_mac(&self, mac: MacAddr) {
        self.with(|borrowed| borrowed.mac = Some(mac));
    }

    /// What is amiss, for the `status` column.
    pub(super) fn status(&self) -> Vec<(&'static str, String)> {
        let mut status = Vec::new();
        let stuck = ethtool::active_features(&self.0.1, HIDING_FEATURES).unwrap_or_default();
        if !stuck.is_empty() {
            status.push(("features_left_on", stuck.join(",")));
        }
        if self.with(|borrowed| borrowed.shield.is_none()) == Some(true) {
            status.push(("host_receives_traffic", "true".into()));
        }
        status
    }
}

impl Drop for Loan {
    fn drop(&mut self) {
        let mut all = BORROWED.lock();
        match all.get_mut(&self.0) {
            Some(borrowed) if borrowed.loans > 1 => borrowed.loans -= 1,
            _ => all.remove(&self.0).into_iter().for_each(Borrowed::give_back),
        }
    }
}
