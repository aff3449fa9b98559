//! What the tracker reads from a TCP segment.

use packet::protocol::tcp_flag::{ACK, FIN, RST, SYN, URG};
use packet::{be16, be32};

/// What a segment does to its connection's state.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Kind {
    Syn,
    SynAck,
    /// Data, or a bare acknowledgement.
    Ack,
    Fin,
    Reset,
}

#[derive(Debug, Clone, Copy)]
pub(in crate::conntrack) struct Segment<'a> {
    pub(super) kind: Kind,
    pub(super) sequence: u32,
    /// The sequence number after its last.
    pub(super) end: u32,
    pub acknowledgement: Option<u32>,
    pub(super) window: u16,
    pub(super) options: &'a [u8],
}

/// What a SYN offers: a window scale (RFC 7323, 2.2) and selective acknowledgements (RFC 2018, 2).
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(super) struct Offer(u8);

impl Offer {
    const SHIFT: u8 = 0x0f;
    const SCALES: u8 = 0x10;
    pub const SACK: Self = Self(0x20);

    pub fn scales(self) -> bool {
        self.0 & Self::SCALES != 0
    }

    #[inline(always)]
    pub fn shift(self) -> u8 {
        self.0 & Self::SHIFT
    }

    #[inline(always)]
    pub fn permits_sack(self) -> bool {
        self.0 & Self::SACK.0 != 0
    }

    pub fn unscaled(self) -> Self {
        Self(self.0 & !Self::SHIFT)
    }
}

/// Whether sequence number `a` comes before `b`.
#[inline(always)]
pub(super) fn precedes(a: u32, b: u32) -> bool {
    a.wrapping_sub(b).cast_signed() < 0
}

#[inline(always)]
pub(super) fn later(a: u32, b: u32) -> u32 {
    if precedes(a, b) { b } else { a }
}

impl<'a> Segment<'a> {
    /// `None` if no stack would send these flags together.
    #[inline(always)]
    pub fn read(bytes: &'a [u8]) -> Option<Self> {
        let header: &[u8; 20] = bytes.first_chunk()?;
        let control = be16(header, 12)?;
        let (flags, header_len) = (control & (FIN | SYN | RST | ACK | URG), usize::from(control >> 12) * 4);
        let kind = match flags {
            _ if flags & !URG == ACK => Kind::Ack,
            _ if flags & !URG == FIN | ACK => Kind::Fin,
            _ if flags & !URG == SYN => Kind::Syn,
            _ if flags == SYN | ACK => Kind::SynAck,
            _ if flags & !ACK == RST => Kind::Reset,
            _ => return None,
        };
        let (options, sequence, acknowledgement) = (bytes.get(20..header_len)?, be32(header, 4)?, be32(header, 8)?);
        let len = u32::try_from(bytes.len() - header_len).ok()? + u32::from(flags & (SYN | FIN) != 0);
        Some(Self {
            kind,
            sequence,
            end: sequence.wrapping_add(len),
            acknowledgement: (flags & ACK != 0).then_some(acknowledgement),
            window: be16(header, 14)?,
            options,
        })
    }

    #[inline(always)]
    pub(super) fn synchronizes(&self) -> bool {
        matches!(self.kind, Kind::Syn | Kind::SynAck)
    }

    /// Each option's kind and value, up to the first that is malformed.
    fn each_option(&self) -> impl Iterator<Item = (u8, &'a [u8])> {
        let mut rest = self.options;
        std::iter::from_fn(move || {
            let len = match *rest {
                [1, ..] => 1,
                [2..=255, len @ 2..=255, ..] => len,
                _ => return None,
            };
            let option;
            (option, rest) = rest.split_at_checked(len.into())?;
            Some((option[0], option.get(2..).unwrap_or_default()))
        })
    }

    pub(super) fn offer(&self) -> Offer {
        Offer(self.each_option().fold(0, |offer, option| match option {
            (3, &[shift]) => offer & !Offer::SHIFT | Offer::SCALES | shift.min(14),
            (4, []) => offer | Offer::SACK.0,
            _ => offer,
        }))
    }

    /// The end of the highest block that it acknowledges selectively, if that is beyond `acknowledged`.
    #[inline(always)]
    pub(super) fn highest_sack(&self, acknowledged: u32) -> u32 {
        // Nearly every segment has no option, or only padding and a timestamp.
        if matches!(self.options, [] | [1, 1, 8, 10, _, _, _, _, _, _, _, _]) {
            return acknowledged;
        }
        self.search_sacks(acknowledged)
    }

    #[inline(never)]
    fn search_sacks(self, acknowledged: u32) -> u32 {
        let blocks = self.each_option().find(|(kind, value)| *kind == 5 && value.len() % 8 == 0);
        blocks
            .into_iter()
            .flat_map(|(_, value)| value.chunks(8))
            .filter_map(|block| be32(block, 4))
            .fold(acknowledged, later)
    }
}

carry::choice!(Kind { 0 = Syn, 1 = SynAck, 2 = Ack, 3 = Fin, 4 = Reset });
carry::wrapper!(Offer);
