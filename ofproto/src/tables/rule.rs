//! One flow of a flow table.

use std::borrow::Cow;
use std::cmp::Reverse;
use std::fmt::Write;
use std::mem;
use std::sync::Arc;

use openflow::{Action, Actions, FlowFlags, FlowMod, FlowRemoved, FlowRemovedReason, FlowStats, Match, Style, TableId};
use resources::FlowShare;

use crate::classifier::{Classified, Clause};
use crate::counters::Counters;
use crate::time::{AtomicMoment, Moment};

/// A flow. It does not change once it is in a table: a modification puts a new rule in its place.
#[derive(Debug)]
pub struct Rule {
    pub matcher: Match,
    pub actions: Actions,
    /// Above 65,535 for the hidden rules of in-band control and fail-open, which controllers do not see.
    pub priority: u32,
    pub table: TableId,
    pub cookie: u64,
    pub flags: FlowFlags,
    pub importance: u16,
    pub idle_timeout: u16,
    pub hard_timeout: u16,
    /// Shared with the rule that this one replaced, unless the counts were reset.
    pub counters: Arc<Counters>,
    /// Unique in the bridge and rising, and kept by a modification.
    pub serial: u64,
    pub created: Moment,
    /// Where the hard timeout counts from. Learning the same flow again moves it.
    pub modified: AtomicMoment,
    pub(super) memory: FlowShare,
}

/// What a flow takes besides its parts, in bytes: their allocations' headers, and its entries in the indexes.
const OVERHEAD: usize = 144;

impl Rule {
    /// Roughly the memory that a flow takes, in bytes. The classifier holds the match again, as a key.
    pub(super) fn footprint(matcher: &Match, actions: &[Action]) -> usize {
        let options = matcher.options().iter().map(|option| size_of_val(option) + 2 * option.value.len());
        let matching = size_of_val(matcher.words()) * 3 / 2 + options.sum::<usize>();
        size_of::<Self>() + size_of::<Counters>() + OVERHEAD + matching + openflow::action::footprint(actions)
    }

    /// A permanent rule for table 0.
    pub(super) fn new(serial: u64, matcher: Match, priority: u32, actions: Actions, now: Moment) -> Self {
        Self {
            memory: FlowShare::new(Self::footprint(&matcher, &actions)),
            matcher,
            actions,
            priority,
            table: TableId(0),
            cookie: 0,
            flags: FlowFlags::NONE,
            importance: 0,
            idle_timeout: 0,
            hard_timeout: 0,
            counters: Arc::new(Counters::idle_since(now)),
            serial,
            created: now,
            modified: AtomicMoment::new(now),
        }
    }

    /// The rule that a request adds to `table`. It takes the request's match and actions.
    pub(super) fn requested(serial: u64, table: TableId, request: &mut FlowMod, now: Moment) -> Self {
        let (matcher, actions) = (mem::take(&mut request.matching), mem::take(&mut request.actions));
        Self {
            table,
            cookie: request.new_cookie.unwrap_or(0),
            flags: request.flags,
            importance: request.importance,
            idle_timeout: request.idle_timeout,
            hard_timeout: request.hard_timeout,
            ..Self::new(serial, matcher, request.priority.into(), actions, now)
        }
    }

    /// This rule as a modification leaves it.
    pub(super) fn modified_by(&self, request: &FlowMod, now: Moment) -> Self {
        let memory = FlowShare::new(Self::footprint(&self.matcher, &request.actions));
        let mut new = Self { actions: request.actions.clone(), memory, ..self.successor() };
        new.modified.advance(now);
        new.cookie = request.new_cookie.filter(|_| request.modify_cookie).unwrap_or(self.cookie);
        new.counters = self.counters_after(request);
        new
    }

    /// Resetting the counts does not restart the idle timer, as in Open vSwitch.
    pub(super) fn counters_after(&self, request: &FlowMod) -> Arc<Counters> {
        let resets = request.flags.contains(FlowFlags::RESET_COUNTS);
        if resets { Arc::new(Counters::idle_since(self.counters.used())) } else { self.counters.clone() }
    }

    /// Its line in `bridge/dump-flows`, without the line's end.
    pub fn describe(&self, now: std::time::Instant) -> String {
        let mut line = String::new();
        self.print(&mut line, now.into());
        line
    }

    pub fn is_hidden(&self) -> bool {
        self.priority > u32::from(u16::MAX)
    }

    pub fn is_permanent(&self) -> bool {
        self.idle_timeout == 0 && self.hard_timeout == 0
    }

    /// The priority as a controller sees it.
    pub(crate) fn wire_priority(&self) -> u16 {
        u16::try_from(self.priority).unwrap_or(u16::MAX)
    }

    /// Dumps go by table, then by falling priority, then by age.
    pub(crate) fn dump_order(&self) -> (TableId, Reverse<u32>, u64) {
        (self.table, Reverse(self.priority), self.serial)
    }

    /// A copy to change and put in this one's place.
    pub(super) fn successor(&self) -> Self {
        Self {
            matcher: self.matcher.clone(),
            actions: self.actions.clone(),
            counters: self.counters.clone(),
            modified: AtomicMoment::new(self.modified.get()),
            memory: FlowShare::new(self.memory.bytes()),
            ..*self
        }
    }

    /// When and why the rule will expire if no packet comes.
    pub(super) fn expiry(&self) -> (Moment, FlowRemovedReason) {
        let after = |start: Moment, seconds| if seconds == 0 { Moment::NEVER } else { start.just_after(seconds) };
        let (hard, idle) =
            (after(self.modified.get(), self.hard_timeout), after(self.counters.used(), self.idle_timeout));
        if hard <= idle { (hard, FlowRemovedReason::HardTimeout) } else { (idle, FlowRemovedReason::IdleTimeout) }
    }

    /// Reads the start of each part. In a tight loop over many rules, their cache misses then overlap.
    pub(crate) fn preload(&self) {
        let first_action = self.actions.first().map(std::mem::discriminant);
        std::hint::black_box((
            self.counters.packets(),
            self.matcher.words().last().map(|word| word.mask),
            first_action,
        ));
    }

    pub(crate) fn stats(&self, now: Moment) -> FlowStats<'_> {
        let age = |since| u32::try_from(now.since(since).as_secs()).ok();
        FlowStats {
            table: self.table,
            priority: self.wire_priority(),
            matching: Cow::Borrowed(&self.matcher),
            cookie: self.cookie,
            idle_timeout: self.idle_timeout,
            hard_timeout: self.hard_timeout,
            importance: self.importance,
            flags: self.flags,
            duration: now.since(self.created),
            idle_age: age(self.counters.used()),
            hard_age: age(self.modified.get()),
            packets: self.counters.packets(),
            bytes: self.counters.bytes(),
            actions: Cow::Borrowed(&self.actions),
        }
    }

    /// As `bridge/dump-flows` shows it.
    pub(crate) fn print(&self, out: &mut String, now: Moment) {
        let FlowStats { duration, packets, bytes, .. } = self.stats(now);
        if self.table.0 != 0 {
            let _ = write!(out, "table_id={}, ", self.table);
        }
        let _ = write!(out, "duration={}s, n_packets={packets}, n_bytes={bytes}, ", duration.as_secs());
        let start = out.len();
        if self.priority != u32::from(FlowMod::DEFAULT_PRIORITY) {
            let _ = write!(out, "priority={},", self.priority);
        }
        self.matcher.print(out, Style::default(), None);
        out.push_str(if out.len() > start && out.ends_with(',') { "actions=" } else { ",actions=" });
        openflow::action::print_actions(&self.actions, out, Style::default());
    }

    pub(crate) fn removed(&self, reason: FlowRemovedReason, now: Moment) -> FlowRemoved {
        FlowRemoved {
            reason,
            table: self.table,
            priority: self.wire_priority(),
            matching: self.matcher.clone(),
            cookie: self.cookie,
            idle_timeout: self.idle_timeout,
            hard_timeout: self.hard_timeout,
            duration: now.since(self.created),
            packets: self.counters.packets(),
            bytes: self.counters.bytes(),
        }
    }
}

impl Classified for Arc<Rule> {
    fn matcher(&self) -> &Match {
        &self.matcher
    }

    fn priority(&self) -> u32 {
        self.priority
    }

    fn clauses(&self) -> impl Iterator<Item = Clause> {
        let is_allowed = |action: &&Action| matches!(action, Action::Conjunction { .. } | Action::Note(_));
        self.actions.iter().take_while(is_allowed).filter_map(|action| match *action {
            Action::Conjunction { id, clause, clauses } => Some(Clause { id, clause, n_clauses: clauses }),
            _ => None,
        })
    }
}
