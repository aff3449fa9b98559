//! Devices that change behind the database's back: NICs that come and go, links, DPDK starting, port-mod.

use std::time::{Duration, Instant};

use drivers::Reception;
use drivers::netlink::{self, Link, LinkEvent};
use ofproto::Switch;

use super::Interfaces;
use super::interface::{Cause, Fault, Interface};

/// How often the link of a device that announces nothing is read.
const POLL_INTERVAL: Duration = Duration::from_secs(1);
/// How often the kernel's counters are read for NICs that give no cause for doubt.
const RECEPTION_INTERVAL: Duration = Duration::from_secs(30);
/// How long after a NIC appears it may still be given further names.
const NAMING_TIME: Duration = Duration::from_secs(30);

impl Interfaces {
    /// Follows whatever the kernel has reported of its interfaces.
    pub(crate) fn follow_links(&mut self, switch: &mut Switch, now: Instant) {
        let events = self.monitor.poll();
        self.monitor_retry_at = events.is_err().then(|| now + POLL_INTERVAL);
        let failure = |error| problems::problem!("interface", "cannot follow the kernel's interfaces: {error}");
        self.monitor_failure.set(events.as_ref().err().map(failure));
        for event in events.unwrap_or_default() {
            match event {
                LinkEvent::Changed(link) => self.link_changed(&link, switch, now),
                LinkEvent::Removed(link) => self.link_removed(&link, switch, now),
            }
        }
    }

    fn link_changed(&mut self, link: &Link, switch: &mut Switch, now: Instant) {
        if let Some(name) = self.by_ifindex.get(&link.index).cloned() {
            // Its `status` may have changed even if its state has not.
            self.changed.insert(name.clone());
            return self.refresh(&name, switch);
        }
        if !link.up && !self.faulty.is_empty() {
            self.search_until = Some(now + NAMING_TIME);
        }
        self.retry(switch, now, |interface, cause| {
            let is_worth_trying = match cause {
                Cause::Absent | Cause::NotYet => true,
                // An attempt itself changes a NIC, or makes a TAP, so trying the same one again would loop.
                Cause::Failed(index) => index != Some(link.index) && interface.uses_nic(),
                Cause::NoDpdk | Cause::Invalid => false,
            };
            let may_match = link.is_named(&interface.name) || interface.settings.options.contains_key("match-mac");
            is_worth_trying && may_match && interface.port_config(false).is_some_and(|config| config.wants(link))
        });
    }

    fn link_removed(&mut self, link: &Link, switch: &mut Switch, now: Instant) {
        let Some(name) = self.by_ifindex.get(&link.index).cloned() else {
            return self.retry(switch, now, |_, cause| cause == Cause::Failed(Some(link.index)));
        };
        if !self.replace_if_gone(&name, switch, now) {
            self.refresh(&name, switch);
        }
    }

    /// Says whether the interface's device was dead.
    fn replace_if_gone(&mut self, name: &str, switch: &mut Switch, now: Instant) -> bool {
        let open = self.all.get(name).and_then(|interface| interface.device.as_ref());
        let is_gone = open.is_some_and(|open| open.device.is_gone());
        if is_gone {
            self.close(name, switch);
            self.release_closed(switch, now);
            // A replacement may be there already, and an internal port is simply made again.
            self.bring_up(name, switch, now);
            self.reopened.insert(name.to_owned());
        }
        is_gone
    }

    /// Reopens each port that has stopped receiving.
    pub(crate) fn reopen_stalled(&mut self, switch: &mut Switch, now: Instant) {
        self.stall_alarm.reset();
        let stalled = self.iter().filter(|each| each.device.as_ref().is_some_and(|open| open.device.has_stalled()));
        for name in stalled.map(|interface| interface.name.clone()).collect::<Vec<_>>() {
            if !self.replace_if_gone(&name, switch, now) {
                self.bring_up(&name, switch, now);
            }
        }
    }

    pub(super) fn check_reception_soon(&mut self, now: Instant) {
        self.next_reception_check = self.next_reception_check.into_iter().chain([now + POLL_INTERVAL]).min();
    }

    fn check_reception(&mut self, switch: &mut Switch, now: Instant) {
        let nics = self.iter().filter(|each| each.uses_nic()).filter_map(|each| each.device.as_ref());
        let worst = nics.map(|open| open.device.check_reception()).max();
        self.next_reception_check =
            worst.map(|worst| now + if worst == Reception::Sound { RECEPTION_INTERVAL } else { POLL_INTERVAL });
        if worst == Some(Reception::Stopped) {
            self.reopen_stalled(switch, now);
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
        [self.next_poll, self.monitor_retry_at, self.next_reception_check].into_iter().flatten().min()
    }

    /// Reads the links that are due to be read, and lets internal ports follow their bridges' MTU.
    pub(crate) fn run(&mut self, switch: &mut Switch, now: Instant) {
        if self.monitor_retry_at.is_some_and(|due| due <= now) {
            self.follow_links(switch, now);
        }
        if self.next_poll.is_some_and(|due| due <= now) {
            self.next_poll = None;
            self.poll(switch, now);
        }
        if self.next_reception_check.is_some_and(|due| due <= now) {
            self.check_reception(switch, now);
        }
        self.follow_bridge_mtus(switch);
        let waits = |name: &String| self.all.get(name).and_then(Interface::cause) == Some(Cause::NotYet);
        if self.next_poll.is_none()
            && (!self.polled.is_empty() || self.search_until.is_some() || self.faulty.iter().any(waits))
        {
            self.next_poll = Some(now + POLL_INTERVAL);
        }
    }

    fn poll(&mut self, switch: &mut Switch, now: Instant) {
        for name in self.polled.clone() {
            if !self.replace_if_gone(&name, switch, now) {
                self.refresh(&name, switch);
            }
        }
        self.search_until = self.search_until.filter(|&end| now < end);
        let searching = self.search_until.is_some();
        let is_there = |interface: &Interface| netlink::link_by_name(&interface.name).is_ok_and(|link| link.is_some());
        self.retry(switch, now, |interface, cause| {
            cause == Cause::NotYet || searching && cause == Cause::Absent && is_there(interface)
        });
    }

    fn follow_bridge_mtus(&mut self, switch: &mut Switch) {
        for bridge in std::mem::take(&mut self.mtu_changed) {
            let Some(ports) = self.bridges.get_mut(&bridge) else { continue };
            let (earlier, (mtu, followers)) = (ports.mtu.applied(), ports.mtu.take_changes());
            for name in followers {
                let open = self.all.get(&name).and_then(|interface| interface.device.as_ref());
                // A container that has chosen its own MTU keeps it.
                if let Some(open) = open.filter(|open| !open.device.is_in_container() || open.state.mtu == earlier) {
                    // A refusal is among the device's problems.
                    let _ = open.device.set_mtu(Some(mtu));
                }
                self.refresh(&name, switch);
            }
        }
    }
}
