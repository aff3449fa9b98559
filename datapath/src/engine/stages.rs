//! Takes a batch through its actions a stage at a time. Each packet runs until it needs the connection tracker or
//! another lookup; then all that wait for the same thing get it together, so that their memory accesses overlap.

use packet::FlowKey;

use super::{Engine, Lane, Work};
use crate::cache::{BATCH, Batch, NO_PROGRAM, ProgramId, RootKey, millis};
use crate::cpu;

impl Engine {
    /// Runs stages until no packet of the batch waits.
    #[inline(never)]
    pub(super) fn run_stages(&mut self) {
        loop {
            let work = &mut self.work;
            if !work.tracking.is_empty() {
                self.tracking_stage();
            } else if !work.recirculating.is_empty() {
                self.lookup_stage();
            } else if !work.postponed.is_empty() {
                std::mem::swap(&mut work.tracking, &mut work.postponed);
                work.may_postpone = std::mem::take(&mut work.has_committed);
                work.uncommitted.clear();
            } else {
                break;
            }
        }
        let Work { held, outputs, uncommitted, may_postpone, has_committed, .. } = &mut self.work;
        held.release(|port, frame| outputs.queue(port, frame));
        uncommitted.clear();
        (*may_postpone, *has_committed) = (true, false);
    }

    fn lookup_stage(&mut self) {
        let mut lanes = std::mem::replace(&mut self.work.recirculating, std::mem::take(&mut self.spare_lanes));
        self.work.begin_stage(lanes.iter());
        self.work.stats.recirculated += lanes.len() as u64;
        self.work.stats.lookups += lanes.len() as u64;
        for lanes in lanes.chunks_mut(BATCH) {
            let mut found = [NO_PROGRAM; BATCH];
            cpu::tuned(
                #[inline(always)]
                || self.look_up_again(lanes, &mut found),
            );
            self.act(false, lanes, &found[..lanes.len()]);
        }
        lanes.clear();
        self.spare_lanes = lanes;
    }

    /// The lanes may have different roots, in any order. Those of each are looked up together.
    #[inline(always)]
    fn look_up_again(&mut self, lanes: &mut [Lane], found: &mut [ProgramId; BATCH]) {
        lanes.iter_mut().for_each(|lane| self.work.prepare_lookup(lane, self.settings.vlan_limit));
        let Work { keys, frames, stats, now, .. } = &mut self.work;
        let (mut packets, mut roots) = ([(&FlowKey::ZERO, 0); BATCH], [0; BATCH]);
        let first = RootKey::of(&keys[lanes[0].key], false);
        let mut one_type = true;
        for ((lane, packet), root) in lanes.iter().zip(&mut packets).zip(&mut roots) {
            let key = &keys[lane.key];
            (*packet, *root) = ((key, frames[lane.frame].len() as u64), RootKey::port_and_recirculation(key));
            one_type &= key.packet_type() == first.packet_type;
        }
        let (all, now) = (u64::MAX >> (BATCH - lanes.len()), millis(*now));
        let (mut left, mut group, mut positions) = (all, [(&FlowKey::ZERO, 0); BATCH], [0; BATCH]);
        while left != 0 {
            let leader = left.trailing_zeros() as usize % BATCH;
            let root_key = RootKey::of(packets[leader].0, false);
            let mut alike = left & bits(roots.iter().map(|&root| root == roots[leader]));
            if !one_type {
                alike &= bits(packets.iter().map(|(key, _)| key.packet_type() == root_key.packet_type));
            }
            left &= !alike;
            let Some(root) = self.cache.root(root_key) else { continue };
            let (len, whole, mut programs) = (alike.count_ones() as usize, alike == all, [NO_PROGRAM; BATCH]);
            if !whole {
                for (packet, position) in group.iter_mut().zip(&mut positions).take(len) {
                    *position = alike.trailing_zeros() as usize % BATCH;
                    (*packet, alike) = (packets[*position], alike & (alike - 1));
                }
            }
            let members = if whole { &packets } else { &group };
            let batch = Batch { root, len, packet: |at: usize| members[at % BATCH], now };
            self.cache.lookup(&batch, if whole { found } else { &mut programs }, stats);
            if !whole {
                positions.iter().zip(programs).take(len).for_each(|(&at, program)| found[at % BATCH] = program);
            }
        }
    }
}

#[inline(always)]
fn bits(flags: impl Iterator<Item = bool>) -> u64 {
    flags.enumerate().fold(0, |bits, (at, flag)| bits | u64::from(flag) << at)
}

impl Work {
    /// If these are all the packets that are left, and are still in order, their outputs need not be held.
    #[inline(always)]
    pub(super) fn begin_stage<'a>(&mut self, lanes: impl Iterator<Item = &'a Lane>) {
        let alone = self.held.is_empty() && self.waiting() == 0;
        self.held.active = !(alone && lanes.map(|lane| self.keys.position(lane.key)).is_sorted());
    }

    /// How many lanes wait for a later stage.
    #[inline(always)]
    pub(super) fn waiting(&self) -> usize {
        self.tracking.len() + self.recirculating.len() + self.postponed.len()
    }
}
