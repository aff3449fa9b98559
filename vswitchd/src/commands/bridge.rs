//! `bridge/*`: a whole bridge's flows and controllers.

use ofproto::BridgeId;
use transport::unixctl::in_pieces;

use super::{Answer, Command, Reply, Request};
use crate::running::Running;

pub(super) static COMMANDS: &[Command] = &[
    Command::new("bridge/dump-flows", "[--offload-stats] bridge", 1..=2, dump_flows),
    Command::new("bridge/flow-formats", "bridge", 1..=1, flow_formats),
    Command::new("bridge/reconnect", "[bridge]", 0..=1, reconnect),
];

fn find(running: &Running, name: &str) -> Result<BridgeId, String> {
    running.bridges.get(name).map(|bridge| bridge.id).ok_or_else(|| "Unknown bridge".to_owned())
}

fn dump_flows(running: &mut Running, request: &Request) -> Reply {
    // Nothing is ever offloaded, so the option adds nothing to the list.
    let ([name] | ["--offload-stats", name]) = request.arguments.iter().map(String::as_str).collect::<Vec<_>>()[..]
    else {
        return Err("usage: bridge/dump-flows [--offload-stats] bridge".to_owned());
    };
    let (bridge, now) = (find(running, name)?, running.now());
    let rules = in_pieces(running.switch.flows(bridge))?;
    if request.json {
        return Ok(Answer::array(rules, move |rule| rule.describe(now).into()));
    }
    Ok(Answer::lines("", rules, move |rule, text| text.extend([rule.describe(now).as_str(), "\n"])))
}

/// The flow formats that can state every action on the bridge, one a line.
fn flow_formats(running: &mut Running, request: &Request) -> Reply {
    let bridge = find(running, request.argument(0).unwrap_or_default())?;
    Ok(running.switch.exact_protocols(bridge).iter().map(|format| format!("{format}\n")).collect::<String>().into())
}

fn reconnect(running: &mut Running, request: &Request) -> Reply {
    let bridges = match request.argument(0) {
        Some(name) => vec![find(running, name)?],
        None => running.bridges.iter().map(|(_, bridge)| bridge.id).collect(),
    };
    bridges.into_iter().for_each(|bridge| running.switch.reconnect(bridge));
    Ok("".into())
}
