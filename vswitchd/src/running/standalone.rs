//! Datapaths that no bridge owns. They forward by the flows that `dpctl add-flow` gives them, drop the rest, and last
//! as long as the daemon.

use std::collections::BTreeMap;
use std::time::Duration;

use datapath::{Clock, Datapath, PortId, PortInfo, PortSettings, Settings};
use drivers::{DummyMode, Options, PortConfig, PortKind};

const LOCAL_PORT: u32 = 0;

/// `name[,key=value]...`.
#[derive(Clone)]
pub(crate) struct Specification {
    pub name: String,
    kind: Option<String>,
    number: Option<u32>,
    options: Options,
}

impl Specification {
    pub(crate) fn parse(text: &str) -> Result<Self, String> {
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

pub(crate) struct Standalone {
    pub datapath: Datapath,
    dummies: DummyMode,
    ports: BTreeMap<u32, (PortId, Specification)>,
}

impl Drop for Standalone {
    fn drop(&mut self) {
        self.datapath.shutdown();
    }
}

impl Standalone {
    /// Makes a datapath whose local port is `name`.
    pub(crate) fn new(name: &str, clock: Clock, dummies: DummyMode) -> Result<Self, String> {
        let datapath = Datapath::new(clock).map_err(|error| format!("add_dp ({error})"))?;
        datapath.configure(Settings { max_idle: Duration::MAX, vlan_limit: packet::MAX_VLANS, ..Settings::default() });
        let mut standalone = Self { datapath, dummies, ports: BTreeMap::new() };
        let (kind, number) = (Some("internal".into()), Some(LOCAL_PORT));
        standalone.add(Specification { name: name.into(), kind, number, options: Options::new() })?;
        Ok(standalone)
    }

    /// The ports, with the numbers that users see and in their order.
    pub(crate) fn ports(&self) -> Vec<(u32, PortInfo)> {
        self.ports.iter().filter_map(|(&number, (id, _))| Some((number, self.datapath.port(*id)?))).collect()
    }

    pub(crate) fn has_port(&self, name: &str) -> bool {
        self.ports.values().any(|(_, port)| port.name == name)
    }

    fn number_of(&self, name: &str) -> Result<u32, String> {
        let found = self.ports.iter().find(|(number, (_, port))| port.name == name || number.to_string() == name);
        found.map(|(&number, _)| number).ok_or_else(|| format!("no port named {name}"))
    }

    pub(crate) fn add(&mut self, port: Specification) -> Result<(), String> {
        let named = PortId::in_name(&port.name).filter(|_| self.dummies != DummyMode::Off).map(|id| id.0);
        let free = named.into_iter().chain(1..).find(|number| !self.ports.contains_key(number));
        let number = port.number.or(free).unwrap_or(LOCAL_PORT);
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

    pub(crate) fn delete(&mut self, port: Specification) -> Result<(), String> {
        let number = Some(self.number_of(&port.name)?).filter(|&number| number != LOCAL_PORT);
        self.remove(number.ok_or("the local port goes only with its datapath")?);
        Ok(())
    }

    /// Opens the port again with changed options, or as it was if they do not work.
    pub(crate) fn set(&mut self, change: Specification) -> Result<(), String> {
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
