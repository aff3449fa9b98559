//! Removes the tracked connections that a controller or a user describes.

use datapath::conntrack::{Conntrack, Tuple};
use openflow::message::{CtFlush, CtTuple};

pub fn flush_connections(conntrack: &Conntrack, request: &CtFlush) {
    match request.zone {
        Some(zone) if *request == (CtFlush { zone: Some(zone), ..CtFlush::default() }) => conntrack.flush_zone(zone),
        _ => conntrack.flush(|connection| {
            request.zone.is_none_or(|zone| zone == connection.original.zone)
                && (connection.mark ^ request.mark.0) & request.mark.1 == 0
                && (connection.label ^ request.labels.0) & request.labels.1 == 0
                && agrees(request.ip_protocol, connection.original.protocol)
                && selects(&request.original, &connection.original)
                && selects(&request.reply, &connection.reply)
        }),
    }
}

/// Zero matches anything.
fn agrees<T: Default + PartialEq>(wanted: T, actual: T) -> bool {
    wanted == T::default() || wanted == actual
}

fn selects(wanted: &CtTuple, tuple: &Tuple) -> bool {
    wanted.source.is_none_or(|address| address == tuple.source())
        && wanted.destination.is_none_or(|address| address == tuple.destination())
        && match tuple.icmp() {
            Some((kind, code)) => {
                agrees(wanted.icmp_id, tuple.source_port)
                    && agrees(wanted.icmp_type, kind)
                    && agrees(wanted.icmp_code, code)
            }
            None => {
                agrees(wanted.source_port, tuple.source_port) && agrees(wanted.destination_port, tuple.destination_port)
            }
        }
}
