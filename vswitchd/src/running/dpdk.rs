//! Starts DPDK, and keeps trying it and its ports: nothing announces that hugepages or a binding have been put right.

use std::time::{Duration, Instant};

use drivers::dpdk::{self, Config};
use ofproto::Switch;
use problems::{Problems, problem};

use super::interfaces::Interfaces;

const RETRY_INTERVAL: Duration = Duration::from_secs(2);
/// Some devices take a second to refuse, during which the control thread waits. The pause is so many times as long.
const PAUSE_FACTOR: u32 = 20;

#[derive(Default)]
pub(crate) struct Dpdk {
    wanted: Config,
    /// The settings that it started with.
    started: Option<Config>,
    problems: Problems,
    retry_at: Option<Instant>,
}

impl Dpdk {
    pub(super) fn configure(
        &mut self,
        config: &Config,
        interfaces: &mut Interfaces,
        switch: &mut Switch,
        now: Instant,
    ) {
        self.wanted = config.clone();
        self.attempt(interfaces, switch, now);
    }

    fn is_to_start(&self) -> bool {
        // Two processes cannot share its memory and devices.
        self.wanted.enabled && self.started.is_none() && !resources::inheritance::is_on_loan()
    }

    pub(super) fn attempt(&mut self, interfaces: &mut Interfaces, switch: &mut Switch, now: Instant) {
        let mut failure = None;
        if self.is_to_start() {
            failure = dpdk::init(&self.wanted).err().map(|reason| problem!("dpdk", "{reason}").error());
            self.started = failure.is_none().then(|| self.wanted.clone());
        }
        let stale = self.started.as_ref().filter(|started| **started != self.wanted);
        let stale =
            stale.map(|_| problem!("dpdk", "DPDK is running, so its changed settings take effect at the next restart"));
        self.problems.set(failure.or(stale));
        interfaces.retry_dpdk_ports(switch, now);
    }

    pub(super) fn run(&mut self, interfaces: &mut Interfaces, switch: &mut Switch, now: Instant) {
        let began = Instant::now();
        if self.retry_at.take_if(|due| *due <= now).is_some() {
            self.attempt(interfaces, switch, now);
        }
        if self.retry_at.is_none() && (self.is_to_start() || self.started.is_some() && interfaces.wait_for_dpdk()) {
            self.retry_at = Some(now + RETRY_INTERVAL.max(began.elapsed() * PAUSE_FACTOR));
        }
    }

    pub(super) fn deadline(&self) -> Option<Instant> {
        self.retry_at
    }
}
