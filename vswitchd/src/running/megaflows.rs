//! The datapath's settings, as the database, `appctl` and the memory together make them.

use std::time::Duration;

use datapath::{Datapath, Settings};
use resources::MEMORY;

/// What a megaflow takes with its actions, its dependencies and the slack in its tables, in bytes.
const MEGAFLOW_SIZE: usize = 1 << 10;
/// Megaflows are only a cache, so they must make nothing else be refused. They live in the memory that the budget
/// leaves over, and take at most one part in this many of the budget's size.
const PARTS: usize = 4;

pub(crate) struct Megaflows {
    wanted: Settings,
    /// From `appctl`. It holds until the database's changes.
    limit: Option<usize>,
    /// Whether idle megaflows stay. Those that a change of the tables outdates still go.
    is_paused: bool,
    threads: usize,
}

impl Megaflows {
    pub(super) fn new(wanted: Settings, datapath: &Datapath) -> Self {
        let megaflows = Self { wanted, limit: None, is_paused: false, threads: 0 };
        megaflows.apply(datapath);
        megaflows
    }

    pub(super) fn configure(&mut self, wanted: Settings, datapath: &Datapath) {
        self.limit.take_if(|_| wanted.flow_limit != self.wanted.flow_limit);
        self.wanted = wanted;
        self.apply(datapath);
    }

    pub(crate) fn set_limit(&mut self, limit: usize, datapath: &Datapath) {
        self.limit = Some(limit);
        self.apply(datapath);
    }

    pub(crate) fn set_paused(&mut self, is_paused: bool, datapath: &Datapath) {
        self.is_paused = is_paused;
        self.apply(datapath);
    }

    /// Each thread has megaflows of its own, and threads come and go with the ports.
    pub(super) fn follow_threads(&mut self, datapath: &Datapath) {
        if std::mem::replace(&mut self.threads, datapath.thread_count()) != self.threads {
            self.apply(datapath);
        }
    }

    fn apply(&self, datapath: &Datapath) {
        let affordable = MEMORY.limit() / PARTS / MEGAFLOW_SIZE / self.threads.max(1);
        datapath.configure(Settings {
            flow_limit: self.limit.unwrap_or(self.wanted.flow_limit).min(affordable),
            max_idle: if self.is_paused { Duration::MAX } else { self.wanted.max_idle },
            ..self.wanted.clone()
        });
    }
}
