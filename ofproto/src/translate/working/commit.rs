//! Bringing the real packet into line with the flow, and keeping a branch's changes from outlasting it.

use datapath::Action;
use packet::protocol::ether_type;
use packet::{FlowKey, KeyField};

use super::trim::{is_edit, trim_actions};
use super::vlan::Tags;
use super::{Place, State, TCI, TCI_WORD, WIRE_WORDS, Working};
use crate::classifier::Observer;

/// The fields that [`Action::Set`] carries to the datapath. Other metadata never leaves the slow path.
const SET_FIELDS: &[KeyField] = {
    use KeyField::*;
    &[
        EthSrc,
        EthDst,
        Ipv4Src,
        Ipv4Dst,
        IpTos,
        IpTtl,
        L4Src,
        L4Dst,
        IpProtocol,
        EthType,
        Ipv6Src,
        Ipv6Dst,
        Ipv6Label,
        Mpls0,
        NdReserved,
        NdTarget,
        ArpSha,
        ArpTha,
        NdOptionsType,
        PbbUca,
        PbbIsid,
        NshFlags,
        NshTtl,
        NshSpi,
        NshSi,
        NshC1,
        NshC2,
        NshC3,
        NshC4,
        Priority,
    ]
};

/// The real packet, as the actions so far leave it.
#[derive(Clone)]
pub(super) struct Wire {
    pub words: [u64; WIRE_WORDS],
    /// Bits to which an action has given their value.
    pub set: [u64; WIRE_WORDS],
    pub tags: Tags,
    /// NAT or a meter may have changed the bits that are not in `set`.
    uncertain: bool,
    /// Counts the actions that no later action can take back.
    irreversible: u32,
}

impl Wire {
    #[inline]
    pub fn new(key: &FlowKey) -> Self {
        Wire {
            words: std::array::from_fn(|word| key.words[word]),
            set: std::array::from_fn(|word| if word == KeyField::Priority.word() { u64::MAX } else { 0 }),
            tags: Tags::default(),
            uncertain: false,
            irreversible: 0,
        }
    }
}

/// The packet at the start of a branch.
pub(in crate::translate) struct Checkpoint {
    state: State,
    wire: Wire,
    actions: usize,
}

/// The packet and its actions while a branch writes others.
pub(in crate::translate) struct OuterActions(Box<Checkpoint>, Vec<Action>);

/// Appends a clone. If the one before makes the same edits and only sends, they share one copy of the packet.
fn push_clone(actions: &mut Vec<Action>, mut nested: Vec<Action>) {
    let edits = nested.iter().take_while(|action| is_edit(action)).count();
    if let Some(Action::Clone(earlier)) = actions.last_mut()
        && earlier.starts_with(&nested[..edits])
        && earlier[edits..].iter().rev().all(|action| matches!(action, Action::Output(_)))
    {
        earlier.extend(nested.drain(edits..));
    } else {
        actions.push(Action::Clone(nested));
    }
}

impl Working<'_> {
    /// Emits the changes that the real packet lacks.
    #[inline]
    pub fn commit(&mut self) {
        if self.state.pending.iter().fold(0, |all, word| all | word) != 0 {
            self.commit_fields();
        }
        if self.state.tags != self.wire.tags {
            self.commit_tags();
        }
    }

    /// Takes the pending bits that can be committed. As in Open vSwitch, an ARP packet with opcode
    /// zero counts as unparsed: changes to its fields wait until it has another opcode.
    #[inline]
    fn take_pending(&mut self) -> [u64; WIRE_WORDS] {
        let mut pending = std::mem::take(&mut self.state.pending);
        if matches!(self.peek(KeyField::EthType), ether_type::ARP | ether_type::RARP) {
            let words =
                [KeyField::Ipv4Src, KeyField::IpProtocol, KeyField::ArpSha, KeyField::ArpTha].map(KeyField::word);
            if words.iter().any(|&word| pending[word] != 0) && self.ip_protocol() == 0 {
                words.into_iter().for_each(|word| self.state.pending[word] = std::mem::take(&mut pending[word]));
            }
        }
        pending
    }

    fn commit_fields(&mut self) {
        let pending = self.take_pending();
        let (flow, wire) = (&self.state.flow.key.words, &mut self.wire);
        let mut needed: [u64; WIRE_WORDS] = std::array::from_fn(|word| {
            let certain = wire.set[word] | if wire.uncertain { 0 } else { self.out.mask.words[word] };
            pending[word] & (flow[word] ^ wire.words[word] | !certain)
        });
        for &field in SET_FIELDS {
            let place = Place::from(field);
            if place.get(|word| needed[word]) != 0 {
                let mask = place.get(|word| pending[word]);
                let value = place.get(|word| flow[word]) & mask;
                place.split(value, mask, |word, value, bits| {
                    wire.words[word] = wire.words[word] & !bits | value;
                    wire.set[word] |= bits;
                    needed[word] &= !bits;
                });
                self.out.actions.push(Action::Set { field, value, mask });
                if needed == [0; WIRE_WORDS] {
                    break;
                }
            }
        }
    }

    /// Commits, then adds an action that leaves the packet as it is.
    #[inline]
    pub fn emit(&mut self, action: Action) {
        self.commit();
        self.out.actions.push(action);
    }

    /// Adds an action that cannot be taken back. The caller commits first if it must.
    #[inline]
    pub fn emit_change(&mut self, action: Action) {
        self.wire.irreversible += 1;
        self.out.actions.push(action);
    }

    /// Notes that the last action may have changed headers in ways that translation cannot see.
    pub fn mark_uncertain(&mut self) {
        self.wire.set = [0; WIRE_WORDS];
        self.wire.uncertain = true;
    }

    /// Gives a field the value that the last action gave it in the real packet.
    pub fn set_committed(&mut self, field: KeyField, value: u128) {
        Place::from(field).split(value, u128::MAX, |word, value, bits| self.set_committed_word(word, value, bits));
    }

    pub(super) fn set_committed_word(&mut self, word: usize, value: u64, bits: u64) {
        self.assume_word(word, value, bits);
        self.wire.words[word] = self.wire.words[word] & !bits | value & bits;
        self.wire.set[word] |= bits;
    }

    /// Boxed, because branches nest and a thread's stack is small.
    #[inline(never)]
    pub fn checkpoint(&self) -> Box<Checkpoint> {
        Box::new(Checkpoint { state: self.state.clone(), wire: self.wire.clone(), actions: self.out.actions.len() })
    }

    /// Ends a branch, and makes `checkpoint` the start of the next.
    ///
    /// If the branch changed only what a later commit can put back without consulting more of the
    /// packet, its actions stay as they are. Otherwise they are wrapped in a clone.
    pub fn restore(&mut self, checkpoint: &mut Checkpoint) {
        self.state.clone_from(&checkpoint.state);
        let branch = &self.out.actions[checkpoint.actions..];
        if branch.iter().all(is_edit) {
            self.out.actions.truncate(checkpoint.actions);
            self.wire.clone_from(&checkpoint.wire);
        } else if let Some(changed) = self.changed_reversibly(&checkpoint.wire) {
            self.state.pending.iter_mut().zip(changed).for_each(|(pending, changed)| *pending |= changed);
            checkpoint.state.pending = self.state.pending;
            checkpoint.wire.clone_from(&self.wire);
        } else {
            let mut nested = self.out.actions.split_off(checkpoint.actions);
            trim_actions(&mut nested);
            push_clone(&mut self.out.actions, nested);
            self.wire.clone_from(&checkpoint.wire);
        }
        checkpoint.actions = self.out.actions.len();
    }

    /// Starts a branch whose actions go to a list of their own.
    pub fn begin_nested(&mut self) -> OuterActions {
        OuterActions(self.checkpoint(), std::mem::take(&mut self.out.actions))
    }

    /// Ends that branch, and returns its actions.
    pub fn end_nested(&mut self, OuterActions(checkpoint, actions): OuterActions) -> Vec<Action> {
        (self.state, self.wire) = (checkpoint.state, checkpoint.wire);
        let mut nested = std::mem::replace(&mut self.out.actions, actions);
        trim_actions(&mut nested);
        nested
    }

    /// The bits in which the real packet may have changed since `before`, if the flow knows what they should be.
    fn changed_reversibly(&mut self, before: &Wire) -> Option<[u64; WIRE_WORDS]> {
        let now = &self.wire;
        if now.irreversible != before.irreversible || !now.tags.can_become(&self.state.tags) {
            return None;
        }
        let mut changed =
            std::array::from_fn(|word| now.words[word] ^ before.words[word] | now.set[word] & !before.set[word]);
        changed[TCI_WORD] &= !TCI;
        let uncertain = now.uncertain;
        let (_, observer) = self.observed();
        let can_put_back = |(word, &bits): (usize, &u64)| bits == 0 || !uncertain && bits & !observer.known(word) == 0;
        changed.iter().enumerate().all(can_put_back).then_some(changed)
    }
}
