//! UDP, ICMP queries and an unknown protocol, with damaged packets and with errors that quote them.

use fastrand::Rng;

use crate::wire::{Ends, Packet};

fn icmp(ends: Ends, sides: [usize; 2], [kind, code]: [u8; 2], identifier: u8, body: &[u8], text: &str) -> Packet {
    let message = [&[kind, code, 0, 0, 0, identifier, 0, 1], body].concat();
    ends.packet(sides, if ends.ipv6 { 58 } else { 1 }, message, &format!("ICMP {kind}/{code} id {identifier} {text}"))
}

fn datagram(random: &mut Rng, ends: Ends, protocol: u8) -> Packet {
    let side = random.usize(..2);
    let sides = [side, 1 - side];
    match protocol {
        0 => {
            let len = random.choice([12, 12, 12, 12, 12, 12, 10, 7, 13]).unwrap();
            ends.packet(sides, 17, [Ends::ports(side), [0, len, 0, 0], [7; 4]].concat(), &format!("UDP of {len} in 12"))
        }
        1 => {
            let kinds = if ends.ipv6 { [128, 128, 129, 129, 139, 140, 130, 200] } else { [8, 8, 0, 0, 13, 14, 17, 18] };
            let kind = if random.u8(..12) == 0 { 42 | kinds[0] } else { random.choice(kinds).unwrap() };
            icmp(ends, sides, [kind, u8::from(random.u8(..9) == 0)], u8::from(random.u8(..5) == 0), &[7; 12], "")
        }
        _ => ends.packet(sides, 253, vec![7; 8], "protocol 253"),
    }
}

pub fn exchange(random: &mut Rng, ends: Ends) -> Vec<Packet> {
    let protocol = random.choice([0, 0, 1, 1, 2]).unwrap();
    let mut next = || {
        let mut packet = datagram(random, ends, protocol);
        if random.u8(..3) == 0 {
            let kind = if ends.ipv6 { random.choice([1, 2, 3, 4, 100]) } else { random.choice([3, 4, 5, 11, 12]) };
            let (to, text) = (random.usize(..2), format!("about {}", packet.text));
            packet = icmp(
                ends,
                [random.choice([1 - to, 2]).unwrap(), to],
                [kind.unwrap(), 0],
                0,
                &packet.frame[14..],
                &text,
            );
        }
        if random.u8(..12) == 0 {
            *packet.frame.last_mut().unwrap() ^= 1;
            packet.text += ", damaged";
        }
        packet
    };
    (0..14).map(|_| next()).collect()
}
