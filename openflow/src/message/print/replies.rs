//! Prints multipart requests and replies.

use super::tables::print_tables;
use super::{Printer, bit_names, print_table_features};
use crate::action::print_actions;
use crate::message::*;
use crate::text::push_hex;
use crate::{TableId, Version};

impl Printer<'_> {
    pub(super) fn request(&mut self, request: &Request) {
        match request {
            Request::Flows { filter, .. } | Request::Aggregate { filter, .. } => filter.print(self.out, self.style),
            Request::TableFeatures { tables, .. } => print_table_features(self.out, tables),
            Request::PortStats(port) => self.port(" port_no=", *port),
            Request::PortDesc(port) => self.port(" port=", *port),
            Request::QueueStats { port, queue } => {
                self.port(" port=", *port);
                self.queue(" queue=", *queue);
            }
            Request::GroupStats(group) | Request::GroupDesc(group) => put!(self.out, " group_id={group}"),
            Request::MeterStats(meter) | Request::MeterConfig(meter) => put!(self.out, " meter={meter}"),
            Request::FlowMonitor(monitors) => monitors.iter().for_each(|monitor| self.monitor_request(monitor)),
            _ => {}
        }
    }

    pub(super) fn reply(&mut self, reply: &Reply, version: Version) {
        match reply {
            Reply::Description(Description { manufacturer, hardware, software, serial_number, datapath }) => {
                put!(self.out, "\nManufacturer: {manufacturer}\nHardware: {hardware}\nSoftware: {software}\n");
                put!(self.out, "Serial Num: {serial_number}\nDP Description: {datapath}\n");
            }
            Reply::Flows { flows, .. } => {
                for flow in flows {
                    self.out.push('\n');
                    flow.print(self.out, self.style, true);
                }
            }
            Reply::Aggregate { totals: Aggregate { counts, flows }, .. } => {
                put!(self.out, " packet_count={} byte_count={} flow_count={flows}", counts.packets, counts.bytes);
            }
            Reply::TableStats(tables) => print_tables(self.out, tables.iter().map(|table| (&table.0, Some(table.1)))),
            Reply::TableFeatures(tables) => print_table_features(self.out, tables),
            Reply::TableDesc(tables) => tables.iter().for_each(|table| self.table_desc(table)),
            Reply::PortStats(ports) => {
                put!(self.out, " {} ports\n", ports.len());
                ports.iter().for_each(|port| self.port_stats(port));
            }
            Reply::PortDesc(ports) => {
                self.out.push('\n');
                self.port_descs(ports);
            }
            Reply::QueueStats(queues) => {
                put!(self.out, " {} queues\n", queues.len());
                queues.iter().for_each(|queue| self.queue_stats(queue));
            }
            Reply::GroupStats(groups) => groups.iter().for_each(|group| self.group_stats(group)),
            Reply::GroupDesc(groups) => {
                for group in groups {
                    self.out.push_str("\n ");
                    group.print(self.out, self.style, version);
                }
            }
            Reply::GroupFeatures(features) => self.group_features(features),
            Reply::MeterStats(meters) => meters.iter().for_each(|meter| self.meter_stats(meter)),
            Reply::MeterConfig(meters) => {
                for meter in meters {
                    self.out.push('\n');
                    meter.print(self.out);
                    self.out.push('\n');
                }
            }
            Reply::MeterFeatures(features) => self.meter_features(features),
            Reply::FlowMonitor(updates) => updates.iter().for_each(|update| self.flow_update(update)),
            Reply::IpfixBridge(stats) => self.ipfix("bridge ipfix", stats),
            Reply::IpfixFlow(sets) => {
                put!(self.out, " {} ids", sets.len());
                sets.iter().for_each(|set| self.ipfix(&format!("id {:3}", set.collector_set), set));
            }
        }
    }

    fn ipfix(&mut self, label: &str, stats: &IpfixStats) {
        put!(self.out, "\n  {label}: ");
        self.counters(&[
            ("flows", stats.total_flows),
            ("current flows", stats.current_flows),
            ("sampled pkts", stats.packets),
            ("ipv4 ok", stats.ipv4_packets),
            ("ipv6 ok", stats.ipv6_packets),
            ("tx pkts", stats.tx_packets),
        ]);
        put!(self.out, "\n{:1$}", "", label.len() + 4);
        self.counters(&[
            ("pkts errs", stats.error_packets),
            ("ipv4 errs", stats.ipv4_error_packets),
            ("ipv6 errs", stats.ipv6_error_packets),
            ("tx errs", stats.tx_errors),
        ]);
    }

    fn monitor_request(&mut self, monitor: &MonitorRequest) {
        if monitor.command == MonitorCommand::Delete {
            return put!(self.out, "\n id={} command=delete", monitor.id);
        }
        let flags = bit_names(monitor.flags.bits().into(), "initial add delete modify actions own", ",");
        put!(self.out, "\n id={} flags={flags}", monitor.id);
        if let Some(port) = monitor.out_port {
            self.port(" out_port=", port);
        }
        if let Some(group) = monitor.out_group {
            put!(self.out, " out_group={group}");
        }
        if monitor.table != TableId::ALL {
            self.table(" table=", monitor.table);
        }
        if !monitor.matching.is_any() {
            self.out.push(' ');
            monitor.matching.print(self.out, self.style, None);
        }
    }

    fn flow_update(&mut self, update: &FlowUpdate) {
        self.out.push_str("\n event=");
        let flow = match update {
            FlowUpdate::Abbreviated(xid) => return put!(self.out, "ABBREV xid={xid:#x}"),
            FlowUpdate::Paused => return self.out.push_str("PAUSED"),
            FlowUpdate::Resumed => return self.out.push_str("RESUMED"),
            FlowUpdate::Change(flow) => flow,
        };
        match flow.event {
            FlowEvent::Initial => self.out.push_str("INITIAL"),
            FlowEvent::Added => self.out.push_str("ADDED"),
            FlowEvent::Removed(reason) => put!(self.out, "DELETED reason={}", reason.name()),
            FlowEvent::Modified => self.out.push_str("MODIFIED"),
        }
        self.table(" table=", flow.table);
        for (name, timeout) in [("idle_timeout", flow.idle_timeout), ("hard_timeout", flow.hard_timeout)] {
            if timeout != 0 {
                put!(self.out, " {name}={timeout}");
            }
        }
        self.out.push_str(" cookie=");
        push_hex(self.out, flow.cookie);
        self.out.push(' ');
        flow.matching.print(self.out, self.style, None);
        if !flow.actions.is_empty() {
            self.out.push_str(if self.out.ends_with(' ') { "actions=" } else { " actions=" });
            print_actions(&flow.actions, self.out, self.style);
        }
    }
}
