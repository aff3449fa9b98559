//! The keys of a batch. Only a key's first cache line is written for every packet; the rest is cleared after use.

use std::ops::{Index, IndexMut};

use packet::protocol::packet_type;
use packet::{FlowKey, KeyField, Layout, parse_headers};

use crate::PortId;
use crate::cache::BATCH;

/// Keys for one batch and all the copies that its actions make. A packet that needs one more is dropped and counted.
const MAX_KEYS: usize = 16_384;

#[derive(Clone, Default)]
#[repr(C, align(64))]
pub(super) struct Slot {
    pub key: FlowKey,
}

/// Marks in the spare byte beside `CtState`, where they cost no further cache line. No field and no mask covers it.
const MARKS_WORD: usize = KeyField::CtState.word();
const RARE_HEADERS: u64 = 1 << 8;
const CONNECTION: u64 = 1 << 9;
const TUNNEL: u64 = 1 << 10;

impl Slot {
    #[inline(always)]
    pub fn parse_received(&mut self, frame: &[u8], port: PortId, vlan_limit: u8) -> Layout {
        if self.key.words[MARKS_WORD] & (RARE_HEADERS | CONNECTION | TUNNEL) != 0 {
            self.clear_marked();
        }
        let layout = parse_headers(frame, packet_type::ETHERNET, vlan_limit, &mut self.key);
        self.key.words[KeyField::InPort.word()] = u64::from(port.0) << KeyField::InPort.shift();
        self.key.words[MARKS_WORD] = if layout.rare { RARE_HEADERS } else { 0 };
        self.key.words[KeyField::DpHash.word()] = 0;
        layout
    }

    #[inline(always)]
    fn clear_marked(&mut self) {
        self.clear_rare_headers();
        self.clear_connection();
        self.clear_tunnel();
    }

    /// Parses the headers again, keeping the packet type and the metadata.
    #[inline]
    pub fn reparse(&mut self, packet: &[u8], vlan_limit: u8) -> Layout {
        self.clear_rare_headers();
        let layout = parse_headers(packet, self.key.packet_type(), vlan_limit, &mut self.key);
        self.key.words[MARKS_WORD] |= if layout.rare { RARE_HEADERS } else { 0 };
        layout
    }

    #[inline(always)]
    fn take_mark(&mut self, mark: u64) -> bool {
        let marked = self.key.words[MARKS_WORD] & mark != 0;
        self.key.words[MARKS_WORD] &= !mark;
        marked
    }

    #[inline(always)]
    fn clear_rare_headers(&mut self) {
        if self.take_mark(RARE_HEADERS) {
            self.key.words[FlowKey::RARE_HEADER_WORDS].fill(0);
        }
    }

    #[inline(always)]
    pub fn clear_connection(&mut self) {
        if self.take_mark(CONNECTION) {
            self.key.words[FlowKey::CONNECTION_WORDS].fill(0);
        }
        self.key.words[MARKS_WORD] &= RARE_HEADERS | TUNNEL;
    }

    /// The priority is cleared with the tunnel fields, as it is as rare.
    #[inline(always)]
    fn clear_tunnel(&mut self) {
        if self.take_mark(TUNNEL) {
            self.key.words[FlowKey::TUNNEL_WORDS].fill(0);
            self.key.set_priority(0);
        }
    }

    /// The key, for writing all its connection fields.
    #[inline(always)]
    pub fn for_connection(&mut self) -> &mut FlowKey {
        self.key.words[MARKS_WORD] |= CONNECTION;
        &mut self.key
    }

    /// The key, for writing any metadata.
    #[inline(always)]
    pub fn for_metadata(&mut self) -> &mut FlowKey {
        self.key.words[MARKS_WORD] |= CONNECTION | TUNNEL;
        &mut self.key
    }

    /// The key of a packet that has left a tunnel, with its connection and tunnel fields cleared for writing.
    #[inline]
    pub fn for_tunnel(&mut self) -> &mut FlowKey {
        self.clear_connection();
        self.clear_tunnel();
        self.key.words[MARKS_WORD] |= TUNNEL;
        &mut self.key
    }

    /// A copy for use outside the engine.
    pub fn export(&self) -> FlowKey {
        let mut key = self.key.clone();
        key.words[MARKS_WORD] &= !(RARE_HEADERS | CONNECTION | TUNNEL);
        key
    }
}

/// The first `BATCH` slots are for received packets, and further ones for copies.
pub(super) struct Keys {
    slots: Vec<Slot>,
    /// For each copy, the slot of the received packet that it comes from.
    origins: Vec<u8>,
}

impl Default for Keys {
    fn default() -> Self {
        Self { slots: vec![Slot::default(); BATCH], origins: Vec::new() }
    }
}

impl Keys {
    #[inline(always)]
    pub fn received(&mut self) -> &mut [Slot; BATCH] {
        self.slots.first_chunk_mut().expect("there are never fewer slots")
    }

    #[inline(always)]
    pub fn all(&self) -> &[Slot] {
        &self.slots
    }

    #[inline(always)]
    pub fn all_mut(&mut self) -> &mut [Slot] {
        &mut self.slots
    }

    /// Where in its batch the packet with this key, or the one that it was made from, was received.
    #[inline(always)]
    pub fn position(&self, index: u16) -> u8 {
        usize::from(index).checked_sub(BATCH).map_or(index.to_le_bytes()[0], |copy| self.origins[copy])
    }

    fn push(&mut self, slot: Slot, origin: u8) -> Option<u16> {
        let index = u16::try_from(self.slots.len()).ok().filter(|_| self.slots.len() < MAX_KEYS)?;
        self.origins.truncate(self.slots.len() - BATCH);
        self.origins.push(origin);
        self.slots.push(slot);
        Some(index)
    }

    pub fn add(&mut self, key: &FlowKey) -> Option<u16> {
        let mut slot = Slot { key: key.clone() };
        slot.key.words[MARKS_WORD] |= RARE_HEADERS | CONNECTION | TUNNEL;
        self.push(slot, 0)
    }

    pub fn copy(&mut self, index: u16) -> Option<u16> {
        self.push(self.slots[usize::from(index)].clone(), self.position(index))
    }

    /// Frees this copy and all later ones.
    pub fn release_from(&mut self, index: u16) {
        self.slots.truncate(usize::from(index).max(BATCH));
    }

    #[inline(always)]
    pub fn release_all(&mut self) {
        self.slots.truncate(BATCH);
    }

    pub fn trim(&mut self) {
        self.slots.shrink_to(4 * BATCH);
    }

    #[inline(always)]
    pub fn slot(&mut self, index: u16) -> &mut Slot {
        &mut self.slots[usize::from(index)]
    }
}

impl Index<u16> for Keys {
    type Output = FlowKey;

    #[inline(always)]
    fn index(&self, index: u16) -> &FlowKey {
        &self.slots[usize::from(index)].key
    }
}

/// Only for header fields that the packet has, and those of the first cache line; [`Slot`] has methods for the others.
impl IndexMut<u16> for Keys {
    #[inline(always)]
    fn index_mut(&mut self, index: u16) -> &mut FlowKey {
        &mut self.slot(index).key
    }
}
