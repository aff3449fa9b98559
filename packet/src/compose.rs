//! Makes a packet that has a given key, with right lengths and checksums.

use crate::protocol::{
    NEIGHBOR_ADVERTISEMENT, NEIGHBOR_SOLICITATION, VLAN_PRESENT, ether_type, fragment, ip_protocol, mpls, tcp_flag,
};
use crate::{FlowKey, MacAddr, checksum, put16, put32};

const DEFAULT_PAYLOAD_LEN: u8 = 64;
/// Longer payloads are cut to this.
const MAX_PAYLOAD_LEN: usize = 65_535;

fn length(len: usize) -> [u8; 2] {
    u16::try_from(len).unwrap_or(u16::MAX).to_be_bytes()
}

pub fn is_neighbor_discovery(key: &FlowKey) -> bool {
    let is_icmpv6 = key.eth_type() == ether_type::IPV6 && key.ip_protocol() == ip_protocol::ICMPV6;
    let kinds = [NEIGHBOR_SOLICITATION, NEIGHBOR_ADVERTISEMENT].map(u16::from);
    is_icmpv6 && key.ip_fragment() & fragment::LATER == 0 && kinds.contains(&key.l4_src())
}

fn neighbor_discovery(key: &FlowKey) -> Vec<u8> {
    let mut body = [&key.nd_reserved().to_be_bytes()[..], &key.nd_target().octets()].concat();
    for (kind, address) in
        [(1, key.arp_sha()), (2, key.arp_tha())].into_iter().filter(|(_, address)| *address != MacAddr::ZERO)
    {
        body.extend([kind, 1].into_iter().chain(address.0));
    }
    body
}

/// The transport header and payload. `addresses` are those of the pseudo-header.
fn transport(key: &FlowKey, addresses: &[u8], payload: &[u8]) -> Vec<u8> {
    let (source, destination) = (key.l4_src().to_be_bytes(), key.l4_dst().to_be_bytes());
    let (ports, kind) = ([source, destination].concat(), [source[1], destination[1], 0, 0]);
    let protocol = key.ip_protocol();
    let (header, checksum_at) = match protocol {
        _ if key.ip_fragment() & fragment::LATER != 0 => return payload.to_vec(),
        ip_protocol::TCP => {
            ([&ports[..], &[0; 8], &(0x5000 | key.tcp_flags() & 0xfff).to_be_bytes(), &[0; 6]].concat(), 16)
        }
        ip_protocol::UDP => ([&ports[..], &length(8 + payload.len()), &[0; 2]].concat(), 6),
        ip_protocol::SCTP => ([&ports[..], &[0; 8]].concat(), 8),
        ip_protocol::ICMPV6 if is_neighbor_discovery(key) => ([&kind[..], &neighbor_discovery(key)].concat(), 2),
        ip_protocol::ICMP | ip_protocol::ICMPV6 | ip_protocol::IGMP => ([kind, [0; 4]].concat(), 2),
        _ => return payload.to_vec(),
    };
    let mut packet = [&header, payload].concat();
    match protocol {
        ip_protocol::SCTP => {
            let crc = checksum::sctp(&packet).unwrap_or(0);
            put32(&mut packet, checksum_at, crc);
        }
        _ => {
            let has_pseudo_header = !matches!(protocol, ip_protocol::ICMP | ip_protocol::IGMP);
            let pseudo = if has_pseudo_header { checksum::pseudo_header(addresses, protocol, packet.len()) } else { 0 };
            let sum = checksum::finish(checksum::add(pseudo, &packet));
            put16(&mut packet, checksum_at, if sum == 0 && protocol == ip_protocol::UDP { 0xffff } else { sum });
        }
    }
    packet
}

fn ipv4(key: &FlowKey, payload: &[u8]) -> Vec<u8> {
    let addresses = [key.ipv4_src().octets(), key.ipv4_dst().octets()].concat();
    let body = transport(key, &addresses, payload);
    let fragment: u16 = match key.ip_fragment() {
        0 => 0,
        fragment::ANY => 0x2000,
        _ => 0x2064,
    };
    let fixed = [
        [0x45, key.ip_tos()],
        length(20 + body.len()),
        [0; 2],
        fragment.to_be_bytes(),
        [key.ip_ttl(), key.ip_protocol()],
        [0; 2],
    ];
    let mut header = [fixed.as_flattened(), &addresses].concat();
    let sum = checksum::of(&header);
    put16(&mut header, 10, sum);
    [header, body].concat()
}

fn ipv6(key: &FlowKey, payload: &[u8]) -> Vec<u8> {
    let addresses = [key.ipv6_src().octets(), key.ipv6_dst().octets()].concat();
    let (mut next, mut body) = (key.ip_protocol(), transport(key, &addresses, payload));
    if key.ip_fragment() != 0 {
        let offset_and_more: u16 = if key.ip_fragment() == fragment::ANY { 1 } else { 0x321 };
        body = [&[next, 0][..], &offset_and_more.to_be_bytes(), &[0; 4], &body].concat();
        next = ip_protocol::FRAGMENT;
    }
    let first = 6 << 28 | u32::from(key.ip_tos()) << 20 | key.ipv6_label() & 0xf_ffff;
    [&first.to_be_bytes()[..], &length(body.len()), &[next, key.ip_ttl()], &addresses, &body].concat()
}

fn network(key: &FlowKey, payload: &[u8]) -> Vec<u8> {
    let header = match key.eth_type() {
        ether_type::IPV4 => return ipv4(key, payload),
        ether_type::IPV6 => return ipv6(key, payload),
        ether_type::ARP | ether_type::RARP => {
            let fixed = [0, 1, 8, 0, 6, 4, 0, key.ip_protocol()];
            [&fixed[..], &key.arp_sha().0, &key.ipv4_src().octets(), &key.arp_tha().0, &key.ipv4_dst().octets()]
                .concat()
        }
        ether_type::MPLS | ether_type::MPLS_MULTICAST => {
            let stack = [key.mpls0(), key.mpls1(), key.mpls2()];
            let depth =
                stack.iter().position(|entry| entry & mpls::BOTTOM != 0).map_or(stack.len(), |bottom| bottom + 1);
            stack[..depth].iter().flat_map(|entry| entry.to_be_bytes()).collect()
        }
        ether_type::NSH => {
            let len = if key.nsh_md_type() == 1 { 6 } else { 2 };
            let kinds = u32::from(key.nsh_md_type()) << 8 | u32::from(key.nsh_next_protocol());
            let first =
                u32::from(key.nsh_flags() & 3) << 28 | u32::from(key.nsh_ttl() & 0x3f) << 22 | len << 16 | kinds;
            let words = [
                first,
                key.nsh_spi() << 8 | u32::from(key.nsh_si()),
                key.nsh_c1(),
                key.nsh_c2(),
                key.nsh_c3(),
                key.nsh_c4(),
            ];
            words[..len as usize].iter().flat_map(|word| word.to_be_bytes()).collect()
        }
        ether_type::PBB => {
            [&(u32::from(key.pbb_uca() & 1) << 27 | key.pbb_isid()).to_be_bytes()[..], &[0; 14]].concat()
        }
        _ => Vec::new(),
    };
    [&header, payload].concat()
}

/// A packet with `payload` after its last header.
pub fn compose_with(key: &FlowKey, payload: &[u8]) -> Vec<u8> {
    let body = network(key, &payload[..payload.len().min(MAX_PAYLOAD_LEN)]);
    if key.packet_type() != 0 {
        return body;
    }
    let mut frame = [key.eth_dst().0, key.eth_src().0].concat();
    let tags = [(key.vlan_tpid(), key.vlan_tci()), (key.inner_vlan_tpid(), key.inner_vlan_tci())];
    for (tpid, tci) in tags.into_iter().take_while(|(_, tci)| *tci != 0) {
        frame.extend(
            [if tpid == 0 { ether_type::VLAN } else { tpid }, tci & !VLAN_PRESENT]
                .into_iter()
                .flat_map(u16::to_be_bytes),
        );
    }
    frame.extend(if key.eth_type() < ether_type::MIN { length(body.len()) } else { key.eth_type().to_be_bytes() });
    [frame, body].concat()
}

/// A packet of `len` bytes, or longer if its headers need more. By default it has the payload that Open vSwitch gives
/// it: 64 counting bytes, in a TCP segment that carries data, a UDP datagram or an ICMP message.
pub fn compose(key: &FlowKey, len: Option<usize>) -> Vec<u8> {
    if let Some(len) = len {
        return compose_with(key, &vec![0; len.saturating_sub(compose_with(key, &[]).len()).min(MAX_PAYLOAD_LEN)]);
    }
    let carries_data = match key.ip_protocol() {
        ip_protocol::TCP => key.tcp_flags() & !(tcp_flag::ACK | tcp_flag::PSH | tcp_flag::URG) == 0,
        ip_protocol::UDP | ip_protocol::ICMP => true,
        ip_protocol::ICMPV6 => !is_neighbor_discovery(key),
        _ => false,
    };
    let has_data = ether_type::is_ip(key.eth_type()) && carries_data && key.ip_fragment() & fragment::LATER == 0;
    compose_with(key, &(0..if has_data { DEFAULT_PAYLOAD_LEN } else { 0 }).collect::<Vec<u8>>())
}
