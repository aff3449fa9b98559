//! Packets of one connection in one batch, on their way through several passes.

use packet::protocol::tcp_flag::PSH;
use packet::{KeyField, Offload};

use super::*;

fn track(zone: u16, commit: bool, nat: Option<Nat>) -> Action {
    Action::Conntrack(Box::new(ConntrackAction { zone, commit, nat, ..Default::default() }))
}

/// Two firewalls with a router between them. New packets take an extra pass, pushed ones skip the second firewall,
/// and each leaves with its state as its type of service.
fn firewalls() -> Rig {
    Rig::new(|key| {
        let (state, next) = (key.ct_state(), Action::Recirculate(key.recirc_id() + 1));
        let commit = (state & NEW != 0).then(|| track(key.ct_zone(), true, None));
        let leave = [Action::Set { field: KeyField::IpTos, value: state.into(), mask: 0xff }, output(2), output(3)];
        let rest = match key.recirc_id() {
            0 => vec![track(1, false, None), next],
            1 if state & NEW != 0 => vec![next],
            1 | 2 if key.tcp_flags() & PSH != 0 => leave.to_vec(),
            1 | 2 => {
                let address = Action::Set { field: KeyField::EthDst, value: 9, mask: 0xff };
                vec![
                    Action::ClearConntrack,
                    address,
                    Action::Set { field: KeyField::IpTtl, value: 9, mask: 0xff },
                    Action::DecrementTtl,
                    track(2, false, None),
                    Action::Recirculate(3),
                ]
            }
            _ => {
                assert_eq!((key.eth_dst().0[5], key.ip_ttl()), (9, 8));
                leave.to_vec()
            }
        };
        commit.into_iter().chain(rest).collect()
    })
}

#[test]
fn a_burst_leaves_in_the_order_and_with_the_states_of_single_packets() {
    let (mut random, [at_once, singly]) = (fastrand::Rng::with_seed(1), [firewalls(), firewalls()]);
    let mut connections: Vec<_> = (0..150)
        .map(|port| {
            let client = format!("10.0.0.1:{port}");
            let (forth, back) = (
                |flags, own, peer, data| tcp(&client, SERVER, flags, own, peer, data),
                |flags, own, peer| tcp(SERVER, &client, flags, own, peer, b""),
            );
            let request = [forth(ACK, 1, 1, b"a"), forth(ACK | PSH, 2, 1, b"b"), forth(FIN | ACK, 3, 1, b"")];
            let opening = [forth(SYN, 0, 0, b""), back(SYN | ACK, 0, 1)];
            [&opening[..], &request, &[back(FIN | ACK, 1, 4), forth(ACK, 4, 2, b"")]].concat().into_iter()
        })
        .collect();
    let mut burst = vec![];
    while !connections.is_empty() {
        let which = random.usize(..connections.len().min(12));
        match connections[which].next() {
            Some(frame) => burst.push(frame),
            None => _ = connections.remove(which),
        }
    }
    burst.iter().for_each(|frame| singly.send(1, frame));
    at_once.send_all(1, burst.iter().map(|frame| (frame.clone(), Offload::NONE)));
    let expected = singly.sent(2);
    assert!(expected.len() == burst.len() && expected.iter().all(|frame| frame[15] & INVALID == 0));
    assert!(at_once.sent(2) == expected && at_once.sent(3) == expected);
}

#[test]
fn a_packet_that_meets_its_connection_twice_counts_once() {
    let plain = || Some(Nat::default());
    let gateway = Gateway(Rig::new(move |key| {
        let punt = Action::Punt { cookie: Shared(Arc::new(())), class: PuntClass::Controller, max_len: !0 };
        let nat = if key.in_port() == 1 { to(NatSide::Source, "192.0.2.100", None) } else { plain() };
        vec![track(0, false, None), track(0, true, nat), track(0, true, plain()), punt]
    }));
    // A refusal ends the connection, but not before it is translated.
    gateway.pass(1, &tcp(CLIENT, SERVER, SYN, 7, 0, b""));
    let refusal = |to| tcp(SERVER, to, RST | ACK, 0, 8, b"");
    assert_eq!(gateway.pass(2, &refusal(PUBLIC)), (ESTABLISHED | REPLY | DESTINATION_NAT, refusal(CLIENT)));
    gateway.handshake(PUBLIC);
    gateway.pass(1, &tcp(CLIENT, SERVER, FIN | ACK, 100, 500, b""));
    assert_eq!(gateway.only_connection().tcp, Some([TcpState::Closing, TcpState::Established]));
}
