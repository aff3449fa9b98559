//! From a frame to its key.

use std::hint::black_box;

use criterion::Criterion;
use packet::protocol::packet_type;
use packet::{FlowKey, parse_headers};

/// A UDP frame of the least size.
pub fn udp(destination: u32) -> Vec<u8> {
    let ip = [8, 0, 0x45, 0, 0, 46, 0, 0, 0, 0, 64, 17, 0, 0, 10, 0, 0, 1];
    [&[2; 12][..], &ip, &destination.to_be_bytes(), &[4, 0, 0, 9, 0, 26], &[0; 20]].concat()
}

pub fn parse(criterion: &mut Criterion) {
    let frames = [
        ("udp", udp(1)),
        ("tagged", [&[2; 12][..], &[0x81, 0, 0, 7], &udp(1)[12..]].concat()),
        ("udp6", [&[2; 12][..], &[0x86, 0xdd, 0x60, 0, 0, 0, 0, 8, 17, 64], &[1; 40]].concat()),
        ("arp", [&[2; 12][..], &[8, 6, 0, 1, 8, 0, 6, 4, 0, 1], &[1; 38]].concat()),
    ];
    let mut key = FlowKey::ZERO;
    for (name, frame) in frames {
        criterion.bench_function(&format!("parser/{name}"), |bencher| {
            bencher.iter(|| parse_headers(black_box(&frame), packet_type::ETHERNET, 1, black_box(&mut key)));
        });
    }
}
