//! TCP conversations, whole and in pieces, with resets, forged segments and reuse of their ports.

use fastrand::Rng;
use packet::protocol::tcp_flag::{ACK, FIN, PSH, RST, SYN, URG};

use crate::trackers::{INVALID, NEW};
use crate::wire::{Ends, Packet};

#[derive(Debug, Clone, Copy, Default)]
pub struct Segment {
    side: usize,
    flags: u16,
    sequence: u32,
    acknowledgement: u32,
    len: u16,
    window: u16,
    scale: Option<u8>,
    permits_sack: bool,
    /// The end of a block that it acknowledges selectively.
    sack: Option<u32>,
    /// It is forged, or from a later connection than the first.
    foreign: bool,
}

impl Segment {
    fn end(&self) -> u32 {
        self.sequence.wrapping_add(u32::from(self.len) + u32::from(self.flags & (SYN | FIN) != 0))
    }

    fn packet(self, ends: Ends) -> Packet {
        let mut options = Vec::new();
        if self.flags & SYN != 0 {
            options.extend([2, 4, 5, 180]);
            options.extend(self.scale.into_iter().flat_map(|scale| [1, 3, 3, scale]));
            options.extend(self.permits_sack.then_some([1, 1, 4, 2]).into_iter().flatten());
        } else if let Some(end) = self.sack {
            options.extend([[1, 1, 5, 10], end.wrapping_sub(1).to_be_bytes(), end.to_be_bytes()].concat());
        }
        let control = u16::try_from(5 + options.len() / 4).unwrap() << 12 | self.flags;
        let numbers =
            [Ends::ports(self.side), self.sequence.to_be_bytes(), self.acknowledgement.to_be_bytes()].concat();
        let rest = [control, self.window, 0, 0].map(u16::to_be_bytes).concat();
        let bytes = [numbers, rest, options, vec![7; self.len.into()]].concat();
        let flags: String =
            "FSRPAU".chars().zip(0..).filter(|(_, bit)| self.flags >> bit & 1 != 0).map(|flag| flag.0).collect();
        let Self { sequence, acknowledgement, len, window, scale, sack, .. } = self;
        let text = format!(
            "{flags} seq {sequence} ack {acknowledgement} len {len} win {window} scale {scale:?} sack {sack:?}"
        );
        Packet { tcp: Some(self), ..ends.packet([self.side, 1 - self.side], 6, bytes, &text) }
    }
}

/// Two honest stacks. Each side's template has its next number, its window and its options.
struct Conversation {
    sides: [Segment; 2],
    segments: Vec<Segment>,
}

impl Conversation {
    fn new(random: &mut Rng, foreign: bool) -> Self {
        let sides = [0, 1].map(|side| Segment {
            side,
            sequence: if random.u8(..8) == 0 { u32::MAX - random.u32(..3000) } else { random.u32(..) },
            window: random.choice([1500, 8192, 29_200, 65_535]).unwrap(),
            scale: random.choice([None, Some(0), Some(2), Some(7), Some(7)]).unwrap(),
            permits_sack: random.u8(..4) != 0,
            foreign,
            ..Segment::default()
        });
        Self { sides, segments: Vec::new() }
    }

    fn send(&mut self, side: usize, flags: u16, len: u16) {
        let acknowledgement = if flags & ACK == 0 { 1 } else { self.sides[1 - side].sequence };
        let segment = Segment { flags, len, acknowledgement, ..self.sides[side] };
        self.sides[side].sequence = segment.end();
        self.segments.push(segment);
    }

    fn open(&mut self, random: &mut Rng) {
        self.send(0, SYN, 0);
        if random.u8(..8) == 0 {
            self.send(1, SYN, 0);
            for side in [0, 1] {
                self.sides[side].sequence = self.sides[side].sequence.wrapping_sub(1);
                self.send(side, SYN | ACK, 0);
            }
        } else {
            self.send(1, SYN | ACK, 0);
            self.send(0, ACK, 0);
        }
    }

    fn talk(&mut self, random: &mut Rng) {
        for _ in 0..random.u8(..5) {
            let (side, before) = (random.usize(..2), self.sides.map(|side| side.sequence));
            (0..random.u8(1..3)).for_each(|_| self.send(side, ACK | PSH, random.u16(1..700)));
            match random.u8(..6) {
                // The first of them was lost after the tracker.
                0 if self.sides[side].permits_sack => {
                    let sack = Some(self.sides[side].sequence);
                    self.segments.push(Segment {
                        flags: ACK,
                        acknowledgement: before[side],
                        sack,
                        ..self.sides[1 - side]
                    });
                }
                1 => self.segments.push(Segment {
                    flags: ACK,
                    acknowledgement: self.sides[side].sequence,
                    window: 0,
                    ..self.sides[1 - side]
                }),
                // A keep-alive.
                2 => self.segments.push(Segment {
                    flags: ACK,
                    sequence: before[1 - side].wrapping_sub(1),
                    acknowledgement: before[side],
                    ..self.sides[1 - side]
                }),
                _ => {}
            }
            self.send(1 - side, ACK, 0);
        }
    }

    fn close(&mut self, random: &mut Rng) {
        let side = random.usize(..2);
        match random.u8(..6) {
            0 => self.send(side, RST, 0),
            1 => self.send(side, RST | ACK, 0),
            way => {
                self.send(side, FIN | ACK, 0);
                if way > 3 {
                    self.send(1 - side, ACK, random.u16(..2) * 100);
                }
                self.send(1 - side, FIN | ACK, 0);
                self.send(side, ACK, 0);
            }
        }
    }
}

/// A segment like `model`, but with any flags and with numbers that are a little or far off.
fn forged(random: &mut Rng, model: Segment) -> Segment {
    let mut offset = || {
        let size = random.choice([0, 0, 0, 1, 500, 10_000, 70_000, 3_000_000, 1 << 30]).unwrap();
        if random.bool() { size } else { 0_u32.wrapping_sub(size) }
    };
    let (sequence, acknowledgement) =
        (model.end().wrapping_add(offset()), model.acknowledgement.wrapping_add(offset()));
    let usual = [RST, RST, RST | ACK, ACK, ACK, FIN | ACK, SYN, SYN | ACK, random.u16(..) & (2 * URG - 1)];
    let (flags, len) = (random.choice(usual).unwrap(), random.u16(..2) * 10);
    let acknowledgement = if flags & ACK == 0 { 1 } else { acknowledgement };
    Segment {
        flags,
        sequence: if random.u8(..20) == 0 { 0 } else { sequence },
        acknowledgement,
        len,
        sack: None,
        foreign: true,
        ..model
    }
}

pub fn exchange(random: &mut Rng, ends: Ends) -> Vec<Packet> {
    let mut segments: Vec<Segment> = Vec::new();
    for round in 0..random.u8(1..3) {
        let mut talk = Conversation::new(random, round > 0);
        // After a reboot, the server may answer the SYN from its old connection, and be reset.
        if let Some(&old) = segments.iter().rfind(|old| old.side == 1).filter(|_| random.bool()) {
            let syn = Segment { flags: SYN, acknowledgement: 1, ..talk.sides[0] };
            let challenge = Segment { flags: ACK, sequence: old.end(), len: 0, sack: None, ..old };
            segments.extend([syn, challenge, Segment { flags: RST, sequence: old.acknowledgement, ..syn }]);
        }
        talk.open(random);
        talk.talk(random);
        talk.close(random);
        let len = talk.segments.len();
        segments.extend(match random.u8(..8) {
            0 => &talk.segments[random.usize(..len)..],
            1 | 2 => &talk.segments[..random.usize(1..=len)],
            _ => &talk.segments[..],
        });
        if let Some(&syn) = segments.last().filter(|last| last.flags == SYN && random.bool()) {
            segments.push(Segment {
                side: 1 - syn.side,
                flags: RST | ACK,
                sequence: 0,
                acknowledgement: syn.end(),
                ..syn
            });
        }
    }
    for _ in 0..random.u8(..3) {
        let at = random.usize(..segments.len());
        segments.insert(at + 1, forged(random, segments[at]));
    }
    let mut packets = segments.into_iter().map(|segment| segment.packet(ends)).collect();
    crate::disturb(random, &mut packets);
    packets
}

/// We pass an acknowledgement of data that we did not see. And we check the numbers of a connection that was picked
/// up, which only resets and foreign segments can notice.
pub fn is_deliberate_difference(packets: &[Packet], linux: &[u8]) -> bool {
    let judged: Vec<(Segment, u8)> =
        packets.iter().filter_map(|packet| packet.tcp).zip(linux.iter().copied()).collect();
    let (&(last, verdict), earlier) = judged.split_last().unwrap();
    let highest = |segment: &Segment| segment.sack.unwrap_or(segment.acknowledgement);
    let passed = |side| earlier.iter().filter(move |each| each.0.side == side && each.1 != INVALID).map(|each| each.0);
    // Once an exchange has gone wrong, or was opened from both ends, Linux passes some segments without taking note of them.
    let has_gone_wrong = earlier
        .iter()
        .any(|(segment, verdict)| segment.foreign || *verdict == INVALID || (segment.side, segment.flags) == (1, SYN));
    let was_seen = passed(1 - last.side).any(|segment| segment.end() == highest(&last)) && !has_gone_wrong;
    let is_near = passed(1 - last.side).any(|segment| highest(&last).wrapping_sub(segment.end()) <= 65_535 << 7);
    let picked_up = earlier.iter().any(|(segment, verdict)| *verdict == NEW && segment.flags & SYN == 0);
    let is_noticed = judged.iter().any(|(segment, _)| segment.foreign || segment.flags & RST != 0);
    verdict == INVALID && last.flags & (ACK | SYN) == ACK && is_near && !was_seen || picked_up && is_noticed
}
