//! Finds the datapath that a command names.
//!
//! All bridges share one datapath. It is listed under the name that Open vSwitch would give the first bridge's, and
//! answers to the others too.

use std::collections::HashMap;

use datapath::{Datapath, PortId, PortInfo};

use crate::running::Running;
use crate::running::standalone::Standalone;

pub(super) const TYPES: [&str; 3] = ["system", "netdev", "dummy"];
/// Stands for an output port that does not exist.
const NO_PORT: &str = "none";

pub(crate) struct Target {
    /// As `type@name`.
    pub name: String,
    pub datapath: Datapath,
    /// With the numbers that users see, and in their order.
    pub ports: Vec<(u32, PortInfo)>,
    positions: HashMap<PortId, usize>,
}

/// `type@name` for a name that may lack its type.
pub(crate) fn full_name(name: &str) -> String {
    match name.strip_prefix("ovs-").filter(|kind| TYPES.contains(kind)) {
        Some(kind) => format!("{kind}@{name}"),
        None if name.contains('@') => name.to_owned(),
        None => format!("system@{name}"),
    }
}

pub(crate) fn is_shared(full_name: &str) -> bool {
    TYPES.iter().any(|kind| full_name == format!("{kind}@ovs-{kind}"))
}

impl Target {
    fn new(name: String, datapath: &Datapath, ports: Vec<(u32, PortInfo)>) -> Self {
        let positions = ports.iter().zip(0..).map(|((_, port), position)| (port.id, position)).collect();
        Self { name, datapath: datapath.clone(), ports, positions }
    }

    pub(crate) fn standalone(name: &str, standalone: &Standalone) -> Self {
        Self::new(name.to_owned(), &standalone.datapath, standalone.ports())
    }

    /// The bridges' datapath, if there is a bridge.
    pub(crate) fn shared(running: &Running) -> Option<Self> {
        let kind = running.bridges.iter().next()?.1.settings.datapath_type.name();
        let datapath = running.switch.datapath();
        Some(Self::new(
            format!("{kind}@ovs-{kind}"),
            datapath,
            datapath.ports().into_iter().map(|port| (port.id.0, port)).collect(),
        ))
    }

    pub(crate) fn all(running: &Running) -> Vec<Self> {
        let standalone = running.standalone.iter();
        let standalone = standalone.map(|(name, each)| Self::standalone(name, each));
        let mut all: Vec<Self> = Self::shared(running).into_iter().chain(standalone).collect();
        all.sort_by(|a, b| a.name.cmp(&b.name));
        all
    }

    /// The datapath of that name, or else the only one.
    pub(crate) fn find(running: &Running, name: Option<&str>) -> Result<Self, String> {
        let mut all = Self::all(running);
        let Some(name) = name else {
            return match all.pop() {
                Some(only) if all.is_empty() => Ok(only),
                Some(_) => Err("multiple datapaths, specify one".into()),
                None => Err("no datapaths exist".into()),
            };
        };
        let wanted = full_name(name);
        let found = all.into_iter().find(|each| each.name == wanted || is_shared(&each.name) && is_shared(&wanted));
        found.ok_or_else(|| format!("opening datapath {name} failed (No such file or directory)"))
    }

    pub(crate) fn port_text(&self, id: PortId, by_name: bool) -> String {
        match self.positions.get(&id).map(|&position| &self.ports[position]) {
            Some((_, port)) if by_name => port.name.clone(),
            Some((number, _)) => number.to_string(),
            None if id == PortId::NONE => NO_PORT.into(),
            None => id.to_string(),
        }
    }

    /// A port by its number or name. A number that no port has gives [`PortId::NONE`].
    pub(crate) fn find_port(&self, text: &str) -> Option<PortId> {
        match text.parse::<u32>() {
            Ok(wanted) => {
                Some(self.ports.iter().find(|(number, _)| *number == wanted).map_or(PortId::NONE, |(_, port)| port.id))
            }
            Err(_) if text == NO_PORT => Some(PortId::NONE),
            Err(_) => self.ports.iter().find(|(_, port)| port.name == text).map(|(_, port)| port.id),
        }
    }
}
