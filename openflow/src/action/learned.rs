//! The flow that a `learn` action makes of a packet.

use super::{Action, Learn, LearnSource, LearnSpec, SetField};
use crate::wire::big_endian;
use crate::{DenseMatch, Flow, FlowFlags, FlowMod, FlowModCommand, PortNo, Subfield, TableId, TlvTable};

impl Default for Learn {
    fn default() -> Self {
        Self {
            table: TableId(1),
            priority: FlowMod::DEFAULT_PRIORITY,
            cookie: 0,
            idle_timeout: 0,
            hard_timeout: 0,
            fin_idle_timeout: 0,
            fin_hard_timeout: 0,
            send_flow_removed: false,
            delete_learned: false,
            limit: 0,
            result: None,
            specs: Vec::new(),
        }
    }
}

impl Learn {
    /// The strict modification (which adds the flow if it is missing) that the packet `flow` calls for. The bits that
    /// were read are added to the mask `consulted`.
    pub fn flow_mod(&self, flow: &Flow, consulted: &mut Flow, table: &TlvTable) -> FlowMod {
        let mut dense = DenseMatch::default();
        let mut actions = Vec::new();
        if self.fin_idle_timeout != 0 || self.fin_hard_timeout != 0 {
            actions
                .push(Action::FinTimeout { idle_timeout: self.fin_idle_timeout, hard_timeout: self.fin_hard_timeout });
        }
        let mut read = |source: Subfield| {
            consulted.cover_subfield(source, table);
            flow.read(source, table)
        };
        for spec in &self.specs {
            match spec {
                LearnSpec::Match { source, destination } => {
                    source.each_chunk(*destination, &mut read, |chunk, value| _ = dense.set_subfield(chunk, value));
                }
                LearnSpec::Load { source, destination } => {
                    let load = |chunk, value| actions.push(Action::SetField(SetField::load(chunk, value)));
                    source.each_chunk(*destination, &mut read, load);
                }
                LearnSpec::Output(source) => {
                    let port = u16::try_from(read(*source)).map(PortNo).ok().filter(|&port| {
                        !port.is_reserved()
                            || matches!(port, PortNo::IN_PORT | PortNo::FLOOD | PortNo::LOCAL | PortNo::ALL)
                    });
                    actions.extend(port.map(Action::output));
                }
            }
        }
        // The fields were mapped when the action was checked, and stay so while its flow exists.
        _ = dense.bind(table);
        FlowMod {
            command: FlowModCommand::ModifyStrict,
            table: self.table,
            priority: self.priority,
            matching: dense.compact(),
            new_cookie: Some(self.cookie),
            modify_cookie: true,
            idle_timeout: self.idle_timeout,
            hard_timeout: self.hard_timeout,
            flags: if self.send_flow_removed { FlowFlags::SEND_FLOW_REM } else { FlowFlags::NONE },
            actions: actions.into(),
            ..FlowMod::default()
        }
    }
}

impl LearnSource {
    /// Calls `visit` with each piece of `destination` and the value that belongs there.
    pub(super) fn each_chunk(
        &self,
        destination: Subfield,
        read: &mut impl FnMut(Subfield) -> u128,
        mut visit: impl FnMut(Subfield, u128),
    ) {
        match self {
            Self::Field(source) => {
                destination.chunks().zip(source.chunks()).for_each(|(to, from)| visit(to, read(from)))
            }
            Self::Value(bytes) => {
                destination.chunks().zip(bytes.rchunks(16)).for_each(|(to, part)| visit(to, big_endian(part)))
            }
        }
    }
}
