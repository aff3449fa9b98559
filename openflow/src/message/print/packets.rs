//! Prints packet-ins, packet-outs and the packets inside them.

use super::{Printer, hex_dump};
use crate::action::print_actions;
use crate::message::{Continuation, PacketIn, PacketOut};
use crate::text::{push_hex, push_hex_bytes};
use crate::{Field, Flow, Match, PortNo, Style, TableId, TlvTable};

/// One line about a packet's headers, without a new line.
pub fn print_packet(out: &mut String, packet: &[u8], packet_type: u32) {
    let mut key = packet::FlowKey::ZERO;
    let layout = packet::parse_headers(packet, packet_type, packet::MAX_VLANS, &mut key);
    let flow = Flow::new(key, PortNo(0));
    flow.print(out, Style::default(), &TlvTable::new());
    let (name, at, length) = match layout.protocol {
        1 => ("icmp", 2, 2),
        6 => ("tcp", 16, 2),
        17 => ("udp", 6, 2),
        58 => ("icmp6", 2, 2),
        132 => ("sctp", 8, 4),
        _ => return,
    };
    let start = usize::from(layout.l4) + at;
    if let Some(checksum) = packet.get(start..start + length).filter(|_| layout.l4 != 0) {
        put!(out, " {name}_csum:{:x}", crate::wire::big_endian(checksum));
    }
}

impl Printer<'_> {
    pub(super) fn packet_in(&mut self, message: &PacketIn) {
        if message.table != TableId(0) {
            self.table(" table_id=", message.table);
        }
        if let Some(cookie) = message.cookie {
            put!(self.out, " cookie={cookie:#x}");
        }
        let (total_len, data_len) = (message.full_len() as usize, message.packet.len());
        put!(self.out, " total_len={total_len} ");
        message.metadata.print(self.out, self.style, None);
        put!(self.out, " (via {}) data_len={data_len}", message.reason.name());
        match message.buffer {
            None if total_len != data_len => self.out.push_str(" (unbuffered) (***total_len != data_len***)"),
            None => self.out.push_str(" (unbuffered)"),
            Some(buffer) if total_len < data_len => {
                put!(self.out, " buffer={buffer:#010x} (***total_len < data_len***)")
            }
            Some(buffer) => put!(self.out, " buffer={buffer:#010x}"),
        }
        if !message.userdata.is_empty() {
            self.out.push_str("\n userdata=");
            push_hex_bytes(self.out, &message.userdata, ".");
        }
        if let Some(continuation) = &message.continuation {
            self.continuation(continuation);
        }
        self.packet(&message.packet, &message.metadata);
    }

    fn packet(&mut self, packet: &[u8], metadata: &Match) {
        if self.verbosity > 0 {
            self.out.push('\n');
            print_packet(self.out, packet, u32::try_from(metadata.get(Field::PacketType).0).unwrap_or(0));
        }
        if self.verbosity > 2 {
            self.out.push('\n');
            hex_dump(self.out, packet, false);
        }
    }

    fn continuation(&mut self, state: &Continuation) {
        // The UUID is four big-endian words on the wire that tools show in the byte order of x86.
        let [a, b, c, d] = [0, 4, 8, 12].map(|at| u32::from_le_bytes([0, 1, 2, 3].map(|byte| state.bridge[at + byte])));
        put!(self.out, "\n continuation.bridge={a:08x}-{:04x}-{:04x}-", b >> 16, b & 0xffff);
        put!(self.out, "{:04x}-{:04x}{d:08x}", c >> 16, c & 0xffff);
        if !state.stack.is_empty() {
            self.out.push_str("\n continuation.stack=(top)");
            for value in state.stack.iter().rev() {
                let mut digits = String::new();
                push_hex_bytes(&mut digits, value, "");
                match digits.trim_start_matches('0') {
                    "" => self.out.push_str(" 0"),
                    digits => put!(self.out, " 0x{digits}"),
                }
            }
            self.out.push_str(" (bottom)");
        }
        if state.mirrors != 0 {
            self.out.push_str("\n continuation.mirrors=");
            push_hex(self.out, state.mirrors);
        }
        if state.conntracked {
            self.out.push_str("\n continuation.conntracked=true");
        }
        let mut place = (TableId(0), 0);
        for (index, frame) in state.frames.iter().filter(|frame| !frame.actions.is_empty()).enumerate() {
            self.out.push_str(if index == 0 { "\n continuation.actions=" } else { "," });
            if std::mem::replace(&mut place, (frame.table, frame.cookie)) != place {
                self.table("unroll_xlate(table=", frame.table);
                put!(self.out, ", cookie={}),", frame.cookie);
            }
            print_actions(&frame.actions, self.out, self.style);
        }
        if !state.action_set.is_empty() {
            self.out.push_str("\n continuation.action_set=");
            print_actions(&state.action_set, self.out, self.style);
        }
        if let Some(port) = state.datapath_port {
            put!(self.out, "\n continuation.odp_port={port}");
        }
    }

    pub(super) fn packet_out(&mut self, message: &PacketOut) {
        self.out.push(' ');
        message.pipeline_fields().print(self.out, self.style, None);
        self.out.push_str(" actions=");
        print_actions(&message.actions, self.out, self.style);
        match message.buffer {
            Some(buffer) => put!(self.out, " buffer={buffer:#010x}"),
            None => put!(self.out, " data_len={}", message.packet.len()),
        }
        if !message.packet.is_empty() {
            self.packet(&message.packet, &message.metadata);
        }
    }
}
