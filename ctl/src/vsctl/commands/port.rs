//! Commands on ports, bonds and interfaces.

use ovsdb_lite::Datum;

use super::{Spec, spec};
use crate::bail;
use crate::common::Result;
use crate::vsctl::bridges::Port;
use crate::vsctl::command_line::Invocation;
use crate::vsctl::context::{Context, Output};

pub(super) const COMMANDS: &[Spec] = &[
    spec("list-ports", "!BRIDGE", &[], "List a bridge's ports", list_ports),
    spec(
        "add-port",
        "!BRIDGE !NEW-PORT *COLUMN?:KEY=VALUE",
        &["may-exist"],
        "Add a network device to a bridge",
        add_port,
    ),
    spec("del-port", "?BRIDGE !PORT|IFACE", &["if-exists", "with-iface"], "Delete a port", delete_port),
    spec("port-to-br", "!PORT", &[], "Print a port's bridge", |c, i| {
        Ok(Output::line(c.port(&i.arguments[0])?.bridge.name))
    }),
    spec(
        "add-bond",
        "!BRIDGE !BOND !IFACE +IFACE *COLUMN?:KEY=VALUE",
        &["may-exist", "fake-iface"],
        "Add a bonded port",
        add_bond,
    ),
    spec("add-bond-iface", "!BOND !IFACE", &["may-exist"], "Add an interface to a port", add_bond_interface),
    spec("del-bond-iface", "?BOND !IFACE", &["if-exists"], "Delete an interface from its port", delete_bond_interface),
    spec("list-ifaces", "!BRIDGE", &[], "List a bridge's interfaces", list_interfaces),
    spec("iface-to-br", "!IFACE", &[], "Print an interface's bridge", |c, i| {
        Ok(Output::line(c.interface(&i.arguments[0])?.1.bridge.name))
    }),
];

fn list_ports(context: &mut Context<'_>, command: &Invocation) -> Result<Output> {
    let bridge = context.bridge(&command.arguments[0])?;
    let ports = context.ports_of(&bridge)?;
    Ok(Output::sorted(context.strings(&ports, "name")?.into_iter().filter(|name| *name != bridge.name).collect()))
}

fn list_interfaces(context: &mut Context<'_>, command: &Invocation) -> Result<Output> {
    let (bridge, mut interfaces) = (context.bridge(&command.arguments[0])?, Vec::new());
    for port in context.ports_of(&bridge)? {
        interfaces.extend(context.transaction.children(port, "interfaces")?);
    }
    Ok(Output::sorted(context.strings(&interfaces, "name")?.into_iter().filter(|name| *name != bridge.name).collect()))
}

fn add_port(context: &mut Context<'_>, command: &Invocation) -> Result<Output> {
    create_port(context, command, &command.arguments[1..2], &command.arguments[2..])
}

fn add_bond(context: &mut Context<'_>, command: &Invocation) -> Result<Output> {
    let rest = &command.arguments[2..];
    let (interfaces, settings) = rest.split_at(rest.iter().take_while(|word| !word.contains('=')).count());
    if interfaces.len() < 2 {
        bail!("add-bond requires at least 2 interfaces, but only {} were specified", interfaces.len());
    }
    create_port(context, command, interfaces, settings)
}

fn create_port(
    context: &mut Context<'_>,
    command: &Invocation,
    interfaces: &[String],
    settings: &[String],
) -> Result<Output> {
    let (bridge_name, name) = (&command.arguments[0], &command.arguments[1]);
    let mut wanted = interfaces.to_vec();
    wanted.sort();
    if command.has("may-exist")
        && let Some(port) = context.find_port(name)?
    {
        let members = context.transaction.children(port.record, "interfaces")?;
        let mut actual = context.strings(&members, "name")?;
        actual.sort();
        let difference = if port.bridge.name != *bridge_name {
            format!("is actually attached to bridge {}", port.bridge.name)
        } else if actual != wanted {
            format!("actually has interface(s) {}", actual.join(", "))
        } else {
            return Ok(Output::Nothing);
        };
        bail!("\"--may-exist {} {}\" but {name} {difference}", command.spec.name, command.arguments.join(" "));
    }
    if let Some(pair) = wanted.windows(2).find(|pair| pair[0] == pair[1]) {
        bail!("interface {} is named twice", pair[0]);
    }
    context.check_name_is_free("a port", name)?;
    interfaces.iter().try_for_each(|name| context.check_name_is_free("an interface", name))?;
    let bridge = context.bridge(bridge_name)?;

    let members = interfaces
        .iter()
        .map(|name| Ok(context.transaction.insert("Interface", &[("name", name.as_str().into())])?.uuid));
    let values = [
        ("name", name.as_str().into()),
        ("interfaces", Datum::set(members.collect::<Result<Vec<_>>>()?)),
        ("bond_fake_iface", command.has("fake-iface").into()),
        ("tag", bridge.vlan().into()),
    ];
    let port = context.transaction.insert("Port", &values)?;
    settings.iter().try_for_each(|setting| super::records::assign(context, port, setting))?;
    context.transaction.set_member(bridge.real, "ports", port, true).map(|()| Output::Nothing)
}

/// The port that `del-port` names.
fn port_to_delete(context: &mut Context<'_>, command: &Invocation, name: &str) -> Result<Option<Port>> {
    let must_exist = !command.has("if-exists");
    match (context.find_bridge(name)?, context.find_port(name)?) {
        (Some(_), _) if must_exist => bail!(
            "cannot delete port {name} because it is the local port for bridge {name} \
             (deleting this port requires deleting the entire bridge)"
        ),
        (Some(_), _) => Ok(None),
        (None, None) if command.has("with-iface") => match context.find_interface(name)? {
            None if must_exist => bail!("no port or interface named {name}"),
            found => Ok(found.map(|(_, port)| port)),
        },
        (None, None) if must_exist => context.port(name).map(Some),
        (None, port) => Ok(port),
    }
}

fn delete_port(context: &mut Context<'_>, command: &Invocation) -> Result<Output> {
    let name = &command.arguments[command.arguments.len() - 1];
    let Some(port) = port_to_delete(context, command, name)? else { return Ok(Output::Nothing) };
    if let [bridge_name, _] = &command.arguments[..] {
        let bridge = context.bridge(bridge_name)?;
        if bridge != port.bridge {
            let relation =
                if bridge.real == port.bridge.real && bridge.fake.is_none() { "its child bridge" } else { "bridge" };
            bail!("bridge {bridge_name} does not have a port {name} (although {relation} {} does)", port.bridge.name);
        }
    }
    context.remove_port(port.bridge.real, port.record).map(|()| Output::Nothing)
}

fn add_bond_interface(context: &mut Context<'_>, command: &Invocation) -> Result<Output> {
    let (bond, name) = (context.port(&command.arguments[0])?.record, command.arguments[1].as_str());
    match context.find_interface(name)?.filter(|_| command.has("may-exist")) {
        Some((_, port)) if port.record == bond => return Ok(Output::Nothing),
        Some((_, port)) => bail!(
            "\"--may-exist add-bond-iface {}\" but {name} is actually attached to port {}",
            command.arguments.join(" "),
            context.transaction.string(port.record, "name")?
        ),
        None => context.check_name_is_free("an interface", name)?,
    }
    let interface = context.transaction.insert("Interface", &[("name", name.into())])?;
    context.transaction.set_member(bond, "interfaces", interface, true).map(|()| Output::Nothing)
}

fn delete_bond_interface(context: &mut Context<'_>, command: &Invocation) -> Result<Output> {
    let name = &command.arguments[command.arguments.len() - 1];
    let found = if command.has("if-exists") { context.find_interface(name)? } else { Some(context.interface(name)?) };
    let Some((interface, port)) = found else { return Ok(Output::Nothing) };
    if let [bond, _] = &command.arguments[..]
        && context.port(bond)?.record != port.record
    {
        bail!("port {bond} does not have an interface {name}");
    }
    if context.transaction.get(port.record, "interfaces")?.len() < 2 {
        bail!("cannot delete last interface from port {}", context.transaction.string(port.record, "name")?);
    }
    context.transaction.delete(interface);
    context.transaction.set_member(port.record, "interfaces", interface, false).map(|()| Output::Nothing)
}
