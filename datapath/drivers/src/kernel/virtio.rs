//! The virtio-net header (Virtio 1.2, 5.1.6), by which packet sockets and TAPs pass on unfinished checksums and
//! aggregates. Its numbers are in host byte order.

use packet::{Offload, Offloads, Segmentation};
use zerocopy::{FromBytes, Immutable, IntoBytes};

use datapath::Frame;

const NEEDS_CHECKSUM: u8 = 1;
const TCP4: u8 = 1;
const TCP6: u8 = 4;
const UDP: u8 = 5;
const ECN: u8 = 0x80;
const LONGEST_TRANSPORT_HEADER: u16 = 60;

/// What a header can ask of this version of Linux.
pub(crate) fn kernel_offloads(version: [u32; 2]) -> Offloads {
    if version < [6, 2] { Offloads::ALL - Offloads::UDP } else { Offloads::ALL }
}

/// An aggregate that `rx-gro-list` or a NIC has merged comes with no word of its transport header, and with a checksum
/// that is neither finished nor unfinished. This makes it like a sender's own.
#[inline]
pub(crate) fn complete_offload(frame: &mut Frame) {
    let given = frame.offload;
    if given.checksum_start == 0 && given.is_aggregate() {
        frame.offload = Offload::of_aggregate(frame.bytes_mut(), given.segment_size, u16::MAX).unwrap_or(given);
    }
}

#[derive(Clone, Copy, Debug, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub(crate) struct Header {
    flags: u8,
    segmentation: u8,
    /// How much of the frame the kernel should keep contiguous.
    headers_len: u16,
    segment_size: u16,
    checksum_start: u16,
    checksum_offset: u16,
}

impl Header {
    pub(crate) const LEN: usize = size_of::<Self>();

    #[inline]
    pub(crate) fn of(frame: &Frame) -> Self {
        Self::new(frame.offload, frame.len())
    }

    #[inline]
    pub(crate) fn new(offload: Offload, len: usize) -> Self {
        if offload.is_none() {
            return Self::default();
        }
        let segmentation = match offload.segmentation {
            // No kernel port is given the last two.
            Segmentation::None | Segmentation::Fragments | Segmentation::Sctp => 0,
            Segmentation::Tcp4 => TCP4,
            Segmentation::Tcp6 => TCP6,
            Segmentation::Udp => UDP,
        };
        let len = u16::try_from(len).unwrap_or(u16::MAX);
        Self {
            flags: if offload.checksum_start == 0 { 0 } else { NEEDS_CHECKSUM },
            segmentation: segmentation | if offload.ecn && segmentation != 0 { ECN } else { 0 },
            headers_len: offload.checksum_start.saturating_add(LONGEST_TRANSPORT_HEADER).min(len),
            segment_size: offload.segment_size,
            checksum_start: offload.checksum_start,
            checksum_offset: offload.checksum_offset,
        }
    }

    /// `None` for a kind of aggregate that this switch cannot cut.
    #[inline]
    pub(crate) fn offload(self) -> Option<Offload> {
        let segmentation = match self.segmentation & !ECN {
            0 => Segmentation::None,
            TCP4 => Segmentation::Tcp4,
            TCP6 => Segmentation::Tcp6,
            UDP => Segmentation::Udp,
            _ => return None,
        };
        let (checksum_start, checksum_offset) =
            if self.flags & NEEDS_CHECKSUM == 0 { (0, 0) } else { (self.checksum_start, self.checksum_offset) };
        let ecn = self.segmentation & ECN != 0;
        Some(Offload { checksum_start, checksum_offset, segment_size: self.segment_size, segmentation, ecn })
    }
}
