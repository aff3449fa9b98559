//! `fdb/*`: the MAC table.

use std::time::Instant;

use bridging::mac_table::Station;
use ofproto::l2::{Bridge, FdbRow, FdbStatistics};
use openflow::PortNo;
use packet::VlanId;
use serde_json::json;
use transport::unixctl::in_pieces;

use super::selection::{Selection, each_bridge};
use super::{Answer, Command, Reply, Request};
use crate::running::Running;

pub(super) static COMMANDS: &[Command] = &[
    Command::new("fdb/add", "bridge port vlan mac", 4..=4, fdb_add),
    Command::new("fdb/del", "bridge vlan mac", 3..=3, fdb_del),
    Command::new("fdb/flush", "[bridge]", 0..=1, fdb_flush),
    Command::new("fdb/show", "bridge", 1..=1, fdb_show),
    Command::new("fdb/stats-clear", "[bridge]", 0..=1, fdb_stats_clear),
    Command::new("fdb/stats-show", "bridge", 1..=1, fdb_stats_show),
];

const NO_BRIDGE: &str = "no such bridge";
pub(super) const FLUSHED: &str = "table successfully flushed";

/// The bridge that the first argument names.
pub(super) fn bridge<'a>(running: &'a mut Running, request: &Request) -> Result<&'a mut Bridge, String> {
    request.argument(0).and_then(|name| running.switch.l2_mut(name)).ok_or_else(|| NO_BRIDGE.to_owned())
}

pub(super) fn on_bridges(running: &mut Running, request: &Request, answer: &str, change: fn(&mut Bridge)) -> Reply {
    let mut selection = Selection::new(request.argument(0));
    each_bridge(running, |name, bridge, _| {
        if selection.includes(name) {
            change(bridge);
        }
    });
    selection.done(answer, NO_BRIDGE)
}

fn station(vlan: &str, address: &str) -> Result<Station, String> {
    Ok(Station {
        vlan: vlan.parse().ok().and_then(VlanId::new).ok_or("bad VLAN: it must be a number from 0 to 4095")?,
        address: address.parse().map_err(|_| "bad MAC address")?,
    })
}

pub(super) fn port_text(port: PortNo) -> String {
    port.keyword().map_or_else(|| port.0.to_string(), str::to_owned)
}

pub(super) fn age(seen: Instant, now: Instant) -> u64 {
    now.saturating_duration_since(seen).as_secs()
}

fn fdb_add(running: &mut Running, request: &Request) -> Reply {
    let (bridge, arguments) = (bridge(running, request)?, request.arguments);
    let station = station(&arguments[2], &arguments[3])?;
    if station.address.is_multicast() {
        return Err("bad MAC address: a static entry must be for a unicast address".into());
    }
    let replaced = bridge.add_static_station(&arguments[1], station).map_err(|error| error.to_string())?;
    let warning = replaced.map(|FdbRow { port, seen, .. }| {
        format!(
            "Overriding already existing {} entry on {}\n",
            if seen.is_some() { "dynamic" } else { "static" },
            port_text(port)
        )
    });
    Ok(warning.unwrap_or_default().into())
}

fn fdb_del(running: &mut Running, request: &Request) -> Reply {
    let removed =
        bridge(running, request)?.remove_static_station(station(&request.arguments[1], &request.arguments[2])?);
    if removed { Ok("".into()) } else { Err("could not find static mac entry".into()) }
}

fn fdb_flush(running: &mut Running, request: &Request) -> Reply {
    on_bridges(running, request, FLUSHED, Bridge::flush_fdb)
}

fn fdb_show(running: &mut Running, request: &Request) -> Reply {
    let (rows, now) = (in_pieces(bridge(running, request)?.fdb())?, running.now());
    if request.json {
        return Ok(Answer::array(rows, move |FdbRow { port, station, seen }| {
            let mut entry = json!({"port": port.0, "vlan": station.vlan.get(), "mac": station.address.to_string()});
            match seen {
                Some(seen) => entry["age"] = age(*seen, now).into(),
                None => entry["static"] = true.into(),
            }
            entry
        }));
    }
    Ok(Answer::lines(" port  VLAN  MAC                Age\n", rows, move |FdbRow { port, station, seen }, text| {
        let age = seen.map_or_else(|| "static".to_owned(), |seen| age(seen, now).to_string());
        *text += &format!("{:>5}  {:4}  {}  {age:>3}\n", port_text(*port), station.vlan.get(), station.address);
    }))
}

fn fdb_stats_clear(running: &mut Running, request: &Request) -> Reply {
    on_bridges(running, request, "statistics successfully cleared", Bridge::clear_fdb_statistics)
}

fn fdb_stats_show(running: &mut Running, request: &Request) -> Reply {
    let FdbStatistics { dynamic, fixed, capacity, counters } = bridge(running, request)?.fdb_statistics();
    let lines = [
        format!("Statistics for bridge \"{}\":\n", request.arguments[0]),
        format!("  Current/maximum MAC entries in the table: {}/{capacity}\n", dynamic + fixed),
        format!("  Current static MAC entries in the table : {fixed}\n"),
        format!("  Total number of learned MAC entries     : {}\n", counters.learned),
        format!("  Total number of expired MAC entries     : {}\n", counters.expired),
        format!("  Total number of evicted MAC entries     : {}\n", counters.evicted),
        format!("  Total number of port moved MAC entries  : {}\n", counters.moved),
    ];
    Ok(lines.concat().into())
}
