//! Controls how upcalls are cached. PMD threads do the work of Open vSwitch's handlers and revalidators.

use std::sync::Arc;

use datapath::{Settings, SlowPath, Translation, Upcall};
use packet::{FlowKey, KeyField, Network};
use serde_json::json;

use super::dpctl::target::Target;
use super::{Command, Context, Reply, Request};
use crate::report::history::FlowCounts;
use crate::running::Running;

pub(super) static COMMANDS: &[Command] = &[
    Command::with_context("upcall/show", "", 0..=0, show),
    Command::new("upcall/set-flow-limit", "flow-limit-number", 1..=1, set_flow_limit),
    Command::new("upcall/disable-megaflows", "", 0..=0, disable_megaflows),
    Command::new("upcall/enable-megaflows", "", 0..=0, enable_megaflows),
    Command::new("revalidator/wait", "", 0..=0, wait),
    Command::new("revalidator/pause", "", 0..=0, |running, _| set_paused(running, true)),
    Command::new("revalidator/resume", "", 0..=0, |running, _| set_paused(running, false)),
    Command::new("revalidator/purge", "", 0..=0, purge),
];

fn show(Context { running, history, .. }: &mut Context, request: &Request) -> Reply {
    let Some(target) = Target::shared(running) else {
        return Ok(if request.json { json!({}).into() } else { "".into() });
    };
    let (pmds, limit) = (target.datapath.pmds(), target.datapath.settings().flow_limit);
    let current = pmds.iter().map(|pmd| pmd.flows).sum();
    history.flows.note(current);
    let FlowCounts { average, highest } = history.flows;
    if request.json {
        return Ok(json!({target.name: {"flows": current, "average": average, "max": highest, "limit": limit}}).into());
    }
    let threads: String = pmds.iter().map(|pmd| format!("  {}: (keys {})\n", pmd.core, pmd.flows)).collect();
    let flows = format!("(current {current}) (avg {average}) (max {highest}) (limit {limit})");
    Ok(format!("{}:\n  flows         : {flows}\n  ufid enabled : true\n\n{threads}", target.name).into())
}

pub(super) fn parse_flow_limit(text: &str) -> Result<usize, String> {
    let limit = text.parse().ok().filter(|&limit| limit <= Settings::MAX_FLOW_LIMIT);
    limit.ok_or_else(|| format!("{text} is not a number from 0 to {}", Settings::MAX_FLOW_LIMIT))
}

/// The answer has the limit in force, which the memory may make lower.
fn set_flow_limit(running: &mut Running, request: &Request) -> Reply {
    let datapath = running.switch.datapath();
    running.megaflows.set_limit(parse_flow_limit(&request.arguments[0])?, datapath);
    Ok(format!("set flow_limit to {}\n", datapath.settings().flow_limit).into())
}

/// Makes each flow match its packet's addresses, ports and tag exactly.
struct Microflows(Arc<dyn SlowPath>);

impl SlowPath for Microflows {
    fn translate(&self, upcall: &Upcall<'_>, out: &mut Translation) {
        self.0.translate(upcall, out);
        out.mask.words[FlowKey::COMMON_HEADER_WORDS].fill(u64::MAX);
        if upcall.layout.network == Network::Ipv6 {
            [KeyField::Ipv6Src, KeyField::Ipv6Dst, KeyField::Ipv6Label]
                .into_iter()
                .for_each(|field| out.mask.cover(field));
        }
    }
}

fn disable_megaflows(running: &mut Running, _: &Request) -> Reply {
    running.switch.datapath().set_slow_path(Arc::new(Microflows(running.switch.translator().clone())));
    Ok("megaflows disabled\n".into())
}

fn enable_megaflows(running: &mut Running, _: &Request) -> Reply {
    running.switch.datapath().set_slow_path(running.switch.translator().clone());
    Ok("megaflows enabled\n".into())
}

fn set_paused(running: &mut Running, is_paused: bool) -> Reply {
    running.megaflows.set_paused(is_paused, running.switch.datapath());
    Ok("".into())
}

fn wait(running: &mut Running, _: &Request) -> Reply {
    running.switch.datapath().sweep();
    Ok("".into())
}

fn purge(running: &mut Running, _: &Request) -> Reply {
    running.switch.datapath().flush_flows();
    Ok("".into())
}
