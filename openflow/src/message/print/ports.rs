//! Prints ports, queues and their counters.

use std::fmt;

use super::{Printer, bit_names};
use crate::message::*;
use crate::text::push_duration;

impl fmt::Display for PortConfig {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        const NAMES: &str = "PORT_DOWN NO_STP NO_RECV NO_RECV_STP NO_FLOOD NO_FWD NO_PACKET_IN";
        formatter.write_str(&bit_names(self.bits(), NAMES, " "))
    }
}

impl fmt::Display for PortState {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let tree = ["", "STP_LEARN", "STP_FORWARD", "STP_BLOCK"][(self.bits() >> 8 & 3) as usize];
        let link = bit_names(self.bits(), "LINK_DOWN BLOCKED LIVE", " ");
        // Open vSwitch runs the two together.
        write!(formatter, "{tree}{}", if link == "0" && !tree.is_empty() { "" } else { &link })
    }
}

impl fmt::Display for PortFeatures {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        const NAMES: &str = "10MB-HD 10MB-FD 100MB-HD 100MB-FD 1GB-HD 1GB-FD 10GB-FD 40GB-FD 100GB-FD 1TB-FD OTHER \
            COPPER FIBER AUTO_NEG AUTO_PAUSE AUTO_PAUSE_ASYM";
        formatter.write_str(&bit_names(self.bits(), NAMES, " "))
    }
}

/// A counter, or `?` if it is unknown.
pub(super) struct Count(pub u64);

impl fmt::Display for Count {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.0 == UNKNOWN_COUNT { formatter.write_str("?") } else { self.0.fmt(formatter) }
    }
}

const STATS_INDENT: &str = "           ";

impl Printer<'_> {
    pub(super) fn port_descs(&mut self, ports: &[PortDesc]) {
        let mut sorted: Vec<_> = ports.iter().collect();
        sorted.sort_by_key(|port| port.port);
        sorted.into_iter().for_each(|port| self.port_desc(port));
    }

    pub(super) fn port_desc(&mut self, port: &PortDesc) {
        let name = port.name.split(char::is_control).next().unwrap_or_default();
        put!(self.out, " {}({name}): addr:{}\n", port.port, port.address);
        put!(self.out, "     config:     {}\n     state:      {}\n", port.config, port.state);
        let labels = ["current:", "advertised:", "supported:", "peer:"];
        for (label, features) in labels.into_iter().zip([port.current, port.advertised, port.supported, port.peer]) {
            if !features.is_empty() {
                put!(self.out, "     {label:12}{features}\n");
            }
        }
        put!(self.out, "     speed: {} Mbps now, {} Mbps max\n", port.current_kbps / 1000, port.max_kbps / 1000);
    }

    pub(super) fn port_mod(&mut self, change: &PortMod) {
        self.port(" port: ", change.port);
        put!(self.out, ": addr:{}\n     config: {}\n     mask:   {}\n", change.address, change.config, change.mask);
        if change.advertise.is_empty() {
            self.out.push_str("     advertise: UNCHANGED");
        } else {
            put!(self.out, "     advertise: {}", change.advertise);
        }
    }

    /// `name=value`, with commas between.
    pub(super) fn counters(&mut self, counters: &[(&str, u64)]) {
        for (index, (name, value)) in counters.iter().enumerate() {
            put!(self.out, "{}{name}={}", if index == 0 { "" } else { ", " }, Count(*value));
        }
    }

    pub(super) fn port_stats(&mut self, stats: &PortStats) {
        self.port(if stats.port.0 < 10 { "  port  " } else { "  port " }, stats.port);
        self.counters(&[
            (": rx pkts", stats.rx_packets),
            ("bytes", stats.rx_bytes),
            ("drop", stats.rx_dropped),
            ("errs", stats.rx_errors),
            ("frame", stats.rx_frame_errors),
            ("over", stats.rx_over_errors),
            ("crc", stats.rx_crc_errors),
        ]);
        put!(self.out, "\n{STATS_INDENT}");
        self.counters(&[
            ("tx pkts", stats.tx_packets),
            ("bytes", stats.tx_bytes),
            ("drop", stats.tx_dropped),
            ("errs", stats.tx_errors),
            ("coll", stats.collisions),
        ]);
        if let Some(duration) = stats.duration {
            put!(self.out, "\n{STATS_INDENT}duration=");
            push_duration(self.out, duration);
        }
        for direction in ["rx", "tx"] {
            let known = RFC2819_NAMES.into_iter().zip(stats.rfc2819).filter(|&(_, value)| value != UNKNOWN_COUNT);
            for (index, (name, value)) in known.filter(|(name, _)| name.starts_with(direction)).enumerate() {
                if index == 0 {
                    put!(self.out, "\n{STATS_INDENT}{direction} rfc2819 ");
                }
                let keeps_prefix = matches!(name, "rx_fragmented_errors" | "rx_jabber_errors");
                put!(self.out, "{}={value}, ", if keeps_prefix { name } else { &name[3..] });
            }
        }
        if !stats.custom.is_empty() {
            put!(self.out, "\n{STATS_INDENT}CUSTOM Statistics");
        }
        for line in stats.custom.chunks(3) {
            put!(self.out, "\n{:21}", "");
            line.iter().for_each(|(name, value)| put!(self.out, " {name}={value},"));
        }
        self.out.push('\n');
    }

    pub(super) fn queue(&mut self, label: &str, queue: u32) {
        if queue == ALL_QUEUES { put!(self.out, "{label}ALL") } else { put!(self.out, "{label}{queue}") }
    }

    pub(super) fn queue_stats(&mut self, stats: &QueueStats) {
        self.port("  port ", stats.port);
        self.queue(" queue ", stats.queue);
        self.counters(&[(": bytes", stats.tx_bytes), ("pkts", stats.tx_packets), ("errors", stats.tx_errors)]);
        self.out.push_str(", duration=");
        match stats.duration {
            Some(duration) => push_duration(self.out, duration),
            None => self.out.push('?'),
        }
        self.out.push('\n');
    }

    pub(super) fn queue_configs(&mut self, mut queues: Vec<QueueConfig>) {
        queues.sort_by_key(|queue| (queue.port, queue.queue));
        self.out.push_str(if queues.is_empty() { "" } else { " " });
        for same_port in queues.chunk_by(|first, second| first.port == second.port) {
            self.port("port=", same_port[0].port);
            for queue in same_port {
                put!(self.out, "\nqueue {}:", queue.queue);
                for (name, rate) in [("min_rate", queue.min_rate), ("max_rate", queue.max_rate)] {
                    match rate {
                        Some(rate @ ..=1000) => put!(self.out, " {name}:{}.{}%", rate / 10, rate % 10),
                        Some(_) => put!(self.out, " {name}:(disabled)"),
                        None => {}
                    }
                }
            }
            self.out.push('\n');
        }
    }
}
