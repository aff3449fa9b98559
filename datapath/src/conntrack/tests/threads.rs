//! Several threads in one table.

use std::collections::BTreeSet;

use super::*;
use crate::conntrack::packed::Packed;
use crate::conntrack::{Inspected, Tracked, Writable};
use crate::frame::Frames;

#[test]
fn threads_that_race_to_commit_agree_on_each_translation() {
    let conntrack = Conntrack::new(Clock::new());
    let action = ConntrackAction {
        commit: true,
        nat: to(NatSide::Source, "192.0.2.100", Some((1024, 9000))),
        ..Default::default()
    };
    let translate = |client: u32| {
        let mut frame = udp(&format!("{}:1000", std::net::Ipv4Addr::from_bits(0x0a00_0000 + client)), SERVER, b"");
        let (key, layout) = packet::parse(&frame);
        let seen = Inspected { packet: &frame, layout, key: &key, action: &action };
        let mut tracked = Tracked::default();
        conntrack.at(0).track(&seen, &mut tracked).unwrap();
        tracked.rewrite.unwrap().apply(&mut frame, layout, false);
        packet::be16(&frame, 34).unwrap()
    };
    let ports = std::thread::scope(|scope| {
        [(); 3]
            .map(|()| scope.spawn(|| (0..3000).map(translate).collect::<Vec<u16>>()))
            .map(|thread| thread.join().unwrap())
    });
    assert!(ports[0] == ports[1] && ports[1] == ports[2]);
    assert_eq!((ports[0].iter().collect::<BTreeSet<_>>().len(), conntrack.len()), (3000, 3000));
}

/// Tracks as the engine does. Returns the packet, its state, and whether it took the fast path.
fn carry(conntrack: &Conntrack, action: &ConntrackAction, packet: &[u8]) -> (Vec<u8>, u8, bool) {
    let ((mut key, layout), mut frames) = (packet::parse(packet), Frames::default());
    let conntrack = conntrack.at(0);
    let guess = conntrack.guess(conntrack.probe(layout, &key, action.zone), layout);
    let index = frames.add(packet).unwrap();
    let writable = Writable { frame: &mut frames[index], layout, key: &mut key };
    if guess.and_then(|guess| conntrack.resume(guess, writable, action)).is_some() {
        return (frames[index].bytes().to_vec(), key.ct_state() & !TRACKED, true);
    }
    let (mut tracked, mut translated) = (Tracked::default(), packet.to_vec());
    if conntrack.track(&Inspected { packet, layout, key: &key, action }, &mut tracked).is_none() {
        return (translated, INVALID, false);
    }
    tracked.rewrite.iter().for_each(|rewrite| rewrite.apply(&mut translated, layout, false));
    (translated, tracked.state & !TRACKED, false)
}

/// Each server has three clients, which compete for three public ports, so entries and tuples are reused all the time.
#[test]
fn threads_carry_both_directions_of_translated_connections_while_another_flushes() {
    let clock = Clock::new();
    clock.stop();
    let conntrack = &Conntrack::new(clock);
    let outward = &ConntrackAction {
        commit: true,
        nat: to(NatSide::Source, "192.0.2.100", Some((7000, 7002))),
        ..Default::default()
    };
    let inward = &ConntrackAction { nat: Some(Nat::default()), ..Default::default() };
    let traffic = |seed| {
        let (mut random, mut fast_replies) = (fastrand::Rng::with_seed(seed), 0);
        for _ in 0..4000 {
            let group = random.u8(1..60);
            let (server, client) = (format!("198.51.100.{group}:53"), |host| format!("10.0.{group}.{host}:1000"));
            let public = |host: u8| format!("192.0.2.100:700{host}");
            let request = udp(&client(random.u8(..3)), &server, b"?");
            match carry(conntrack, outward, &request) {
                // It lost the race to commit, and the winner was flushed at once.
                (sent, INVALID, _) => assert_eq!(sent, request),
                (sent, ..) => assert!((0..3).any(|host| sent == udp(&public(host), &server, b"?"))),
            }
            let reply = udp(&server, &public(random.u8(..3)), b"!");
            match carry(conntrack, inward, &reply) {
                (sent, NEW, _) => assert_eq!(sent, reply),
                (sent, state, fast) => {
                    assert_eq!(state, ESTABLISHED | REPLY | DESTINATION_NAT);
                    assert!((0..3).any(|host| sent == udp(&server, &client(host), b"!")));
                    fast_replies += u32::from(fast);
                }
            }
        }
        fast_replies
    };
    let fast_replies: u32 = std::thread::scope(|scope| {
        let (carriers, mut random) =
            ([1, 2, 3].map(|seed| scope.spawn(move || traffic(seed))), fastrand::Rng::with_seed(4));
        while !carriers.iter().all(|carrier| carrier.is_finished()) {
            conntrack.flush(|_| random.u8(..8) == 0);
            std::thread::sleep(Duration::from_micros(random.u64(..500)));
        }
        carriers.into_iter().map(|carrier| carrier.join().unwrap()).sum()
    });
    assert!(fast_replies > 0);
    let mut kept = vec![];
    conntrack.dump(|connection| kept.push((connection.original, connection.reply)));
    assert_eq!([conntrack.len(), conntrack.zone_len(0)].map(|len| len as usize), [kept.len(); 2]);
    for (original, reply) in kept {
        let [outward, inward] = [original, reply]
            .map(|tuple| conntrack.table().find(&Packed::new(&tuple)).map(|found| (found.id, found.reply)).unwrap());
        assert_eq!((outward, inward.1), ((inward.0, false), true));
    }
    conntrack.flush_zone(0);
    assert!(conntrack.is_empty());
}
