//! Flow mods, dumped flows and removed flows as `ovs-ofctl` prints them.

use std::fmt::Write;

use super::{FlowFlags, FlowMod, FlowModCommand, FlowRemoved, FlowStats, FlowStatsRequest};
use crate::action::print_actions;
use crate::text::{Color, push_decimal, push_duration, push_hex_digits};
use crate::{PortNo, Protocol, Style, TableId, Version};

impl FlowFlags {
    pub(super) const NAMES: [(&str, Self); 5] = [
        ("send_flow_rem", Self::SEND_FLOW_REM),
        ("check_overlap", Self::CHECK_OVERLAP),
        ("reset_counts", Self::RESET_COUNTS),
        ("no_packet_counts", Self::NO_PACKET_COUNTS),
        ("no_byte_counts", Self::NO_BYTE_COUNTS),
    ];

    /// Each flag's name, followed by a space.
    pub fn print(self, out: &mut String) {
        out.extend(Self::NAMES.iter().filter(|flag| self.contains(flag.1)).flat_map(|flag| [flag.0, " "]));
    }
}

fn end_with_space(out: &mut String) {
    if !out.ends_with(' ') {
        out.push(' ');
    }
}

impl FlowMod {
    /// `ADD table:1 priority=5,ip actions=drop`. From `verbosity` 3 an OpenFlow 1.0 match is shown as the wire has it.
    pub fn print(&self, out: &mut String, style: Style<'_>, protocol: Protocol, verbosity: u8) {
        let version = protocol.version();
        out.push_str(["ADD ", "MOD ", "MOD_STRICT ", "DEL ", "DEL_STRICT "][self.command as usize]);
        if protocol.has_table_id() && (self.table.0 != 0 || style.names.tables.name(self.table).is_some()) {
            out.push_str("table:");
            style.table(out, self.table);
            out.push(' ');
        }
        let raw = verbosity >= 3 && version == Version::Of10;
        match raw {
            true if protocol.is_nxm() => self.matching.print_nxm(out),
            true => self.matching.print_of10(out, style),
            false => self.matching.print(out, style, Some(self.priority)),
        }
        end_with_space(out);
        if let Some(cookie) = self.new_cookie.filter(|&cookie| cookie != 0 && cookie != u64::MAX) {
            _ = write!(out, "cookie:{cookie:#x} ");
        }
        if self.cookie_mask != 0 {
            _ = write!(out, "cookie:{:#x}/{:#x} ", self.cookie, self.cookie_mask);
        }
        for (key, number) in [("idle", self.idle_timeout), ("hard", self.hard_timeout), ("importance", self.importance)]
        {
            if number != 0 {
                _ = write!(out, "{key}:{number} ");
            }
        }
        if raw && self.priority != Self::DEFAULT_PRIORITY {
            _ = write!(out, "pri:{} ", self.priority);
        }
        if let Some(buffer) = self.buffer_id {
            _ = write!(out, "buf:{buffer:#x} ");
        }
        if self.out_port != PortNo::ANY {
            out.push_str("out_port:");
            style.port(out, self.out_port);
            out.push(' ');
        }
        let implied = version <= Version::Of11 && self.command == FlowModCommand::Add;
        FlowFlags(self.flags.0 & if implied { !FlowFlags::RESET_COUNTS.0 } else { u8::MAX }).print(out);
        out.push_str("actions=");
        print_actions(&self.actions, out, style);
    }
}

impl FlowStatsRequest {
    /// ` table=1 out_port=2 ip`: each part that is there, after a space.
    pub fn print(&self, out: &mut String, style: Style<'_>) {
        if self.table != TableId::ALL {
            out.push_str(" table=");
            style.table(out, self.table);
        }
        if self.out_port != PortNo::ANY {
            out.push_str(" out_port=");
            style.port(out, self.out_port);
        }
        out.push(' ');
        self.matching.print(out, style, None);
        if out.ends_with(' ') {
            out.pop();
        }
    }
}

impl FlowStats<'_> {
    /// One line of `dump-flows`, from its leading space. Without `show_stats` it has no duration, counters or ages, and
    /// no cookie or table that is zero.
    pub fn print(&self, out: &mut String, style: Style<'_>, show_stats: bool) {
        let number = |out: &mut String, key, number: u64| {
            style.key(out, key);
            push_decimal(out, number);
            out.push_str(", ");
        };
        out.push(' ');
        if show_stats || self.cookie != 0 {
            style.key(out, "cookie");
            out.push_str("0x");
            push_hex_digits(out, self.cookie.into(), 1);
            out.push_str(", ");
        }
        if show_stats {
            style.key(out, "duration");
            push_duration(out, self.duration);
            out.push_str(", ");
        }
        if show_stats || self.table.0 != 0 || style.names.tables.name(self.table).is_some() {
            style.paint(out, Color::Special, "table=");
            style.table(out, self.table);
            out.push_str(", ");
        }
        if show_stats {
            number(out, "n_packets", self.packets);
            number(out, "n_bytes", self.bytes);
        }
        (self.idle_timeout != 0).then(|| number(out, "idle_timeout", self.idle_timeout.into()));
        (self.hard_timeout != 0).then(|| number(out, "hard_timeout", self.hard_timeout.into()));
        self.flags.print(out);
        (self.importance != 0).then(|| number(out, "importance", self.importance.into()));
        let hard_age = self.hard_age.filter(|&age| u64::from(age) != self.duration.as_secs());
        for (key, age) in [("idle_age", self.idle_age), ("hard_age", hard_age)] {
            if let Some(age) = age.filter(|_| show_stats) {
                number(out, key, age.into());
            }
        }
        self.matching.print(out, style, Some(self.priority));
        end_with_space(out);
        style.paint(out, Color::Actions, "actions=");
        print_actions(&self.actions, out, style);
    }
}

impl FlowRemoved {
    /// `priority=4,ip reason=delete table_id=1 duration0.310s idle0 pkts0 bytes0`.
    pub fn print(&self, out: &mut String, style: Style<'_>) {
        self.matching.print(out, style, Some(self.priority));
        out.extend([" reason=", self.reason.name()]);
        if self.table != TableId::ALL {
            out.push_str(" table_id=");
            style.table(out, self.table);
        }
        if self.cookie != 0 {
            _ = write!(out, " cookie:{:#x}", self.cookie);
        }
        out.push_str(" duration");
        push_duration(out, self.duration);
        _ = write!(out, " idle{}", self.idle_timeout);
        if self.hard_timeout != 0 {
            _ = write!(out, " hard{}", self.hard_timeout);
        }
        _ = write!(out, " pkts{} bytes{}", self.packets, self.bytes);
    }
}
