//! How many connections may be tracked, how strictly, and how often the expired ones are removed.

use std::time::Duration;

use datapath::conntrack::{Limits, MAX_CONNECTIONS};

use super::{open, open_plain};
use crate::commands::{Command, Reply, Request};
use crate::running::Running;

pub(super) static COMMANDS: &[Command] = &[
    Command::new("dpctl/ct-get-maxconns", "[dp]", 0..=1, get_total),
    Command::new("dpctl/ct-set-maxconns", "[dp] maxconns", 1..=2, set_total),
    Command::new("dpctl/ct-get-limits", "[dp] [zone=N1[,N2]...]", 0..=2, get_limits),
    Command::new("dpctl/ct-set-limits", "[dp] [default=L] [zone=N,limit=L]...", 1..=usize::MAX, set_limits),
    Command::new("dpctl/ct-del-limits", "[dp] [default] [zone=N1[,N2]...]", 1..=3, delete_limits),
    Command::new("dpctl/ct-get-sweep-interval", "[dp]", 0..=1, get_sweep_interval),
    Command::new("dpctl/ct-set-sweep-interval", "[dp] ms", 1..=2, set_sweep_interval),
    Command::new("dpctl/ct-get-tcp-seq-chk", "[dp]", 0..=1, get_window_checks),
    Command::new("dpctl/ct-enable-tcp-seq-chk", "[dp]", 0..=1, set_window_checks::<true>),
    Command::new("dpctl/ct-disable-tcp-seq-chk", "[dp]", 0..=1, set_window_checks::<false>),
];

fn get_total(running: &mut Running, request: &Request) -> Reply {
    Ok(format!("{}\n", open_plain(running, request)?.conntrack().limits().total).into())
}

fn set_total(running: &mut Running, request: &Request) -> Reply {
    let (datapath, arguments) = open(running, request)?;
    let total = if let [word] = arguments.words[..] { word.parse().ok() } else { None };
    let total = total.ok_or("maxconns missing or malformed (Invalid argument)")?;
    if total > MAX_CONNECTIONS {
        return Err(format!("maxconns can be at most {MAX_CONNECTIONS}"));
    }
    datapath.conntrack().set_limits(Limits { total, ..datapath.conntrack().limits() });
    Ok("setting maxconns successful".into())
}

fn parse_zones(words: &[&str]) -> Result<Vec<u16>, &'static str> {
    let list = if let [word] = words { word.strip_prefix("zone=") } else { None };
    list.and_then(|list| list.split(',').map(|zone| zone.parse().ok()).collect())
        .ok_or("invalid zone (Invalid argument)")
}

fn get_limits(running: &mut Running, request: &Request) -> Reply {
    let (datapath, arguments) = open(running, request)?;
    let (conntrack, limits) = (datapath.conntrack(), datapath.conntrack().limits());
    let zones = if arguments.words.is_empty() {
        limits.zones.keys().copied().collect()
    } else {
        parse_zones(&arguments.words)?
    };
    conntrack.expire();
    let mut text = format!("default limit={}\n", limits.per_zone);
    for zone in zones {
        let limit = limits.zones.get(&zone).unwrap_or(&limits.per_zone);
        text += &format!("zone={zone},limit={limit},count={}\n", conntrack.zone_len(zone));
    }
    Ok(text.into())
}

fn parse_zone_limit(word: &str) -> Option<(u16, u32)> {
    let (first, second) = word.split_once(',')?;
    let value = |name| first.strip_prefix(name).or(second.strip_prefix(name));
    Some((value("zone=")?.parse().ok()?, value("limit=")?.parse().ok()?))
}

/// A limit has one owner, or the next change of the database would undo the command.
fn refuse_if_configured(running: &Running, instead: &str) -> Result<(), String> {
    if running.zone_limits.is_empty() {
        return Ok(());
    }
    Err(format!(
        "the zone limits are set via database, use 'ovs-vsctl {instead} <...>' instead. (Operation not permitted)"
    ))
}

fn set_limits(running: &mut Running, request: &Request) -> Reply {
    refuse_if_configured(running, "set-zone-limit")?;
    let (datapath, arguments) = open(running, request)?;
    let mut limits = datapath.conntrack().limits();
    for word in arguments.words {
        match word.strip_prefix("default=") {
            Some(limit) => limits.per_zone = limit.parse().map_err(|_| "invalid default limit (Invalid argument)")?,
            None => {
                limits.zones.extend([parse_zone_limit(word).ok_or("failed to parse zone limit (Invalid argument)")?])
            }
        }
    }
    datapath.conntrack().set_limits(limits);
    Ok("".into())
}

fn delete_limits(running: &mut Running, request: &Request) -> Reply {
    refuse_if_configured(running, "del-zone-limit")?;
    let (datapath, arguments) = open(running, request)?;
    let mut limits = datapath.conntrack().limits();
    let zones = arguments.words.strip_prefix(&["default"]).inspect(|_| limits.per_zone = 0);
    if zones != Some(&[]) {
        parse_zones(zones.unwrap_or(&arguments.words))?.iter().for_each(|zone| _ = limits.zones.remove(zone));
    }
    datapath.conntrack().set_limits(limits);
    Ok("".into())
}

fn get_sweep_interval(running: &mut Running, request: &Request) -> Reply {
    Ok(format!("{}\n", open_plain(running, request)?.conntrack().sweep_interval().as_millis()).into())
}

fn set_sweep_interval(running: &mut Running, request: &Request) -> Reply {
    let (datapath, arguments) = open(running, request)?;
    let interval = if let [word] = arguments.words[..] { word.parse::<u32>().ok() } else { None };
    let interval = interval.filter(|interval| *interval > 0).ok_or("invalid sweep value (Invalid argument)")?;
    datapath.conntrack().set_sweep_interval(Duration::from_millis(interval.into()));
    Ok("setting sweep interval successful".into())
}

fn get_window_checks(running: &mut Running, request: &Request) -> Reply {
    let state = if open_plain(running, request)?.conntrack().checks_windows() { "enabled" } else { "disabled" };
    Ok(format!("TCP sequence checking: {state}\n").into())
}

fn set_window_checks<const ON: bool>(running: &mut Running, request: &Request) -> Reply {
    open_plain(running, request)?.conntrack().set_window_checks(ON);
    Ok(format!("{} TCP sequence checking successful", if ON { "enabling" } else { "disabling" }).into())
}
