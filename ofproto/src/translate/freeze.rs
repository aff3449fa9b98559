//! Freezing a pipeline while the datapath or a controller does what translation cannot, and thawing it.
//!
//! The datapath carries a frozen state as a recirculation ID. Equal states share an ID, so that the
//! megaflows after a recirculation serve all those before it.

use std::collections::VecDeque;
use std::sync::Arc;

use datapath::HashAlgorithm;
use hashbrown::HashMap;
use openflow::action::footprint;
use openflow::{Action, Actions, Subfield, TableId};
use parking_lot::Mutex;

use super::action_set::ActionSet;
use super::conntrack::connection_words;
use super::fields::Stack;
use super::run::{Frame, Origin, Run, Scope, note};
use super::statistics::Entry;
use super::working::Metadata;
use crate::id::BridgeId;
use crate::l2;

/// A state that no megaflow holds keeps its ID until this many more were asked for. That covers
/// packets that are on their way without a megaflow, and a trace that a user continues by hand.
const GRACE: u64 = 4096;
/// How many states are considered for release each time that one is added.
const RELEASE_BATCH: usize = 4;

/// All that the rest of a pipeline needs besides the packet and its key.
#[derive(Debug, PartialEq, Eq, Hash)]
pub(crate) struct Frozen {
    pub(super) bridge: BridgeId,
    pub(super) metadata: Metadata,
    pub(super) stack: Stack,
    /// What is left to do, innermost list first.
    pub(super) lists: Vec<(Origin, Actions)>,
    pub(super) action_set: Actions,
    pub(super) progress: l2::Progress,
    pub(super) conntracked: bool,
    pub(super) hashed: Option<(HashAlgorithm, u32)>,
}

struct Allocation {
    id: u32,
    /// The value of [`Registry::requests`] when it was last asked for.
    last_request: u64,
}

#[derive(Default)]
struct Registry {
    by_state: HashMap<Arc<Frozen>, Allocation>,
    by_id: HashMap<u32, Arc<Frozen>>,
    /// Every ID, in the order in which they are considered for release.
    release_order: VecDeque<u32>,
    last_id: u32,
    requests: u64,
}

impl Registry {
    /// IDs are not used again until the numbers wrap.
    fn free_id(&mut self) -> u32 {
        loop {
            self.last_id = self.last_id.wrapping_add(1);
            if self.last_id != 0 && !self.by_id.contains_key(&self.last_id) {
                return self.last_id;
            }
        }
    }

    fn release_some(&mut self) {
        for _ in 0..RELEASE_BATCH.min(self.release_order.len()) {
            let Some(id) = self.release_order.pop_front() else { return };
            let state = &self.by_id[&id];
            // The two maps hold one reference each; any other is a megaflow's.
            if Arc::strong_count(state) == 2 && self.requests - self.by_state[state].last_request > GRACE {
                self.by_state.remove(state);
                self.by_id.remove(&id);
            } else {
                self.release_order.push_back(id);
            }
        }
    }
}

/// The frozen states that have recirculation IDs.
#[derive(Default)]
pub(super) struct RecirculationIds(Mutex<Registry>);

impl RecirculationIds {
    /// The state's ID, which stands as long as the returned reference is held.
    fn register(&self, state: Frozen) -> (u32, Arc<Frozen>) {
        let registry = &mut *self.0.lock();
        registry.requests += 1;
        if let Some((state, allocation)) = registry.by_state.get_key_value_mut(&state) {
            allocation.last_request = registry.requests;
            return (allocation.id, Arc::clone(state));
        }
        registry.release_some();
        let (id, state) = (registry.free_id(), Arc::new(state));
        registry.by_state.insert(Arc::clone(&state), Allocation { id, last_request: registry.requests });
        registry.by_id.insert(id, Arc::clone(&state));
        registry.release_order.push_back(id);
        (id, state)
    }

    pub fn find(&self, id: u32) -> Option<Arc<Frozen>> {
        self.0.lock().by_id.get(&id).cloned()
    }
}

impl<'a> Run<'a> {
    fn state_with(&mut self, lists: Vec<(Origin, Actions)>) -> Frozen {
        let state = Frozen {
            bridge: self.in_bridge.bridge.id,
            metadata: self.packet.written_metadata(),
            stack: self.stack.clone(),
            lists,
            action_set: self.action_set.actions().filter(|_| self.owns_action_set).cloned().collect(),
            progress: self.in_bridge.progress,
            conntracked: self.conntracked,
            hashed: None,
        };
        self.spend_bytes(state.stack.bytes() + footprint(&state.action_set));
        state
    }

    /// The rest of this branch.
    pub fn state(&mut self) -> Frozen {
        let mut lists = Vec::new();
        for index in (self.base..self.frames.len()).rev() {
            // Each is paid for before it is copied, since thousands of long lists may be waiting.
            let Frame { actions, scope, .. } = self.frames[index];
            if !actions.is_empty() && self.spend_bytes(footprint(actions)) {
                lists.push((scope.origin, actions.into()));
            }
        }
        self.state_with(lists)
    }

    /// Ends the branch, whose rest was frozen.
    pub fn end_frozen_branch(&mut self) {
        self.stop_branch();
        if self.owns_action_set {
            self.action_set = ActionSet::default();
        }
    }

    fn register(&mut self, state: Frozen) -> u32 {
        let (id, state) = self.translator.recirculation_ids.register(state);
        self.stats.add(Entry::Frozen { _state: state });
        id
    }

    /// Goes on after the datapath has parsed the packet again.
    pub fn recirculate(&mut self) {
        let state = self.state();
        let id = self.register(state);
        note!(self, Detail, "the packet recirculates to be parsed again, and resumes with recirc_id={id:#x}");
        self.packet.emit(datapath::Action::Recirculate(id));
        self.end_frozen_branch();
    }

    /// Starts `action` again after the datapath has hashed the packet.
    pub fn recirculate_hashed(&mut self, action: &'a Action, (algorithm, basis): (HashAlgorithm, u32)) {
        self.repeat(action);
        let state = Frozen { hashed: Some((algorithm, basis)), ..self.state() };
        let id = self.register(state);
        note!(self, Detail, "the datapath hashes the packet, which resumes with recirc_id={id:#x} and a dp_hash");
        self.packet.commit();
        self.packet.emit_change(datapath::Action::Hash { algorithm, basis });
        self.packet.emit(datapath::Action::Recirculate(id));
        self.end_frozen_branch();
    }

    /// Sends a copy of the packet to `table` with the connection fields that the datapath has found.
    pub fn fork_tracked(&mut self, table: TableId) -> u32 {
        let origin = Origin { reason: self.scope.origin.reason, ..Origin::default() };
        let mut state = self.state_with(vec![(origin, [Action::GotoTable(table)].into())]);
        state.metadata.retain(|written| connection_words().all(|word| word != usize::from(written.index)));
        let id = self.register(state);
        self.packet.emit(datapath::Action::Recirculate(id));
        id
    }

    /// `check_pkt_larger`. Each outcome has megaflows of its own, so only the one taken counts and learns.
    pub fn check_length(&mut self, len: u16, destination: Subfield) {
        self.packet.commit();
        let [longer, other] = [true, false].map(|longer| {
            let outer = self.packet.begin_nested();
            let trace = self.trace.take();
            self.store(destination, &[longer.into()]);
            self.trace = trace;
            match self.trace.as_ref().filter(|trace| trace.is_simulated).map(|trace| trace.packet_len) {
                Some(packet_len) => self.simulate_rest(packet_len.is_some_and(|own| (own > len.into()) == longer)),
                None => {
                    let state = self.state();
                    let id = self.register(state);
                    self.packet.emit(datapath::Action::Recirculate(id));
                }
            }
            self.packet.end_nested(outer)
        });
        self.packet.out.actions.push(datapath::Action::CheckLength { len: len.into(), longer, other });
        self.end_frozen_branch();
    }

    /// Does at once what freezing and thawing would, and leaves this branch as it was. It has side effects only if the
    /// packet `goes_this_way`.
    #[cold]
    fn simulate_rest(&mut self, goes_this_way: bool) {
        let (frames, had_side_effects) = (self.frames[self.base..].to_vec(), self.has_side_effects());
        let saved = (self.stack.clone(), self.action_set.clone(), self.in_bridge.progress, self.exited, self.lookups);
        if !self.owns_action_set {
            self.action_set = ActionSet::default();
        }
        self.spend_steps(frames.len());
        self.trace.iter_mut().for_each(|trace| trace.side_effects &= goes_this_way);
        self.branch(true, |run| {
            run.frames.extend(frames);
            run.run_pipeline();
        });
        self.trace.iter_mut().for_each(|trace| trace.side_effects = had_side_effects);
        (self.stack, self.action_set, self.in_bridge.progress, self.exited, self.lookups) = saved;
    }

    /// Runs the rest of a frozen pipeline. Its lists run as one, as they do in Open vSwitch.
    pub fn thaw(&mut self, state: &'a Frozen) {
        self.stack.clone_from(&state.stack);
        self.action_set = ActionSet::of(&state.action_set);
        (self.in_bridge.progress, self.conntracked, self.hashed) = (state.progress, state.conntracked, state.hashed);
        let scope = self.scope;
        note!(self, Thaw, "thaw");
        self.scope = scope.nested();
        match state.lists.first().map(|(origin, actions)| (origin, &**actions)) {
            Some((&origin, &[Action::GotoTable(table)])) if state.lists.len() == 1 => {
                note!(self, Thaw, "Resuming from table {table}");
                self.scope = Scope { origin, ..scope };
                self.enter_table(table, super::lookup::EnteredBy::Instruction);
            }
            _ => {
                note!(self, Thaw, "Restoring actions");
                let lists = state.lists.iter().rev();
                self.push_parts(lists.map(|(origin, actions)| (&**actions, Scope { origin: *origin, ..scope })));
            }
        }
        self.scope = scope;
        self.run_pipeline();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn state(bridge: u32) -> Frozen {
        Frozen {
            bridge: BridgeId(bridge),
            metadata: Metadata::new(),
            stack: Stack::default(),
            lists: Vec::new(),
            action_set: Actions::default(),
            progress: l2::Progress::default(),
            conntracked: false,
            hashed: None,
        }
    }

    #[test]
    fn equal_states_share_an_id_that_lasts_while_it_is_held() {
        let recirculation_ids = RecirculationIds::default();
        let (held, _megaflow) = recirculation_ids.register(state(0));
        let (released, _) = recirculation_ids.register(state(1));
        assert_eq!(recirculation_ids.register(state(0)).0, held);
        assert!(recirculation_ids.find(released).is_some());
        (2..20_000).for_each(|bridge| _ = recirculation_ids.register(state(bridge)));
        assert!(recirculation_ids.find(held).is_some());
        assert!(recirculation_ids.find(released).is_none());
        assert!(recirculation_ids.0.lock().by_id.len() < 8000);
    }
}
