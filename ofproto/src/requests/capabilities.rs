//! What every flow table can match and do, as table features report it.

use std::sync::{Arc, LazyLock};

use openflow::Field;
use openflow::message::{ActionFeatures, ActionKinds, InstructionFeatures, InstructionKinds, TableCapabilities};

pub(super) const ACTIONS: ActionKinds = ActionKinds::ALL;

/// The capabilities of a table that has others after it, and of the last one.
static CAPABILITIES: LazyLock<[Arc<TableCapabilities>; 2]> =
    LazyLock::new(|| [InstructionKinds::all(), InstructionKinds::all() - InstructionKinds::GOTO_TABLE].map(build));

pub(super) fn of_table(last: bool) -> Arc<TableCapabilities> {
    CAPABILITIES[usize::from(last)].clone()
}

fn build(instructions: InstructionKinds) -> Arc<TableCapabilities> {
    // Open vSwitch's tools ask for table features before most commands, and complain of fields that they do not know.
    let fields = || Field::ALL.iter().copied().filter(|field| !field.is_beyond_ovs());
    let actions =
        ActionFeatures { actions: ACTIONS, set_fields: fields().filter(|field| field.is_writable()).collect() };
    let features = InstructionFeatures { instructions, write: actions.clone(), apply: actions };
    Arc::new(TableCapabilities {
        regular: features.clone(),
        miss: features,
        matchable: fields().collect(),
        maskable: fields().filter(|field| field.is_maskable()).collect(),
        wildcardable: fields().collect(),
    })
}
