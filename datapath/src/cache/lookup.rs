//! Looks a batch of keys up. Each pass does one step for the whole batch and prefetches what the next pass reads, so
//! the memory accesses of different packets overlap.

use packet::FlowKey;

use super::flows::{FlowId, NO_FLOW};
use super::tree::Link;
use super::{Cache, RootId};
use crate::tag_table::Tag;
use crate::{PmdStats, cpu};

/// The most keys in one lookup. Their keys, buckets and megaflows fit the first-level cache together.
pub(crate) const BATCH: usize = 64;

/// Positions within a batch.
struct Positions {
    items: [u8; BATCH],
    len: usize,
}

impl Positions {
    const NONE: Self = Self { items: [0; BATCH], len: 0 };

    #[inline(always)]
    fn first(len: usize) -> Self {
        let mut items = [0; BATCH];
        items.iter_mut().zip(0..).for_each(|(item, position)| *item = position);
        Self { items, len }
    }

    /// Has no branch to mispredict.
    #[inline(always)]
    #[allow(clippy::cast_possible_truncation)] // A position is below `BATCH`.
    fn push_if(&mut self, position: usize, wanted: bool) {
        self.items[self.len % BATCH] = position as u8;
        self.len += usize::from(wanted);
    }

    #[inline(always)]
    fn iter(&self) -> impl Iterator<Item = usize> {
        self.items[..self.len].iter().map(|&position| usize::from(position) % BATCH)
    }
}

impl Cache {
    /// Sets `found[n]` to the megaflow for `key(n)`, or to `NO_FLOW`, for each `n` below `len`.
    #[inline(always)]
    pub fn lookup<'a>(
        &mut self,
        root: RootId,
        len: usize,
        key: impl Fn(usize) -> &'a FlowKey + Copy,
        found: &mut [FlowId; BATCH],
        stats: &mut PmdStats,
    ) {
        let exact = &self.roots[root].exact;
        let mut tags = [Tag::FILLER; BATCH];
        let mut missed = Positions::NONE;
        if exact.active && self.exact_match {
            for (position, tag) in tags.iter_mut().enumerate().take(len) {
                *tag = exact.mask.tag(exact.seed, key(position));
                exact.table.prefetch(*tag);
            }
            for (flow, &tag) in found.iter_mut().zip(&tags).take(len) {
                *flow = exact.table.get(tag).unwrap_or(NO_FLOW);
                cpu::prefetch(self.flows.hot.address(*flow));
            }
            for (position, &flow) in found.iter().enumerate().take(len) {
                missed.push_if(position, !self.flows.matches(flow, root, key(position)));
            }
        } else {
            missed = Positions::first(len);
        }
        let probes = if missed.len > 0 { self.descend(root, &missed, key, found) } else { 0 };
        let exact = &mut self.roots[root].exact;
        if exact.active && self.exact_match {
            for position in missed.iter().filter(|&position| found[position] != NO_FLOW) {
                exact.remember(tags[position], found[position]);
            }
        }
        let hits = (len - missed.len) as u64;
        // Misses say nothing about which of the two finds a megaflow faster.
        if missed.iter().all(|position| found[position] != NO_FLOW) {
            exact.review(len as u64, hits, probes, self.exact_match);
        }
        stats.exact_hits += hits;
        stats.probes += probes;
    }

    /// Walks the tree a level at a time for the keys at `wanted`, and returns the number of probes.
    #[inline(always)]
    fn descend<'a>(
        &self,
        root: RootId,
        wanted: &Positions,
        key: impl Fn(usize) -> &'a FlowKey,
        found: &mut [FlowId; BATCH],
    ) -> u64 {
        let (top, nodes) = (self.roots[root].top, &self.forest.nodes);
        let mut tags = [Tag::FILLER; BATCH];
        let mut probes = 0;
        let mut deeper = Positions::NONE;
        let follow = |child: Option<u32>, position: usize, found: &mut [FlowId; BATCH], deeper: &mut Positions| {
            let link = Link(child.unwrap_or(NO_FLOW));
            found[position] = link.0;
            let (node, flow) = (nodes.address(link.index()), self.flows.hot.address(link.index()));
            cpu::prefetch::<u8>(if link.is_node() { node.cast() } else { flow.cast() });
            deeper.push_if(position, link.is_node());
        };
        if top.is_node() {
            let node = &nodes[top.index()];
            for position in wanted.iter() {
                tags[position] = node.mask.tag(node.seed, key(position));
                node.table.prefetch(tags[position]);
            }
            wanted.iter().for_each(|position| follow(node.table.get(tags[position]), position, found, &mut deeper));
        } else {
            wanted.iter().for_each(|position| found[position] = top.0);
        }
        probes += wanted.len as u64;
        while deeper.len > 0 {
            let level = std::mem::replace(&mut deeper, Positions::NONE);
            probes += level.len as u64;
            for position in level.iter() {
                let node = &nodes[Link(found[position]).index()];
                tags[position] = node.mask.tag(node.seed, key(position));
                node.table.prefetch(tags[position]);
            }
            for position in level.iter() {
                let child = nodes[Link(found[position]).index()].table.get(tags[position]);
                follow(child, position, found, &mut deeper);
            }
        }
        for position in wanted.iter() {
            if !self.flows.matches(found[position], root, key(position)) {
                found[position] = self.search(root, key(position), &mut probes).unwrap_or(NO_FLOW);
            }
        }
        probes
    }

    /// Looks one key up, trying chained nodes too.
    #[inline(never)]
    pub fn search(&self, root: RootId, key: &FlowKey, probes: &mut u64) -> Option<FlowId> {
        self.forest.search(&self.flows, self.roots[root].top, root, key, probes)
    }
}
