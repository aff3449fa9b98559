//! Listing, counting and flushing connections.

use std::collections::BTreeMap;
use std::fmt::Write;

use datapath::conntrack::{Connection, Expected, Sctp, TcpState, Tuple};
use datapath::{Datapath, Helper};
use openflow::message::parse_ct_flush;
use packet::protocol::ip_protocol::{ICMP, ICMPV6, IGMP, SCTP, TCP, UDP};
use serde_json::{Value, json};

use super::{Arguments, open, open_plain};
use crate::commands::{Answer, Command, Reply, Request};
use crate::running::Running;

pub(super) static COMMANDS: &[Command] = &[
    Command::new("dpctl/dump-conntrack", "[-m] [-s] [dp] [zone=N]", 0..=4, dump),
    Command::new("dpctl/dump-conntrack-exp", "[dp] [zone=N]", 0..=2, dump_expected),
    Command::new(
        "dpctl/flush-conntrack",
        "[dp] [zone=N] [mark=X[/M]] [labels=Y[/N]] [ct-orig-tuple [ct-reply-tuple]]",
        0..=6,
        flush,
    ),
    Command::new("dpctl/ct-stats-show", "[dp] [zone=N]", 0..=3, show_statistics),
    Command::new("dpctl/ct-bkts", "[dp] [gt=N]", 0..=2, show_buckets),
    Command::new("dpctl/ct-get-nconns", "[dp]", 0..=1, count),
];

/// Each protocol's name in a dump and in the statistics, in the order of those.
const PROTOCOLS: [(u8, &str, &str); 6] = [
    (TCP, "tcp", "TCP"),
    (UDP, "udp", "UDP"),
    (SCTP, "sctp", "SCTP"),
    (ICMP, "icmp", "ICMP"),
    (ICMPV6, "icmpv6", "ICMPV6"),
    (IGMP, "igmp", "IGMP"),
];

fn protocol_name(number: u8) -> String {
    PROTOCOLS.iter().find(|each| each.0 == number).map_or_else(|| number.to_string(), |each| each.1.to_owned())
}

fn named_zone(arguments: &Arguments) -> Result<Option<u16>, &'static str> {
    let zone = match arguments.words[..] {
        [] => Some(None),
        [word] => word.strip_prefix("zone=").and_then(|zone| zone.parse().ok()).map(Some),
        _ => None,
    };
    zone.ok_or("expected [dp] [zone=N]")
}

/// The connections, or those of the zone that the arguments name, a few at a time.
fn connections(
    datapath: Datapath,
    arguments: &Arguments,
) -> Result<impl Iterator<Item = Vec<Connection>> + use<>, String> {
    let (zone, mut cursor) = (named_zone(arguments)?, Some(Default::default()));
    Ok(std::iter::from_fn(move || {
        let mut found = Vec::new();
        cursor = datapath.conntrack().dump_from(cursor?, 256, |each| {
            found.extend(zone.is_none_or(|zone| zone == each.original.zone).then(|| each.clone()));
        });
        Some(found)
    }))
}

/// That of the side that is further on. As in Open vSwitch, an acknowledged FIN reads as `TIME_WAIT`.
fn tcp_state(connection: &Connection) -> Option<TcpState> {
    let state = connection.tcp.map(|[original, reply]| original.max(reply))?;
    Some(if state == TcpState::FinWait2 { TcpState::TimeWait } else { state })
}

fn helper_name(helper: Helper) -> &'static str {
    match helper {
        Helper::Ftp => "ftp",
        Helper::Tftp => "tftp",
    }
}

fn write_tuple(text: &mut String, name: &str, tuple: &Tuple) -> std::fmt::Result {
    write!(text, ",{name}=(src={},dst={},", tuple.source(), tuple.destination())?;
    match tuple.icmp() {
        Some((kind, code)) => write!(text, "id={},type={kind},code={code})", tuple.source_port),
        None => write!(text, "sport={},dport={})", tuple.source_port, tuple.destination_port),
    }
}

fn write_marks(text: &mut String, mark: u32, label: u128) -> std::fmt::Result {
    if mark != 0 {
        write!(text, ",mark={mark}")?;
    }
    if label != 0 {
        write!(text, ",labels={label:#x}")?;
    }
    Ok(())
}

fn write_expected(text: &mut String, Expected { tuple, parent, mark, label, .. }: &Expected) -> std::fmt::Result {
    *text += &protocol_name(tuple.protocol);
    write_tuple(text, "orig", tuple)?;
    if tuple.zone != 0 {
        write!(text, ",zone={}", tuple.zone)?;
    }
    write_marks(text, *mark, *label)?;
    write_tuple(text, "parent", parent)?;
    writeln!(text)
}

fn write_connection(text: &mut String, connection: &Connection, arguments: &Arguments) -> std::fmt::Result {
    let Connection { original, reply, mark, label, .. } = connection;
    *text += &protocol_name(original.protocol);
    write_tuple(text, "orig", original)?;
    write_tuple(text, "reply", reply)?;
    if original.zone != 0 {
        write!(text, ",zone={}", original.zone)?;
    }
    if arguments.more {
        *text += if connection.replied { ",status=SEEN_REPLY|CONFIRMED" } else { ",status=CONFIRMED" };
    }
    if arguments.statistics {
        write!(text, ",timeout={}", connection.expires_in.as_secs())?;
    }
    write_marks(text, *mark, *label)?;
    if let Some([original, reply]) = connection.tcp.filter(|_| arguments.more) {
        write!(text, ",protoinfo=(state_orig={},state_reply={})", original.name(), reply.name())?;
    } else if let Some(state) = tcp_state(connection) {
        write!(text, ",protoinfo=(state={})", state.name())?;
    } else if let Some(Sctp { state, tags: [original, reply], .. }) = connection.sctp {
        write!(text, ",protoinfo=(state={},vtag_orig={original},vtag_reply={reply})", state.name())?;
    }
    if let Some(helper) = connection.helper {
        write!(text, ",helper={}", helper_name(helper))?;
    }
    if let Some(parent) = connection.parent.filter(|_| arguments.more) {
        write_tuple(text, "parent", &parent)?;
    }
    writeln!(text)
}

fn to_json(connection: &Connection) -> Value {
    let tuple = |tuple: &Tuple| {
        let (source, destination) = (tuple.source().to_string(), tuple.destination().to_string());
        match tuple.icmp() {
            Some((kind, code)) => {
                json!({"src": source, "dst": destination, "id": tuple.source_port, "type": kind, "code": code})
            }
            None => {
                json!({"src": source, "dst": destination, "sport": tuple.source_port, "dport": tuple.destination_port})
            }
        }
    };
    json!({
        "protocol": protocol_name(connection.original.protocol),
        "orig": tuple(&connection.original),
        "reply": tuple(&connection.reply),
        "zone": connection.original.zone,
        "timeout": connection.expires_in.as_secs(),
        "mark": connection.mark,
        "labels": format!("{:#x}", connection.label),
        "state": tcp_state(connection).map(TcpState::name).or(connection.sctp.map(|sctp| sctp.state.name())),
        "helper": connection.helper.map(helper_name),
    })
}

fn dump(running: &mut Running, request: &Request) -> Reply {
    let (datapath, arguments) = open(running, request)?;
    let (all, options) = (connections(datapath, &arguments)?, arguments.options());
    if request.json {
        return Ok(Answer::array(all, to_json));
    }
    Ok(Answer::lines("", all, move |each, text| _ = write_connection(text, each, &options)))
}

fn dump_expected(running: &mut Running, request: &Request) -> Reply {
    let (datapath, arguments) = open(running, request)?;
    let (zone, mut all) = (named_zone(&arguments)?, datapath.conntrack().expected());
    all.retain(|each| zone.is_none_or(|zone| zone == each.tuple.zone));
    Ok(Answer::lines("", std::iter::once(all), |each, text| _ = write_expected(text, each)))
}

fn flush(running: &mut Running, request: &Request) -> Reply {
    let (datapath, arguments) = open(running, request)?;
    let selection = parse_ct_flush(&arguments.words).map_err(|error| error.to_string())?;
    ofproto::flush_connections(datapath.conntrack(), &selection);
    Ok("".into())
}

fn show_statistics(running: &mut Running, request: &Request) -> Reply {
    let (datapath, arguments) = open(running, request)?;
    let (mut counts, mut states) = ([0_u32; PROTOCOLS.len() + 1], BTreeMap::<TcpState, u32>::new());
    for each in connections(datapath, &arguments)?.flatten() {
        counts[PROTOCOLS.iter().position(|known| known.0 == each.original.protocol).unwrap_or(PROTOCOLS.len())] += 1;
        tcp_state(&each).inspect(|&state| *states.entry(state).or_default() += 1);
    }
    let mut text = format!("Connections Stats:\n    Total: {}\n", counts.iter().sum::<u32>());
    for (name, count) in PROTOCOLS.iter().map(|each| each.2).chain(["Other"]).zip(counts).filter(|each| each.1 > 0) {
        text += &format!("  {name}: {count}\n");
        if name == "TCP" && arguments.more {
            let states: String = states.iter().map(|(state, count)| format!("  [{}]={count}", state.name())).collect();
            text += &format!("    Conn per TCP states:\n\t{states}\n");
        }
    }
    Ok(text.into())
}

/// The table is reported as one bucket, as that of Open vSwitch's userspace datapath is.
fn show_buckets(running: &mut Running, request: &Request) -> Reply {
    let (datapath, arguments) = open(running, request)?;
    let threshold = arguments.words.first().map_or(Some(0), |word| word.strip_prefix("gt=")?.parse::<u32>().ok());
    let threshold = threshold.ok_or("expected [dp] [gt=N]")?;
    datapath.conntrack().expire();
    let count = datapath.conntrack().len();
    let rule = format!("+{}+{}+", "-".repeat(11), "-".repeat(41));
    let table = format!("\n{rule}\n|  Buckets  |         Connections per Buckets         |\n{rule}\n");
    let shown = if count > threshold { count.to_string() } else { ".".to_owned() };
    Ok(format!("Total Buckets: 1\nCurrent Connections: {count}\n{table}   0..  7   | {shown:>5}\n\n").into())
}

fn count(running: &mut Running, request: &Request) -> Reply {
    let datapath = open_plain(running, request)?;
    datapath.conntrack().expire();
    Ok(format!("{}\n", datapath.conntrack().len()).into())
}
