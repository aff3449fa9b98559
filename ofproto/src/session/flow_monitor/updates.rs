//! Matches flows against a session's flow monitors. That costs their product, so a large job is done in slices.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::Instant;
use std::vec;

use openflow::message::{FlowChange, FlowEvent, FlowUpdate, Message, MonitorFlags, MonitorRequest, Reply};
use openflow::{Actions, GroupId, PortNo, Protocol, TlvTable, Writer, action};

use crate::session::stream::{CHUNK, EFFORT_PER_FILL, Stream, warn_if_lost};
use crate::tables::{Filter, Rule, Store};

/// With so few monitors, or so few flows, the cost is in proportion to the other number, and the job is done at once.
const FEW_MONITORS: usize = 16;
const FEW_FLOWS: usize = 4;
/// A monitor may search a flow's actions for an output, and this many bytes of them are worth another test.
const ACTION_BYTES_PER_TEST: usize = 256;

/// Monitors by ID.
pub(super) type MonitorSet = Arc<BTreeMap<u32, MonitorRequest>>;

/// Something to report if a monitor asks for it.
pub(super) struct Candidate {
    pub event: FlowEvent,
    pub rule: Arc<Rule>,
    /// The flow that it replaced, which a monitor may select in its stead.
    pub former: Option<Arc<Rule>>,
    /// The transaction ID, if the change is the session's own.
    pub own: Option<u32>,
}

/// An update that is not encoded yet.
enum Update {
    Flow { event: FlowEvent, rule: Arc<Rule>, actions: bool },
    Abbreviated(u32),
}

impl Update {
    fn into_model(self) -> FlowUpdate {
        match self {
            Self::Abbreviated(xid) => FlowUpdate::Abbreviated(xid),
            Self::Flow { event, rule, actions } => FlowUpdate::Change(FlowChange {
                event,
                table: rule.table,
                priority: rule.wire_priority(),
                idle_timeout: rule.idle_timeout,
                hard_timeout: rule.hard_timeout,
                cookie: rule.cookie,
                matching: rule.matcher.clone(),
                actions: if actions { rule.actions.clone() } else { Actions::default() },
            }),
        }
    }
}

pub(super) fn filter(monitor: &MonitorRequest) -> Filter<'_> {
    Filter {
        out_port: monitor.out_port.unwrap_or(PortNo::ANY),
        out_group: monitor.out_group.unwrap_or(GroupId::ANY),
        ..Filter::new(monitor.table, &monitor.matching)
    }
}

/// The stream of the updates that some monitors ask for.
pub(super) struct UpdateStream {
    monitors: MonitorSet,
    candidates: vec::IntoIter<Candidate>,
    found: VecDeque<Update>,
    protocol: Protocol,
    options: Arc<TlvTable>,
    /// The transaction ID of the request that this answers, if any.
    request: Option<u32>,
}

impl UpdateStream {
    pub fn new(
        monitors: MonitorSet,
        candidates: Vec<Candidate>,
        protocol: Protocol,
        store: &Store,
        request: Option<u32>,
    ) -> Self {
        let options = store.tlv_table().clone();
        let is_small = monitors.len() <= FEW_MONITORS || candidates.len() <= FEW_FLOWS;
        let mut stream =
            Self { monitors, candidates: candidates.into_iter(), found: VecDeque::new(), protocol, options, request };
        if is_small {
            std::mem::take(&mut stream.candidates).for_each(|candidate| stream.match_monitors(candidate));
        }
        stream
    }

    fn match_monitors(&mut self, Candidate { event, rule, former, own }: Candidate) {
        let wanted = match event {
            FlowEvent::Initial => MonitorFlags::INITIAL,
            FlowEvent::Added => MonitorFlags::ADD,
            FlowEvent::Modified => MonitorFlags::MODIFY,
            FlowEvent::Removed(_) => MonitorFlags::DELETE,
        };
        let mut flags = MonitorFlags::empty();
        for monitor in self.monitors.values().filter(|monitor| monitor.flags.contains(wanted)) {
            if !flags.contains(monitor.flags) && former.iter().chain([&rule]).any(|rule| filter(monitor).accepts(rule))
            {
                flags |= monitor.flags;
            }
        }
        match own.filter(|_| !flags.contains(MonitorFlags::OWN)) {
            _ if flags.is_empty() => {}
            Some(xid) if matches!(self.found.back(), Some(Update::Abbreviated(last)) if *last == xid) => {}
            Some(xid) => self.found.push_back(Update::Abbreviated(xid)),
            None => self.found.push_back(Update::Flow { event, rule, actions: flags.contains(MonitorFlags::ACTIONS) }),
        }
    }
}

impl Stream for UpdateStream {
    fn remaining(&self) -> usize {
        self.candidates.len() + self.found.len()
    }

    fn entry_size(&self) -> usize {
        // A list that grows may take twice its length.
        2 * size_of::<Candidate>()
    }

    fn write_some(&mut self, out: &mut Writer, _: Instant) -> usize {
        let mut effort = 0;
        // One update is held back, so that no part but the only one is empty.
        while self.found.len() <= CHUNK
            && let Some(candidate) = self.candidates.next()
        {
            let rules = candidate.former.iter().chain([&candidate.rule]);
            let tests: usize = rules.map(|rule| 1 + action::footprint(&rule.actions) / ACTION_BYTES_PER_TEST).sum();
            effort += tests * self.monitors.len();
            self.match_monitors(candidate);
            if effort >= EFFORT_PER_FILL && self.candidates.len() > 0 {
                return effort;
            }
        }
        let updates: Vec<_> = self.found.drain(..self.found.len().min(CHUNK)).map(Update::into_model).collect();
        if self.request.is_some() || !updates.is_empty() {
            let (body, more) = (Reply::FlowMonitor(updates), self.request.is_some() && self.remaining() > 0);
            let mut part = Writer::new();
            part.use_tlv_table(&self.options);
            warn_if_lost(Message::Reply { body, more }.encode(self.protocol, self.request.unwrap_or(0), &mut part));
            out.bytes(part.as_slice());
        }
        effort
    }
}
