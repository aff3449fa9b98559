//! The `ct` and `ct_clear` actions.

use datapath::{ConntrackAction, Helper, NatSide};
use openflow::action::{Conntrack, Nat, NatDirection, Zone};
use openflow::{Action, Field};
use packet::{FlowKey, KeyField};

use super::recording::Fork;
use super::run::{Run, note};
use super::working::narrow;

/// The words of a key that the connection tracker fills in.
pub(super) fn connection_words() -> impl Iterator<Item = usize> {
    [KeyField::CtState.word()].into_iter().chain(FlowKey::CONNECTION_WORDS)
}

fn compile_nat(nat: &Nat) -> datapath::Nat {
    let side = nat.direction.map(|direction| match direction {
        NatDirection::Source => NatSide::Source,
        NatDirection::Destination => NatSide::Destination,
    });
    let Nat { addresses, ports, persistent, hash, random, .. } = *nat;
    datapath::Nat { side, addresses, ports, persistent, hash, random }
}

impl Run<'_> {
    pub fn conntrack(&mut self, conntrack: &Conntrack) {
        let action = self.compile_conntrack(conntrack);
        self.packet.commit();
        self.packet.emit_change(datapath::Action::Conntrack(Box::new(action.clone())));
        if action.nat.is_some() {
            self.packet.mark_uncertain();
        }
        self.conntracked = true;
        if let Some(table) = conntrack.table {
            let id = self.fork_tracked(table);
            note!(
                self,
                Detail,
                "A clone of the packet is forked to recirculate. The forked pipeline will be resumed at table {table}."
            );
            if let Some(trace) = &mut self.trace {
                trace.forks.push(Fork { id, key: Box::new(self.packet.flow().key.clone()), action });
            }
        }
        note!(self, Detail, "Sets the packet to an untracked state, and clears all the conntrack fields.");
        self.forget_connection();
    }

    fn compile_conntrack(&mut self, conntrack: &Conntrack) -> ConntrackAction {
        let (mut mark, mut label) = ((0, 0), (0, 0));
        if conntrack.actions.is_empty() {
            // So Open vSwitch shows any empty list.
            note!(self, Action, "drop");
        }
        for action in &conntrack.actions {
            self.note_action(action);
            let (field, value, mask) = match *action {
                Action::SetField(ref set) => (set.field(), set.value(), set.mask()),
                Action::Move { source, destination, .. } => {
                    (destination.field, self.read(source) << destination.offset, destination.mask())
                }
                _ => continue,
            };
            let (old_value, old_mask) = if field == Field::CtMark { &mut mark } else { &mut label };
            (*old_value, *old_mask) = (*old_value & !mask | value & mask, *old_mask | mask);
        }
        ConntrackAction {
            zone: match conntrack.zone {
                Zone::Fixed(zone) => zone,
                Zone::Field(source) => narrow(self.read(source)),
            },
            commit: conntrack.commit,
            force: conntrack.force,
            mark: (narrow(mark.0), narrow(mark.1)),
            label,
            nat: conntrack.nat().map(compile_nat),
            helper: match conntrack.alg {
                Conntrack::ALG_FTP => Some(Helper::Ftp),
                Conntrack::ALG_TFTP => Some(Helper::Tftp),
                _ => None,
            },
        }
    }

    fn forget_connection(&mut self) {
        connection_words().for_each(|word| self.packet.assume_word(word, 0, u64::MAX));
    }

    pub fn clear_conntrack(&mut self) {
        if std::mem::take(&mut self.conntracked) {
            self.packet.emit_change(datapath::Action::ClearConntrack);
        }
        self.forget_connection();
    }
}
