//! Literal packets, parsed and rewritten. Checksums are verified from scratch, never by the code that adjusts them.

use packet::protocol::{extension_header, packet_type};
use packet::rewrite::Editor;
use packet::{Coalesced, FlowKey, KeyField as F, MacAddr, Network, Segments, parse, parse_headers};

const MACS: &str = "020000000002 020000000001";
const IPV6_ADDRESSES: &str = "fd000000000000000000000000000001 fd000000000000000000000000000002";

fn frame(text: &str) -> Vec<u8> {
    let digits: Vec<u8> = MACS.bytes().chain(text.bytes()).filter(|byte| !byte.is_ascii_whitespace()).collect();
    digits.chunks(2).map(|pair| u8::from_str_radix(str::from_utf8(pair).unwrap(), 16).unwrap()).collect()
}

fn fields<const N: usize>(frame: &[u8], wanted: [F; N]) -> [u128; N] {
    let key = parse(frame).0;
    wanted.map(|field| key.get(field))
}

/// RFC 1071, by the fact that the ones' complement sum is the remainder modulo 65,535.
fn sum(parts: &[&[u8]]) -> u32 {
    parts.concat().chunks(2).map(|pair| u32::from(pair[0]) << 8 | u32::from(*pair.get(1).unwrap_or(&0))).sum::<u32>()
        % 0xffff
}

fn set(frame: &mut [u8], field: F, value: u128) {
    let layout = parse(frame).1;
    Editor::new(frame, layout, false).set(field, value, !0);
    assert_eq!(fields(frame, [field]), [value], "{field:?}");
}

#[test]
fn no_two_fields_share_a_bit() {
    let mut seen = FlowKey::ZERO;
    for &field in F::ALL {
        assert_eq!(seen.get(field), 0, "{field:?}");
        seen.cover(field);
    }
}

#[test]
fn a_second_tag_is_parsed_only_within_the_limit() {
    let arp = frame("88a8 a007 8100 000a 0806 0001 0800 0604 0002 020000000001 0a000001 020000000002 0a000002");
    assert_eq!(fields(&arp, [F::VlanTpid, F::VlanTci, F::InnerVlanTci, F::EthType]), [0x88a8, 0xb007, 0x100a, 0x806]);
    assert_eq!(fields(&arp, [F::IpProtocol, F::Ipv4Dst, F::ArpSha]), [2, 0x0a00_0002, 0x0200_0000_0001]);
    let mut key = FlowKey::ZERO;
    parse_headers(&arp, packet_type::ETHERNET, 1, &mut key);
    assert_eq!((key.eth_type(), key.inner_vlan_tci(), key.ip_protocol()), (0x8100, 0, 0));
}

#[test]
fn an_802_2_frame_has_a_type_only_through_snap() {
    assert_eq!(fields(&frame("0026 424203 0000"), [F::EthType]), [0x5ff]);
    assert_eq!(fields(&frame("0008 aaaa03 000000 88b5"), [F::EthType]), [0x88b5]);
}

#[test]
fn only_a_first_fragment_has_ports() {
    let ports = |field: &str| {
        fields(
            &frame(&format!("0800 4500 001c 0001 {field} 4011 0000 0a000001 0a000002 0035 0036 0100 0000")),
            [F::IpFragment, F::L4Dst],
        )
    };
    assert_eq!([ports("4000"), ports("2000"), ports("0003")], [[0, 0x36], [1, 0x36], [3, 0]]);
}

#[test]
fn an_ip_length_beyond_the_frame_leaves_the_ip_fields_zero() {
    let (key, layout) = parse(&frame("0800 4500 0400 0001 0000 4011 0000 0a000001 0a000002 0035 0036 0008 0000"));
    assert_eq!((key.eth_type(), key.ip_protocol(), layout.network), (0x800, 0, Network::Other));
}

#[test]
fn ipv6_extension_headers_are_skipped_and_flagged() {
    let packet = frame(&format!(
        "86dd 6b812345 0018 00 40 {IPV6_ADDRESSES} 2c00 0104 00000000 1100 0001 00000007 0035 0036 0008 0000"
    ));
    let flags = (extension_header::HOP_BY_HOP | extension_header::FRAGMENT).into();
    assert_eq!(fields(&packet, [F::IpTos, F::Ipv6Label, F::IpProtocol, F::L4Src]), [0xb8, 0x12345, 17, 0x35]);
    assert_eq!(fields(&packet, [F::IpFragment, F::Ipv6ExtensionHeaders]), [1, flags]);
}

#[test]
fn a_label_stack_ends_at_its_bottom() {
    assert_eq!(
        fields(&frame("8847 00064040 000c8141 45000014"), [F::Mpls0, F::Mpls1, F::Mpls2]),
        [0x64040, 0xc8141, 0]
    );
}

#[test]
fn rewriting_tcp_keeps_both_checksums_as_right_or_wrong_as_they_were() {
    let mut packet = frame(
        "0800 4500 0029 0001 0000 4006 1234 0a000001 0a000002 0035 0036 00000001 00000002 5012 0200 4321 0000 78",
    );
    let sums = |packet: &[u8]| (sum(&[&packet[14..34]]), sum(&[&packet[26..]]));
    let before = sums(&packet);
    for (field, value) in
        [(F::Ipv4Src, 0xc0a8_ffff), (F::Ipv4Dst, 0), (F::IpTos, 0xb9), (F::IpTtl, 1), (F::L4Src, 0xffff), (F::L4Dst, 0)]
    {
        set(&mut packet, field, value);
        assert_eq!(sums(&packet), before, "{field:?}");
    }
    let layout = parse(&packet).1;
    Editor::new(&mut packet, layout, false).decrement_ttl();
    assert_eq!((packet[22], sums(&packet)), (0, before));
}

#[test]
fn a_later_fragment_keeps_its_payload_and_udp_without_a_checksum_gets_none() {
    for field in ["0003", "0000"] {
        let mut packet = frame(&format!("0800 4500 001c 0001 {field} 4011 0000 0a000001 0a000002 0035 0036 0008 0000"));
        set(&mut packet, F::Ipv4Src, 7);
        assert_eq!(packet[34..], [0, 0x35, 0, 0x36, 0, 8, 0, 0]);
    }
}

#[test]
fn neighbor_discovery_fields_are_read_and_rewritten_under_the_checksum() {
    let target = "fd000000000000000000000000000009";
    let mut packet =
        frame(&format!("86dd 60000000 0020 3a ff {IPV6_ADDRESSES} 8700 1234 00000000 {target} 0101 020000000001"));
    assert_eq!(fields(&packet, [F::L4Src, F::NdTarget, F::ArpSha]), [135, 0xfd << 120 | 9, 0x0200_0000_0001]);
    let before = sum(&[&packet[22..]]);
    for (field, value) in [(F::NdTarget, !5), (F::ArpSha, 0xabcd), (F::Ipv6Dst, 77 << 70), (F::L4Src, 136)] {
        set(&mut packet, field, value);
        assert_eq!(sum(&[&packet[22..]]), before, "{field:?}");
    }
}

#[test]
fn the_sctp_checksum_of_zeros_is_that_of_rfc_3720() {
    assert_eq!(packet::checksum::sctp(&[0; 32]), Some(0xaa36_918a));
}

#[test]
fn a_new_tag_keeps_the_drop_eligible_bit() {
    let mut packet = frame("8100 100b 88b5");
    set(&mut packet, F::VlanTci, 0x3005);
    assert_eq!(packet[14..16], [0x30, 5]);
    let mut packet = frame("8100 000b 88b5");
    set(&mut packet, F::VlanTci, 0x3005);
    assert_eq!(packet[14..16], [0x20, 5]);
}

#[test]
fn an_address_may_have_short_bytes_but_needs_all_six() {
    assert_eq!("A:B:c:d:e:0f".parse::<MacAddr>().unwrap().to_string(), "0a:0b:0c:0d:0e:0f");
    assert!(
        ["1:2:3", "1:2:3:4:5:6:7", "1:2:3:4:5:0g", "1:2:3:4:5:100"].iter().all(|text| text.parse::<MacAddr>().is_err())
    );
}

/// Five segments of 100 bytes and one of 50, the last with PSH.
fn stream(six: bool) -> Vec<Vec<u8>> {
    let segment = |number: usize| {
        let (size, flags) = if number == 5 { (50, 0x18) } else { (100, 0x10) };
        let tcp =
            format!("0035 0036 {:08x} 00000002 50{flags:02x} 0200 0000 0000 {}", 1 + 100 * number, "7a".repeat(size));
        let (mut packet, addresses, l4) = match six {
            true => (frame(&format!("86dd 60000000 {:04x} 06 40 {IPV6_ADDRESSES} {tcp}", 20 + size)), 22, 54),
            false => (
                frame(&format!("0800 4500 {:04x} {number:04x} 4000 4006 0000 0a000001 0a000002 {tcp}", 40 + size)),
                26,
                34,
            ),
        };
        let complement = |sum: u32| u16::try_from((0xffff - sum) % 0xffff).unwrap();
        let tcp_sum = complement(sum(&[&[0, 6, 0, u8::try_from(20 + size).unwrap()], &packet[addresses..]]));
        packet::put16(&mut packet, l4 + 16, tcp_sum);
        if !six {
            let ip_sum = complement(sum(&[&packet[14..34]]));
            packet::put16(&mut packet, 24, ip_sum);
        }
        packet
    };
    (0..6).map(segment).collect()
}

fn coalesced(frames: &[Vec<u8>]) -> Option<Coalesced> {
    Coalesced::segments(frames.iter().map(Vec::as_slice))
}

#[test]
fn joined_segments_can_be_cut_into_the_same_ones() {
    for frames in [stream(false), stream(true)] {
        let joined = coalesced(&frames).unwrap();
        let mut aggregate = joined.headers().to_vec();
        frames.iter().for_each(|frame| aggregate.extend(&frame[joined.headers().len()..]));
        assert_eq!((joined.count, joined.len), (6, aggregate.len()));
        let segments = Segments::new(&aggregate, joined.offload).unwrap();
        for (index, frame) in frames.iter().enumerate() {
            let mut cut = vec![0; segments.len_of(index)];
            segments.write(index, &mut cut).unwrap();
            assert_eq!(&cut, frame);
        }
        let (mut offload, addresses) = (joined.offload, if aggregate[12] == 8 { 26 } else { 22 });
        offload.finish_checksum(&mut aggregate);
        assert_eq!(sum(&[&[0, 6], &570_u16.to_be_bytes(), &aggregate[addresses..]]), 0);
    }
}

#[test]
fn joining_stops_at_a_gap_or_at_any_changed_byte() {
    let frames = stream(false);
    assert_eq!(coalesced(&[&frames[..2], &frames[3..]].concat()).unwrap().count, 2);
    for (damaged, count) in [(0, None), (3, Some(3))] {
        for at in 0..frames[damaged].len() {
            let mut frames = frames.clone();
            frames[damaged][at] ^= 4;
            assert_eq!(coalesced(&frames).map(|joined| joined.count), count, "byte {at}");
        }
    }
}

/// Datagrams of these sizes as a tunnel sends them: with no checksum and one identification.
fn tunnel_datagrams(network: &str, sizes: &[usize]) -> Vec<Vec<u8>> {
    let datagram = |(number, &size): (u8, &usize)| {
        let udp_len = 8 + size;
        let ip = match network {
            "0800" => format!("4500 {:04x} 0000 4000 4011 0000 0a000001 0a000002", 20 + udp_len),
            _ => format!("60000000 {udp_len:04x} 11 40 {IPV6_ADDRESSES}"),
        };
        [frame(&format!("8100 0007 {network} {ip} c000 12b5 {udp_len:04x} 0000")), vec![number; size]].concat()
    };
    (0..).zip(sizes).map(datagram).collect()
}

#[test]
fn joined_datagrams_are_cut_into_the_same_payloads_with_sound_checksums() {
    for (network, addresses, l4) in [("0800", 30, 38), ("86dd", 26, 58)] {
        let frames = tunnel_datagrams(network, &[100, 100, 100, 31, 31]);
        let joined = Coalesced::datagrams(frames.iter().map(Vec::as_slice)).unwrap();
        let mut aggregate = joined.headers().to_vec();
        frames[..4].iter().for_each(|frame| aggregate.extend(&frame[l4 + 8..]));
        assert_eq!((joined.count, joined.len), (4, aggregate.len()));
        assert!(joined.offload.suits(&aggregate, packet::Offloads::ALL));
        let segments = Segments::new(&aggregate, joined.offload).unwrap();
        for (index, frame) in frames[..4].iter().enumerate() {
            let mut cut = vec![0; segments.len_of(index)];
            segments.write(index, &mut cut).unwrap();
            assert_eq!((&cut[addresses..l4 + 6], &cut[l4 + 8..]), (&frame[addresses..l4 + 6], &frame[l4 + 8..]));
        }
        let mut offload = joined.offload;
        offload.finish_checksum(&mut aggregate);
        assert_eq!(sum(&[&[0, 17], &339_u16.to_be_bytes(), &aggregate[addresses..]]), 0);
    }
}

#[test]
fn datagrams_are_joined_only_within_one_flow_and_the_kernels_limits() {
    let count = |frames: &[Vec<u8>]| Coalesced::datagrams(frames.iter().map(Vec::as_slice)).map(|joined| joined.count);
    let of_sizes = |sizes: &[usize]| count(&tunnel_datagrams("0800", sizes));
    assert_eq!(
        [of_sizes(&[9; 70]), of_sizes(&[1500; 50]), of_sizes(&[9, 10]), of_sizes(&[9, 0])],
        [Some(64), Some(43), None, None]
    );
    let frames = tunnel_datagrams("0800", &[100; 4]);
    // All but the IP checksum, and UDP's length and checksum.
    for at in (0..28).chain(30..42) {
        let mut frames = frames.clone();
        frames[2][at] ^= 4;
        assert_eq!(count(&frames), Some(2), "byte {at}");
    }
}

/// A UDP aggregate behind destination options and a segment routing header whose last hop is fd00::9.
fn source_routed_aggregate() -> Vec<u8> {
    let last_hop = "fd000000000000000000000000000009";
    frame(&format!(
        "86dd 60000000 002c 3c 40 {IPV6_ADDRESSES} 2b00 0104 00000000 1102 0401 00000000 {last_hop} \
         0035 0036 000c 0000 61626364"
    ))
}

#[test]
fn segments_of_a_source_routed_aggregate_have_checksums_for_the_last_hop() {
    let aggregate = source_routed_aggregate();
    let offload = packet::Offload { segment_size: 2, segmentation: packet::Segmentation::Udp, ..Default::default() };
    let segments = Segments::new(&aggregate, offload).unwrap();
    let mut segment = vec![0; segments.len_of(1)];
    segments.write(1, &mut segment).unwrap();
    assert_eq!(sum(&[&segment[22..38], &segment[70..86], &[0, 17, 0, 10], &segment[86..]]), 0);
}

#[test]
fn a_quote_is_read_through_its_extension_headers_unless_it_is_a_later_fragment() {
    let routed = packet::quoted_layout(&source_routed_aggregate()[14..90]).unwrap();
    assert_eq!((routed.l4, routed.protocol, routed.source_routed), (72, 17, true));
    let fragment = |word: &str| {
        let packet = frame(&format!("86dd 60000000 05b0 2c 40 {IPV6_ADDRESSES} 1100 {word} 00000007 0035 0036"));
        packet::quoted_layout(&packet[14..]).map(|layout| (layout.l4, layout.protocol))
    };
    assert_eq!([fragment("0001"), fragment("05a8")], [Some((48, 17)), None]);
}
