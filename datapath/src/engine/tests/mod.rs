//! Packets and actions that the engine's tests share.

mod actions;
mod batches;
mod ports;
mod tunnels;

use std::sync::Arc;

use packet::protocol::tcp_flag::{ACK, FIN, PSH};
use packet::{KeyField, Offload, Segmentation, checksum, put16};

use crate::engine::testing::*;
use crate::*;

const A: &str = "10.0.0.1:1000";
const B: &str = "10.0.0.2:2000";

fn set(field: KeyField, value: u128) -> Action {
    Action::Set { field, value, mask: !0 }
}

fn tagged(frame: &[u8], tag: [u8; 4]) -> Vec<u8> {
    [&frame[..12], &tag, &frame[12..]].concat()
}

/// 2,500 bytes of TCP as a sender with offloads hands them over.
fn aggregate() -> (Vec<u8>, Offload) {
    let mut frame = tcp(A, B, ACK | PSH | FIN, 100, 1, &[7; 2500]);
    let pseudo = checksum::fold(checksum::pseudo_header(&frame[26..34], 6, 2520));
    put16(&mut frame, 50, pseudo);
    (
        frame,
        Offload {
            checksum_start: 34,
            checksum_offset: 16,
            segment_size: 1000,
            segmentation: Segmentation::Tcp4,
            ecn: false,
        },
    )
}

fn segments(from: &str) -> Vec<Vec<u8>> {
    let parts = [(ACK, 100, 1000), (ACK, 1100, 1000), (ACK | PSH | FIN, 2100, 500)];
    let segment = |((flags, sequence, len), id): ((u16, u32, usize), u16)| {
        let mut frame = tcp(from, B, flags, sequence, 1, &vec![7; len]);
        put16(&mut frame, 18, id);
        packet::rewrite::set_ip_length(&mut frame, 14);
        frame
    };
    parts.into_iter().zip(7..).map(segment).collect()
}

fn geneve_header(checksum: bool) -> TunnelHeader {
    let mut template = udp("192.0.2.1:0", "192.0.2.2:6081", &[2, 0, 0x65, 0x58, 0, 0, 5, 0, 1, 2, 3, 1, 9, 9, 9, 9]);
    put16(&mut template, 40, checksum.into());
    let (bytes, source_ports) = (template.into(), (1000, 2000));
    TunnelHeader {
        kind: TunnelKind::Geneve,
        bytes,
        l3: 14,
        l4: 34,
        sequence: None,
        source_ports,
        max_len: None,
        limit: None,
        ports: [PortId::NONE; 2],
    }
}
