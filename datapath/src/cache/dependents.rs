//! For each thing that decisions rest on, the megaflows that depend on it.

use hashbrown::HashMap;
use smallvec::SmallVec;

use super::flows::{FlowId, Flows};
use super::mask::HOT_WORDS;
use crate::{Dependency, DependencyId, WordMatch};

#[derive(Debug, Clone, Copy)]
struct Member {
    flow: FlowId,
    generation: u16,
    priority: u16,
}

impl Member {
    fn is_current(self, flows: &Flows) -> bool {
        flows.generations[self.flow as usize] == self.generation
    }
}

/// What holds for every member of a list, so that most unrelated rules are ruled out without reading it.
#[derive(Debug)]
struct Summary {
    lowest_priority: u16,
    /// The stable bits in which all members have `value`.
    known: [u64; HOT_WORDS],
    value: [u64; HOT_WORDS],
}

impl Summary {
    fn of(member: Member, flows: &Flows) -> Self {
        let hot = &flows.hot[member.flow];
        Self { lowest_priority: member.priority, known: flows.masks[hot.masks].stable.hot, value: hot.value }
    }

    fn include(&mut self, member: Member, flows: &Flows) {
        let other = Self::of(member, flows);
        self.lowest_priority = self.lowest_priority.min(other.lowest_priority);
        for word in 0..HOT_WORDS {
            self.known[word] &= other.known[word] & !(self.value[word] ^ other.value[word]);
        }
    }

    #[inline(always)]
    fn rules_out(&self, rule: &Self) -> bool {
        let conflict = |word: usize| (self.value[word] ^ rule.value[word]) & self.known[word] & rule.known[word];
        rule.lowest_priority < self.lowest_priority || (0..HOT_WORDS).fold(0, |all, word| all | conflict(word)) != 0
    }
}

#[derive(Debug)]
struct List {
    summary: Summary,
    /// Members whose megaflow is gone stay until the list is compacted.
    members: SmallVec<[Member; 2]>,
}

#[derive(Debug, Default)]
pub(super) struct Dependents {
    lists: HashMap<DependencyId, List>,
    listed: usize,
    live: usize,
}

impl Dependents {
    pub fn add(&mut self, flows: &Flows, flow: FlowId, dependencies: &[Dependency]) {
        let generation = flows.generations[flow as usize];
        for &Dependency { on, priority } in dependencies {
            let member = Member { flow, generation, priority };
            let list = self.lists.entry(on);
            let list = list.or_insert_with(|| List { summary: Summary::of(member, flows), members: SmallVec::new() });
            list.summary.include(member, flows);
            list.members.push(member);
        }
        self.listed += dependencies.len();
        self.live += dependencies.len();
    }

    /// Notes that a megaflow with this many dependencies is gone.
    pub fn forget(&mut self, dependencies: usize) {
        self.live -= dependencies;
    }

    /// Every megaflow that has this dependency. The caller must remove them all.
    pub fn take(&mut self, flows: &Flows, on: DependencyId) -> Vec<FlowId> {
        let Some(list) = self.lists.remove(&on) else { return Vec::new() };
        self.listed -= list.members.len();
        list.members.iter().filter(|member| member.is_current(flows)).map(|member| member.flow).collect()
    }

    /// The megaflows that a rule may affect, as far as their first words tell. Adds those it read to `examined`.
    pub fn candidates(
        &self,
        flows: &Flows,
        on: DependencyId,
        priority: u16,
        tests: &[WordMatch],
        examined: &mut usize,
    ) -> Vec<FlowId> {
        let mut rule = Summary { lowest_priority: priority, known: [0; HOT_WORDS], value: [0; HOT_WORDS] };
        for test in tests.iter().filter(|test| test.word < HOT_WORDS) {
            rule.known[test.word] |= test.mask;
            rule.value[test.word] |= test.value & test.mask;
        }
        let Some(list) = self.lists.get(&on).filter(|list| !list.summary.rules_out(&rule)) else {
            return Vec::new();
        };
        *examined += list.members.len();
        let affected = |member: &&Member| member.is_current(flows) && !Summary::of(**member, flows).rules_out(&rule);
        list.members.iter().filter(affected).map(|member| member.flow).collect()
    }

    /// Drops stale members once they outnumber the others.
    pub fn compact(&mut self, flows: &Flows) {
        if self.listed <= self.live * 2 + 1024 {
            return;
        }
        self.lists.retain(|_, list| {
            list.members.retain(|member| member.is_current(flows));
            let Some(&first) = list.members.first() else { return false };
            list.summary = Summary::of(first, flows);
            list.members.iter().for_each(|&member| list.summary.include(member, flows));
            true
        });
        self.listed = self.lists.values().map(|list| list.members.len()).sum();
    }
}
