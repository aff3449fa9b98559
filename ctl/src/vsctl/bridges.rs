//! Bridges, ports and interfaces as users name them. A fake bridge is a port that stands for one VLAN of its
//! parent, and owns the parent's ports that have its tag.

use super::context::Context;
use super::transaction::Record;
use crate::bail;
use crate::common::{Result, did_you_mean};

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Bridge {
    pub(super) name: String,
    /// The Bridge row: a fake bridge's parent's.
    pub(super) real: Record,
    /// A fake bridge's Port row and VLAN.
    pub(super) fake: Option<(Record, i64)>,
}

impl Bridge {
    pub(super) fn vlan(&self) -> Option<i64> {
        self.fake.map(|(_, vlan)| vlan)
    }
}

#[derive(Clone, Debug)]
pub(super) struct Port {
    pub(super) record: Record,
    pub(super) bridge: Bridge,
}

impl Context<'_> {
    fn is_attached(&mut self, bridge: Record) -> Result<bool> {
        Ok(self.transaction.peek(self.root, "bridges")?.contains(&bridge.uuid.into()))
    }

    /// The Bridge row that holds a port.
    fn holder(&mut self, port: Record) -> Result<Option<Record>> {
        for bridge in self.transaction.find("Bridge", "ports", port.uuid)? {
            if self.is_attached(bridge)? {
                return Ok(Some(bridge));
            }
        }
        Ok(None)
    }

    pub(super) fn real_bridge(&mut self, real: Record) -> Result<Bridge> {
        Ok(Bridge { name: self.transaction.string(real, "name")?, real, fake: None })
    }

    /// The fake bridge that this port stands for, if any.
    fn as_fake_bridge(&mut self, port: Record) -> Result<Option<Bridge>> {
        if self.transaction.boolean(port, "fake_bridge")?
            && let Some(vlan) = self.transaction.integer(port, "tag")?
            && let Some(real) = self.holder(port)?
        {
            return Ok(Some(Bridge { name: self.transaction.string(port, "name")?, real, fake: Some((port, vlan)) }));
        }
        Ok(None)
    }

    pub(super) fn fake_bridges(&mut self) -> Result<Vec<Bridge>> {
        let ports = self.transaction.find("Port", "fake_bridge", true)?;
        ports.into_iter().filter_map(|port| self.as_fake_bridge(port).transpose()).collect()
    }

    /// The child of `real` for this VLAN.
    pub(super) fn fake_bridge(&mut self, real: Record, vlan: i64) -> Result<Option<Bridge>> {
        Ok(self.fake_bridges()?.into_iter().find(|fake| fake.real == real && fake.vlan() == Some(vlan)))
    }

    pub(super) fn find_bridge(&mut self, name: &str) -> Result<Option<Bridge>> {
        for real in self.transaction.find("Bridge", "name", name)? {
            if self.is_attached(real)? {
                return self.real_bridge(real).map(Some);
            }
        }
        let ports = self.transaction.find("Port", "name", name)?;
        ports.into_iter().find_map(|port| self.as_fake_bridge(port).transpose()).transpose()
    }

    /// A hint at the name in `table` that was probably meant.
    pub(super) fn similar_name(&mut self, table: &str, name: &str) -> Result<String> {
        let records = self.transaction.all(table, &["name"])?;
        Ok(did_you_mean(name, self.strings(&records, "name")?.iter().filter(|other| *other != name)))
    }

    pub(super) fn bridge(&mut self, name: &str) -> Result<Bridge> {
        let Some(bridge) = self.find_bridge(name)? else {
            bail!("no bridge named {name}{}", self.similar_name("Bridge", name)?)
        };
        Ok(bridge)
    }

    /// The row of a bridge that must not be fake.
    pub(super) fn only_real_bridge(&mut self, name: &str) -> Result<Record> {
        let bridge = self.bridge(name)?;
        if bridge.fake.is_some() {
            bail!("{name} is a fake bridge");
        }
        Ok(bridge.real)
    }

    fn locate(&mut self, record: Record) -> Result<Option<Port>> {
        let Some(real) = self.holder(record)? else { return Ok(None) };
        let fake =
            self.transaction.integer(record, "tag")?.map(|vlan| self.fake_bridge(real, vlan)).transpose()?.flatten();
        Ok(Some(Port { record, bridge: fake.map_or_else(|| self.real_bridge(real), Ok)? }))
    }

    /// The port with this name, other than a bridge's own.
    pub(super) fn find_port(&mut self, name: &str) -> Result<Option<Port>> {
        let records = self.transaction.find("Port", "name", name)?;
        let port = records.into_iter().find_map(|record| self.locate(record).transpose()).transpose()?;
        Ok(port.filter(|port| port.bridge.name != name))
    }

    pub(super) fn port(&mut self, name: &str) -> Result<Port> {
        let Some(port) = self.find_port(name)? else {
            bail!("no port named {name}{}", self.similar_name("Port", name)?)
        };
        Ok(port)
    }

    /// The interface with this name, other than a bridge's own, and its port.
    pub(super) fn find_interface(&mut self, name: &str) -> Result<Option<(Record, Port)>> {
        for interface in self.transaction.find("Interface", "name", name)? {
            for record in self.transaction.find("Port", "interfaces", interface.uuid)? {
                if let Some(port) = self.locate(record)?.filter(|port| port.bridge.name != name) {
                    return Ok(Some((interface, port)));
                }
            }
        }
        Ok(None)
    }

    pub(super) fn interface(&mut self, name: &str) -> Result<(Record, Port)> {
        let Some(found) = self.find_interface(name)? else {
            bail!("no interface named {name}{}", self.similar_name("Interface", name)?)
        };
        Ok(found)
    }

    /// A bridge's ports, its own among them, without those of its fake bridges.
    pub(super) fn ports_of(&mut self, bridge: &Bridge) -> Result<Vec<Record>> {
        let fakes = self.fake_bridges()?.into_iter().filter(|fake| fake.real == bridge.real);
        let fake_vlans: Vec<_> = fakes.filter_map(|fake| fake.vlan()).collect();
        let mut ports = Vec::new();
        for port in self.transaction.children(bridge.real, "ports")? {
            if self.transaction.integer(port, "tag")?.filter(|tag| fake_vlans.contains(tag)) == bridge.vlan() {
                ports.push(port);
            }
        }
        Ok(ports)
    }

    /// Refuses a name that a bridge, a port or an interface has. `what` is such as "a port".
    pub(super) fn check_name_is_free(&mut self, what: &str, name: &str) -> Result<()> {
        let holder = if name.is_empty() {
            bail!("{} name must not be empty string", what.rsplit(' ').next().unwrap_or(what));
        } else if self.find_bridge(name)?.is_some() {
            format!("a bridge named {name} already exists")
        } else if let Some(port) = self.find_port(name)? {
            format!("a port named {name} already exists on bridge {}", port.bridge.name)
        } else if let Some((_, port)) = self.find_interface(name)? {
            format!("an interface named {name} already exists on bridge {}", port.bridge.name)
        } else {
            return Ok(());
        };
        bail!("cannot create {what} named {name} because {holder}")
    }

    /// Takes a port, with its interfaces, off the Bridge row `real`.
    pub(super) fn remove_port(&mut self, real: Record, port: Record) -> Result<()> {
        for interface in self.transaction.children(port, "interfaces")? {
            self.transaction.delete(interface);
        }
        self.transaction.delete(port);
        self.transaction.set_member(real, "ports", port, false)
    }
}
