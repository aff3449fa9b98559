//! Reading and writing OpenFlow fields: prerequisites, `set_field`, `move` and the stack.

use datapath::DropReason;
use openflow::{Field, PortNo, Prerequisite, SetField, Subfield};
use packet::protocol::{
    NEIGHBOR_ADVERTISEMENT, NEIGHBOR_SOLICITATION, VLAN_PRESENT, ct_state, ether_type, fragment, ip_protocol,
    packet_type,
};
use packet::{FlowKey, KeyField};
use smallvec::SmallVec;

use super::run::{Run, note};
use super::working::Place;

/// Bytes on the stack, with one more for each entry. A push beyond this drops the packet.
const MAX_STACK_BYTES: usize = 65_536;

/// A subfield's value in pieces of 128 bits, lowest first.
type Value = SmallVec<[u128; 1]>;

/// What `push` and `pop` work on: each entry's bytes, most significant first, and then their number.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(super) struct Stack(Vec<u8>);

impl Stack {
    /// False if the entry is too long, or the stack too full.
    pub fn push(&mut self, entry: &[u8]) -> bool {
        let len = u8::try_from(entry.len()).ok().filter(|_| self.0.len() + entry.len() < MAX_STACK_BYTES);
        len.inspect(|&len| self.0.extend(entry.iter().chain([&len]))).is_some()
    }

    pub fn bytes(&self) -> usize {
        self.0.len()
    }

    fn split_top(bytes: &[u8]) -> Option<(&[u8], &[u8])> {
        let (&len, rest) = bytes.split_last()?;
        Some(rest.split_at(rest.len() - usize::from(len)))
    }

    fn pop(&mut self) -> Option<Value> {
        let (rest, entry) = Self::split_top(&self.0)?;
        let number = |bytes: &[u8]| bytes.iter().fold(0, |number, &byte| number << 8 | u128::from(byte));
        let value = entry.rchunks(16).map(number).collect();
        self.0.truncate(rest.len());
        Some(value)
    }

    /// Bottom first.
    pub fn entries(&self) -> Vec<Vec<u8>> {
        let tops = std::iter::successors(Self::split_top(&self.0), |(rest, _)| Self::split_top(rest));
        let mut entries: Vec<_> = tops.map(|(_, entry)| entry.to_vec()).collect();
        entries.reverse();
        entries
    }
}

/// Whether the field is part of the datapath's key, so that its use must be recorded.
fn is_in_key(field: Field) -> bool {
    field.tunnel_option().is_none() && Place::from(field).word < FlowKey::WORDS
}

impl Run<'_> {
    /// The IP protocol, if the packet has the start of that protocol's header.
    pub fn transport(&mut self) -> Option<u8> {
        if !ether_type::is_ip(self.packet.eth_type()) {
            return None;
        }
        let is_later = self.packet.read_as::<u8>(KeyField::IpFragment) & fragment::LATER != 0;
        (!is_later).then(|| self.packet.ip_protocol())
    }

    /// Whether the packet meets a prerequisite, consulting no more than decides it.
    #[inline]
    pub fn holds(&mut self, prerequisite: Prerequisite) -> bool {
        use Prerequisite::*;
        match prerequisite {
            None => true,
            Ethernet => self.packet.packet_type() == packet_type::ETHERNET,
            Vlan => self.packet.has_vlan(),
            Arp => matches!(self.packet.eth_type(), ether_type::ARP | ether_type::RARP),
            Ipv4 => self.packet.eth_type() == ether_type::IPV4,
            Ipv6 => self.packet.eth_type() == ether_type::IPV6,
            Ip => ether_type::is_ip(self.packet.eth_type()),
            Mpls => ether_type::is_mpls(self.packet.eth_type()),
            Nsh => self.packet.eth_type() == ether_type::NSH,
            Pbb => self.packet.eth_type() == ether_type::PBB,
            Tcp => self.transport() == Some(ip_protocol::TCP),
            Udp => self.transport() == Some(ip_protocol::UDP),
            Sctp => self.transport() == Some(ip_protocol::SCTP),
            Icmpv4 => self.packet.eth_type() == ether_type::IPV4 && self.transport() == Some(ip_protocol::ICMP),
            Icmpv6 => self.packet.eth_type() == ether_type::IPV6 && self.transport() == Some(ip_protocol::ICMPV6),
            Nd => self.is_discovery(&[NEIGHBOR_SOLICITATION, NEIGHBOR_ADVERTISEMENT]),
            NdSolicit => self.is_discovery(&[NEIGHBOR_SOLICITATION]),
            NdAdvert => self.is_discovery(&[NEIGHBOR_ADVERTISEMENT]),
            Connection => {
                let state: u8 = self.packet.read_as(KeyField::CtState);
                state != 0 && state & ct_state::INVALID == 0
            }
        }
    }

    fn is_discovery(&mut self, types: &[u8]) -> bool {
        self.holds(Prerequisite::Icmpv6)
            && types.contains(&self.packet.read_as(KeyField::L4Src))
            && self.packet.read(KeyField::L4Dst) == 0
    }

    /// A subfield of at most 128 bits.
    pub fn read(&mut self, source: Subfield) -> u128 {
        self.read_masked(source, u128::MAX)
    }

    /// The bits of a subfield that are in `mask`.
    pub fn read_masked(&mut self, source: Subfield, mask: u128) -> u128 {
        if is_in_key(source.field) {
            self.packet.read_bits(source.field, source.mask() & mask << source.offset) >> source.offset
        } else {
            self.packet.flow().read(source, &self.in_bridge.bridge.tlv_table) & mask
        }
    }

    /// Writes a subfield of at most 128 bits. The caller has checked its prerequisites.
    fn write(&mut self, destination: Subfield, value: u128) {
        if is_in_key(destination.field) {
            self.write_key_field(destination.field, value << destination.offset, destination.mask());
        } else {
            self.packet.pipeline_mut().write(destination, value, &self.in_bridge.bridge.tlv_table);
        }
    }

    #[inline]
    fn write_key_field(&mut self, field: Field, value: u128, mask: u128) {
        let present = VLAN_PRESENT.into();
        match field {
            Field::DlVlan if value == 0xffff => return self.packet.pop_vlan(),
            Field::DlVlan | Field::DlVlanPcp => self.packet.write_bits(KeyField::VlanTci, present, present),
            _ => {}
        }
        self.packet.write_bits(field, value, mask);
    }

    /// Writes `value` if the packet has the field. Pieces that it lacks are zero.
    pub fn store(&mut self, destination: Subfield, value: &[u128]) {
        if self.holds(destination.field.prerequisite()) {
            for (index, chunk) in destination.chunks().enumerate() {
                self.write(chunk, value.get(index).copied().unwrap_or(0));
            }
        }
        if self.trace.is_some() {
            self.note_value(destination);
        }
    }

    #[cold]
    fn note_value(&mut self, subfield: Subfield) {
        let (flow, table) = (self.packet.flow(), &self.in_bridge.bridge.tlv_table);
        let digits: String = subfield.chunks().rev().map(|chunk| format!("{:032x}", flow.read(chunk, table))).collect();
        match digits.trim_start_matches('0') {
            "" => note!(self, Detail, "{subfield} is now 0"),
            digits => note!(self, Detail, "{subfield} is now 0x{digits}"),
        }
    }

    #[inline]
    pub fn set_field(&mut self, set: &SetField) {
        let field = set.field();
        if !self.holds(field.prerequisite()) {
            note!(self, Warning, "unmet prerequisites for {field}, set_field ignored");
        } else if is_in_key(field) {
            self.write_key_field(field, set.value(), set.mask());
        } else {
            set.apply(self.packet.pipeline_mut(), &self.in_bridge.bridge.tlv_table);
        }
    }

    fn load(&mut self, source: Subfield) -> Value {
        source.chunks().map(|chunk| self.read(chunk)).collect()
    }

    pub fn move_field(&mut self, source: Subfield, destination: Subfield) {
        if self.holds(source.field.prerequisite()) && self.holds(destination.field.prerequisite()) {
            let value = self.load(source);
            self.store(destination, &value);
        }
    }

    pub fn stack_push(&mut self, source: Subfield) {
        let bytes: SmallVec<[u8; 16]> = self.load(source).iter().rev().flat_map(|chunk| chunk.to_be_bytes()).collect();
        if !self.stack.push(&bytes[bytes.len() - usize::from(source.bits.div_ceil(8))..]) {
            note!(self, Error, "stack overflow");
            self.fail(DropReason::StackTooDeep);
        }
    }

    pub fn stack_pop(&mut self, destination: Subfield) {
        match self.stack.pop() {
            Some(value) => self.store(destination, &value),
            None => note!(self, Error, "stack underflow"),
        }
    }

    pub fn output_field(&mut self, source: Subfield, max_len: u16) {
        let value = self.read(source);
        let wide = || u32::try_from(value).ok().and_then(|port| PortNo::from_u32(port).ok());
        match u16::try_from(value).ok().map(PortNo).or_else(wide) {
            Some(port) => {
                note!(self, Detail, "output port is {}", port.0);
                self.output(port, max_len);
            }
            None => note!(self, Warning, "output port {value} is out of range"),
        }
    }
}
