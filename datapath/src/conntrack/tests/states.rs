//! A connection's states, timeouts and limits.

use super::*;

#[test]
fn a_connection_is_new_until_it_is_answered_and_then_expires() {
    let gateway = Gateway::new(None, None);
    let (request, reply) = (udp("[fd00::1]:1", "[fd00::2]:2", b""), udp("[fd00::2]:2", "[fd00::1]:1", b""));
    let states = [(2, &reply), (1, &request), (1, &request), (2, &reply), (1, &request)]
        .map(|(port, frame)| gateway.pass(port, frame).0);
    assert_eq!(states, [NEW, NEW, NEW, ESTABLISHED | REPLY, ESTABLISHED]);
    gateway.conntrack().dump(|connection| assert_eq!((connection.mark, connection.expires_in.as_secs()), (5, 30)));
    gateway.0.datapath.clock().warp(Duration::from_secs(31));
    assert_eq!(gateway.pass(2, &reply).0, NEW);
    assert!(gateway.conntrack().is_empty());
}

#[test]
fn a_zone_policy_sets_the_timeout() {
    let (gateway, mut policy) = (Gateway::new(None, None), TimeoutPolicy::default());
    assert!(policy.set("udp_first", 2) && !policy.set("bogus", 1));
    gateway.conntrack().set_timeout_policies([(0, policy)]);
    gateway.pass(1, &udp(CLIENT, SERVER, b""));
    gateway.0.datapath.clock().warp(Duration::from_secs(3));
    gateway.0.datapath.sweep();
    assert!(gateway.conntrack().is_empty());
}

#[test]
fn tcp_outside_the_window_or_with_a_bad_checksum_is_invalid() {
    let gateway = Gateway::new(None, None);
    assert_eq!(gateway.pass(1, &tcp(CLIENT, SERVER, SYN | FIN, 99, 0, b"")).0, INVALID);
    gateway.handshake(CLIENT);
    let mut corrupt = tcp(CLIENT, SERVER, ACK, 100, 500, b"x");
    corrupt[54] ^= 1;
    for frame in [tcp(CLIENT, SERVER, RST, 900_000, 0, b""), tcp(CLIENT, SERVER, ACK, 100, 90_000, b""), corrupt] {
        assert_eq!(gateway.pass(1, &frame).0, INVALID);
    }
    gateway.pass(1, &tcp(CLIENT, SERVER, FIN | ACK, 100, 500, b""));
    gateway.pass(2, &tcp(SERVER, CLIENT, FIN | ACK, 500, 101, b""));
    gateway.conntrack().dump(|connection| assert_eq!(connection.tcp, Some([TcpState::FinWait2, TcpState::Closing])));
    gateway.pass(1, &tcp(CLIENT, SERVER, ACK, 101, 501, b""));
    assert_eq!(gateway.pass(1, &tcp(CLIENT, SERVER, SYN, 7_000_000, 0, b"")).0, NEW);
}

#[test]
fn a_full_table_refuses_new_connections_and_keeps_the_old() {
    for limits in [Limits { total: 2, ..Limits::default() }, Limits { zones: [(0, 2)].into(), ..Limits::default() }] {
        let gateway = Gateway::new(None, None);
        gateway.conntrack().set_limits(limits);
        let states = [1, 2, 3, 1].map(|port| gateway.pass(1, &udp(&format!("10.0.0.1:{port}"), SERVER, b"")).0);
        assert_eq!((states, gateway.conntrack().refusals().full), ([NEW, NEW, INVALID, NEW], 1));
        gateway.conntrack().flush_zone(0);
        assert!(gateway.conntrack().is_empty());
    }
}

/// A frame that is already queued for output must be copied before NAT, which only the general path does.
#[test]
fn the_fast_path_agrees_with_the_general_one() {
    for (seed, [client, public, server]) in
        (0..).zip([["10.0.0.1", "192.0.2.100", "198.51.100.1"], ["[fd00::1]", "[2001:db8::100]", "[2001:db8::1]"]])
    {
        let rigs = [0, 1].map(|outputs| {
            Rig::new(move |key| {
                let (commit, bits) = (key.in_port() == 1, u32::from(key.l4_dst()));
                let nat = to(NatSide::Source, public.trim_matches(['[', ']']), Some((7000, 7000)));
                let action = ConntrackAction {
                    zone: 3,
                    commit,
                    mark: (bits, 0x1f),
                    label: (u128::from(bits) << 60, 0xff << 60),
                    nat: if commit { nat } else { Some(Nat::default()) },
                    ..Default::default()
                };
                let punt = Action::Punt { cookie: Shared(Arc::new(())), class: PuntClass::Controller, max_len: !0 };
                [vec![output(3); outputs], vec![Action::Conntrack(Box::new(action)), punt]].concat()
            })
        });
        let (mut random, mut established) = (fastrand::Rng::with_seed(seed), 0);
        for _ in 0..400 {
            let port = random.u32(1..=2);
            let mut frame = || {
                let far = format!("{server}:{}", random.u16(20..24));
                let (from, to) =
                    if port == 1 { (format!("{client}:1000"), far) } else { (far, format!("{public}:7000")) };
                let flags = random.choice([SYN, SYN | ACK, ACK, ACK, ACK, ACK, FIN | ACK, RST, SYN | FIN]).unwrap();
                let (sequence, data) = (if random.u8(..9) == 0 { 900_000 } else { 100 }, vec![7; random.usize(..9)]);
                let mut frame =
                    if random.bool() { udp(&from, &to, &data) } else { tcp(&from, &to, flags, sequence, 100, &data) };
                *frame.last_mut().unwrap() ^= u8::from(random.u8(..20) == 0);
                (frame, packet::Offload::NONE)
            };
            let (burst, pause) = ([(); 3].map(|()| frame()), Duration::from_secs(random.u64(..8)));
            let [fast, general] = rigs.each_ref().map(|rig| {
                rig.datapath.clock().warp(pause);
                rig.send_all(port, burst.clone());
                let punts = rig.datapath.take_punts(9).into_iter().map(|punt| (punt.key, punt.packet));
                let mut connections = vec![];
                rig.datapath.conntrack().dump(|each| connections.push((each.original, each.tcp, each.expires_in)));
                connections.sort_by_cached_key(|each| format!("{each:?}"));
                (punts.collect::<Vec<_>>(), connections)
            });
            assert_eq!(fast, general);
            established += fast.0.iter().filter(|(key, _)| key.ct_state() & ESTABLISHED != 0).count();
        }
        assert!(established > 300);
    }
}

/// What Open vSwitch does. Linux would call both acknowledgements invalid.
#[test]
fn a_segment_that_went_another_way_does_not_end_the_connection() {
    let gateway = Gateway::new(None, None);
    gateway.handshake(CLIENT);
    assert_eq!(gateway.pass(1, &tcp(CLIENT, SERVER, ACK, 100, 600, b"")).0, ESTABLISHED);
    assert_eq!(gateway.pass(1, &tcp(CLIENT, SERVER, ACK, 100, 600, b"data")).0, ESTABLISHED);
    assert_eq!(gateway.pass(2, &tcp(SERVER, CLIENT, ACK, 600, 104, b"")).0, ESTABLISHED | REPLY);
}

#[test]
fn a_picked_up_connection_allows_any_window_scale_and_no_more() {
    let gateway = Gateway::new(None, None);
    gateway.pass(1, &tcp(CLIENT, SERVER, ACK, 100, 500, b""));
    gateway.pass(2, &tcp(SERVER, CLIENT, ACK, 500, 100, b""));
    let state = |flags, sequence, number| gateway.pass(1, &tcp(CLIENT, SERVER, flags, sequence, number, b"x")).0;
    // The windows are 0x2000, which may mean 0x800_0000.
    assert_eq!([state(ACK, 0x900_0000, 500), state(ACK, 100, 0x900_0000), state(RST, 0x900_0000, 0)], [INVALID; 3]);
    assert_eq!(state(ACK, 0x700_0000, 500), ESTABLISHED);
    gateway.conntrack().set_window_checks(false);
    assert_eq!(state(ACK, 0x6000_0000, 500), ESTABLISHED);
}

#[test]
fn only_a_reset_with_the_expected_number_closes_a_connection() {
    let gateway = Gateway::new(None, None);
    gateway.handshake(CLIENT);
    for (sequence, state, after, seconds) in [
        (400, INVALID, TcpState::Established, 86_400),
        (900, ESTABLISHED | REPLY, TcpState::Established, 86_400),
        (500, ESTABLISHED | REPLY, TcpState::TimeWait, 30),
    ] {
        assert_eq!(gateway.pass(2, &tcp(SERVER, CLIENT, RST, sequence, 0, b"")).0, state);
        let connection = gateway.only_connection();
        assert_eq!((connection.tcp, connection.expires_in.as_secs()), (Some([after; 2]), seconds));
    }
}

#[test]
fn an_answered_stream_of_datagrams_is_remembered_for_longer() {
    let gateway = Gateway::new(None, None);
    gateway.pass(1, &udp(CLIENT, SERVER, b""));
    gateway.pass(2, &udp(SERVER, CLIENT, b""));
    gateway.0.datapath.clock().warp(Duration::from_secs(4));
    gateway.pass(1, &udp(CLIENT, SERVER, b""));
    assert_eq!(gateway.only_connection().expires_in.as_secs(), 120);
}

#[test]
fn a_dump_in_parts_gives_each_connection_once() {
    let gateway = Gateway::new(None, None);
    (0..300).for_each(|port| _ = gateway.pass(1, &udp(&format!("10.0.0.1:{port}"), SERVER, b"")));
    let (mut ports, mut cursor) = (vec![], Some(Default::default()));
    while let Some(from) = cursor {
        let before = ports.len();
        cursor = gateway.conntrack().dump_from(from, 7, |each| ports.push(each.original.source_port));
        assert!(ports.len() <= before + 7);
    }
    ports.sort_unstable();
    assert_eq!(ports, (0..300).collect::<Vec<_>>());
}

#[test]
fn sweeps_keep_their_interval() {
    let (gateway, second) = (Gateway::new(None, None), 1_000_000_000);
    gateway.conntrack().set_sweep_interval(Duration::from_secs(100));
    gateway.pass(1, &udp(CLIENT, SERVER, b""));
    let left = [99, 100].map(|seconds| {
        while gateway.conntrack().sweep_slice(seconds * second) {}
        gateway.conntrack().len()
    });
    assert_eq!(left, [1, 0]);
}
