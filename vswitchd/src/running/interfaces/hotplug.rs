//! Devices that change behind the database's back: NICs that come and go, links, DPDK starting, port-mod.

use std::time::{Duration, Instant};

use drivers::netlink::{Link, LinkEvent};
use ofproto::Switch;

use super::Interfaces;
use super::interface::{Cause, Fault, Interface};

/// How often the link of a device that announces nothing is read.
const POLL_INTERVAL: Duration = Duration::from_secs(1);

impl Interfaces {
    /// Follows whatever the kernel has reported of its interfaces.
    pub(crate) fn follow_links(&mut self, switch: &mut Switch, now: Instant) {
        let events = self.monitor.poll();
        self.monitor_retry_at = events.is_err().then(|| now + POLL_INTERVAL);
        let events = events.unwrap_or_else(|error| {
            log::warn!("cannot follow the kernel's interfaces: {error}");
            Vec::new()
        });
        for event in events {
            match event {
                LinkEvent::Changed(link) => self.link_changed(&link, switch, now),
                LinkEvent::Removed(link) => self.link_removed(&link, switch, now),
            }
        }
    }

    fn link_changed(&mut self, link: &Link, switch: &mut Switch, now: Instant) {
        if let Some(name) = self.by_ifindex.get(&link.index).cloned() {
            return self.refresh(&name, switch);
        }
        self.retry(switch, now, |interface, cause| {
            let is_worth_trying = match cause {
                Cause::Absent => true,
                // An attempt itself changes a NIC, or makes a TAP, so trying the same one again would loop.
                Cause::Failed(index) => index != Some(link.index) && interface.uses_nic(),
                Cause::NoDpdk | Cause::Invalid => false,
            };
            let may_match = interface.name == link.name || interface.settings.options.contains_key("match-mac");
            is_worth_trying && may_match && interface.port_config().is_some_and(|config| config.wants(link))
        });
    }

    fn link_removed(&mut self, link: &Link, switch: &mut Switch, now: Instant) {
        let Some(name) = self.by_ifindex.get(&link.index).cloned() else {
            return self.retry(switch, now, |_, cause| cause == Cause::Failed(Some(link.index)));
        };
        if self.all.get(&name).and_then(|interface| interface.device.as_ref()).is_some_and(|open| open.device.is_gone())
        {
            self.close(&name, switch);
            self.release_closed(switch, now);
            // A replacement may be there already, and an internal port is simply made again.
            self.bring_up(&name, switch, now);
            self.reopened.insert(name);
        }
    }

    pub(crate) fn wait_for_dpdk(&self) -> bool {
        let mut faults = self.faulty.iter().filter_map(|name| self.all.get(name)?.fault.as_ref());
        faults.any(|fault| fault.cause == Cause::NoDpdk)
    }

    /// Opens the ports that were waiting for DPDK, or gives them the newest reason to wait.
    pub(crate) fn retry_dpdk_ports(&mut self, switch: &mut Switch, now: Instant) {
        self.retry(switch, now, |_, cause| cause == Cause::NoDpdk);
    }

    fn retry(&mut self, switch: &mut Switch, now: Instant, chosen: impl Fn(&Interface, Cause) -> bool) {
        let faulty = self.faulty.iter().filter_map(|name| self.all.get(name));
        let is_chosen =
            |interface: &&Interface| matches!(interface.fault, Some(Fault { cause, .. }) if chosen(interface, cause));
        for name in faulty.filter(is_chosen).map(|interface| interface.name.clone()).collect::<Vec<_>>() {
            self.bring_up(&name, switch, now);
            self.reopened.insert(name);
        }
    }

    /// Serves a controller's port-mod.
    pub(crate) fn set_admin_state(&mut self, name: &str, up: bool, switch: &mut Switch) {
        let device = self.all.get(name).and_then(|interface| interface.device.as_ref());
        if let Some(Err(error)) = device.map(|open| open.device.set_admin_up(up)) {
            log::warn!("interface {name}: cannot be set {} ({error})", if up { "up" } else { "down" });
        }
        self.refresh(name, switch);
    }

    pub(crate) fn deadline(&self) -> Option<Instant> {
        self.next_poll.into_iter().chain(self.monitor_retry_at).min()
    }

    /// Reads the links that are due to be read, and lets internal ports follow their bridges' MTU.
    pub(crate) fn run(&mut self, switch: &mut Switch, now: Instant) {
        if self.monitor_retry_at.is_some_and(|due| due <= now) {
            self.follow_links(switch, now);
        }
        if self.next_poll.is_none_or(|due| due <= now) {
            self.next_poll = (!self.polled.is_empty()).then(|| now + POLL_INTERVAL);
            for name in self.polled.clone() {
                self.refresh(&name, switch);
            }
        }
        for bridge in std::mem::take(&mut self.mtu_changed) {
            let Some((mtu, followers)) = self.bridges.get_mut(&bridge).map(|ports| ports.mtu.take_changes()) else {
                continue;
            };
            for name in followers {
                let device = self.all.get(&name).and_then(|interface| interface.device.as_ref());
                if let Some(Err(error)) =
                    device.filter(|open| open.state.mtu != mtu).map(|open| open.device.set_mtu(Some(mtu)))
                {
                    log::warn!("interface {name}: cannot take its bridge's MTU of {mtu} ({error})");
                }
                self.refresh(&name, switch);
            }
        }
    }
}
