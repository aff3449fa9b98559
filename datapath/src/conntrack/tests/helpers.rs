//! Protocols that announce further connections.

use super::*;

#[test]
fn ftp_announcements_are_translated_and_open_a_related_connection() {
    let gateway = Gateway::masquerading(Some(Helper::Ftp));
    gateway.handshake(PUBLIC);
    let (said, heard) = (b"PORT 10,0,0,1,4,1\r\n", b"PORT 192,0,2,100,4,1\r\n");
    assert_eq!(gateway.pass(1, &tcp(CLIENT, SERVER, ACK, 100, 500, said)).1, tcp(PUBLIC, SERVER, ACK, 100, 500, heard));
    assert_eq!(gateway.pass(2, &tcp(SERVER, PUBLIC, ACK, 500, 122, b"")).1, tcp(SERVER, CLIENT, ACK, 500, 119, b""));
    assert_eq!(gateway.pass(1, &tcp(CLIENT, SERVER, ACK, 119, 500, b"x")).1, tcp(PUBLIC, SERVER, ACK, 122, 500, b"x"));
    let [expected] = &gateway.conntrack().expected()[..] else { panic!() };
    assert_eq!((expected.tuple.destination_port, expected.parent.destination_port, expected.mark), (1025, 21, 5));
    let data = |to: &str| tcp("198.51.100.1:20", to, SYN, 1, 0, b"");
    assert_eq!(gateway.pass(3, &data("192.0.2.100:1025")), (NEW | RELATED | DESTINATION_NAT, data("10.0.0.1:1025")));
}

#[test]
fn a_tftp_request_is_answered_from_any_port() {
    let gateway = Gateway::masquerading(Some(Helper::Tftp));
    gateway.pass(1, &udp(CLIENT, "198.51.100.1:69", b"\0\x01file\0octet\0"));
    let data = |to: &str| udp("198.51.100.1:4000", to, b"\0\x03\0\x01");
    assert_eq!(gateway.pass(3, &data(PUBLIC)), (NEW | RELATED | DESTINATION_NAT, data(CLIENT)));
}
