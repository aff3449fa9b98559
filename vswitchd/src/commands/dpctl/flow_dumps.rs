//! Shows a datapath's cached flows.

use std::hash::{DefaultHasher, Hash, Hasher};

use datapath::notation::{format_actions, format_flow};
use datapath::{FlowDump, PortId};
use openflow::{Match, MatchWord, Names};
use packet::FlowKey;
use serde_json::json;

use super::arguments::Arguments;
use super::target::Target;
use crate::commands::{Answer, Command, Reply, Request};
use crate::running::Running;

pub(super) static COMMANDS: &[Command] = &[
    Command::new("dpctl/dump-flows", "[-m] [--names] [dp] [filter=..] [type=..] [pmd=..]", 0..=10, dump_flows),
    Command::new("dpctl/get-flow", "[dp] ufid", 1..=6, get_flow),
];

/// Names a flow by what it matches.
pub(crate) fn ufid(flow: &FlowDump) -> String {
    let [high, low] = [0_u8, 1].map(|half| {
        let mut hasher = DefaultHasher::new();
        (half, &flow.key & &flow.mask, &flow.mask, flow.key.in_port(), flow.key.recirc_id()).hash(&mut hasher);
        hasher.finish()
    });
    format!(
        "{:08x}-{:04x}-{:04x}-{:04x}-{:012x}",
        high >> 32,
        high >> 16 & 0xffff,
        high & 0xffff,
        low >> 48,
        low << 16 >> 16
    )
}

/// Whether `text`, which starts with `ufid:`, names `flow`.
pub(crate) fn has_ufid(flow: &FlowDump, text: &str) -> bool {
    let digits = |text: &str| {
        text.trim_start_matches("ufid:").split(',').next().unwrap_or_default().replace('-', "").to_lowercase()
    };
    digits(&ufid(flow)) == digits(text)
}

pub(crate) fn statistics(flow: &FlowDump) -> String {
    let used = if flow.traffic.packets == 0 { "never".into() } else { format!("{:.3}s", flow.idle.as_secs_f64()) };
    format!("packets:{}, bytes:{}, used:{used}", flow.traffic.packets, flow.traffic.bytes)
}

fn match_and_actions(target: &Target, flow: &FlowDump, arguments: &Arguments) -> (String, String) {
    let ports = |port| target.port_text(port, arguments.names());
    let actions = format_actions(&flow.actions, &flow.key, Some(&flow.mask), &ports, &ofproto::describe_cookie);
    (format_flow(&flow.key, Some(&flow.mask), arguments.more, &ports), actions)
}

/// Dumps the flows that `is_wanted`. With `headings`, each thread's flows follow a line that names it.
pub(crate) fn dump(
    target: Target,
    is_wanted: impl Fn(&FlowDump) -> bool + 'static,
    arguments: &Arguments,
    json: bool,
    headings: bool,
) -> Answer {
    let slices = target.datapath.flow_slices().map(move |flows| flows.into_iter().filter(&is_wanted).collect());
    answer(target, slices, arguments.options(), json, headings)
}

fn answer(
    target: Target,
    flows: impl Iterator<Item = Vec<FlowDump>> + 'static,
    arguments: Arguments<'static>,
    json: bool,
    headings: bool,
) -> Answer {
    if json {
        return Answer::array(flows, move |flow| {
            let (matched, actions) = match_and_actions(&target, flow, &arguments);
            let used = (flow.traffic.packets != 0).then_some(flow.idle.as_secs_f64());
            let (packets, bytes) = (flow.traffic.packets, flow.traffic.bytes);
            json!({"ufid": ufid(flow), "pmd": flow.pmd, "match": matched, "packets": packets, "bytes": bytes, "used": used, "actions": actions})
        });
    }
    let mut thread = None;
    Answer::lines("", flows, move |flow, text| {
        // Open vSwitch's main thread would serve the ports of the threads that sleep.
        let core = flow.polled.then_some(flow.pmd);
        if headings && thread.replace(core) != Some(core) {
            let name = core.map_or("the main thread:".to_owned(), |core| format!("pmd on cpu core: {core}"));
            *text += &format!("flow-dump from {name}\n");
        }
        let ((matched, actions), statistics) = (match_and_actions(&target, flow, &arguments), statistics(flow));
        *text += &match arguments.more {
            true => format!("ufid:{}, {matched}, {statistics}, dp:ovs, actions:{actions}\n", ufid(flow)),
            false => format!("{matched}, {statistics}, actions:{actions}\n"),
        };
    })
}

/// A match in OpenFlow's notation, whose `in_port` is a port of the datapath.
struct Filter {
    fields: Match,
    in_port: Option<PortId>,
}

impl Filter {
    fn parse(target: &Target, text: &str) -> Result<Self, String> {
        let (ports, rest): (Vec<&str>, Vec<&str>) =
            text.split([',', ' ']).partition(|item| item.starts_with("in_port=") || item.starts_with("in_port("));
        let port = |item: &&str| {
            target
                .find_port(item["in_port=".len()..].trim_end_matches(')'))
                .ok_or_else(|| format!("Failed to parse filter (no such port in {item})"))
        };
        let fields = Match::parse(&rest.join(","), Names::none())
            .map_err(|error| format!("Failed to parse filter ({error})"))?;
        if fields.words().iter().any(|word| usize::from(word.index) >= FlowKey::WORDS) || !fields.options().is_empty() {
            return Err("Failed to parse filter (datapath flows have no registers, metadata or tun_metadata)".into());
        }
        Ok(Self { fields, in_port: ports.last().map(port).transpose()? })
    }

    /// Whether some packet matches both.
    fn accepts(&self, flow: &FlowDump) -> bool {
        let agrees = |word: &MatchWord| {
            let index = usize::from(word.index);
            (flow.key.words[index] ^ word.value) & word.mask & flow.mask.words[index] == 0
        };
        self.in_port.is_none_or(|port| port.0 == flow.key.in_port()) && self.fields.words().iter().all(agrees)
    }
}

/// Whether a `type=` list takes in flows that are not offloaded, which all are.
fn includes_software(types: &str) -> Result<bool, String> {
    types.split(',').try_fold(false, |included, kind| match kind {
        "ovs" | "non-offloaded" | "all" => Ok(true),
        "tc" | "dpdk" | "offloaded" | "partially-offloaded" => Ok(included),
        _ => Err(format!("Failed to parse type ({kind})")),
    })
}

type Test = Box<dyn Fn(&FlowDump) -> bool>;

/// Whether `pmd=CORE` selects a flow. The main thread is -1.
pub(crate) fn is_on(flow: &FlowDump, core: i64) -> bool {
    i64::from(flow.pmd) == core || core == -1 && !flow.polled
}

fn dump_flows(running: &mut Running, request: &Request) -> Reply {
    let arguments = Arguments::parse(request)?;
    let (selectors, names): (Vec<&str>, Vec<&str>) = arguments.words.iter().partition(|word| word.contains('='));
    if names.len() > 1 {
        return Err("expected [dp] [filter=..] [type=..] [pmd=..]".into());
    }
    let target = Target::find(running, names.first().copied())?;
    let mut tests: Vec<Test> = Vec::new();
    for selector in selectors {
        match selector.split_once('=').unwrap_or_default() {
            ("filter", text) => {
                let filter = Filter::parse(&target, text)?;
                tests.push(Box::new(move |flow| filter.accepts(flow)));
            }
            ("type", types) if includes_software(types)? => {}
            ("type", _) => tests.push(Box::new(|_| false)),
            ("pmd", core) => {
                let core: i64 = core.parse().map_err(|_| format!("Failed to parse pmd ({core})"))?;
                tests.push(Box::new(move |flow| is_on(flow, core)));
            }
            _ => return Err(format!("unknown argument {selector}; expected filter=, type= or pmd=")),
        }
    }
    Ok(dump(target, move |flow| tests.iter().all(|test| test(flow)), &arguments, request.json, true))
}

fn get_flow(running: &mut Running, request: &Request) -> Reply {
    let arguments = Arguments::parse(request)?;
    let (name, [wanted]) = arguments.after_datapath("ufid")?;
    let target = Target::find(running, name)?;
    let flow = target.datapath.flow_slices().flatten().find(|flow| has_ufid(flow, wanted));
    let flow = flow.ok_or("getting flow (No such file or directory)")?;
    Ok(answer(target, std::iter::once(vec![flow]), arguments.options(), request.json, false))
}
