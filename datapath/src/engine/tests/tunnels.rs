//! Putting packets into tunnels and taking them out.

use super::*;

#[test]
fn every_tunnel_carries_an_aggregate_as_its_segments() {
    let udp_tunnel = |from: &str, to: &str, header: &[u8]| udp(from, to, header);
    let templates = [
        (TunnelKind::Vxlan, udp_tunnel("192.0.2.1:0", "192.0.2.2:4789", &[8, 0, 0, 0, 0, 0, 5, 0]), 34, vec![]),
        (
            TunnelKind::Geneve,
            udp_tunnel("[fd00::1]:0", "[fd00::2]:6081", &[1, 0, 0x65, 0x58, 0, 0, 5, 0, 1, 2, 3, 0]),
            54,
            vec![1, 2, 3, 0],
        ),
        (
            TunnelKind::Gre,
            [&ip("192.0.2.1", "192.0.2.2", 47, &[0; 4])[..34], &[0xa0, 0, 0x65, 0x58, 0, 0, 0, 0, 0, 0, 0, 5]].concat(),
            34,
            vec![],
        ),
    ];
    for (kind, template, l4, options) in templates {
        let header = Arc::new(TunnelHeader {
            kind,
            bytes: template.into(),
            l3: 14,
            l4,
            sequence: None,
            source_ports: TunnelHeader::DEFAULT_SOURCE_PORTS,
            max_len: None,
            limit: None,
            ports: [PortId::NONE; 2],
        });
        let rig = Rig::new(move |key| match key.in_port() {
            1 => vec![Action::PushTunnel(header.clone()), output(2)],
            2 => vec![Action::PopTunnel { kind, port: PortId(9), erspan: None }],
            _ => vec![output(if key.tunnel_id() == 5 && key.tunnel_options() == options { 1 } else { 3 })],
        });
        rig.send_all(1, [aggregate()]);
        let mut outer = rig.sent(2);
        outer.iter().for_each(|frame| rig.send(2, frame));
        assert_eq!(rig.sent(1), segments(A), "{kind:?}");
        *outer[0].last_mut().unwrap() ^= 1;
        rig.send(2, &outer[0]);
        assert_eq!(rig.datapath.totals().dropped(DropReason::TunnelPop), 1, "{kind:?}");
    }
}

#[test]
fn a_burst_that_goes_into_a_tunnel_is_measured_with_its_outer_headers() {
    let rig = Rig::with(vec![Action::PushTunnel(Arc::new(geneve_header(false))), output(2)]);
    for longest in [1456, 1456, 1457] {
        rig.send_all(1, [100, longest].map(|len| (udp(A, B, &vec![0; len - 42]), Offload::NONE)));
    }
    let counters = rig.datapath.port_counters(PortId(2));
    assert_eq!(rig.sent(2).iter().map(Vec::len).collect::<Vec<_>>(), [158, 1514, 158, 1514, 158]);
    assert_eq!((counters.tx.bytes, counters.tx_dropped), (3 * 158 + 2 * 1514, 1));
}

#[test]
fn a_ready_made_tunnel_header_equals_the_general_one() {
    for (hash, len, checksum) in [(0, 14, false), (u32::MAX, 1500, false), (1, 63, true), (0x1234_5678, 9001, true)] {
        let header = geneve_header(checksum);
        let (template, mut frames) = (tunnel::HeaderTemplate::new(&header).unwrap(), frame::Frames::default());
        let [quick, general] = [(); 2].map(|()| frames.add(&vec![7; len]).unwrap());
        template.apply(&mut frames[quick], hash).unwrap();
        tunnel::push(&mut frames[general], &header, hash, 0).unwrap();
        assert_eq!(frames[quick].bytes(), frames[general].bytes());
        assert_eq!(checksum::of(&frames[quick].bytes()[14..34]), 0);
    }
}

#[test]
fn no_damaged_or_short_packet_upsets_the_end_of_a_tunnel() {
    let frame = udp(A, B, &[]);
    let packet = &frame[14..];
    // `ip` puts a checksum into what it wraps.
    let wrap = |from, to, protocol, payload: &[u8]| {
        let outer = ip(from, to, protocol, payload);
        [&outer[..outer.len() - payload.len()], payload].concat()
    };
    let gre = |header: &[u8]| wrap("192.0.2.1", "192.0.2.2", 47, &[header, &[0; 16], &frame].concat());
    let datagram = |header: &[u8]| {
        let mut outer = udp("192.0.2.1:1", "192.0.2.2:2", &[header, packet].concat());
        put16(&mut outer, 40, 0);
        outer
    };
    let routed = [&[4, 2, 4, 0, 0, 0, 0, 0][..], &[1; 16], packet].concat();
    for (kind, outer) in [
        (TunnelKind::Erspan, gre(&[0x10, 0, 0x88, 0xbe, 0, 0, 0, 0, 0x10, 0, 0, 5])),
        (TunnelKind::Erspan, gre(&[0x10, 0, 0x22, 0xeb, 0, 0, 0, 0, 0x20, 0, 0, 5, 0, 0, 0, 0, 0, 0, 0, 1])),
        (TunnelKind::Gtpu, datagram(&[0x34, 255, 0, 36, 0, 0, 0, 5, 0, 0, 0, 0x85, 1, 0x10, 9, 0])),
        (TunnelKind::Srv6, wrap("fd00::1", "fd00::2", 43, &routed)),
        (TunnelKind::Bareudp(BarePayload::Ip), datagram(&[])),
    ] {
        let mut frames = frame::Frames::default();
        let mut pop = |bytes: &[u8]| {
            let ((mut key, layout), frame) = (packet::parse(bytes), frames.add(bytes).unwrap());
            tunnel::pop(&mut frames[frame], layout, kind, &mut key).map(|()| frames[frame].bytes().ends_with(packet))
        };
        assert_eq!(pop(&outer), Some(true), "{kind:?}");
        for at in 14..outer.len() {
            for value in [0, 1, 0x0f, 0x3f, 0x80, 0xff] {
                pop(&[&outer[..at], &[value], &outer[at + 1..]].concat());
            }
            let mut short = outer[..at].to_vec();
            if at >= if kind == TunnelKind::Srv6 { 54 } else { 34 } {
                packet::rewrite::set_ip_length(&mut short, 14);
            }
            assert_ne!(pop(&short), Some(true), "{kind:?}");
        }
    }
}
