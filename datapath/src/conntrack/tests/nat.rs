//! Translation of packets, errors and fragments.

use super::*;

#[test]
fn source_nat_keeps_the_port_unless_it_clashes() {
    let gateway = Gateway::masquerading(None);
    assert_eq!(gateway.pass(1, &udp(CLIENT, SERVER, b"a")), (NEW | SOURCE_NAT, udp(PUBLIC, SERVER, b"a")));
    let port = packet::be16(&gateway.pass(1, &udp("10.0.0.2:1000", SERVER, b"")).1, 34).unwrap();
    assert!((512..1024).contains(&port) && port != 1000);
    let answered = ESTABLISHED | REPLY | DESTINATION_NAT;
    assert_eq!(
        gateway.pass(2, &udp(SERVER, &format!("192.0.2.100:{port}"), b"b")),
        (answered, udp(SERVER, "10.0.0.2:1000", b"b"))
    );
}

#[test]
fn all_zero_source_nat_changes_nothing_but_shows_in_the_state() {
    let gateway = Gateway::new(to(NatSide::Source, "0.0.0.0", None), None);
    let (request, reply) = (udp(CLIENT, SERVER, b""), udp(SERVER, CLIENT, b""));
    assert_eq!(gateway.pass(1, &request), (NEW | SOURCE_NAT, request));
    assert_eq!(gateway.pass(2, &reply), (ESTABLISHED | REPLY | DESTINATION_NAT, reply));
}

#[test]
fn an_invalid_segment_of_a_translated_connection_is_translated() {
    let gateway = Gateway::masquerading(None);
    gateway.handshake(PUBLIC);
    for (flags, sequence) in [(ACK, 9_000_000), (SYN | FIN, 100)] {
        let from = |source| tcp(source, SERVER, flags, sequence, 500, b"");
        assert_eq!(gateway.pass(1, &from(CLIENT)), (INVALID | SOURCE_NAT, from(PUBLIC)));
    }
    let reset = |to| tcp(SERVER, to, RST, 9_000_000, 0, b"");
    assert_eq!(gateway.pass(2, &reset(PUBLIC)), (INVALID | DESTINATION_NAT, reset(CLIENT)));
}

#[test]
fn destination_nat_is_undone_on_replies() {
    let gateway = Gateway::new(to(NatSide::Destination, "fd00::9", Some((80, 80))), None);
    assert_eq!(
        gateway.pass(1, &udp("[fd00::1]:5", "[fd00::2]:8080", b"")),
        (NEW | DESTINATION_NAT, udp("[fd00::1]:5", "[fd00::9]:80", b""))
    );
    assert_eq!(gateway.pass(2, &udp("[fd00::9]:80", "[fd00::1]:5", b"")).1, udp("[fd00::2]:8080", "[fd00::1]:5", b""));
}

#[test]
fn an_icmp_error_is_related_and_its_quote_is_translated() {
    let gateway = Gateway::masquerading(None);
    let error = |to: &str, about: &[u8]| ip("203.0.113.1", to, 1, &[&[11, 0, 0, 0, 0, 0, 0, 0], &about[14..]].concat());
    assert_eq!(gateway.pass(2, &error("192.0.2.100", &udp(PUBLIC, SERVER, b""))).0, INVALID);
    gateway.pass(1, &udp(CLIENT, SERVER, b""));
    let outcome = gateway.pass(2, &error("192.0.2.100", &udp(PUBLIC, SERVER, b"")));
    assert_eq!(outcome, (RELATED | REPLY | DESTINATION_NAT, error("10.0.0.1", &udp(CLIENT, SERVER, b""))));
}

#[test]
fn fragments_are_tracked_as_one_datagram_and_leave_as_they_came() {
    let cut = |whole: Vec<u8>| {
        [(0, 48, 0x2000), (48, 2008, 48 / 8)].map(|(start, end, field)| {
            let mut fragment = [&whole[..34], &whole[34 + start..34 + end]].concat();
            put16(&mut fragment, 20, field);
            packet::rewrite::set_ip_length(&mut fragment, 14);
            fragment
        })
    };
    let (gateway, [first, last]) = (Gateway::masquerading(None), cut(udp(CLIENT, SERVER, &[9; 2000])));
    assert_eq!(gateway.pass_all(1, &last), []);
    assert_eq!(
        gateway.pass_all(1, &first),
        cut(udp(PUBLIC, SERVER, &[9; 2000])).map(|frame| (NEW | SOURCE_NAT, frame))
    );
}

#[test]
fn an_icmpv6_error_that_quotes_a_first_fragment_is_related_and_translated() {
    let gateway = Gateway::new(to(NatSide::Source, "fd00::9", None), None);
    let error = |to: &str| {
        let whole = udp(&format!("[{to}]:5"), "[fd00::2]:6", b"data");
        let mut quote = [&whole[14..54], &[17, 0, 0, 1, 0, 0, 0, 7], &whole[54..]].concat();
        quote[6] = 44;
        ip("fd00::3", to, 58, &[&[2, 0, 0, 0, 0, 0, 5, 0], &quote[..]].concat())
    };
    gateway.pass(1, &udp("[fd00::1]:5", "[fd00::2]:6", b""));
    assert_eq!(gateway.pass(2, &error("fd00::9")), (RELATED | REPLY | DESTINATION_NAT, error("fd00::1")));
}
