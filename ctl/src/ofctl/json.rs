//! Replies as JSON. Cookies and datapath IDs are strings, since 64 bits do not survive every JSON reader; an unknown
//! counter is null.

use std::time::Duration;

use openflow::action::print_actions;
use openflow::message::*;
use openflow::{Action, FlowFlags, FlowStats, Match, PortNo, Protocol, Style};
use serde_json::{Map, Value, json};

use super::session::decode_reply;
use crate::common::Result;

/// One object for all the parts of an answer, whose lists are joined. A refusal is an error.
pub fn replies(messages: &[Vec<u8>], style: Style<'_>) -> Result<Value> {
    let mut all = Map::new();
    for message in messages {
        let Value::Object(part) = contents(&decode_reply(message)?, style) else { continue };
        for (key, value) in part {
            match (all.get_mut(&key), value) {
                (Some(Value::Array(list)), Value::Array(more)) => list.extend(more),
                (_, value) => _ = all.insert(key, value),
            }
        }
    }
    Ok(all.into())
}

/// Any message: its type, its text, and its contents if it is of a kind that has them here.
pub fn message(bytes: &[u8]) -> Value {
    let decoded = Message::decode(bytes, Protocol::Of10TableId);
    let mut value = decoded
        .as_ref()
        .map_or_else(|error| json!({"undecodable": error.name()}), |message| contents(message, Style::default()));
    if let Ok(envelope) = Envelope::open(bytes) {
        value["type"] = envelope.name().into();
        value["version"] = envelope.version.name().into();
        value["xid"] = envelope.xid.into();
    }
    value["text"] = describe(bytes).into();
    value
}

pub fn flows(flows: &[FlowStats<'_>], style: Style<'_>, stats: bool) -> Value {
    json!({"flows": list(flows, |each| flow(each, style, stats))})
}

fn list<T>(items: &[T], item: impl Fn(&T) -> Value) -> Value {
    items.iter().map(item).collect()
}

fn count(value: u64) -> Option<u64> {
    (value != UNKNOWN_COUNT).then_some(value)
}

fn counts(counts: &Counts) -> Value {
    json!({"packets": count(counts.packets), "bytes": count(counts.bytes)})
}

/// `first` with the members of `second`.
fn joined(mut first: Value, second: Value) -> Value {
    if let (Value::Object(first), Value::Object(second)) = (&mut first, second) {
        first.extend(second);
    }
    first
}

fn seconds(duration: Option<Duration>) -> Option<f64> {
    duration.map(|duration| duration.as_secs_f64())
}

/// A number, or a standard port's name.
fn port(port: PortNo) -> Value {
    port.keyword().map_or(port.0.into(), Value::from)
}

fn words(flags: impl ToString) -> Value {
    flags.to_string().split(' ').filter(|&word| word != "0").collect()
}

fn matching(matching: &Match, style: Style<'_>) -> String {
    let mut text = String::new();
    matching.print(&mut text, style, None);
    text
}

fn actions(actions: &[Action], style: Style<'_>) -> Value {
    list(actions, |action| {
        let mut text = String::new();
        print_actions(std::slice::from_ref(action), &mut text, style);
        text.into()
    })
}

fn flow(flow: &FlowStats<'_>, style: Style<'_>, stats: bool) -> Value {
    let names = ["send_flow_rem", "check_overlap", "reset_counts", "no_packet_counts", "no_byte_counts"];
    let flags = (0..).zip(names).filter(|(bit, _)| flow.flags.contains(FlowFlags(1 << bit))).map(|(_, name)| name);
    let value = json!({
        "table": flow.table.0, "priority": flow.priority, "cookie": format!("{:#x}", flow.cookie),
        "match": matching(&flow.matching, style), "actions": actions(&flow.actions, style),
        "idle_timeout": flow.idle_timeout, "hard_timeout": flow.hard_timeout, "importance": flow.importance,
        "flags": flags.collect::<Value>(),
    });
    let counters = || {
        json!({
            "packets": count(flow.packets), "bytes": count(flow.bytes), "duration": flow.duration.as_secs_f64(),
            "idle_age": flow.idle_age, "hard_age": flow.hard_age,
        })
    };
    if stats { joined(value, counters()) } else { value }
}

fn port_desc(desc: &PortDesc) -> Value {
    let state = desc.state.to_string().replace("LINK_DOWN", " LINK_DOWN");
    json!({
        "port": port(desc.port), "name": desc.name, "address": desc.address.to_string(),
        "config": words(desc.config), "state": words(state.trim()), "current": words(desc.current),
        "advertised": words(desc.advertised), "supported": words(desc.supported), "peer": words(desc.peer),
        "current_kbps": desc.current_kbps, "max_kbps": desc.max_kbps,
    })
}

fn port_stats(stats: &PortStats) -> Value {
    let extended = RFC2819_NAMES.into_iter().zip(stats.rfc2819).filter(|&(_, value)| value != UNKNOWN_COUNT);
    let counters = stats.counters().into_iter().chain(extended).map(|(name, value)| (name, count(value))).collect();
    let custom: Value = stats.custom.iter().cloned().collect();
    joined(json!({"port": port(stats.port), "duration": seconds(stats.duration), "custom": custom}), counters)
}

fn group(group: &Group, style: Style<'_>) -> Value {
    let selection = group.selection.parts().map(|(method, parameter, fields)| {
        let fields: Value = fields.iter().map(|(field, mask)| (field.name(), format!("{mask:#x}"))).collect();
        json!({"method": method, "parameter": format!("{parameter:#x}"), "fields": fields})
    });
    let buckets = list(&group.buckets, |bucket| {
        json!({
            "id": bucket.id, "weight": bucket.weight, "watch_port": bucket.watch_port.map(port),
            "watch_group": bucket.watch_group.map(|group| group.0), "actions": actions(&bucket.actions, style),
        })
    });
    json!({"group": group.id.0, "type": group.kind.name(), "selection": selection, "buckets": buckets})
}

fn meter_flags(flags: MeterFlags) -> Value {
    flags.iter_names().map(|(name, _)| name.to_lowercase()).collect()
}

fn meter(meter: &Meter) -> Value {
    let bands = list(&meter.bands, |band| {
        let level = if let BandType::DscpRemark(level) = band.kind { Some(level) } else { None };
        json!({"type": band.kind.name(), "rate": band.rate, "burst_size": band.burst_size, "prec_level": level})
    });
    json!({"meter": meter.id.0, "flags": meter_flags(meter.flags), "bands": bands})
}

fn table_features(table: &TableFeatures) -> Value {
    let fields = |fields: &std::collections::BTreeSet<openflow::Field>| {
        fields.iter().map(|field| field.name()).collect::<Value>()
    };
    let actions = |features: &ActionFeatures| {
        json!({"actions": features.actions.names().collect::<Value>(),
    "set_fields": fields(&features.set_fields)})
    };
    let instructions = |features: &InstructionFeatures| {
        let names: Value = features.instructions.names().collect();
        json!({"instructions": names, "write": actions(&features.write), "apply": actions(&features.apply)})
    };
    let capabilities = table.capabilities.as_ref().map(|capabilities| {
        json!({
            "regular": instructions(&capabilities.regular), "miss": instructions(&capabilities.miss),
            "matchable": fields(&capabilities.matchable), "maskable": fields(&capabilities.maskable),
            "wildcardable": fields(&capabilities.wildcardable),
        })
    });
    let head = json!({
        "table": table.table.0, "name": table.name, "max_entries": table.max_entries, "next_tables": table.next_tables,
        "metadata_match": format!("{:#x}", table.metadata_match),
        "metadata_write": format!("{:#x}", table.metadata_write),
        "eviction": table.supports_eviction, "vacancy_events": table.supports_vacancy_events,
    });
    joined(head, capabilities.unwrap_or_default())
}

fn table_desc(table: &TableDesc) -> Value {
    let vacancy =
        table.vacancy.map(|Vacancy { down, up, current }| json!({"down": down, "up": up, "current": current}));
    json!({"table": table.table.0, "eviction": table.eviction, "vacancy": vacancy})
}

fn ipfix(stats: &IpfixStats) -> Value {
    json!({
        "collector_set": stats.collector_set, "flows": stats.total_flows, "current_flows": stats.current_flows,
        "packets": stats.packets, "ipv4_packets": stats.ipv4_packets, "ipv6_packets": stats.ipv6_packets,
        "error_packets": stats.error_packets, "ipv4_error_packets": stats.ipv4_error_packets,
        "ipv6_error_packets": stats.ipv6_error_packets, "tx_packets": stats.tx_packets, "tx_errors": stats.tx_errors,
    })
}

fn flow_update(update: &FlowUpdate, style: Style<'_>) -> Value {
    let change = match update {
        FlowUpdate::Change(change) => change,
        FlowUpdate::Abbreviated(xid) => return json!({"event": "abbreviated", "xid": xid}),
        FlowUpdate::Paused => return json!({"event": "paused"}),
        FlowUpdate::Resumed => return json!({"event": "resumed"}),
    };
    let (event, reason) = match change.event {
        FlowEvent::Initial => ("initial", None),
        FlowEvent::Added => ("added", None),
        FlowEvent::Modified => ("modified", None),
        FlowEvent::Removed(reason) => ("deleted", Some(reason.name())),
    };
    json!({
        "event": event, "reason": reason, "table": change.table.0, "priority": change.priority,
        "cookie": format!("{:#x}", change.cookie), "idle_timeout": change.idle_timeout,
        "hard_timeout": change.hard_timeout,
        "match": matching(&change.matching, style), "actions": actions(&change.actions, style),
    })
}

fn reply(reply: &Reply, style: Style<'_>) -> Value {
    match reply {
        Reply::Description(Description { manufacturer, hardware, software, serial_number, datapath }) => json!({
            "manufacturer": manufacturer, "hardware": hardware, "software": software,
            "serial_number": serial_number, "datapath": datapath,
        }),
        Reply::Flows { flows: all, .. } => flows(all, style, true),
        Reply::Aggregate { totals, .. } => joined(counts(&totals.counts), json!({"flows": totals.flows})),
        Reply::TableStats(tables) => json!({"tables": list(tables, |(table, stats)| json!({
            "table": table.table.0, "name": table.name,
            "active": stats.active, "lookups": stats.lookups, "matched": stats.matched,
        }))}),
        Reply::TableFeatures(tables) => json!({"tables": list(tables, table_features)}),
        Reply::TableDesc(tables) => json!({"tables": list(tables, table_desc)}),
        Reply::PortStats(ports) => json!({"ports": list(ports, port_stats)}),
        Reply::PortDesc(ports) => json!({"ports": list(ports, port_desc)}),
        Reply::QueueStats(queues) => json!({"queues": list(queues, |queue| json!({
            "port": port(queue.port), "queue": queue.queue, "duration": seconds(queue.duration),
            "bytes": count(queue.tx_bytes), "packets": count(queue.tx_packets), "errors": count(queue.tx_errors),
        }))}),
        Reply::GroupStats(groups) => json!({"groups": list(groups, |group| joined(counts(&group.counts), json!({
            "group": group.id.0, "references": group.references, "duration": seconds(group.duration),
            "buckets": list(&group.buckets, counts),
        })))}),
        Reply::GroupDesc(groups) => json!({"groups": list(groups, |each| group(each, style))}),
        Reply::GroupFeatures(features) => {
            let kinds = GroupType::ALL.into_iter().filter(|&kind| features.types >> kind as u8 & 1 != 0);
            let kind = |kind: GroupType| {
                let actions: Value = features.actions[kind as usize].names().collect();
                (kind.name(), json!({"max_groups": features.max_groups[kind as usize], "actions": actions}))
            };
            json!({"capabilities": features.capabilities, "types": kinds.map(kind).collect::<Value>()})
        }
        Reply::MeterStats(meters) => json!({"meters": list(meters, |meter| joined(counts(&meter.counts), json!({
            "meter": meter.id.0, "flows": meter.flows, "duration": meter.duration.as_secs_f64(),
            "bands": list(&meter.bands, counts),
        })))}),
        Reply::MeterConfig(meters) => json!({"meters": list(meters, meter)}),
        Reply::MeterFeatures(features) => {
            let bands = [(2, "drop"), (4, "dscp_remark")].into_iter().filter(|band| features.band_types & band.0 != 0);
            json!({
                "max_meters": features.max_meters, "max_bands": features.max_bands, "max_colors": features.max_colors,
                "band_types": bands.map(|band| band.1).collect::<Value>(),
                "capabilities": meter_flags(features.capabilities),
            })
        }
        Reply::FlowMonitor(updates) => json!({"updates": list(updates, |update| flow_update(update, style))}),
        Reply::IpfixBridge(stats) => json!({"exporters": [ipfix(stats)]}),
        Reply::IpfixFlow(sets) => json!({"exporters": list(sets, ipfix)}),
    }
}

fn contents(message: &Message, style: Style<'_>) -> Value {
    let hex = |bytes: &[u8]| bytes.iter().map(|byte| format!("{byte:02x}")).collect::<String>();
    match message {
        Message::Reply { body, .. } => reply(body, style),
        Message::FeaturesReply(features) => json!({
            "datapath_id": format!("{:016x}", features.datapath_id), "tables": features.tables,
            "buffers": features.buffers,
            "capabilities": features.capabilities.names().collect::<Value>(), "ports": list(&features.ports, port_desc),
        }),
        Message::GetConfigReply(config) => {
            json!({"frags": config.fragments.name(), "miss_send_len": config.miss_send_len})
        }
        Message::QueueConfigReply { queues, .. } => json!({"queues": list(queues, |queue| json!({
            "port": port(queue.port), "queue": queue.queue, "min_rate": queue.min_rate, "max_rate": queue.max_rate,
        }))}),
        Message::TlvTableReply(table) => json!({
            "max_option_space": table.max_option_space, "max_fields": table.max_fields,
            "mappings": list(&table.mappings, |mapping| json!({
                "class": mapping.class, "type": mapping.kind, "length": mapping.length,
                "field": format!("tun_metadata{}", mapping.index),
            })),
        }),
        Message::PacketIn(_, packet) => json!({
            "reason": packet.reason.name(), "table": packet.table.0, "match": matching(&packet.metadata, style),
            "cookie": packet.cookie.map(|cookie| format!("{cookie:#x}")), "total_len": packet.full_len(),
            "packet": hex(&packet.packet), "userdata": hex(&packet.userdata), "paused": packet.continuation.is_some(),
        }),
        Message::PortStatus(reason, desc) => {
            joined(port_desc(desc), json!({"reason": (["add", "delete", "modify"][*reason as usize])}))
        }
        Message::FlowRemoved(flow) => json!({
            "reason": flow.reason.name(), "table": flow.table.0, "priority": flow.priority,
            "cookie": format!("{:#x}", flow.cookie), "match": matching(&flow.matching, style),
            "duration": flow.duration.as_secs_f64(), "packets": count(flow.packets), "bytes": count(flow.bytes),
        }),
        _ => json!({}),
    }
}
