//! The flow, group and meter tables as persistent values: a clone is O(1), and a change copies one path.

use std::sync::Arc;

use imbl::OrdMap;
use openflow::message::TableMiss;
use openflow::{GroupId, MeterId, TableId};

use super::{Group, Meter, Rule};
use crate::classifier::Classifier;
use crate::counters::Counters;

/// The part of a bridge that a bundle changes atomically.
#[derive(Clone, Default)]
pub struct Tables {
    /// All of 0 to 254 are present.
    pub flows: OrdMap<TableId, Arc<Table>>,
    pub groups: OrdMap<GroupId, Arc<Group>>,
    pub meters: OrdMap<MeterId, Arc<Meter>>,
}

/// A flow table.
#[derive(Clone, Default)]
pub struct Table {
    pub classifier: Classifier<Arc<Rule>>,
    /// `None` until a table-mod sets it; see [`crate::BridgeSnapshot::miss_to_controller`].
    pub miss: Option<TableMiss>,
    /// The configured number of flows.
    pub(super) limit: Option<usize>,
    /// Credited with the packets that found a rule.
    pub matched: Arc<Counters>,
    /// Credited with the packets that found none.
    pub missed: Arc<Counters>,
}
