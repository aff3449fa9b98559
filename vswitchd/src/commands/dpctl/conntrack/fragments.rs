//! The settings and counters of fragment reassembly.

use datapath::Datapath;
use datapath::conntrack::FragmentStatus;

use super::{open, open_plain};
use crate::commands::{Command, Reply, Request};
use crate::running::Running;

pub(super) static COMMANDS: &[Command] = &[
    Command::new("dpctl/ipf-get-status", "[dp]", 0..=2, show),
    Command::new("dpctl/ipf-set-enabled", "[dp] v4|v6", 1..=2, set_enabled::<true>),
    Command::new("dpctl/ipf-set-disabled", "[dp] v4|v6", 1..=2, set_enabled::<false>),
    Command::new("dpctl/ipf-set-min-frag", "[dp] v4|v6 minfragment", 2..=3, set_min_size),
    Command::new("dpctl/ipf-set-max-nfrags", "[dp] maxfrags", 1..=2, set_max_held),
];

/// The bounds of the settings, as in Open vSwitch. A value beyond one is refused.
const LEAST_MIN_SIZE: usize = 400;
const MOST_HELD: usize = 5000;

const NO_FAMILY: &str = "parameter missing: 'v4' for IPv4 or 'v6' for IPv6 (Invalid argument)";

fn change(datapath: &Datapath, family: &str, change: impl FnOnce(&mut FragmentStatus)) -> Result<(), &'static str> {
    datapath.conntrack().reassembly(|reassembly| {
        change(match family {
            "v4" => &mut reassembly.ipv4,
            "v6" => &mut reassembly.ipv6,
            _ => return Err(NO_FAMILY),
        });
        Ok(())
    })
}

fn set_enabled<const ON: bool>(running: &mut Running, request: &Request) -> Reply {
    let (datapath, arguments) = open(running, request)?;
    let [family] = arguments.words[..] else { return Err(NO_FAMILY.into()) };
    change(&datapath, family, |status| status.enabled = ON)?;
    Ok(format!("{} fragmentation reassembly successful", if ON { "enabling" } else { "disabling" }).into())
}

fn set_min_size(running: &mut Running, request: &Request) -> Reply {
    let (datapath, arguments) = open(running, request)?;
    let [family, size] = arguments.words[..] else { return Err(NO_FAMILY.into()) };
    let size = size.parse().map_err(|_| "parameter missing for minimum fragment size (Invalid argument)")?;
    if size < LEAST_MIN_SIZE {
        return Err(format!("requested minimum fragment size too small; the least is {LEAST_MIN_SIZE}"));
    }
    change(&datapath, family, |status| status.min_size = size)?;
    Ok("setting minimum fragment size successful".into())
}

fn set_max_held(running: &mut Running, request: &Request) -> Reply {
    let (datapath, arguments) = open(running, request)?;
    let count = if let [word] = arguments.words[..] { word.parse().ok() } else { None };
    let count = count.ok_or("parameter missing for maximum fragments (Invalid argument)")?;
    if count > MOST_HELD {
        return Err(format!("setting maximum fragments failed; the most is {MOST_HELD}"));
    }
    datapath.conntrack().reassembly(|reassembly| reassembly.max_held = count);
    Ok("setting maximum fragments successful".into())
}

fn show(running: &mut Running, request: &Request) -> Reply {
    let reassembly = open_plain(running, request)?.conntrack().reassembly(|reassembly| *reassembly);
    let families = [("v4", reassembly.ipv4), ("v6", reassembly.ipv6)];
    let mut lines = vec!["Fragmentation Module Status".to_owned(), "-".repeat(27)];
    lines.extend(families.map(|(name, status)| format!("{name} enabled: {}", u8::from(status.enabled))));
    lines.extend([format!("max num frags (v4/v6): {}", reassembly.max_held), format!("num frag: {}", reassembly.held)]);
    for (name, status) in families {
        lines.push(format!("min {name} frag size: {}", status.min_size));
        // Fragments leave only by completing or expiring, so none is ever purged.
        let counts = [
            ("accepted", status.accepted),
            ("completed", status.completed),
            ("expired", status.expired),
            ("too small", status.too_small),
            ("overlapped", status.overlapping),
            ("purged", 0),
        ];
        lines.extend(counts.map(|(what, count)| format!("{name} frags {what}: {count}")));
    }
    Ok(lines.into_iter().map(|line| format!("        {line}\n")).collect::<String>().into())
}
