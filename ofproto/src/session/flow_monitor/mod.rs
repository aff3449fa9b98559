//! Flow monitors: which changes a session hears of, and the pause that protects the switch from a slow listener.

mod updates;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Instant;

use openflow::message::{FlowEvent, FlowUpdate, Message, MonitorCommand, MonitorFlags, MonitorRequest, Reply};
use openflow::{Error, Version};

use self::updates::{Candidate, MonitorSet, UpdateStream, filter};
use super::Session;
use super::stream::{Stream, warn_if_lost};
use crate::tables::{Change, Origin, Rule, Store};
use crate::time::Moment;

/// Monitors in one session. Another is refused with `OFPMOFC_UNKNOWN`.
const MAX_MONITORS: usize = 1024;
/// Updates pause when new ones find this many still waiting.
const PAUSE_THRESHOLD: usize = 20_000;

#[derive(Default)]
pub(crate) struct Monitors {
    active: MonitorSet,
    /// When updates paused, and the first serial number of the flows added since.
    paused: Option<(Moment, u64)>,
}

/// The flows that a monitor may select and that have an `event`, oldest first.
fn select_flows(monitors: &MonitorSet, store: &Store, event: impl Fn(&Rule) -> Option<FlowEvent>) -> Vec<Candidate> {
    let rules = store.select_at_least(monitors.values().map(filter)).into_iter();
    rules.filter_map(|rule| Some(Candidate { event: event(&rule)?, rule, former: None, own: None })).collect()
}

impl Monitors {
    pub fn is_empty(&self) -> bool {
        self.active.is_empty()
    }

    pub fn cancel(&mut self, id: u32) -> Result<(), Error> {
        Arc::make_mut(&mut self.active).remove(&id).map(drop).ok_or(Error::OFPMOFC_UNKNOWN_MONITOR)
    }

    /// What there is to say of a change, which was this session's own if `own` has its transaction ID.
    fn candidate(&self, change: &Change, own: Option<u32>) -> Option<Candidate> {
        let (event, former) = match change {
            Change::Added { old, .. } => (FlowEvent::Added, old.as_ref()),
            Change::Modified { old, new } if old.cookie == new.cookie && old.actions == new.actions => return None,
            Change::Modified { old, .. } => (FlowEvent::Modified, Some(old)),
            Change::Removed(_, reason) => (FlowEvent::Removed(*reason), None),
        };
        // While paused, the peer hears only of the deletion of flows that it knew. Resuming reports the rest.
        if self.paused.is_some_and(|(_, serial)| change.after().is_some() || change.rule().serial >= serial) {
            return None;
        }
        Some(Candidate { event, rule: change.rule().clone(), former: former.cloned(), own })
    }
}

impl Session {
    /// Applies all of the requests or none, and replies with the initial flows that they ask for.
    pub fn monitor(&mut self, xid: u32, requests: Vec<MonitorRequest>, store: &Store) -> Result<(), Error> {
        let (mut active, mut started) = (BTreeMap::clone(&self.monitors.active), BTreeMap::new());
        for mut request in requests {
            request.matching = store.bound(&request.matching)?.into_owned();
            started.remove(&request.id);
            match (request.command, active.remove(&request.id)) {
                (MonitorCommand::Add, Some(_)) => return Err(Error::OFPMOFC_MONITOR_EXISTS),
                (MonitorCommand::Modify | MonitorCommand::Delete, None) => return Err(Error::OFPMOFC_UNKNOWN_MONITOR),
                (MonitorCommand::Delete, Some(_)) => {}
                _ if active.len() >= MAX_MONITORS => return Err(Error::OFPMOFC_UNKNOWN),
                _ => {
                    started
                        .extend(request.flags.contains(MonitorFlags::INITIAL).then(|| (request.id, request.clone())));
                    active.insert(request.id, request);
                }
            }
        }
        self.monitors.active = Arc::new(active);
        let started = Arc::new(started);
        let initial = select_flows(&started, store, |_| Some(FlowEvent::Initial));
        self.output.push_stream(UpdateStream::new(started, initial, self.protocol, store, Some(xid)));
        Ok(())
    }

    /// Tells the monitors of changes.
    pub fn report_changes(&mut self, notifications: &[(Change, Option<Origin>)], store: &Store, now: Instant) {
        if self.monitors.is_empty() || !self.is_established() {
            return;
        }
        let behind = self.output.streamed_entries() > PAUSE_THRESHOLD;
        let own = |origin: &Option<Origin>| origin.filter(|origin| origin.session == self.id).map(|origin| origin.xid);
        self.stream_updates(
            notifications.iter().filter_map(|(change, by)| self.monitors.candidate(change, own(by))).collect(),
            store,
        );
        if behind && self.monitors.paused.is_none() {
            self.monitors.paused = Some((now.into(), store.next_serial()));
            self.stream_marker(Message::FlowMonitorPaused, FlowUpdate::Paused);
        }
    }

    pub fn may_resume_monitors(&self) -> bool {
        self.monitors.paused.is_some() && !self.output.is_backed_up()
    }

    /// Reports what changed during the pause, and ends it.
    pub fn resume_monitors(&mut self, store: &Store) {
        let Some((since, serial)) = self.monitors.paused.take() else { return };
        let missed = select_flows(&self.monitors.active, store, |rule| {
            if rule.serial >= serial {
                Some(FlowEvent::Added)
            } else {
                (rule.modified.get() >= since).then_some(FlowEvent::Modified)
            }
        });
        self.stream_updates(missed, store);
        self.stream_marker(Message::FlowMonitorResumed, FlowUpdate::Resumed);
    }

    fn stream_updates(&mut self, candidates: Vec<Candidate>, store: &Store) {
        let stream = UpdateStream::new(self.monitors.active.clone(), candidates, self.protocol, store, None);
        if stream.remaining() > 0 {
            self.output.push_stream(stream);
        }
    }

    /// Sends, in its turn, whichever of the two forms the session's version has.
    fn stream_marker(&mut self, message: Message, update: FlowUpdate) {
        let standard = Message::Reply { body: Reply::FlowMonitor(vec![update]), more: false };
        warn_if_lost(self.send_in_turn(if self.version() >= Version::Of14 { standard } else { message }, 0));
    }
}
