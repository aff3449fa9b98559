//! `bond/*` and `lacp/*`.

use bridging::bond::{self, Bond, BondError};
use openflow::PortNo;
use packet::VlanId;

use super::{Selection, each_bridge};
use crate::appctl::{Command, Reply, Request};
use crate::daemon::Daemon;

pub(super) static COMMANDS: &[Command] = &[
    Command::new("bond/disable-member", "port member", 2..=2, disable_member),
    Command::new("bond/enable-member", "port member", 2..=2, enable_member),
    Command::new("bond/hash", "mac [vlan] [basis]", 1..=3, hash),
    Command::new("bond/list", "", 0..=0, list),
    Command::new("bond/migrate", "port hash member", 3..=3, migrate),
    Command::new("bond/set-active-member", "port member", 2..=2, set_active_member),
    Command::new("bond/show", "[port]", 0..=1, show),
    Command::new("lacp/show", "[port]", 0..=1, lacp_show),
    Command::new("lacp/show-stats", "[port]", 0..=1, lacp_show_stats),
    // Older names that scripts still use, and the name that OVS's manual gives.
    Command::new("bond/disable-slave", "port member", 2..=2, disable_member),
    Command::new("bond/enable-slave", "port member", 2..=2, enable_member),
    Command::new("bond/set-active-slave", "port member", 2..=2, set_active_member),
    Command::new("lacp/stats-show", "[port]", 0..=1, lacp_show_stats),
];

const NO_BOND: &str = "no such bond";
const NO_LACP: &str = "no such lacp object";

/// Changes the bond that the first argument names.
fn change(
    daemon: &mut Daemon,
    request: &Request,
    answer: &str,
    change: impl Fn(&mut Bond<PortNo>) -> Result<(), BondError>,
) -> Reply {
    let mut reply = Err(NO_BOND.to_owned());
    each_bridge(daemon, |_, bridge, _| {
        if let Some((_, bond)) = bridge.bonds_mut().find(|(name, _)| request.argument(0) == Some(name)) {
            reply = change(bond).map(|()| answer.into()).map_err(|error| error.to_string());
        }
    });
    reply
}

fn disable_member(daemon: &mut Daemon, request: &Request) -> Reply {
    change(daemon, request, "disabled", |bond| bond.set_enabled(&request.arguments[1], false))
}

fn enable_member(daemon: &mut Daemon, request: &Request) -> Reply {
    change(daemon, request, "enabled", |bond| bond.set_enabled(&request.arguments[1], true))
}

fn set_active_member(daemon: &mut Daemon, request: &Request) -> Reply {
    change(daemon, request, "done", |bond| bond.set_active(&request.arguments[1]))
}

fn migrate(daemon: &mut Daemon, request: &Request) -> Reply {
    let bucket = request.arguments[1].parse().map_err(|_| "bad hash")?;
    change(daemon, request, "migrated", |bond| bond.migrate(bucket, &request.arguments[2]))
}

fn hash(_: &mut Daemon, request: &Request) -> Reply {
    let address = request.arguments[0].parse().map_err(|_| "invalid mac")?;
    let vlan = request.argument(1).unwrap_or("0").parse().ok().and_then(VlanId::new).ok_or("invalid vlan")?;
    let basis = request.argument(2).unwrap_or("0").parse().map_err(|_| "invalid basis")?;
    Ok(bond::source_bucket(address, vlan, basis).to_string().into())
}

fn list(daemon: &mut Daemon, _: &Request) -> Reply {
    let mut text = String::from("bond\ttype\trecircID\tmembers\n");
    each_bridge(daemon, |_, bridge, _| {
        text.extend(bridge.bonds_mut().map(|(name, bond)| format!("{name}\t{}\n", bond.summary())))
    });
    Ok(text.into())
}

fn show(daemon: &mut Daemon, request: &Request) -> Reply {
    let mut selection = Selection::new(request.argument(0));
    each_bridge(daemon, |_, bridge, now| {
        bridge.bonds_mut().for_each(|(name, bond)| selection.section(name, "", |out| bond.show(out, now)));
    });
    selection.shown(NO_BOND)
}

fn lacp_show(daemon: &mut Daemon, request: &Request) -> Reply {
    let mut selection = Selection::new(request.argument(0));
    each_bridge(daemon, |_, bridge, _| {
        bridge.lacp_ports().for_each(|(name, lacp)| selection.section(name, "", |out| lacp.show(out)));
    });
    selection.shown(NO_LACP)
}

fn lacp_show_stats(daemon: &mut Daemon, request: &Request) -> Reply {
    let mut selection = Selection::new(request.argument(0));
    each_bridge(daemon, |_, bridge, _| {
        bridge
            .lacp_ports()
            .for_each(|(name, lacp)| selection.section(name, " statistics", |out| lacp.show_statistics(out)));
    });
    selection.shown(NO_LACP)
}
