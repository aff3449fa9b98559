//! Controls how upcalls are cached. PMD threads do the work of Open vSwitch's handlers and revalidators.

use std::sync::Arc;

use datapath::{Datapath, Settings, SlowPath, Translation, Upcall};
use packet::{FlowKey, KeyField, Network};
use serde_json::json;

use super::target::Target;
use crate::appctl::{Command, Reply, Request};
use crate::daemon::Daemon;

pub(super) static COMMANDS: &[Command] = &[
    Command::new("upcall/show", "", 0..=0, show),
    Command::new("upcall/set-flow-limit", "flow-limit-number", 1..=1, set_flow_limit),
    Command::new("upcall/disable-megaflows", "", 0..=0, disable_megaflows),
    Command::new("upcall/enable-megaflows", "", 0..=0, enable_megaflows),
    Command::new("revalidator/wait", "", 0..=0, wait),
    Command::new("revalidator/purge", "", 0..=0, purge),
];

/// The flow counts that `upcall/show` and the periodic samples have seen.
#[derive(Default)]
pub(super) struct State {
    average: usize,
    highest: usize,
}

impl State {
    pub(super) fn note(&mut self, flows: usize) {
        (self.average, self.highest) = (self.average.midpoint(flows), self.highest.max(flows));
    }
}

fn show(daemon: &mut Daemon, request: &Request) -> Reply {
    let Some(target) = Target::shared(daemon) else {
        return Ok(if request.json { json!({}).into() } else { "".into() });
    };
    let (pmds, limit) = (target.datapath.pmds(), target.datapath.settings().flow_limit);
    let current = pmds.iter().map(|pmd| pmd.flows).sum();
    daemon.datapath_commands.upcall.note(current);
    let State { average, highest } = daemon.datapath_commands.upcall;
    if request.json {
        return Ok(json!({target.name: {"flows": current, "average": average, "max": highest, "limit": limit}}).into());
    }
    let threads: String = pmds.iter().map(|pmd| format!("  {}: (keys {})\n", pmd.core, pmd.flows)).collect();
    let flows = format!("(current {current}) (avg {average}) (max {highest}) (limit {limit})");
    Ok(format!("{}:\n  flows         : {flows}\n  ufid enabled : true\n\n{threads}", target.name).into())
}

/// The limit holds until the database next changes the datapath's settings.
pub(super) fn apply_flow_limit(datapath: &Datapath, text: &str) -> Result<usize, String> {
    let limit = text.parse().ok().filter(|&limit| limit <= Settings::MAX_FLOW_LIMIT);
    let flow_limit = limit.ok_or_else(|| format!("{text} is not a number from 0 to {}", Settings::MAX_FLOW_LIMIT))?;
    datapath.configure(Settings { flow_limit, ..datapath.settings() });
    Ok(flow_limit)
}

fn set_flow_limit(daemon: &mut Daemon, request: &Request) -> Reply {
    Ok(format!("set flow_limit to {}\n", apply_flow_limit(daemon.switch.datapath(), &request.arguments[0])?).into())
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

fn disable_megaflows(daemon: &mut Daemon, _: &Request) -> Reply {
    daemon.switch.datapath().set_slow_path(Arc::new(Microflows(daemon.switch.translator().clone())));
    Ok("megaflows disabled\n".into())
}

fn enable_megaflows(daemon: &mut Daemon, _: &Request) -> Reply {
    daemon.switch.datapath().set_slow_path(daemon.switch.translator().clone());
    Ok("megaflows enabled\n".into())
}

fn wait(daemon: &mut Daemon, _: &Request) -> Reply {
    daemon.switch.datapath().sweep();
    Ok("".into())
}

fn purge(daemon: &mut Daemon, _: &Request) -> Reply {
    daemon.switch.datapath().flush_flows();
    Ok("".into())
}
