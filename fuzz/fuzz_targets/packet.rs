//! The packet parser, tunnel headers, rewrites and segmentation. An input is 12 bytes of settings, then a frame.
#![no_main]

use datapath::{BarePayload, TunnelKind};
use packet::protocol::packet_type;
use packet::rewrite::Editor;
use packet::{FlowKey, KeyField, Network, Offload, Segmentation, Segments, checksum, parse, parse_headers};

/// More segments than this show nothing new.
const MAX_SEGMENTS: usize = 8;

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let Some((settings, frame)) = data.split_first_chunk::<12>() else { return };
    let [field, value, mask, flags, kind, start, offset, size, a, b, c, d] = *settings;

    let mut key = FlowKey::ZERO;
    let bare = packet_type::bare(u16::from_be_bytes([a, b]));
    let packet_type = if flags & 1 == 0 { packet_type::ETHERNET } else { bare };
    let layout = parse_headers(frame, packet_type, 1 + (flags >> 1 & 1), &mut key);
    assert!(usize::from(layout.l3.max(layout.l4)) <= frame.len());
    openflow::message::print_packet(&mut String::new(), frame, packet_type);

    leave_tunnels(&frame[usize::from(layout.l4)..], u16::from_be_bytes([a, b]));

    let mut edited = frame.to_vec();
    let mut editor = Editor::new(&mut edited, layout, flags & 4 != 0);
    let field = KeyField::ALL[usize::from(field) % KeyField::ALL.len()];
    editor.set(field, u128::from_be_bytes([value; 16]), u128::from_be_bytes([!mask; 16]));
    editor.decrement_ttl();
    if layout.network == Network::Ipv4 {
        let header =
            usize::from(layout.l3)..usize::from(layout.l3) + usize::from(frame[usize::from(layout.l3)] & 15) * 4;
        let sum = |packet: &[u8]| checksum::of(&packet[header.clone()]) % 0xffff;
        assert_eq!(sum(&edited), sum(frame), "setting {field:?} upset the IPv4 checksum");
    }

    let kinds = [
        Segmentation::None,
        Segmentation::Tcp4,
        Segmentation::Tcp6,
        Segmentation::Udp,
        Segmentation::Fragments,
        Segmentation::Sctp,
    ];
    let offload = Offload {
        checksum_start: u16::from_be_bytes([c, start]),
        checksum_offset: offset.into(),
        segment_size: u16::from_be_bytes([d, size]),
        segmentation: kinds[usize::from(kind) % kinds.len()],
        ecn: flags & 8 != 0,
    };
    segment(frame, offload);
    let mut aggregate = frame.to_vec();
    if let Some(offload) = Offload::of_aggregate(&mut aggregate, offload.segment_size, offset.into()) {
        segment(&aggregate, offload);
    }
});

fn leave_tunnels(transport: &[u8], payload_type: u16) {
    use TunnelKind::{Bareudp, Erspan, Geneve, Gre, Gtpu, Srv6, Vxlan};
    let bare = [BarePayload::Ip, BarePayload::Mpls, BarePayload::EtherType(payload_type)].map(Bareudp);
    for kind in [Vxlan, Geneve, Gre, Erspan, Gtpu, Srv6].into_iter().chain(bare) {
        let header = transport.get(if kind.is_udp() { 8 } else { 0 }..).unwrap_or_default();
        if let Some((start, packet_type)) = datapath::inner_packet(kind, header) {
            parse_headers(&header[start..], packet_type, 2, &mut FlowKey::default());
        }
    }
}

fn segment(frame: &[u8], mut offload: Offload) {
    offload.suits(frame, packet::Offloads::ALL);
    let longest = offload.longest_packet(frame);
    if let Some(segments) = Segments::new(frame, offload) {
        for index in (0..segments.count()).rev().take(MAX_SEGMENTS) {
            let mut out = vec![0; segments.len_of(index)];
            assert!(out.len() <= longest);
            if segments.write(index, &mut out).is_some() {
                parse(&out);
            }
        }
    }
    offload.finish_checksum(&mut frame.to_vec());
}
