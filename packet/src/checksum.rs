//! The Internet checksum (RFC 1071), its incremental update (RFC 1624) and SCTP's CRC (RFC 9260).

use crate::ExtensionHeaders;

/// Adds `bytes`, as big-endian 16-bit words, to a running sum.
#[inline]
#[allow(clippy::cast_possible_truncation)] // The casts split a wide sum.
pub fn add(sum: u64, bytes: &[u8]) -> u64 {
    // The sum is the same in either byte order (RFC 1071, 2.B), so nothing is swapped until the end.
    let (blocks, rest) = bytes.as_chunks::<128>();
    let word = |word: &[u8; 4]| u64::from(u32::from_ne_bytes(*word));
    // This loop vectorizes. Setting it up would cost a short packet more than its few additions do.
    let mut native: u64 = blocks.as_flattened().as_chunks().0.iter().map(word).sum();
    let (longs, rest) = rest.as_chunks::<8>();
    let wide: u128 = longs.iter().map(|long| u128::from(u64::from_ne_bytes(*long))).sum();
    native += u64::from(wide as u32) + u64::from((wide >> 32) as u32) + (wide >> 64) as u64;
    let (first, rest) = rest.split_first_chunk().map_or((0, rest), |(first, rest)| (word(first), rest));
    let byte = |at: usize| rest.get(at).copied().unwrap_or(0);
    native += first + word(&[byte(0), byte(1), byte(2), 0]);
    sum + u64::from(u16::from_be(fold(native)))
}

/// A running sum as 16 bits, not complemented.
#[inline(always)]
#[allow(clippy::cast_possible_truncation)] // Each step adds the halves that it splits.
pub fn fold(sum: u64) -> u16 {
    let sum = (sum.wrapping_add(sum.rotate_left(32)) >> 32) as u32;
    (sum.wrapping_add(sum.rotate_left(16)) >> 16) as u16
}

/// The checksum that a running sum stands for.
#[inline(always)]
pub fn finish(sum: u64) -> u16 {
    !fold(sum)
}

/// The checksum of `bytes`. It is zero if they hold a correct checksum.
#[inline]
pub fn of(bytes: &[u8]) -> u16 {
    finish(add(0, bytes))
}

/// Whether an IPv4 header, options and all, has the right checksum.
#[inline(always)]
pub fn is_sound_ipv4_header(header: &[u8]) -> bool {
    match header.as_chunks::<4>() {
        (&[a, b, c, d, e], []) => {
            let word = |word| u64::from(u32::from_ne_bytes(word));
            fold(word(a) + word(b) + word(c) + word(d) + word(e)) == !0
        }
        _ => of(header) == 0,
    }
}

/// The running sum of a pseudo-header. `addresses` is the source followed by the destination, IPv4 or IPv6.
#[inline]
pub fn pseudo_header(addresses: &[u8], protocol: u8, len: usize) -> u64 {
    add(u64::from(protocol) + len as u64, addresses)
}

/// The running sum of the pseudo-header for `len` bytes of `protocol` in the IPv4 or IPv6 packet `ip`. `None` if the
/// packet is cut short, or if a routing header hides its final destination.
#[inline]
pub fn pseudo_header_of(ip: &[u8], protocol: u8, len: usize) -> Option<u64> {
    if ip.first()? >> 4 == 4 {
        return Some(pseudo_header(ip.get(12..20)?, protocol, len));
    }
    if *ip.get(6)? == protocol {
        return Some(pseudo_header(ip.get(8..40)?, protocol, len));
    }
    let destination = ExtensionHeaders::walk(ip)?.final_destination?;
    Some(add(pseudo_header(ip.get(8..24)?, protocol, len), ip.get(destination..destination + 16)?))
}

/// What a running sum gains when aligned data changes from `old` to `new`.
#[inline(always)]
pub fn difference(old: u32, new: u32) -> u64 {
    u64::from(!old) + u64::from(new)
}

/// `checksum` after the data under it gained `difference`.
#[inline(always)]
pub fn adjust(checksum: u16, difference: u64) -> u16 {
    finish(u64::from(!checksum) + difference)
}

/// The checksum of an SCTP packet as its field holds it, whatever the field holds now.
pub fn sctp(packet: &[u8]) -> Option<u32> {
    let crc = crc32c::crc32c_append(crc32c::crc32c(packet.get(..8)?), &[0; 4]);
    Some(crc32c::crc32c_append(crc, packet.get(12..)?).swap_bytes())
}

#[cfg(test)]
#[test]
fn the_sum_of_any_length_is_that_of_its_16_bit_words() {
    for bytes in [(0..400u32).map(|at| (at * at * 31 + 7).to_le_bytes()[0]).collect(), vec![0xff; 400], vec![0; 400]] {
        for len in 0..bytes.len() {
            let word = |pair: &[u8]| u64::from(pair[0]) << 8 | u64::from(pair.get(1).copied().unwrap_or(0));
            let total: u64 = bytes[..len].chunks(2).map(word).sum();
            assert_eq!(u64::from(fold(add(0, &bytes[..len]))), if total == 0 { 0 } else { (total - 1) % 0xffff + 1 });
        }
    }
}
