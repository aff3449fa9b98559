//! A report as JSON, for the status page and `dpctl top`. Both work out rates from two of them.

use std::iter::once;
use std::rc::Rc;

use bridging::lldp::Advertisement;
use datapath::{DropReason, PmdInfo, PortCounters};
use ofproto::Role;
use problems::Listed;
use serde_json::{Value, json};

use super::{BridgeReport, ControllerReport, InterfaceReport, Pieces, Report, each_part};

/// The most problems in a report. `problem_count` counts them all.
const MAX_PROBLEMS: usize = 1000;

/// `summary` is that of the report, perhaps with more members.
pub(crate) fn render(report: &Rc<Report>, summary: &Value) -> Pieces {
    let comma = |place: usize| if place == 0 { "" } else { "," };
    let (head, report) = (open_list(summary, "bridges"), report.clone());
    let bridges = (0..report.bridges.len()).flat_map(move |place| {
        let head = format!("{}{}", comma(place), open_list(&bridge(&report.bridges[place]), "interfaces"));
        let member = move |_: &_, place, each: &_| format!("{}{}", comma(place), interface(each));
        once(head).chain(each_part(report.clone(), place, |bridge| &bridge.interfaces, member)).chain(once("]}".into()))
    });
    Box::new(once(head).chain(bridges).chain(once("]}".into())))
}

/// An object's text up to the first element of one more member, which is a list.
fn open_list(object: &Value, name: &str) -> String {
    let mut text = object.to_string();
    text.pop();
    format!(r#"{text},"{name}":["#)
}

/// All but the bridges.
pub(crate) fn summary(report: &Report) -> Value {
    let totals = &report.totals;
    let drop = |&reason: &DropReason| {
        let packets = Some(totals.dropped(reason)).filter(|packets| *packets > 0)?;
        Some(json!({ "name": reason.name(), "description": reason.description(), "packets": packets }))
    };
    json!({
        "version": crate::version::VERSION,
        "seconds": report.time.as_secs_f64(),
        "problem_count": report.problems.len(),
        "problems": Value::from_iter(report.problems.iter().take(MAX_PROBLEMS).map(problem)),
        "pmds": Value::from_iter(report.pmds.iter().map(pmd)),
        "cache": {
            "lookups": totals.lookups,
            "exact_hits": totals.exact_hits,
            "megaflow_hits": totals.megaflow_hits(),
            "upcalls": totals.upcalls,
            "megaflows": report.pmds.iter().map(|pmd| pmd.flows).sum::<usize>(),
        },
        "connections": report.connections,
        "drops": Value::from_iter(DropReason::ALL.iter().filter_map(drop)),
    })
}

pub(crate) fn problem(Listed { problem, .. }: &Listed) -> Value {
    json!({ "check": problem.kind(), "problem": problem.text(), "remedy": problem.advice() })
}

fn pmd(pmd: &PmdInfo) -> Value {
    json!({
        "core": pmd.core,
        "polled": pmd.polled,
        "packets": pmd.stats.received,
        "busy_seconds": pmd.stats.busy.as_secs_f64(),
    })
}

fn bridge(bridge: &BridgeReport) -> Value {
    json!({
        "name": bridge.name,
        "datapath_id": format!("{:016x}", bridge.datapath_id),
        "fail_mode": bridge.fail_mode,
        "flows": bridge.usage.flows,
        "mac_entries": bridge.stations,
        "controllers": Value::from_iter(bridge.controllers.iter().map(controller)),
    })
}

fn controller(controller: &ControllerReport) -> Value {
    let role = match controller.session.role {
        Role::Primary => "primary",
        Role::Secondary => "secondary",
        _ => "equal",
    };
    let connected = controller.session.connected;
    json!({
        "target": controller.target,
        "connected": connected,
        "role": connected.then_some(role),
        "last_error": controller.last_error,
    })
}

fn interface(interface: &InterfaceReport) -> Value {
    let PortCounters { rx, tx, rx_dropped, tx_dropped, rx_errors, tx_errors, .. } = interface.counters;
    json!({
        "name": interface.name,
        "type": interface.kind,
        "number": interface.number.map(|number| number.to_string()),
        "link_up": interface.link_up,
        "speed": interface.speed,
        "error": interface.error,
        "rx_packets": rx.packets,
        "rx_bytes": rx.bytes,
        "tx_packets": tx.packets,
        "tx_bytes": tx.bytes,
        "dropped": rx_dropped + tx_dropped,
        "errors": rx_errors + tx_errors,
        "neighbors": interface.neighbors.as_ref().map(|all| Value::from_iter(all.iter().map(neighbor))),
    })
}

fn neighbor(neighbor: &Advertisement) -> Value {
    json!({
        "chassis": neighbor.chassis(),
        "port": neighbor.port(),
        "name": neighbor.system_name,
        "port_description": neighbor.port_description,
        "address": neighbor.management_address.map(|address| address.to_string()),
    })
}
