//! Aggregates that come with no description, and which ports may be left which work.

use packet::{Offload, Offloads, Segmentation, Segments, checksum};

fn hex(text: &str) -> Vec<u8> {
    let digits: Vec<u8> = text.bytes().filter(|byte| !byte.is_ascii_whitespace()).collect();
    digits.chunks(2).map(|pair| u8::from_str_radix(str::from_utf8(pair).unwrap(), 16).unwrap()).collect()
}

fn ipv4(protocol: u8, payload: &[u8]) -> Vec<u8> {
    let mut header = hex(&format!("4500 {:04x} 0007 0000 40{protocol:02x} 0000 0a000001 0a000002", 20 + payload.len()));
    let sum = checksum::of(&header);
    packet::put16(&mut header, 10, sum);
    [&hex("020000000002 020000000001 0800"), &header, payload].concat()
}

fn udp(payload: &[u8]) -> Vec<u8> {
    [&hex(&format!("1000 2000 {:04x} 0000", 8 + payload.len())), payload].concat()
}

fn vxlan(inner: &[u8]) -> Vec<u8> {
    ipv4(17, &udp(&[&hex("08000000 00000100"), inner].concat()))
}

fn cut(mut frame: Vec<u8>, size: u16, count: u16) -> Vec<Vec<u8>> {
    let offload = Offload::of_aggregate(&mut frame, size, count).unwrap();
    let segments = Segments::new(&frame, offload).unwrap();
    let write = |index| {
        let mut out = vec![0; segments.len_of(index)];
        segments.write(index, &mut out).unwrap();
        assert!(out.len() <= offload.longest_packet(&frame));
        out
    };
    (0..segments.count()).map(write).collect()
}

/// Whether the IPv4 and UDP checksums of an untagged frame hold.
fn is_sound(frame: &[u8]) -> bool {
    let pseudo = hex(&format!("0011 {:04x}", frame.len() - 34));
    checksum::of(&frame[14..34]) == 0 && checksum::of(&[&pseudo, &frame[26..]].concat()) == 0
}

#[test]
fn datagrams_are_cut_by_the_innermost_udp_header() {
    let data: Vec<u8> = (0..250).collect();
    let plain = ipv4(17, &udp(&data));
    for (frame, inner) in [(plain.clone(), 0), (vxlan(&plain), 50)] {
        let datagrams = cut(frame, 100, 3);
        assert_eq!(
            datagrams.iter().map(|each| &each[inner + 42..]).collect::<Vec<_>>(),
            Vec::from_iter(data.chunks(100))
        );
        assert!(datagrams.iter().all(|each| is_sound(&each[inner..])));
        assert!(datagrams.iter().all(|each| usize::from(packet::be16(each, 38).unwrap()) == each.len() - 34));
    }
}

#[test]
fn datagrams_that_each_hold_a_whole_packet_are_not_taken_for_a_tunnelled_aggregate() {
    let payload = &vxlan(&ipv4(17, &udp(&[7; 50])))[42..];
    let datagrams = cut(ipv4(17, &udp(&payload.repeat(3))), payload.len().try_into().unwrap(), 3);
    assert_eq!(datagrams.iter().map(|each| &each[42..]).collect::<Vec<_>>(), [payload; 3]);
}

#[test]
fn fragments_hold_multiples_of_eight_bytes_and_share_an_identification() {
    let fragments = cut(ipv4(17, &udp(&[9; 200])), 100, 0);
    let fields = |each: &Vec<u8>| each[16..22].to_vec();
    assert_eq!(
        fragments.iter().map(fields).collect::<Vec<_>>(),
        ["0074 0007 2000", "0074 0007 200c", "0024 0007 0018"].map(hex)
    );
    assert!(is_sound(&ipv4(17, &fragments.iter().flat_map(|each| each[34..].to_vec()).collect::<Vec<_>>())));
}

#[test]
fn sctp_is_cut_between_chunks_into_packets_no_longer_than_the_senders() {
    let chunk = |len: usize| [hex(&format!("0003 {len:04x}")), vec![5; len.next_multiple_of(4) - 4]].concat();
    let (header, sent) =
        (hex("1000 2000 11223344 00000000"), [[chunk(601), chunk(500)].concat(), chunk(1000), chunk(900)]);
    let packets = cut(ipv4(132, &[header.clone(), sent.concat()].concat()), u16::MAX, 3);
    assert_eq!(packets.iter().map(|each| each[46..].to_vec()).collect::<Vec<_>>(), sent);
    for packet in packets {
        let crc = crc32c::crc32c(&[&header, &packet[46..]].concat());
        assert_eq!((&packet[42..46], checksum::of(&packet[14..34])), (&crc.to_le_bytes()[..], 0));
    }
}

#[test]
fn a_port_is_left_only_the_outer_header_and_only_the_work_that_it_takes() {
    let partial = |checksum_start| Offload { checksum_start, checksum_offset: 6, ..Offload::NONE };
    let datagrams = |segment_size| Offload { segment_size, segmentation: Segmentation::Udp, ..partial(34) };
    let plain = ipv4(17, &udp(&[0; 650]));
    let tagged = [&plain[..12], &hex("8100 0005"), &plain[12..]].concat();
    let options =
        [hex("020000000002 020000000001 86dd 60000000 0010 0040"), vec![1; 32], hex("1100 0104 00000000"), udp(&[])];
    for (frame, offload, needs) in [
        (&plain, Offload::NONE, Some(Offloads::NONE)),
        (&plain, partial(34), Some(Offloads::CHECKSUM)),
        (&tagged, partial(38), Some(Offloads::CHECKSUM | Offloads::TAGGED)),
        (&plain, datagrams(100), Some(Offloads::CHECKSUM | Offloads::UDP)),
        (&plain, datagrams(10), None),
        (&plain, Offload { checksum_start: 0, ..datagrams(100) }, None),
        (&plain, Offload { segmentation: Segmentation::Fragments, ..datagrams(100) }, None),
        (&vxlan(&plain), partial(84), None),
        (&options.concat(), partial(62), None),
    ] {
        for takes in (0..16).map(Offloads::from_bits_truncate) {
            assert_eq!(offload.suits(frame, takes), needs.is_some_and(|needs| takes.contains(needs)), "{offload:?}");
        }
    }
}

#[test]
fn payload_that_happens_to_look_like_ipv6_is_not_taken_for_a_tunnelled_aggregate() {
    let mut data = vec![0x55; 400];
    data[60..68].copy_from_slice(&hex("60000000 012c 0640"));
    let datagrams = cut(ipv4(17, &udp(&data)), 100, 4);
    assert_eq!(datagrams.iter().map(|each| &each[42..]).collect::<Vec<_>>(), Vec::from_iter(data.chunks(100)));
}
