//! Starts DPDK, and keeps trying it and its ports: nothing announces that hugepages or a binding have been put right.

use std::time::{Duration, Instant};

use drivers::dpdk::{self, Config};
use ofproto::Switch;

use super::interfaces::Interfaces;

const RETRY_INTERVAL: Duration = Duration::from_secs(2);

#[derive(Default)]
pub(crate) struct Dpdk {
    wanted: Config,
    /// The settings that it started with.
    started: Option<Config>,
    failure: Option<String>,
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
        self.problem().inspect(|problem| log::warn!("{problem}"));
    }

    fn attempt(&mut self, interfaces: &mut Interfaces, switch: &mut Switch, now: Instant) {
        self.failure = None;
        if self.wanted.enabled && self.started.is_none() {
            self.failure = dpdk::init(&self.wanted).err();
            self.started = self.failure.is_none().then(|| self.wanted.clone());
        }
        interfaces.retry_dpdk_ports(switch, now);
    }

    pub(super) fn run(&mut self, interfaces: &mut Interfaces, switch: &mut Switch, now: Instant) {
        if self.retry_at.take_if(|due| *due <= now).is_some() {
            self.attempt(interfaces, switch, now);
        }
        if self.retry_at.is_none() && (self.failure.is_some() || self.started.is_some() && interfaces.wait_for_dpdk()) {
            self.retry_at = Some(now + RETRY_INTERVAL);
        }
    }

    pub(super) fn deadline(&self) -> Option<Instant> {
        self.retry_at
    }

    pub(crate) fn problem(&self) -> Option<&str> {
        let is_stale = self.started.as_ref().is_some_and(|started| *started != self.wanted);
        self.failure
            .as_deref()
            .or(is_stale.then_some("DPDK is running, so its changed settings take effect at the next restart"))
    }
}
