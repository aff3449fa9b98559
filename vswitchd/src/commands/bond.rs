//! `bond/*`.

use bridging::bond::{self, Bond, BondError};
use openflow::PortNo;
use packet::VlanId;

use super::selection::{Selection, each_bridge};
use super::{Command, Reply, Request};
use crate::running::Running;

pub(super) static COMMANDS: &[Command] = &[
    Command::new("bond/disable-member", "port member", 2..=2, disable_member),
    Command::new("bond/enable-member", "port member", 2..=2, enable_member),
    Command::new("bond/hash", "mac [vlan] [basis]", 1..=3, hash),
    Command::new("bond/list", "", 0..=0, list),
    Command::new("bond/migrate", "port hash member", 3..=3, migrate),
    Command::new("bond/set-active-member", "port member", 2..=2, set_active_member),
    Command::new("bond/show", "[port]", 0..=1, show),
    // Older names that scripts still use.
    Command::new("bond/disable-slave", "port member", 2..=2, disable_member),
    Command::new("bond/enable-slave", "port member", 2..=2, enable_member),
    Command::new("bond/set-active-slave", "port member", 2..=2, set_active_member),
];

const NO_BOND: &str = "no such bond";

/// Changes the bond that the first argument names.
fn change(
    running: &mut Running,
    request: &Request,
    change: impl Fn(&mut Bond<PortNo>) -> Result<&'static str, BondError>,
) -> Reply {
    let mut reply = Err(NO_BOND.to_owned());
    each_bridge(running, |_, bridge, _| {
        if let Some((_, bond)) = bridge.bonds_mut().find(|(name, _)| request.argument(0) == Some(name)) {
            reply = change(bond).map(Into::into).map_err(|error| error.to_string());
        }
    });
    reply
}

fn disable_member(running: &mut Running, request: &Request) -> Reply {
    change(running, request, |bond| bond.set_enabled(&request.arguments[1], false).and(Ok("disabled")))
}

fn enable_member(running: &mut Running, request: &Request) -> Reply {
    change(running, request, |bond| bond.set_enabled(&request.arguments[1], true).and(Ok("enabled")))
}

fn set_active_member(running: &mut Running, request: &Request) -> Reply {
    change(running, request, |bond| Ok(if bond.set_active(&request.arguments[1])? { "done" } else { "no change" }))
}

fn migrate(running: &mut Running, request: &Request) -> Reply {
    let bucket = request.arguments[1].parse().map_err(|_| "bad hash")?;
    change(running, request, |bond| bond.migrate(bucket, &request.arguments[2]).and(Ok("migrated")))
}

fn hash(_: &mut Running, request: &Request) -> Reply {
    let address = request.arguments[0].parse().map_err(|_| "invalid mac")?;
    let vlan = request.argument(1).unwrap_or("0").parse().ok().and_then(VlanId::new).ok_or("invalid vlan")?;
    let basis = request.argument(2).unwrap_or("0").parse().map_err(|_| "invalid basis")?;
    Ok(bond::source_bucket(address, vlan, basis).to_string().into())
}

fn list(running: &mut Running, _: &Request) -> Reply {
    let mut text = String::from("bond\ttype\trecircID\tmembers\n");
    each_bridge(running, |_, bridge, _| {
        text.extend(bridge.bonds_mut().map(|(name, bond)| format!("{name}\t{}\n", bond.summary())))
    });
    Ok(text.into())
}

fn show(running: &mut Running, request: &Request) -> Reply {
    let mut selection = Selection::new(request.argument(0));
    each_bridge(running, |_, bridge, now| {
        bridge.bonds_mut().for_each(|(name, bond)| selection.section(name, "", |out| bond.show(out, now)));
    });
    selection.shown(NO_BOND)
}
