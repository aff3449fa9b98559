//! One translation: its state, and the loop that takes actions from a stack of unfinished lists.
//!
//! `resubmit` and `goto_table` push a list and return, so a long pipeline needs no deep call stack
//! and can be frozen at any point. Only a branch (a clone, a bucket, a patch port) recurses.

use std::sync::Arc;
use std::time::Instant;

use datapath::{Dependency, DropReason, HashAlgorithm, PortId, Translation};
use openflow::{Action, Flow, PacketInReason, PortNo, TableId};
use packet::FlowKey;
use smallvec::SmallVec;

use super::Translator;
use super::action_set::ActionSet;
use super::fields::Stack;
use super::freeze::Frozen;
use super::ingress::InBridge;
use super::recording::Trace;
use super::statistics::{Entry, StatsTargets};
use super::tunnel_input::{self, Arrival};
use super::working::Working;
use crate::dependency::DependsOn;
use crate::id::BridgeId;
use crate::snapshot::Snapshot;
use crate::tables::Rule;

/// Backward resubmits, groups and patch ports within one another. Beyond this the packet is dropped.
pub(super) const MAX_DEPTH: u8 = 64;
/// Table lookups between two recirculations. Beyond this the packet is dropped.
pub(super) const MAX_LOOKUPS: u32 = 4096;
/// Steps between two recirculations: actions, buckets, outputs, and each item of an action that has a list. Beyond this
/// the packet is dropped.
const MAX_WORK: usize = 131_072;
/// Copying this much of the stack, of actions or of user data is a step too, which bounds a translation's memory.
const BYTES_PER_STEP: usize = 256;
/// Branches within one another, which bounds the thread's stack. Beyond this the packet is dropped.
const MAX_BRANCHES: u16 = 128;
/// How many of the latest dependencies are searched for a duplicate.
const RECENT_DEPENDENCIES: usize = 24;

/// How a packet comes to the pipeline.
#[derive(Clone, Copy)]
pub(crate) enum Start<'a> {
    /// From the datapath: a port received it, or it recirculated.
    Received,
    /// As if the flow's input port had received it.
    Simulated { bridge: BridgeId, flow: &'a Flow },
    /// A packet-out.
    Actions { bridge: BridgeId, flow: &'a Flow, actions: &'a [Action] },
    /// A controller has sent a continuation back.
    Resumed { flow: &'a Flow, state: &'a Frozen },
    /// A frame of the switch's own protocols, which no layer 2 feature holds back.
    Own { bridge: BridgeId, port: PortNo },
}

/// What a packet-in says about the list of actions that sent it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub(super) struct Origin {
    pub table: TableId,
    pub cookie: Option<u64>,
    /// The reason for plain output to the controller, unless the list is a bucket's.
    pub reason: PacketInReason,
    pub is_bucket: bool,
    /// The list is that of a table-miss flow.
    pub is_table_miss: bool,
}

/// Where a list of actions stands in the pipeline.
#[derive(Clone, Copy, Default)]
pub(super) struct Scope<'a> {
    pub origin: Origin,
    pub rule: Option<&'a Rule>,
    /// Towards [`MAX_DEPTH`].
    pub depth: u8,
    /// Nesting in a trace.
    pub level: u16,
}

impl Scope<'_> {
    /// For the steps under a heading in a trace.
    pub fn nested(self) -> Self {
        Scope { level: self.level.saturating_add(1), ..self }
    }
}

/// What is left of one list of actions.
#[derive(Clone, Copy)]
pub(super) struct Frame<'a> {
    pub actions: &'a [Action],
    pub scope: Scope<'a>,
    /// The frame below is the rest of the same list, so whatever stops this one stops that too.
    pub continues: bool,
}

pub(super) struct Run<'a> {
    pub translator: &'a Translator,
    pub snapshot: &'a Snapshot,
    pub now: Instant,
    pub packet: Working<'a>,
    pub stats: Box<StatsTargets>,
    /// The bridge and port to which the datapath's input port belongs.
    pub arrival: Option<(BridgeId, PortNo)>,
    pub in_bridge: InBridge<'a>,

    pub frames: SmallVec<[Frame<'a>; 4]>,
    /// The frames below this belong to enclosing branches.
    pub base: usize,
    /// That of the action in progress.
    pub scope: Scope<'a>,
    pub stack: Stack,
    pub action_set: ActionSet<'a>,
    /// The action set runs when this branch ends, not when an enclosing one does.
    pub owns_action_set: bool,
    /// An `exit` action has ended the branch.
    pub exited: bool,
    /// The datapath may hold connection state for the packet.
    pub conntracked: bool,
    /// How the key's `dp_hash` was computed, if it was for this pass.
    pub hashed: Option<(HashAlgorithm, u32)>,

    pub lookups: u32,
    work: usize,
    branches: u16,
    pub error: Option<DropReason>,
    pub trace: Option<&'a mut Trace>,
}

/// Adds a line to the trace, if there is one. The text is formatted only then.
macro_rules! note {
    ($run:expr, $kind:ident, $($text:tt)+) => {
        if $run.trace.is_some() {
            $run.note(crate::translate::steps::Kind::$kind, format_args!($($text)+));
        }
    };
}
pub(super) use note;

impl<'a> Run<'a> {
    /// Fills in `out`, and says how many steps that took. After an error its actions only drop the packet.
    #[inline]
    #[expect(clippy::too_many_arguments, reason = "each is borrowed for the run, from a different owner")]
    pub fn translate(
        translator: &'a Translator,
        snapshot: &'a Snapshot,
        start: Start<'a>,
        frozen: Option<&'a Arc<Frozen>>,
        key: &'a FlowKey,
        now: Instant,
        trace: Option<&'a mut Trace>,
        out: &'a mut Translation,
    ) -> (usize, Result<(), DropReason>) {
        let arrival = snapshot.inputs.get(&PortId(key.in_port())).copied();
        let mut ingress = arrival;
        if arrival.is_none() && matches!(start, Start::Received) && key.recirc_id() == 0 {
            match tunnel_input::classify(snapshot, key, out) {
                Some(Arrival::Port(bridge, port)) => ingress = Some((bridge, port)),
                Some(Arrival::Action(action)) => {
                    out.actions.push(action);
                    return (0, Ok(()));
                }
                None => {}
            }
        }
        let bridge = match start {
            Start::Received | Start::Simulated { .. } if key.recirc_id() != 0 => frozen.map(|state| state.bridge),
            Start::Received => ingress.map(|(bridge, _)| bridge).filter(|_| !snapshot.flow_restore_wait),
            Start::Resumed { state, .. } => Some(state.bridge),
            Start::Simulated { bridge, .. } | Start::Actions { bridge, .. } | Start::Own { bridge, .. } => Some(bridge),
        };
        let Some(bridge) = bridge.and_then(|bridge| snapshot.bridges.get(&bridge)) else {
            let is_stale = key.recirc_id() != 0 && frozen.is_none();
            let reason = if is_stale { DropReason::NoRecirculationContext } else { DropReason::NoBridge };
            out.uncacheable = key.recirc_id() != 0;
            out.dependencies.push(datapath::DependencyId::from(DependsOn::Unattached).into());
            out.actions.push(datapath::Action::Drop(reason));
            trace.into_iter().for_each(|trace| trace.error = Some(reason));
            return (0, Err(reason));
        };
        let mut run = Run {
            translator,
            snapshot,
            now,
            packet: Working::new(key, out),
            stats: Box::default(),
            arrival,
            in_bridge: InBridge::new(bridge),
            frames: SmallVec::new(),
            base: 0,
            scope: Scope::default(),
            stack: Stack::default(),
            action_set: ActionSet::default(),
            owns_action_set: true,
            exited: false,
            conntracked: false,
            hashed: None,
            lookups: 0,
            work: 0,
            branches: 0,
            error: None,
            trace,
        };
        if run.trace.as_ref().is_some_and(|trace| trace.is_exact) {
            run.packet.match_exactly();
        }
        run.start(start, frozen, ingress.map_or(PortNo::NONE, |(_, port)| port));
        run.packet.finish();
        if let Some(reason) = run.error {
            run.packet.out.actions.clear();
            run.packet.out.actions.push(datapath::Action::Drop(reason));
        }
        if let Some(trace) = run.trace {
            // Nothing is known of a frame that waits to be parsed, and Open vSwitch calls that unchanged.
            let final_flow = if run.packet.link_is_opaque() { &trace.initial_flow } else { run.packet.flow() };
            (trace.final_flow, trace.error) = (final_flow.clone(), run.error);
        }
        run.packet.out.account = Some(run.stats);
        (run.work, run.error.map_or(Ok(()), Err))
    }

    /// `in_port` is for a packet that was received.
    #[inline]
    fn start(&mut self, start: Start<'a>, frozen: Option<&'a Arc<Frozen>>, in_port: PortNo) {
        match (start, frozen) {
            (Start::Received | Start::Simulated { .. }, Some(state)) => {
                self.stats.add(Entry::Frozen { _state: Arc::clone(state) });
                if let Some((bridge, port)) = self.arrival {
                    self.depend(DependsOn::Port(bridge, port));
                }
                self.packet.assume_words(&state.metadata);
                self.begin();
                self.thaw(state);
            }
            (Start::Received, None) => {
                self.packet.enter(in_port);
                self.packet.assume_fresh_metadata();
                self.begin();
                if self.arrival.is_some() || self.leave_tunnel(in_port) {
                    self.receive();
                }
            }
            (Start::Simulated { flow, .. }, None) => {
                self.packet.pipeline_mut().pipeline = flow.pipeline;
                self.begin();
                // A flow in OpenFlow's terms has left its tunnel, but for what the tunnel's ECN bits say.
                let is_inner = self.snapshot.tunnels.is_listener(PortId(flow.key.in_port()));
                if if is_inner { self.leave_tunnel(flow.in_port()) } else { self.apply_tunnel_congestion() } {
                    self.receive();
                }
            }
            (Start::Actions { flow, actions, .. }, _) => {
                self.packet.pipeline_mut().pipeline = flow.pipeline;
                self.begin();
                self.scope.origin.reason = PacketInReason::PacketOut;
                self.push(actions, self.scope);
                self.run_pipeline();
            }
            (Start::Resumed { flow, state }, _) => {
                self.packet.pipeline_mut().pipeline = flow.pipeline;
                self.begin();
                self.thaw(state);
            }
            (Start::Own { port, .. }, _) => {
                self.packet.enter(PortNo::NONE);
                self.in_bridge.is_own_frame = true;
                self.begin();
                self.output_to_port(port, None);
            }
        }
    }

    #[inline]
    fn begin(&mut self) {
        if let Some(trace) = &mut self.trace {
            trace.initial_flow = self.packet.flow().clone();
        }
        self.announce_bridge();
    }

    /// Ends the translation. The packet is dropped.
    pub fn fail(&mut self, reason: DropReason) {
        self.error.get_or_insert(reason);
    }

    /// Counts one step of work, and says whether the translation goes on.
    #[inline]
    pub fn spend(&mut self) -> bool {
        self.spend_steps(1)
    }

    /// Counts the copying of `bytes`.
    #[inline]
    pub fn spend_bytes(&mut self, bytes: usize) -> bool {
        self.spend_steps(bytes / BYTES_PER_STEP)
    }

    #[inline]
    pub fn spend_steps(&mut self, steps: usize) -> bool {
        self.work += steps;
        if self.work > MAX_WORK && self.error.is_none() {
            note!(self, Error, "over {MAX_WORK} actions");
            self.fail(DropReason::TooManyResubmits);
        }
        self.error.is_none()
    }

    /// Whether another table, group or bridge may be entered.
    #[inline]
    pub fn may_descend(&mut self) -> bool {
        if self.scope.depth >= MAX_DEPTH {
            note!(self, Error, "over max translation depth {MAX_DEPTH}");
            self.fail(DropReason::TooDeep);
        }
        self.error.is_none()
    }

    #[inline]
    pub fn depend(&mut self, on: DependsOn) {
        self.depend_on(datapath::DependencyId::from(on).into());
    }

    #[inline]
    pub fn depend_on(&mut self, dependency: Dependency) {
        let dependencies = &mut self.packet.out.dependencies;
        let mut recent = dependencies.iter_mut().rev().take(RECENT_DEPENDENCIES);
        match recent.find(|earlier| earlier.on == dependency.on) {
            Some(earlier) => earlier.priority = earlier.priority.min(dependency.priority),
            None => dependencies.push(dependency),
        }
    }

    /// Makes `actions` the next to run.
    #[inline]
    pub fn push(&mut self, actions: &'a [Action], scope: Scope<'a>) {
        if self.frames[self.base..].last().is_some_and(|frame| frame.actions.is_empty()) {
            self.frames.pop();
        }
        self.frames.push(Frame { actions, scope, continues: false });
    }

    /// Makes one list of several parts the next to run. They are given last first.
    pub fn push_parts(&mut self, parts: impl Iterator<Item = (&'a [Action], Scope<'a>)>) {
        let frames = parts.enumerate().map(|(index, (actions, scope))| Frame { actions, scope, continues: index > 0 });
        self.frames.extend(frames);
    }

    /// Puts the action in progress back at the head of its list.
    pub fn repeat(&mut self, action: &'a Action) {
        self.frames.push(Frame { actions: std::slice::from_ref(action), scope: self.scope, continues: true });
    }

    /// Skips the rest of the list in progress. The list that called it goes on.
    pub fn stop_list(&mut self) {
        while self.frames.len() > self.base && self.frames.pop().is_some_and(|frame| frame.continues) {}
    }

    /// Skips the rest of every list of this branch.
    pub fn stop_branch(&mut self) {
        self.frames.truncate(self.base);
    }

    /// Runs this branch's frames until none is left.
    pub fn run_frames(&mut self) {
        while let Some(frame) = self.frames[self.base..].last_mut() {
            let Some((action, rest)) = frame.actions.split_first() else {
                self.frames.pop();
                continue;
            };
            self.scope = frame.scope;
            if self.packet.hides(action) {
                self.recirculate();
                continue;
            }
            frame.actions = rest;
            if self.spend() {
                self.perform(action);
            } else {
                self.stop_branch();
            }
        }
    }

    /// Runs this branch's frames, and then its action set, which `exit` skips as it does in Open vSwitch. As there,
    /// the set counts as part of the branch's first list, whichever flow wrote it.
    #[inline]
    pub fn run_pipeline(&mut self) {
        let level = self.scope.level;
        let origin = self.frames.get(self.base).map_or(self.scope.origin, |frame| frame.scope.origin);
        self.run_frames();
        if !self.action_set.is_empty() && !self.exited && self.error.is_none() {
            (self.scope.level, self.scope.origin) = (level.saturating_add(1), origin);
            self.run_action_set();
        }
    }

    /// Runs `body` with a stack of frames of its own. The caller saves and restores the packet.
    pub fn branch(&mut self, owns_action_set: bool, body: impl FnOnce(&mut Self)) {
        if self.branches >= MAX_BRANCHES {
            note!(self, Error, "over {MAX_BRANCHES} nested clones, groups and patch ports");
            return self.fail(DropReason::TooDeep);
        }
        let saved = (self.base, self.scope, self.owns_action_set, self.conntracked);
        (self.base, self.owns_action_set) = (self.frames.len(), owns_action_set);
        self.branches += 1;
        body(self);
        self.branches -= 1;
        self.stop_branch();
        (self.base, self.scope, self.owns_action_set, self.conntracked) = saved;
    }
}
