//! Groups, and the changes that a group-mod makes to them.

use std::sync::Arc;

use hashbrown::HashSet;
use openflow::message::{self, Bucket, BucketPosition, GroupCommand, GroupMod, GroupType, Message};
use openflow::{Error, FlowRemovedReason, GroupId, Protocol, action};
use resources::FlowShare;

use super::Store;
use crate::counters::Counters;
use crate::dependency::DependsOn;
use crate::time::Moment;

/// Groups in one bridge. Another is refused with `OFPGMFC_OUT_OF_GROUPS`.
pub const MAX_GROUPS: u32 = 1_000_000;

/// Insertions can grow a group until it fills this many messages. More is refused with `OFPGMFC_OUT_OF_BUCKETS`.
const MAX_GROUP_MESSAGES: usize = 16;
/// Copying and checking a bucket is as much work as looking at this many flows.
const BUCKET_EFFORT: usize = 8;

/// A group. It does not change once it is in the table.
#[derive(Debug)]
pub struct Group {
    pub definition: message::Group,
    pub counters: Arc<Counters>,
    /// One for each of the definition's buckets.
    pub bucket_counters: Vec<Arc<Counters>>,
    pub created: Moment,
    memory: FlowShare,
}

/// What a group or a bucket takes besides its own fields and actions, in bytes: its counters and their like.
const OVERHEAD: usize = 96;

fn share_for(definition: &message::Group) -> FlowShare {
    let bucket = |bucket: &Bucket| size_of_val(bucket) + OVERHEAD + action::footprint(&bucket.actions);
    FlowShare::new(size_of::<Group>() + 2 * OVERHEAD + definition.buckets.iter().map(bucket).sum::<usize>())
}

impl Group {
    fn new(definition: message::Group, created: Moment) -> Self {
        let bucket_counters = definition.buckets.iter().map(|_| Arc::default()).collect();
        Self { memory: share_for(&definition), definition, counters: Arc::default(), bucket_counters, created }
    }

    /// The same group with `range` of its buckets replaced. The others keep their counts.
    fn spliced(&self, range: std::ops::Range<usize>, buckets: &[Bucket]) -> Self {
        let (mut definition, mut bucket_counters) = (self.definition.clone(), self.bucket_counters.clone());
        definition.buckets.splice(range.clone(), buckets.iter().cloned());
        bucket_counters.splice(range, buckets.iter().map(|_| Arc::default()));
        Self {
            memory: share_for(&definition),
            definition,
            counters: self.counters.clone(),
            bucket_counters,
            created: self.created,
        }
    }

    /// Each bucket must fit a message, or the group could not be described.
    fn check_size(&self) -> Result<(), Error> {
        let fits = |(index, request)| {
            index < MAX_GROUP_MESSAGES && Message::GroupMod(request).to_bytes(Protocol::Of15, 0).is_ok()
        };
        if self.definition.additions().enumerate().all(fits) { Ok(()) } else { Err(Error::OFPGMFC_OUT_OF_BUCKETS) }
    }

    /// Bit N says that a bucket uses `tun_metadataN`.
    pub(super) fn options_used(&self) -> u64 {
        self.definition.buckets.iter().fold(0, |used, bucket| used | action::tunnel_options_used(&bucket.actions))
    }

    fn position(&self, id: u32) -> Result<usize, Error> {
        self.definition.buckets.iter().position(|bucket| bucket.id == id).ok_or(Error::OFPGMFC_UNKNOWN_BUCKET)
    }

    fn with_buckets(&self, at: BucketPosition, buckets: &[Bucket]) -> Result<Self, Error> {
        let new: HashSet<_> = buckets.iter().map(|bucket| bucket.id).collect();
        if self.definition.buckets.iter().any(|bucket| new.contains(&bucket.id)) {
            return Err(Error::OFPGMFC_BUCKET_EXISTS);
        }
        let index = match at {
            BucketPosition::First => 0,
            BucketPosition::Last => self.definition.buckets.len(),
            BucketPosition::Id(id) => self.position(id)? + 1,
            BucketPosition::All => return Err(Error::OFPGMFC_BAD_BUCKET),
        };
        let group = self.spliced(index..index, buckets);
        match group.definition.kind {
            // Open vSwitch lets an insertion add a bucket that watches nothing, and so is always live.
            GroupType::FastFailover if buckets.iter().all(|bucket| bucket.weight == 0) => {}
            kind => kind.check_buckets(&group.definition.buckets)?,
        }
        Ok(group)
    }

    fn without_buckets(&self, at: BucketPosition) -> Result<Self, Error> {
        let count = self.definition.buckets.len();
        let range = match at {
            BucketPosition::First => 0..count.min(1),
            BucketPosition::Last => count.saturating_sub(1)..count,
            BucketPosition::All => 0..count,
            BucketPosition::Id(id) => self.position(id).map(|index| index..index + 1)?,
        };
        Ok(self.spliced(range, &[]))
    }
}

impl Store {
    /// Checks a decoded request's use of tunnel options.
    pub fn prepare_group(&self, request: &GroupMod) -> Result<(), Error> {
        request.group.buckets.iter().try_for_each(|bucket| action::check_unmatched(&bucket.actions, &self.tlv_table))
    }

    /// Carries out a prepared request.
    pub fn group_mod(&mut self, request: &GroupMod, now: Moment) -> Result<(), Error> {
        let definition = &request.group;
        let old = self.tables.groups.get(&definition.id);
        let group = match (request.command, old) {
            (GroupCommand::Delete, _) => {
                self.delete_groups(definition.id);
                return Ok(());
            }
            (GroupCommand::Add, Some(_)) => return Err(Error::OFPGMFC_GROUP_EXISTS),
            (GroupCommand::Add | GroupCommand::AddOrModify, None) => {
                if definition.id > GroupId::MAX {
                    return Err(Error::OFPGMFC_INVALID_GROUP);
                }
                if self.tables.groups.len() >= MAX_GROUPS as usize {
                    return Err(Error::OFPGMFC_OUT_OF_GROUPS);
                }
                Group::new(definition.clone(), now)
            }
            (_, None) => return Err(Error::OFPGMFC_UNKNOWN_GROUP),
            (GroupCommand::Modify | GroupCommand::AddOrModify, Some(old)) => {
                Group::new(definition.clone(), old.created)
            }
            (GroupCommand::InsertBuckets(at), Some(old)) => old.with_buckets(at, &definition.buckets)?,
            (GroupCommand::RemoveBuckets(at), Some(old)) => old.without_buckets(at)?,
        };
        self.add_effort(BUCKET_EFFORT * group.definition.buckets.len());
        // It has drawn its share already, so any room at all means that it fits.
        if group.memory.bytes() > old.map_or(0, |old| old.memory.bytes()) && !self.has_memory(1, 0) {
            return Err(if old.is_some() { Error::OFPGMFC_OUT_OF_BUCKETS } else { Error::OFPGMFC_OUT_OF_GROUPS });
        }
        group.check_size()?;
        self.check_options(group.options_used())?;
        self.tables.groups.insert(definition.id, Arc::new(group));
        self.touch(DependsOn::Group(self.bridge, definition.id));
        Ok(())
    }

    /// Deletes one group or all, with the flows that use them.
    pub(super) fn delete_groups(&mut self, id: GroupId) {
        let ids = if id == GroupId::ALL { self.tables.groups.keys().copied().collect() } else { vec![id] };
        for id in ids {
            if self.tables.groups.remove(&id).is_some() {
                self.touch(DependsOn::Group(self.bridge, id));
                for rule in self.indexes.by_group.get(id).cloned().collect::<Vec<_>>() {
                    self.remove(&rule, FlowRemovedReason::GroupDelete);
                }
            }
        }
    }

    /// How many flows use a group.
    pub fn group_references(&self, id: GroupId) -> usize {
        self.indexes.by_group.get(id).count()
    }
}
