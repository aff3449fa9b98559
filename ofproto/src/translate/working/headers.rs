//! Adding and removing headers other than VLAN tags: MPLS, PBB, Ethernet, NSH and a tunnel's.
//!
//! Each of these is emitted at once. Where it uncovers a header that the datapath never parsed,
//! the packet becomes opaque until it is recirculated.

use std::sync::Arc;

use datapath::{Action, DropReason, TunnelHeader};
use packet::KeyField::{self, EthDst, EthSrc, EthType, IpTos, IpTtl, Mpls0, Mpls1, Mpls2, PacketType};
use packet::protocol::{ether_type, mpls, packet_type};
use packet::{FlowKey, MacAddr};

use super::{Working, bits_of, narrow};

const LABELS: [KeyField; packet::MAX_MPLS_LABELS] = [Mpls0, Mpls1, Mpls2];
/// The label that says IPv6 follows (RFC 3032, 2.1).
const IPV6_EXPLICIT_NULL: u32 = 2;
const DEFAULT_MPLS_TTL: u32 = 64;

/// The longest NSH header, whose length field counts up to 63 words (RFC 8300, 2.2).
const MAX_NSH_LEN: usize = 252;
const DEFAULT_NSH_TTL: u8 = 63;

/// NSH's next protocol numbers, and the packet types that they stand for.
const NSH_PAYLOADS: [(u8, u32); 4] = [
    (1, packet_type::bare(ether_type::IPV4)),
    (2, packet_type::bare(ether_type::IPV6)),
    (3, packet_type::ETHERNET),
    (4, packet_type::bare(ether_type::NSH)),
];

impl Working<'_> {
    fn change_headers(&mut self, action: Action) {
        self.commit();
        self.emit_change(action);
    }

    /// Zeroes every field above the link layer.
    fn clear_network(&mut self) {
        self.state.pending = Default::default();
        let link = [EthDst, EthSrc, EthType, PacketType];
        let tags = [KeyField::VlanTci, KeyField::VlanTpid, KeyField::InnerVlanTci, KeyField::InnerVlanTpid];
        for word in FlowKey::COMMON_HEADER_WORDS.chain(FlowKey::RARE_HEADER_WORDS) {
            let kept = link.iter().chain(&tags).filter(|field| field.word() == word);
            self.set_committed_word(word, 0, !kept.fold(0, |bits, &field| bits | bits_of(field)));
        }
    }

    /// Makes the flow that of a packet of `kind`, with zero addresses if that is Ethernet.
    fn set_packet_type(&mut self, kind: u32) {
        self.set_committed(PacketType, kind.into());
        self.set_committed(EthDst, 0);
        self.set_committed(EthSrc, 0);
        self.reset_tags();
        if kind != packet_type::ETHERNET {
            self.set_committed(EthType, (kind & 0xffff).into());
        }
    }

    /// The entries of the label stack that the flow holds, outermost first.
    fn labels(&mut self) -> smallvec::SmallVec<[u32; 4]> {
        let mut labels = smallvec::SmallVec::new();
        if ether_type::is_mpls(self.eth_type()) {
            for field in LABELS {
                labels.push(self.read_as(field));
                if self.peek::<u32>(field) & mpls::BOTTOM != 0 {
                    break;
                }
            }
        }
        labels
    }

    fn set_labels(&mut self, kind: u16, labels: &[u32]) {
        self.clear_network();
        self.set_committed(EthType, kind.into());
        if self.packet_type() != packet_type::ETHERNET {
            self.set_committed(PacketType, packet_type::bare(kind).into());
        }
        LABELS.into_iter().zip(labels).for_each(|(field, &entry)| self.set_committed(field, entry.into()));
    }

    /// The entry that starts a label stack above this packet.
    fn first_label(&mut self) -> u32 {
        let kind = self.eth_type();
        if !ether_type::is_ip(kind) {
            return mpls::BOTTOM | DEFAULT_MPLS_TTL;
        }
        let label = if kind == ether_type::IPV6 { IPV6_EXPLICIT_NULL } else { 0 };
        let class = narrow::<u32>(self.read_bits(IpTos, 0x1c)) >> 2;
        let ttl = Some(self.read_as(IpTtl)).filter(|&ttl| ttl != 0).unwrap_or(DEFAULT_MPLS_TTL);
        label << 12 | class << 9 | mpls::BOTTOM | ttl
    }

    pub fn push_mpls(&mut self, kind: u16) -> Result<(), DropReason> {
        let mut labels = self.labels();
        if labels.len() == LABELS.len() {
            return Err(DropReason::TooManyLabels);
        }
        let entry = labels.first().map_or_else(|| self.first_label(), |outer| outer & !mpls::BOTTOM);
        if labels.is_empty() {
            self.commit();
        }
        self.change_headers(Action::PushMpls { ether_type: kind, entry });
        labels.insert(0, entry);
        self.set_labels(kind, &labels);
        Ok(())
    }

    pub fn pop_mpls(&mut self, kind: u16) {
        if !ether_type::is_mpls(self.eth_type()) {
            return;
        }
        let mut rest = smallvec::SmallVec::<[u32; 4]>::new();
        if ether_type::is_mpls(kind) && self.read_bits(Mpls0, mpls::BOTTOM.into()) == 0 {
            rest.push(self.read_as(Mpls1));
            if rest[0] & mpls::BOTTOM == 0 {
                rest.push(self.read_as(Mpls2));
            }
        }
        self.change_headers(Action::PopMpls { ether_type: kind });
        self.set_labels(kind, &rest);
        self.state.opaque = rest.last().is_none_or(|last| last & mpls::BOTTOM == 0);
    }

    /// Copies the TTL from the outermost label to the header under it.
    pub fn copy_ttl_in(&mut self) {
        if !ether_type::is_mpls(self.eth_type()) {
            return;
        }
        self.change_headers(Action::CopyTtlIn);
        // An IP header under the label is no part of the flow, but a second label is.
        if self.read_bits(Mpls0, mpls::BOTTOM.into()) == 0 {
            let entry = self.read_bits(Mpls1, (!mpls::TTL).into()) | self.read_bits(Mpls0, mpls::TTL.into());
            self.set_committed(Mpls1, entry);
        }
    }

    /// Copies the TTL to the outermost label from the header under it.
    pub fn copy_ttl_out(&mut self) {
        if ether_type::is_mpls(self.eth_type()) {
            self.change_headers(Action::CopyTtlOut);
            self.mark_uncertain();
            self.state.opaque = true;
        }
    }

    /// The new I-TAG takes its priority from the outer VLAN tag and its I-SID from an outer I-TAG (OpenFlow 1.3, 5.12.1).
    pub fn push_pbb(&mut self) {
        if self.packet_type() != packet_type::ETHERNET {
            return;
        }
        let priority = narrow::<u32>(self.read_bits(KeyField::VlanTci, 0xe000)) >> 13;
        let service = if self.eth_type() == ether_type::PBB { self.read_as(KeyField::PbbIsid) } else { 0u32 };
        self.change_headers(Action::PushPbb { tag: priority << 29 | service });
        self.clear_network();
        self.reset_tags();
        self.set_committed(EthType, ether_type::PBB.into());
        self.set_committed(KeyField::PbbIsid, service.into());
    }

    pub fn pop_pbb(&mut self) {
        if self.packet_type() == packet_type::ETHERNET && self.eth_type() == ether_type::PBB {
            self.change_headers(Action::PopPbb);
            self.uncover(packet_type::ETHERNET);
        }
    }

    /// Notes that the packet now is an unparsed one of type `kind`.
    fn uncover(&mut self, kind: u32) {
        self.clear_network();
        self.set_committed(EthType, 0);
        self.set_packet_type(kind);
        self.mark_uncertain();
        self.state.opaque = true;
        self.state.link_is_opaque = true;
    }

    pub fn encap_ethernet(&mut self) -> Result<(), DropReason> {
        if self.packet_type() >> 16 != 1 {
            return Err(DropReason::UnsupportedPacketType);
        }
        self.change_headers(Action::PushEthernet { source: MacAddr::default(), destination: MacAddr::default() });
        self.set_packet_type(packet_type::ETHERNET);
        Ok(())
    }

    pub fn encap_mpls(&mut self, kind: u16) -> Result<(), DropReason> {
        let mut labels = if self.packet_type() == packet_type::ETHERNET { Default::default() } else { self.labels() };
        if labels.len() == LABELS.len() {
            return Err(DropReason::TooManyLabels);
        }
        let entry = match labels.first() {
            Some(outer) => outer & !mpls::BOTTOM,
            None if self.eth_type() == ether_type::IPV6 => IPV6_EXPLICIT_NULL << 12 | mpls::BOTTOM | DEFAULT_MPLS_TTL,
            None => mpls::BOTTOM | DEFAULT_MPLS_TTL,
        };
        self.change_headers(Action::EncapMpls { ether_type: kind, entry });
        labels.insert(0, entry);
        self.set_packet_type(packet_type::bare(kind));
        self.set_labels(kind, &labels);
        Ok(())
    }

    /// `context` is the encoded TLVs of metadata type 2. Type 1 has sixteen zero bytes.
    pub fn encap_nsh(&mut self, md_type: u8, context: &[u8]) -> Result<(), DropReason> {
        let payload = NSH_PAYLOADS.into_iter().find(|&(_, kind)| kind == self.packet_type());
        let context = if md_type == 1 { &[0; 16] } else { context };
        let len = 8 + context.len();
        let Some((next_protocol, _)) = payload.filter(|_| len <= MAX_NSH_LEN) else {
            return Err(DropReason::UnsupportedPacketType);
        };
        let [high, low] = (u16::from(DEFAULT_NSH_TTL) << 6 | narrow::<u16>(len as u128 / 4)).to_be_bytes();
        let base = [high, low, md_type, next_protocol, 0, 0, 0, u8::MAX];
        self.change_headers(Action::PushNsh([&base, context].concat().into()));
        self.clear_network();
        self.set_packet_type(packet_type::bare(ether_type::NSH));
        self.set_committed(KeyField::NshTtl, DEFAULT_NSH_TTL.into());
        self.set_committed(KeyField::NshMdType, md_type.into());
        self.set_committed(KeyField::NshNextProtocol, next_protocol.into());
        self.set_committed(KeyField::NshSi, u8::MAX.into());
        Ok(())
    }

    /// Wraps the packet in a tunnel's headers, whose fields are those of `outer`.
    pub fn encapsulate(&mut self, header: Arc<TunnelHeader>, outer: &FlowKey) {
        self.change_headers(Action::PushTunnel(header));
        self.reset_tags();
        for word in FlowKey::COMMON_HEADER_WORDS.chain(FlowKey::RARE_HEADER_WORDS) {
            self.set_committed_word(word, outer.words[word], u64::MAX);
        }
        (self.state.opaque, self.state.link_is_opaque, self.state.ttl_is_relative) = (false, false, false);
    }

    /// Takes off the Ethernet header and its tags.
    pub fn strip_ethernet(&mut self) {
        let kind = self.eth_type();
        self.change_headers(Action::PopEthernet);
        self.set_packet_type(packet_type::bare(kind));
    }

    /// Removes the outermost header. `under_mpls` is the type of what an MPLS label carries.
    pub fn decap(&mut self, under_mpls: Option<u32>) -> Result<(), DropReason> {
        let unsupported = DropReason::UnsupportedPacketType;
        if self.packet_type() == packet_type::ETHERNET {
            if self.has_vlan() {
                return Err(unsupported);
            }
            self.strip_ethernet();
        } else if self.eth_type() == ether_type::NSH {
            let next: u8 = self.read_as(KeyField::NshNextProtocol);
            let (_, kind) = NSH_PAYLOADS.into_iter().find(|&(number, _)| number == next).ok_or(unsupported)?;
            self.change_headers(Action::PopNsh);
            self.uncover(kind);
        } else if ether_type::is_mpls(self.eth_type()) {
            let is_last = self.read_bits(Mpls0, mpls::BOTTOM.into()) != 0;
            let kind = under_mpls.or((!is_last).then(|| self.packet_type())).ok_or(unsupported)?;
            self.change_headers(Action::DecapMpls { packet_type: kind });
            self.uncover(kind);
        } else {
            return Err(unsupported);
        }
        Ok(())
    }
}
