//! Unfinished checksums and aggregates as DPDK describes them, and finishing in software what a device will not.

use datapath::Frame;
use dpdk_sys::{self as ffi, work};
use packet::protocol::ip_protocol;
use packet::{Network, Offload, Segmentation, Segments};

const TCP_CHECKSUM_OFFSET: u16 = 16;
const UDP_CHECKSUM_OFFSET: u16 = 6;
const UDP_HEADER_LEN: u16 = 8;
/// The widths of an mbuf's `l2_len` and `l3_len`.
const MAX_LINK_LEN: u16 = 127;
const MAX_NETWORK_LEN: u16 = 511;

/// What is left to do for a frame whose mbuf had an unfinished checksum. DPDK leaves only the outer one unfinished.
pub(super) fn received(frame: &[u8], segment_size: u16) -> Offload {
    let (_, layout) = packet::parse(frame);
    let (checksum_offset, segmentation) = match (layout.protocol, layout.network) {
        _ if layout.l4 == 0 => return Offload::NONE,
        (ip_protocol::UDP, _) => (UDP_CHECKSUM_OFFSET, Segmentation::None),
        (ip_protocol::TCP, _) if segment_size == 0 => (TCP_CHECKSUM_OFFSET, Segmentation::None),
        (ip_protocol::TCP, Network::Ipv4) => (TCP_CHECKSUM_OFFSET, Segmentation::Tcp4),
        (ip_protocol::TCP, _) => (TCP_CHECKSUM_OFFSET, Segmentation::Tcp6),
        _ => return Offload::NONE,
    };
    Offload { checksum_start: layout.l4, checksum_offset, segment_size, segmentation, ..Offload::NONE }
}

/// The frame's unfinished work, if a device that does `offered` can be left with it.
fn describe(frame: &[u8], offload: Offload, offered: u8) -> Option<ffi::Offload> {
    let (_, layout) = packet::parse(frame);
    let (checksum, header_len) = match (layout.protocol, offload.checksum_offset) {
        (ip_protocol::TCP, TCP_CHECKSUM_OFFSET) => {
            (work::TCP_CHECKSUM, u16::from(frame.get(usize::from(layout.l4) + 12)? >> 4) * 4)
        }
        (ip_protocol::UDP, UDP_CHECKSUM_OFFSET) => (work::UDP_CHECKSUM, UDP_HEADER_LEN),
        _ => return None,
    };
    let (ipv6, payload) = (layout.network == Network::Ipv6, layout.l4.checked_add(header_len)?);
    let is_cut = offload.is_aggregate() && frame.len() > usize::from(payload) + usize::from(offload.segment_size);
    let work = match (is_cut, checksum) {
        (false, _) => checksum,
        (true, work::TCP_CHECKSUM) if !offload.ecn && offload.segment_size != 0 => {
            checksum | if ipv6 { work::TCP6_SEGMENTATION } else { work::TCP4_SEGMENTATION }
        }
        (true, _) => return None,
    };
    // Drivers make the pseudo-header sum again, from the fixed header's addresses and length.
    let is_usual = offload.is_partial(layout)
        && layout.l3 <= MAX_LINK_LEN
        && layout.l4 - layout.l3 <= if ipv6 { 40 } else { MAX_NETWORK_LEN }
        && (usize::from(payload)..=u16::MAX.into()).contains(&frame.len());
    let segment_size = if is_cut { offload.segment_size } else { 0 };
    (is_usual && work & offered == work).then_some(ffi::Offload {
        work,
        ipv6,
        l3: layout.l3,
        l4: layout.l4,
        payload,
        segment_size,
    })
}

#[inline(always)]
pub(super) fn packet(bytes: &[u8], offload: ffi::Offload) -> ffi::Packet {
    ffi::Packet { data: bytes.as_ptr(), len: bytes.len().try_into().unwrap_or(0), offload }
}

/// The frame as it is, if a device that does `offered` can take it so.
#[inline(always)]
pub(super) fn whole(frame: &Frame, offered: u8) -> Option<ffi::Packet> {
    let offload = if frame.offload.is_none() {
        ffi::Offload::default()
    } else {
        describe(frame.bytes(), frame.offload, offered)?
    };
    Some(packet(frame.bytes(), offload))
}

/// Hands `send` each finished packet that the frame stands for, until it returns false. Returns whether all went.
#[inline(never)]
pub(super) fn finish(frame: &Frame, buffer: &mut Vec<u8>, mut send: impl FnMut(&[u8]) -> bool) -> bool {
    if !frame.offload.is_aggregate() {
        frame.bytes().clone_into(buffer);
        { frame.offload }.finish_checksum(buffer);
        return send(buffer);
    }
    Segments::new(frame.bytes(), frame.offload).is_some_and(|segments| {
        (0..segments.count()).all(|number| {
            buffer.resize(segments.len_of(number), 0);
            segments.write(number, buffer).is_some() && send(buffer)
        })
    })
}

/// What a device does, for the Interface's `status` column.
pub(super) fn status(offered: u8) -> [(&'static str, String); 3] {
    [
        ("tx_tcp_csum_offload", work::TCP_CHECKSUM),
        ("tx_udp_csum_offload", work::UDP_CHECKSUM),
        ("tx_tcp_seg_offload", work::TCP4_SEGMENTATION),
    ]
    .map(|(key, work)| (key, (offered & work != 0).to_string()))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn tcp(payload_len: u16) -> Vec<u8> {
        let mut frame = vec![0; 54 + usize::from(payload_len)];
        packet::put16(&mut frame, 12, 0x0800);
        packet::put16(&mut frame, 16, 40 + payload_len);
        (frame[14], frame[23], frame[46]) = (0x45, ip_protocol::TCP, 0x50);
        frame
    }

    #[test]
    fn an_aggregate_is_left_only_to_a_device_that_cuts_its_kind() {
        let frame = tcp(3000);
        let offload = received(&frame, 1000);
        assert_eq!(
            (offload.checksum_start, offload.checksum_offset, offload.segmentation),
            (34, 16, Segmentation::Tcp4)
        );
        let work = work::TCP_CHECKSUM | work::TCP4_SEGMENTATION;
        let expected = ffi::Offload { work, ipv6: false, l3: 14, l4: 34, payload: 54, segment_size: 1000 };
        assert_eq!(describe(&frame, offload, work), Some(expected));
        assert_eq!(describe(&frame, offload, work::TCP_CHECKSUM | work::TCP6_SEGMENTATION), None);
        assert_eq!(describe(&frame, Offload { ecn: true, ..offload }, work), None);
    }

    #[test]
    fn an_aggregate_of_one_segment_needs_only_its_checksum() {
        let frame = tcp(1000);
        assert_eq!(describe(&frame, received(&frame, 1000), work::TCP_CHECKSUM).unwrap().segment_size, 0);
    }

    #[test]
    fn an_inner_checksum_is_never_left_to_a_device() {
        let frame = tcp(100);
        assert_eq!(describe(&frame, Offload { checksum_start: 84, ..received(&frame, 0) }, u8::MAX), None);
    }
}
