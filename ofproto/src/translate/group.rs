//! Groups: which buckets a packet takes, and whether a bucket is live.

use datapath::{DropReason, HashAlgorithm};
use openflow::message::{Bucket, GroupType, Selection};
use openflow::{Action, GroupId, PortNo};
use packet::KeyField;
use smallvec::SmallVec;

use super::action_set::ActionSet;
use super::hashing::mix;
use super::recording::Source;
use super::run::{Run, note};
use super::working::narrow;
use crate::dependency::DependsOn;
use crate::tables::Group;

/// Groups watching groups, each watching the next. One further down counts as dead.
const MAX_WATCH_DEPTH: u8 = 32;

/// Choosing among buckets reads every one's weight, and this many make a step.
const BUCKETS_PER_STEP: usize = 8;

/// Divides the 16-bit numbers among `weights` in proportion. Returns the index whose share holds
/// `draw`, and the shortest prefix of `draw`, as a mask, that stays within the share.
fn choose_by_weight(weights: impl Iterator<Item = u16> + Clone, draw: u16) -> Option<(usize, u16)> {
    let total: u64 = weights.clone().map(u64::from).sum();
    let mut before = 0;
    for (index, weight) in weights.enumerate().filter(|&(_, weight)| weight > 0) {
        let share = (before << 16) / total..((before + u64::from(weight)) << 16) / total;
        before += u64::from(weight);
        let fits = |mask: &u16| share.contains(&u64::from(draw & mask)) && share.contains(&u64::from(draw | !mask));
        if let Some(mask) = (0..=16).rev().map(|free| u16::MAX.unbounded_shl(free)).find(fits) {
            return Some((index, mask));
        }
    }
    None
}

impl<'a> Run<'a> {
    fn find_group(&mut self, id: GroupId) -> Option<&'a Group> {
        self.depend(DependsOn::Group(self.in_bridge.bridge.id, id));
        self.in_bridge.bridge.tables.groups.get(&id).map(|group| &**group)
    }

    /// `action` is the one that names the group.
    pub fn group(&mut self, action: &'a Action, id: GroupId) {
        let Some(group) = self.find_group(id) else { return note!(self, Warning, "output to nonexistent group {id}") };
        if !self.may_descend() {
            return;
        }
        let buckets = &group.definition.buckets;
        self.spend_steps(buckets.len() / BUCKETS_PER_STEP);
        let chosen = match (group.definition.kind, &group.definition.selection) {
            (GroupType::All | GroupType::Indirect, _) => {
                self.stats.count(&group.counters);
                return self.run_buckets(group, 0..buckets.len());
            }
            (GroupType::FastFailover, _) => buckets.iter().position(|bucket| self.is_bucket_live(bucket, 0)),
            (GroupType::Select, _) if self.packet.is_opaque() => {
                self.repeat(action);
                return self.recirculate();
            }
            (GroupType::Select, Selection::Hash { basis, fields }) => {
                let hash = self.hash_masked_fields(*basis, fields);
                self.choose_by_score(buckets, hash)
            }
            (GroupType::Select, selection) => {
                let method = match *selection {
                    Selection::DpHash { parameter } if parameter >> 32 == 1 => {
                        (HashAlgorithm::SymmetricL4, narrow((parameter & 0xffff_ffff).into()))
                    }
                    Selection::DpHash { parameter } => (HashAlgorithm::L4, narrow((parameter & 0xffff_ffff).into())),
                    _ => (HashAlgorithm::SymmetricL4, 0),
                };
                let is_choice = buckets.iter().filter(|bucket| bucket.weight > 0).nth(1).is_some();
                if is_choice && self.hashed != Some(method) {
                    return self.recirculate_hashed(action, method);
                }
                self.choose_by_datapath_hash(buckets)
            }
        };
        self.stats.count(&group.counters);
        match chosen {
            Some(index) => {
                note!(self, Detail, "using bucket {}", buckets[index].id);
                self.run_buckets(group, index..index + 1);
            }
            None => note!(self, Detail, "no live bucket"),
        }
    }

    fn run_buckets(&mut self, group: &'a Group, chosen: std::ops::Range<usize>) {
        self.record_source(|| {
            let buckets = group.definition.buckets[chosen.clone()].to_vec();
            Source::Group(openflow::message::Group { buckets, ..group.definition.clone() })
        });
        let mut checkpoint = self.packet.checkpoint();
        for index in chosen {
            let bucket = &group.definition.buckets[index];
            if !(self.spend() && self.spend_bytes(size_of_val(&*bucket.actions))) {
                break;
            }
            self.stats.count(&group.bucket_counters[index]);
            note!(self, Bucket, "bucket {}", bucket.id);
            self.branch(false, |run| {
                let mut scope = run.scope.nested();
                scope.depth += 1;
                scope.origin.is_bucket = true;
                run.push_set(&ActionSet::of(&bucket.actions), scope);
                run.run_frames();
            });
            // These two end the bucket alone.
            self.error
                .take_if(|reason| matches!(reason, DropReason::TooManyLabels | DropReason::UnsupportedPacketType));
            self.packet.restore(&mut checkpoint);
            self.exited = false;
        }
    }

    /// Whether a port is up and can forward: what fast failover and `bundle` ask.
    pub fn is_port_live(&mut self, number: PortNo) -> bool {
        let port = self.port(number);
        if number == PortNo::CONTROLLER {
            return self.in_bridge.bridge.has_controller;
        }
        port.is_some_and(|port| port.live)
    }

    fn is_bucket_live(&mut self, bucket: &Bucket, depth: u8) -> bool {
        if depth > MAX_WATCH_DEPTH || !self.spend() {
            return false;
        }
        let is_live = match (bucket.watch_port, bucket.watch_group) {
            (None, None) => true,
            (port, group) => {
                port.is_some_and(|port| self.is_port_live(port))
                    || (group.and_then(|group| self.find_group(group))).is_some_and(|group| {
                        group.definition.buckets.iter().any(|each| self.is_bucket_live(each, depth + 1))
                    })
            }
        };
        match (bucket.watch_port, bucket.watch_group) {
            _ if is_live || depth > 0 => {}
            (Some(port), None) => note!(self, Detail, "bucket {}: not live due to port {port}", bucket.id),
            (None, Some(group)) => note!(self, Detail, "bucket {}: not live due to group {group}", bucket.id),
            _ => note!(self, Detail, "bucket {}: not live", bucket.id),
        }
        is_live
    }

    /// The upper half of the hash draws among all buckets, and if that one is dead the lower half
    /// draws among the live ones. So a failure moves only the failed bucket's conversations.
    fn choose_by_datapath_hash(&mut self, buckets: &[Bucket]) -> Option<usize> {
        let hash: u128 = self.packet.peek(KeyField::DpHash);
        let (first, prefix) = choose_by_weight(buckets.iter().map(|bucket| bucket.weight), narrow(hash >> 16))?;
        self.packet.read_bits(KeyField::DpHash, u128::from(prefix) << 16);
        if self.is_bucket_live(&buckets[first], 0) {
            return Some(first);
        }
        let weights: SmallVec<[u16; 16]> =
            buckets.iter().map(|bucket| if self.is_bucket_live(bucket, 1) { bucket.weight } else { 0 }).collect();
        let (second, prefix) = choose_by_weight(weights.iter().copied(), narrow(hash & 0xffff))?;
        self.packet.read_bits(KeyField::DpHash, prefix.into());
        Some(second)
    }

    /// Weighted rendezvous hashing: adding or losing a bucket moves only that bucket's conversations.
    fn choose_by_score(&mut self, buckets: &[Bucket], hash: u64) -> Option<usize> {
        let mut best = None;
        for (index, bucket) in buckets.iter().enumerate() {
            if bucket.weight > 0 && self.is_bucket_live(bucket, 0) {
                let draw = narrow::<u32>((mix(hash, bucket.id.into()) >> 32).into());
                // `f64::ln` would have the daemon load the C maths library for this alone.
                let score = f64::from(bucket.weight) / -libm::log((f64::from(draw) + 0.5) / 2f64.powi(32));
                if best.is_none_or(|(_, best)| score > best) {
                    best = Some((index, score));
                }
            }
        }
        best.map(|(index, _)| index)
    }
}

#[cfg(test)]
mod tests {
    use super::choose_by_weight;

    #[test]
    fn buckets_get_hashes_in_proportion_to_their_weights() {
        let mut counts = [0; 3];
        for draw in 0..=u16::MAX {
            let (index, mask) = choose_by_weight([1, 0, 2].into_iter(), draw).unwrap();
            assert_eq!(choose_by_weight([1, 0, 2].into_iter(), draw & mask), Some((index, mask)));
            counts[index] += 1;
        }
        assert_eq!(counts, [21845, 0, 43691]);
    }

    #[test]
    fn equal_buckets_need_only_the_bits_that_number_them() {
        assert_eq!(choose_by_weight([5; 4].into_iter(), 0x9234), Some((2, 0xc000)));
        assert_eq!(choose_by_weight([5].into_iter(), 0x9234), Some((0, 0)));
        assert_eq!(choose_by_weight([0, 0].into_iter(), 0x9234), None);
    }
}
