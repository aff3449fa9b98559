//! What happened between two of the daemon's samples. Rates are per second, and lists have the busiest first.

use std::collections::HashMap;

use serde_json::{Value, json};

#[derive(Default)]
pub(super) struct Rates {
    pub lookups: f64,
    pub exact_hits: f64,
    pub megaflow_hits: f64,
    pub upcalls: f64,
    pub megaflows: u64,
    pub connections: u64,
    pub pmds: Vec<Pmd>,
    pub ports: Vec<Port>,
    pub drops: Vec<Drops>,
    pub flows: Vec<Flow>,
}

pub(super) struct Pmd {
    pub core: u64,
    /// The share of its time spent on packets.
    pub load: f64,
}

#[derive(Clone, Copy, Default)]
pub(super) struct Traffic {
    pub packets: f64,
    pub bits: f64,
}

#[derive(Default)]
pub(super) struct Port {
    pub bridge: String,
    pub name: String,
    pub link_up: bool,
    pub rx: Traffic,
    pub tx: Traffic,
    pub dropped: f64,
}

#[derive(Default)]
pub(super) struct Drops {
    pub reason: String,
    pub description: String,
    pub packets: f64,
    pub total: u64,
}

#[derive(Default)]
pub(super) struct Flow {
    pub bridge: String,
    pub text: String,
    pub traffic: Traffic,
}

fn list(value: &Value) -> &[Value] {
    value.as_array().map_or(&[], Vec::as_slice)
}

fn text(value: &Value) -> String {
    value.as_str().unwrap_or_default().to_owned()
}

fn number(value: &Value) -> f64 {
    value.as_f64().unwrap_or(0.0)
}

fn count(value: &Value) -> u64 {
    value.as_u64().unwrap_or(0)
}

/// Each interface with its bridge.
fn interfaces(sample: &Value) -> impl Iterator<Item = (&Value, &Value)> {
    list(&sample["bridges"]).iter().flat_map(|bridge| list(&bridge["interfaces"]).iter().map(move |it| (bridge, it)))
}

/// The entry of `earlier` that has the same `key` as `entry`, or null, in which every counter reads as zero.
fn counterpart<'a>(earlier: &'a Value, entry: &Value, key: &str) -> &'a Value {
    list(earlier).iter().find(|old| old[key] == entry[key]).unwrap_or(&Value::Null)
}

fn flow(row: &Value) -> Flow {
    let matching = Some(text(&row["match"])).filter(|it| !it.is_empty()).map(|it| format!(",{it}")).unwrap_or_default();
    let table = Some(count(&row["table"])).filter(|table| *table != 0).map(|table| format!("table={table},"));
    let (table, actions) = (table.unwrap_or_default(), text(&row["actions"]));
    Flow {
        bridge: text(&row["bridge"]),
        text: format!("{table}priority={}{matching} actions={actions}", row["priority"]),
        traffic: Traffic { packets: number(&row["packets_per_second"]), bits: 8.0 * number(&row["bytes_per_second"]) },
    }
}

impl Rates {
    pub(super) fn between(before: &Value, after: &Value) -> Self {
        let seconds = (number(&after["seconds"]) - number(&before["seconds"])).max(f64::EPSILON);
        let rate = |before: &Value, after: &Value, key: &str| {
            let (before, after) = (number(&before[key]), number(&after[key]));
            // A counter that has fallen has started again.
            (if after < before { after } else { after - before }) / seconds
        };
        let earlier: HashMap<_, _> = interfaces(before).map(|(_, port)| (port["name"].as_str(), port)).collect();
        let ports = interfaces(after).map(|(bridge, port)| {
            let rate = |key| rate(earlier.get(&port["name"].as_str()).unwrap_or(&&Value::Null), port, key);
            Port {
                bridge: text(&bridge["name"]),
                name: text(&port["name"]),
                link_up: port["link_up"] == true,
                rx: Traffic { packets: rate("rx_packets"), bits: 8.0 * rate("rx_bytes") },
                tx: Traffic { packets: rate("tx_packets"), bits: 8.0 * rate("tx_bytes") },
                dropped: rate("dropped"),
            }
        });
        let drops = list(&after["drops"]).iter().map(|drops| Drops {
            reason: text(&drops["name"]),
            description: text(&drops["description"]),
            packets: rate(counterpart(&before["drops"], drops, "name"), drops, "packets"),
            total: count(&drops["packets"]),
        });
        let pmds = list(&after["pmds"]).iter().map(|pmd| Pmd {
            core: count(&pmd["core"]),
            load: rate(counterpart(&before["pmds"], pmd, "core"), pmd, "busy_seconds").min(1.0),
        });
        let cache = |key| rate(&before["cache"], &after["cache"], key);
        let mut rates = Self {
            lookups: cache("lookups"),
            exact_hits: cache("exact_hits"),
            megaflow_hits: cache("megaflow_hits"),
            upcalls: cache("upcalls"),
            megaflows: count(&after["cache"]["megaflows"]),
            connections: count(&after["connections"]),
            pmds: pmds.collect(),
            ports: ports.collect(),
            drops: drops.collect(),
            flows: list(&after["busiest_flows"]).iter().map(flow).collect(),
        };
        let activity = |port: &Port| port.rx.packets + port.tx.packets + port.dropped;
        rates.ports.sort_by(|a, b| activity(b).total_cmp(&activity(a)));
        rates.drops.sort_by(|a, b| b.packets.total_cmp(&a.packets).then(b.total.cmp(&a.total)));
        rates.pmds.sort_by(|a, b| b.load.total_cmp(&a.load));
        rates
    }

    pub(super) fn to_json(&self) -> Value {
        let traffic = |it: Traffic| json!({ "packets_per_second": it.packets, "bits_per_second": it.bits });
        let port = |it: &Port| {
            json!({
                "bridge": it.bridge,
                "name": it.name,
                "link_up": it.link_up,
                "rx": traffic(it.rx),
                "tx": traffic(it.tx),
                "drops_per_second": it.dropped,
            })
        };
        let drops = |it: &Drops| json!({ "reason": it.reason, "packets_per_second": it.packets, "total": it.total });
        let flow = |it: &Flow| json!({ "bridge": it.bridge, "flow": it.text, "traffic": traffic(it.traffic) });
        json!({
            "lookups_per_second": self.lookups,
            "exact_hits_per_second": self.exact_hits,
            "megaflow_hits_per_second": self.megaflow_hits,
            "upcalls_per_second": self.upcalls,
            "megaflows": self.megaflows,
            "connections": self.connections,
            "pmds": Value::from_iter(self.pmds.iter().map(|it| json!({ "core": it.core, "load": it.load }))),
            "ports": Value::from_iter(self.ports.iter().map(port)),
            "drops": Value::from_iter(self.drops.iter().map(drops)),
            "flows": Value::from_iter(self.flows.iter().map(flow)),
        })
    }
}
