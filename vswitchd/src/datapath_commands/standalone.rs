//! Datapaths that no bridge owns. They forward by the flows that `dpctl add-flow` gives them, drop the rest, and last
//! as long as the daemon.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use datapath::notation::{format_actions, format_flow, parse_actions, parse_flow};
use datapath::{Datapath, FlowDump, PortId, PortSettings, Settings};
use drivers::{DummyMode, Options, PortConfig, PortKind};

use super::arguments::Arguments;
use super::target::{TYPES, Target, full_name, is_shared};
use crate::appctl::{Command, Reply, Request};
use crate::config::DatapathType;
use crate::daemon::Daemon;

/// Each has threads of its own. Adding more fails.
const MAX_DATAPATHS: usize = 64;
const LOCAL_PORT: u32 = 0;

pub(super) static COMMANDS: &[Command] = &[
    Command::new("dpctl/add-dp", "dp [iface...]", 1..=usize::MAX, add_datapath),
    Command::new("dpctl/del-dp", "dp", 1..=1, delete_datapath),
    Command::new("dpctl/add-if", "dp iface...", 2..=usize::MAX, add_interfaces),
    Command::new("dpctl/set-if", "dp iface...", 2..=usize::MAX, |daemon, request| {
        each_interface(daemon, request, Standalone::set)
    }),
    Command::new("dpctl/del-if", "dp iface...", 2..=usize::MAX, |daemon, request| {
        each_interface(daemon, request, Standalone::delete)
    }),
];

/// `name[,key=value]...`.
#[derive(Clone)]
struct Specification {
    name: String,
    kind: Option<String>,
    number: Option<u32>,
    options: Options,
}

impl Specification {
    fn parse(text: &str) -> Result<Self, String> {
        let mut items = text.split(',');
        let name = items.next().unwrap_or_default().to_owned();
        let pairs = items.map(|item| item.split_once('=').unwrap_or((item, "")));
        let mut options: Options = pairs.map(|(key, value)| (key.to_owned(), value.to_owned())).collect();
        let number =
            options.remove("port_no").map(|text| text.parse().map_err(|_| format!("port_no={text} is not a number")));
        Ok(Self { name, kind: options.remove("type"), number: number.transpose()?, options })
    }

    fn kind(&self) -> &str {
        self.kind.as_deref().unwrap_or("system")
    }
}

pub(super) struct Standalone {
    datapath: Datapath,
    dummies: DummyMode,
    ports: BTreeMap<u32, (PortId, Specification)>,
}

impl Drop for Standalone {
    fn drop(&mut self) {
        self.datapath.shutdown();
    }
}

impl Standalone {
    pub(super) fn target(&self, name: &str) -> Target {
        let ports = self.ports.iter().filter_map(|(&number, (id, _))| Some((number, self.datapath.port(*id)?)));
        Target::new(name.to_owned(), &self.datapath, ports.collect())
    }

    /// Changing ports empties the caches, starts threads and renumbers IDs, so the flows are carried across as text,
    /// which has the numbers that users see. Those whose input port has gone are left out.
    fn keeping_flows<T>(&mut self, change: impl FnOnce(&mut Self) -> T) -> T {
        let before = self.target("");
        let numbers = |port| before.port_text(port, false);
        let text = |flow: &FlowDump| {
            let actions = format_actions(&flow.actions, &flow.key, Some(&flow.mask), &numbers, &|_| None);
            (format_flow(&flow.key, Some(&flow.mask), false, &numbers), actions)
        };
        let flows: BTreeSet<(String, String)> = self.datapath.flows().iter().map(text).collect();
        // It holds the devices, which must be free to close.
        drop(before);
        let outcome = change(self);
        let after = self.target("");
        let ids = |port: &str| after.find_port(port);
        self.datapath.flush_flows();
        for (flow, actions) in flows {
            if let (Ok((key, mask)), Ok(actions)) = (parse_flow(&flow, &ids), parse_actions(&actions, &ids))
                && PortId(key.in_port()) != PortId::NONE
            {
                self.datapath.put_flow(&key, &mask, &actions);
            }
        }
        outcome
    }

    fn number_of(&self, name: &str) -> Result<u32, String> {
        let found = self.ports.iter().find(|(number, (_, port))| port.name == name || number.to_string() == name);
        found.map(|(&number, _)| number).ok_or_else(|| format!("no port named {name}"))
    }

    fn add(&mut self, port: Specification) -> Result<(), String> {
        let number =
            port.number.or_else(|| (1..).find(|number| !self.ports.contains_key(number))).unwrap_or(LOCAL_PORT);
        if self.ports.contains_key(&number) {
            return Err(format!("adding {} failed (port number {number} is in use)", port.name));
        }
        let failed = |error: &dyn std::fmt::Display| format!("adding {} failed ({error})", port.name);
        let kind = PortKind::parse(port.kind(), &port.options, self.dummies).map_err(|error| failed(&error))?;
        let device = drivers::open(&PortConfig { name: port.name.clone(), kind, ..PortConfig::default() })
            .map_err(|error| failed(&error))?;
        let settings = PortSettings { mtu: device.state().mtu, ..PortSettings::default() };
        let id = self.datapath.add_port(&port.name, device, settings).map_err(|error| failed(&error))?;
        self.ports.insert(number, (id, port));
        Ok(())
    }

    fn remove(&mut self, number: u32) -> Option<Specification> {
        let (id, port) = self.ports.remove(&number)?;
        self.datapath.remove_port(id);
        Some(Specification { number: Some(number), ..port })
    }

    fn delete(&mut self, port: Specification) -> Result<(), String> {
        let number = Some(self.number_of(&port.name)?).filter(|&number| number != LOCAL_PORT);
        self.remove(number.ok_or("the local port goes only with its datapath")?);
        Ok(())
    }

    /// Opens the port again with changed options, or as it was if they do not work.
    fn set(&mut self, change: Specification) -> Result<(), String> {
        let number = self.number_of(&change.name)?;
        let has_kind =
            |(_, port): &(PortId, Specification)| change.kind.as_ref().is_none_or(|kind| kind == port.kind());
        if change.number.is_some_and(|wanted| wanted != number) || !self.ports.get(&number).is_some_and(has_kind) {
            return Err(format!("{}: the type and the port number cannot be changed", change.name));
        }
        let Some(old) = self.remove(number) else { return Ok(()) };
        let mut new = old.clone();
        new.options.extend(change.options);
        new.options.retain(|_, value| !value.is_empty());
        self.add(new).or_else(|reason| self.add(old).and(Err(reason)))
    }
}

fn find<'a>(daemon: &'a mut Daemon, name: &str) -> Result<&'a mut Standalone, String> {
    let full = full_name(name);
    if is_shared(&full) {
        return Err(format!("{name} belongs to the bridges; change it with vsctl"));
    }
    daemon
        .datapath_commands
        .standalone
        .get_mut(&full)
        .ok_or_else(|| format!("opening datapath {name} failed (No such file or directory)"))
}

/// Goes on after a failure, and reports all of them.
fn each_interface(
    daemon: &mut Daemon,
    request: &Request,
    act: fn(&mut Standalone, Specification) -> Result<(), String>,
) -> Reply {
    let words = Arguments::parse(request)?.words;
    let (name, interfaces) = words.split_first().ok_or("expected dp iface...")?;
    let failures: Vec<String> = find(daemon, name)?.keeping_flows(|standalone| {
        let failure = |text: &&str| Specification::parse(text).and_then(|port| act(standalone, port)).err();
        interfaces.iter().filter_map(failure).collect()
    });
    if failures.is_empty() { Ok("".into()) } else { Err(failures.join("\n")) }
}

fn check_unused(daemon: &Daemon, name: &str) -> Result<(), String> {
    let mut standalone_ports = daemon.datapath_commands.standalone.values().flat_map(|each| each.ports.values());
    if daemon.interfaces.get(name).is_some() || standalone_ports.any(|(_, port)| port.name == name) {
        return Err(format!("{name} is a port already (File exists)"));
    }
    Ok(())
}

fn add_interfaces(daemon: &mut Daemon, request: &Request) -> Reply {
    let mut names = Vec::new();
    for text in Arguments::parse(request)?.words.into_iter().skip(1) {
        let name = Specification::parse(text)?.name;
        check_unused(daemon, &name)?;
        if names.contains(&name) {
            return Err(format!("{name} is named twice"));
        }
        names.push(name);
    }
    each_interface(daemon, request, Standalone::add)
}

fn add_datapath(daemon: &mut Daemon, request: &Request) -> Reply {
    let full = full_name(Arguments::parse(request)?.words.first().ok_or("expected dp [iface...]")?);
    let (kind, name) = full.split_once('@').unwrap_or_default();
    let kind = DatapathType::available(&daemon.options).find(|each| each.name() == kind);
    let kind = kind.ok_or_else(|| format!("add_dp (the types of datapath are {})", TYPES.join(", ")))?;
    if is_shared(&full) || daemon.datapath_commands.standalone.contains_key(&full) {
        return Err("add_dp (File exists)".into());
    }
    if daemon.datapath_commands.standalone.len() >= MAX_DATAPATHS {
        return Err(format!("add_dp (there may be {MAX_DATAPATHS} datapaths without a bridge)"));
    }
    check_unused(daemon, name)?;
    let datapath =
        Datapath::new(daemon.switch.datapath().clock().clone()).map_err(|error| format!("add_dp ({error})"))?;
    datapath.configure(Settings { max_idle: Duration::MAX, vlan_limit: packet::MAX_VLANS, ..Settings::default() });
    let mut standalone = Standalone { datapath, dummies: kind.dummies(&daemon.options), ports: BTreeMap::new() };
    standalone.add(Specification {
        name: name.into(),
        kind: Some("internal".into()),
        number: Some(LOCAL_PORT),
        options: Options::new(),
    })?;
    daemon.datapath_commands.standalone.insert(full, standalone);
    add_interfaces(daemon, request)
}

fn delete_datapath(daemon: &mut Daemon, request: &Request) -> Reply {
    find(daemon, &request.arguments[0])?;
    daemon.datapath_commands.standalone.remove(&full_name(&request.arguments[0]));
    Ok("".into())
}
