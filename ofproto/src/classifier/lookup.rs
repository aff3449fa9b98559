//! Finding the rule for a packet, and the bits of the packet that decide it.
//!
//! A lookup finds the winner first and consults afterwards. The winner's own mask then counts as
//! known while the better rules are excluded, and worse rules cost nothing.

use std::cmp::Reverse;

use openflow::Flow;
use smallvec::SmallVec;

use super::subtable::{Probe, is_conjunctive};
use super::{Classified, Classifier, Clause, Observer, Rank, Slot};

/// The result of a lookup.
pub struct Found<'a, R> {
    pub rule: Option<&'a R>,
    /// No change to a rule of lower priority than this can alter the result.
    pub floor: u32,
}

/// A rule that matches.
struct Hit<'a, R> {
    rank: Rank,
    rule: &'a R,
    slot: &'a Slot<R>,
}

/// A clause that the packet satisfies.
struct Satisfied<'a, R> {
    priority: u32,
    clause: Clause,
    slot: &'a Slot<R>,
}

/// One probe for each of the leading subtables. Tables with more masks than this allocate.
type Probes<'a, R> = SmallVec<[Probe<'a, R>; 8]>;

impl<R: Classified> Classifier<R> {
    /// The best rule for `flow`. Every flow that agrees with this one in the bits that `observer`
    /// knows afterwards has the same result.
    pub fn lookup(&self, flow: &Flow, observer: &mut impl Observer) -> Found<'_, R> {
        let mut probes = Probes::new();
        let mut satisfied = Vec::new();
        let best = self.best_ordinary(flow, &mut probes, |priority, rule, slot| {
            satisfied.extend(rule.clauses().map(|clause| Satisfied { priority, clause, slot }));
        });
        let ordinary_priority = best.as_ref().map(|hit| hit.rank.priority);
        satisfied.retain(|each| Some(each.priority) > ordinary_priority);
        satisfied
            .sort_by_key(|each| (Reverse(each.priority), each.clause.id, each.clause.n_clauses, each.clause.clause));
        let conjunctions = satisfied.chunk_by(|a, b| {
            (a.priority, a.clause.id, a.clause.n_clauses) == (b.priority, b.clause.id, b.clause.n_clauses)
        });
        for clauses in conjunctions {
            if let Some(found) = self.try_conjunction(flow, clauses, &probes, observer) {
                return found;
            }
        }
        self.justify(best, &probes, observer)
    }

    /// The rules that complete conjunction `id` for `flow`, if it is complete.
    pub fn clauses_of(&self, flow: &Flow, id: u32) -> Vec<&R> {
        let mut satisfied = Vec::new();
        self.best_ordinary(flow, &mut Probes::new(), |priority, rule, _| {
            satisfied.extend(rule.clauses().filter(|clause| clause.id == id).map(|clause| (priority, clause, rule)));
        });
        satisfied.sort_by_key(|(priority, clause, _)| (Reverse(*priority), clause.clause));
        let complete = satisfied.chunk_by(|a, b| a.0 == b.0).find(|clauses| {
            clauses.chunk_by(|a, b| a.1.clause == b.1.clause).count() >= usize::from(clauses[0].1.n_clauses)
        });
        complete.into_iter().flatten().map(|&(_, _, rule)| rule).collect()
    }

    /// The best rule that is not part of a conjunction. Those that are go to `conjunctive`.
    #[inline]
    fn best_ordinary<'a>(
        &'a self,
        flow: &Flow,
        probes: &mut Probes<'a, R>,
        mut conjunctive: impl FnMut(u32, &'a R, &'a Slot<R>),
    ) -> Option<Hit<'a, R>> {
        let mut best: Option<Hit<'a, R>> = None;
        for slot in self.slots.iter() {
            if best.as_ref().is_some_and(|best| best.rank > slot.rank) {
                break;
            }
            if probes.len() == probes.inline_size() {
                probes.reserve_exact(self.slots.len() - probes.len());
            }
            let probe = slot.subtable.probe(flow);
            for (priority, rule) in slot.subtable.matching(&probe) {
                if slot.subtable.conjunctive > 0 && is_conjunctive(rule) {
                    conjunctive(priority, rule, slot);
                    continue;
                }
                let rank = Rank { priority, ..slot.rank };
                if best.as_ref().is_none_or(|best| rank > best.rank) {
                    best = Some(Hit { rank, rule, slot });
                }
                break;
            }
            probes.push(probe);
        }
        best
    }

    /// Consults what makes `best` match and every better rule fail to.
    #[inline]
    fn justify<'a>(
        &'a self,
        best: Option<Hit<'a, R>>,
        probes: &[Probe<'a, R>],
        observer: &mut impl Observer,
    ) -> Found<'a, R> {
        let Some(best) = best else {
            self.exclude_from(0, probes, observer);
            return Found { rule: None, floor: 0 };
        };
        best.slot.subtable.shape.consult_all(observer);
        for (slot, probe) in self.slots.iter().zip(probes) {
            if slot.rank > best.rank && slot.rank.age != best.rank.age {
                let floor = best.rank.priority + u32::from(slot.rank.age < best.rank.age);
                slot.subtable.exclude_others(probe, floor, observer);
            }
        }
        Found { rule: Some(best.rule), floor: best.rank.priority }
    }

    fn exclude_from(&self, floor: u32, probes: &[Probe<'_, R>], observer: &mut impl Observer) {
        for (slot, probe) in self.slots.iter().zip(probes).take_while(|(slot, _)| slot.rank.priority >= floor) {
            slot.subtable.exclude_others(probe, floor, observer);
        }
    }

    /// If `clauses` complete their conjunction, looks the flow up again with its `conj_id`.
    ///
    /// Clauses of an incomplete conjunction are never consulted: failing them would complete nothing.
    #[cold]
    fn try_conjunction<'a>(
        &'a self,
        flow: &Flow,
        clauses: &[Satisfied<'a, R>],
        probes: &[Probe<'a, R>],
        observer: &mut impl Observer,
    ) -> Option<Found<'a, R>> {
        let distinct = || clauses.chunk_by(|a, b| a.clause.clause == b.clause.clause).map(|same| &same[0]);
        let Satisfied { priority, clause, .. } = *clauses.first()?;
        if distinct().count() < usize::from(clause.n_clauses) {
            return None;
        }
        distinct().for_each(|each| each.slot.subtable.shape.consult_all(observer));
        let mut flow = flow.clone();
        flow.set_conj_id(clause.id);
        let mut second_probes = Probes::new();
        let best = self.best_ordinary(&flow, &mut second_probes, |_, _, _| {});
        let found = self.justify(best, &second_probes, observer);
        found.rule?;
        self.exclude_from(priority, probes, observer);
        Some(Found { rule: found.rule, floor: found.floor.min(priority) })
    }
}
