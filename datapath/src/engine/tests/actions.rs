//! Actions that run one packet at a time.

use super::*;

#[test]
fn a_change_after_an_output_leaves_the_earlier_copy_alone() {
    let rig =
        Rig::with(vec![output(2), set(KeyField::Ipv4Dst, 0x0a00_0009), set(KeyField::L4Src, 5), output(3), output(3)]);
    rig.send(1, &udp(A, B, b"x"));
    assert_eq!(rig.sent(2), [udp(A, B, b"x")]);
    assert_eq!(rig.sent(3), vec![udp("10.0.0.1:5", "10.0.0.9:2000", b"x"); 2]);
}

#[test]
fn a_clone_changes_neither_the_packet_nor_its_metadata() {
    let rig = Rig::new(|key| match key.recirc_id() {
        0 => vec![
            Action::Clone(vec![set(KeyField::PacketMark, 1), set(KeyField::L4Dst, 9), Action::Recirculate(1)]),
            Action::Recirculate(1),
        ],
        _ => vec![output(2 + key.packet_mark())],
    });
    rig.send(1, &udp(A, B, b""));
    assert_eq!((rig.sent(2), rig.sent(3)), (vec![udp(A, B, b"")], vec![udp(A, "10.0.0.2:9", b"")]));
}

#[test]
fn endless_recirculation_is_cut_off_even_when_it_forks() {
    let rig = Rig::with(vec![Action::Recirculate(1), Action::Recirculate(1)]);
    rig.send(1, &udp(A, B, b""));
    let totals = rig.datapath.totals();
    assert!(totals.dropped(DropReason::Recirculation) > 0 && totals.recirculated < 500_000);
}

#[test]
fn labels_and_backbone_headers_come_off_as_they_went_on() {
    let push = [
        Action::PushMpls { ether_type: 0x8847, entry: 0x5100 },
        Action::CopyTtlOut,
        Action::PushPbb { tag: 77 },
        output(2),
    ];
    let rig = Rig::with([&push[..], &[Action::PopPbb, Action::PopMpls { ether_type: 0x800 }, output(3)]].concat());
    let frame = udp(A, B, b"");
    rig.send(1, &frame);
    assert_eq!(
        rig.sent(2),
        [[&MACS[..], &[0x88, 0xe7, 0, 0, 0, 77], &MACS, &[0x88, 0x47, 0, 0, 0x51, 64], &frame[14..]].concat()]
    );
    assert_eq!(rig.sent(3), [frame]);
}

#[test]
fn a_full_punt_queue_drops_and_spares_the_other_classes() {
    let punt = |class| Action::Punt { cookie: Shared(Arc::new(())), class, max_len: 20 };
    let rig =
        Rig::new(move |key| vec![punt(if key.in_port() == 1 { PuntClass::Controller } else { PuntClass::Protocol })]);
    rig.send_all(1, vec![(udp(A, B, b""), Offload::NONE); 5000]);
    rig.send(2, &udp(A, B, b""));
    assert_eq!(rig.datapath.totals().dropped(DropReason::PuntQueueFull), 5000 - 4096);
    let first = &rig.datapath.take_punts(1)[0];
    assert_eq!((first.key.in_port(), first.packet.len(), first.original_len), (2, 20, 42));
}

#[test]
fn no_mangled_packet_upsets_any_action() {
    let mut random = fastrand::Rng::with_seed(3);
    let nat = Nat {
        side: Some(NatSide::Source),
        addresses: Some(([9, 9, 9, 9].into(), [9, 9, 9, 9].into())),
        ..Nat::default()
    };
    let mut actions: Vec<Action> = KeyField::ALL.iter().map(|&field| set(field, 0x4506)).collect();
    actions.extend([
        Action::PopVlan,
        Action::PopNsh,
        Action::PopPbb,
        Action::PopEthernet,
        Action::CopyTtlIn,
        Action::CopyTtlOut,
    ]);
    actions.extend([Action::PopMpls { ether_type: 0x800 }, Action::DecapMpls { packet_type: 0 }, Action::DecrementTtl]);
    actions.extend([Action::PushMpls { ether_type: 0x8847, entry: 0 }, Action::PushVlan { tpid: 0x8100, tci: 0 }]);
    actions.extend([TunnelKind::Gre, TunnelKind::Vxlan, TunnelKind::Geneve].map(|kind| Action::PopTunnel {
        kind,
        port: PortId(9),
        erspan: None,
    }));
    let track = ConntrackAction { commit: true, nat: Some(nat), helper: Some(Helper::Ftp), ..Default::default() };
    actions.extend(vec![Action::Conntrack(Box::new(track)); 10]);
    let rig = Rig::new(move |key| match key.in_port() {
        1 if key.recirc_id() == 0 => (0..4)
            .map(|byte| actions[usize::from(key.eth_src().0[byte]) % actions.len()].clone())
            .chain([output(2)])
            .collect(),
        _ => vec![],
    });
    let samples = [
        udp(A, B, &[8; 40]),
        tcp("[fd00::1]:1", "[fd00::2]:21", ACK, 1, 1, b"PORT 1,2,3,4,5,6\r\n"),
        ip("1.1.1.1", "2.2.2.2", 1, &[3; 60]),
        aggregate().0[..200].to_vec(),
    ];
    let mangled = (0..10_000).map(|_| {
        let mut frame = samples[random.usize(..samples.len())].clone();
        random.fill(&mut frame[6..12]);
        for _ in 0..random.u8(..3) {
            let at = random.usize(12..60);
            frame[at] = [random.u8(..), 0, 0x20, 0x81, 0x88, 0x47, 44][random.usize(..7)];
        }
        frame.truncate(random.usize(10..300));
        let wild = Offload {
            checksum_start: random.u16(..90),
            checksum_offset: random.u16(..20),
            segment_size: random.u16(..60),
            ..aggregate().1
        };
        (frame, if random.u8(..4) == 0 { wild } else { Offload::NONE })
    });
    rig.send_all(1, mangled.collect::<Vec<_>>());
    assert_eq!(rig.datapath.port_counters(PortId(1)).rx.packets, 10_000);
}
