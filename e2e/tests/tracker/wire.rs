//! Frames between the two ends of an exchange.

use fastrand::Rng;
use packet::{checksum, put16};

/// The Ethernet destination of every test packet, before and after the router.
pub const RECEIVER: [u8; 6] = [2, 0, 0, 0, 0, 0xb];

#[derive(Clone, Default)]
pub struct Packet {
    pub frame: Vec<u8>,
    pub text: String,
    pub tcp: Option<crate::tcp::Segment>,
}

/// Side 0 is the client and side 1 the server. Each exchange has addresses of its own.
#[derive(Clone, Copy)]
pub struct Ends {
    pub ipv6: bool,
    has_options: bool,
    number: u32,
}

impl Ends {
    pub fn new(random: &mut Rng, number: u32) -> Self {
        Self { ipv6: random.u8(..3) == 0, has_options: random.u8(..3) == 0, number }
    }

    /// Side 2 is a router between them.
    fn address(self, side: usize) -> Vec<u8> {
        let host = (0x0a00_0001 + self.number * 4 + u32::try_from(side).unwrap()).to_be_bytes();
        if self.ipv6 { [&[0xfd; 12][..], &host].concat() } else { host.to_vec() }
    }

    pub fn ports(side: usize) -> [u8; 4] {
        if side == 0 { [0x80, 0, 0x1f, 0x40] } else { [0x1f, 0x40, 0x80, 0] }
    }

    /// The Internet checksum in `payload`, if it has one, is zero and is filled in.
    pub fn packet(self, [from, to]: [usize; 2], protocol: u8, mut payload: Vec<u8>, text: &str) -> Packet {
        let addresses = [self.address(from), self.address(to)].concat();
        let place = [(1, 2), (6, 16), (17, 6), (58, 2)].into_iter().find(|place| place.0 == protocol);
        if let Some((_, at)) = place {
            let pseudo = if protocol == 1 { 0 } else { checksum::pseudo_header(&addresses, protocol, payload.len()) };
            let sum = checksum::finish(checksum::add(pseudo, &payload));
            put16(&mut payload, at, sum);
        }
        let (header, options) = match (self.ipv6, self.has_options) {
            (false, false) => (vec![8, 0, 0x45, 0, 0, 0, 0, 0, 0, 0, 64, protocol, 0, 0], vec![]),
            (false, true) => (vec![8, 0, 0x46, 0, 0, 0, 0, 0, 0, 0, 64, protocol, 0, 0], vec![1, 1, 1, 1]),
            (true, false) => (vec![0x86, 0xdd, 0x60, 0, 0, 0, 0, 0, protocol, 64], vec![]),
            (true, true) => (vec![0x86, 0xdd, 0x60, 0, 0, 0, 0, 0, 60, 64], vec![protocol, 0, 1, 4, 0, 0, 0, 0]),
        };
        let mut frame = [&RECEIVER[..], &[2, 0, 0, 0, 0, 0xa], &header, &addresses, &options, &payload].concat();
        packet::rewrite::set_ip_length(&mut frame, 14).unwrap();
        let family = if self.ipv6 { 6 } else { 4 };
        Packet { frame, text: format!("IPv{family} {from}>{to} {text}"), tcp: None }
    }
}
