//! Commands on bridges.

use ovsdb_lite::{Atom, Datum};
use serde_json::{Map, Value, json};

use super::{Spec, spec};
use crate::bail;
use crate::common::{Error, Result};
use crate::vsctl::bridges::Bridge;
use crate::vsctl::command_line::Invocation;
use crate::vsctl::context::{Context, Output};
use crate::vsctl::transaction::Record;
use crate::vsctl::values::bare_atom;

pub(super) const COMMANDS: &[Spec] = &[
    spec(
        "add-br",
        "!NEW-BRIDGE ?PARENT ?NEW-VLAN",
        &["may-exist"],
        "Create a bridge, or a fake one for a VLAN of PARENT",
        add,
    ),
    spec("del-br", "!BRIDGE", &["if-exists"], "Delete a bridge and its ports", delete),
    spec("list-br", "", &["real", "fake"], "List the bridges", list),
    spec("br-exists", "!BRIDGE", &[], "Exit with status 2 unless the bridge exists", exists),
    spec("br-to-vlan", "!BRIDGE", &[], "Print a fake bridge's VLAN, or 0", to_vlan),
    spec("br-to-parent", "!BRIDGE", &[], "Print a fake bridge's parent, or the bridge itself", to_parent),
    spec("br-set-external-id", "!BRIDGE !KEY ?VALUE", &[], "Set an external ID, or remove it", set_external_id),
    spec("br-get-external-id", "!BRIDGE ?KEY", &[], "Print one external ID, or all", get_external_id),
    spec("add-aa-mapping", "!BRIDGE !I-SID !VLAN", &[], "Add an Auto-Attach mapping", |c, i| {
        change_mapping(c, i, true)
    }),
    spec("del-aa-mapping", "!BRIDGE !I-SID !VLAN", &[], "Delete an Auto-Attach mapping", |c, i| {
        change_mapping(c, i, false)
    }),
    spec("get-aa-mapping", "!BRIDGE", &[], "List the Auto-Attach mappings", get_mappings),
];

fn add(context: &mut Context<'_>, command: &Invocation) -> Result<Output> {
    let (name, parent) = match &command.arguments[..] {
        [name] => (name.as_str(), None),
        [name, parent, vlan] => match vlan.parse::<i64>() {
            Ok(vlan @ 0..=4095) => (name.as_str(), Some((parent.as_str(), vlan))),
            _ => bail!("add-br: vlan must be between 0 and 4095"),
        },
        _ => bail!("'add-br' command takes exactly 1 or 3 arguments"),
    };
    if command.has("may-exist")
        && let Some(bridge) = context.find_bridge(name)?
    {
        let actual_parent = context.real_bridge(bridge.real)?.name;
        let difference = match (parent, bridge.vlan()) {
            (None, Some(vlan)) => format!("is a VLAN bridge for VLAN {vlan}"),
            (Some(_), None) => "is not a VLAN bridge".into(),
            (Some((parent, _)), _) if parent != actual_parent => format!("has the wrong parent {actual_parent}"),
            (Some((_, wanted)), Some(vlan)) if wanted != vlan => format!("is a VLAN bridge for the wrong VLAN {vlan}"),
            _ => return Ok(Output::Nothing),
        };
        bail!("\"--may-exist add-br {}\" but {name} {difference}", command.arguments.join(" "));
    }
    context.check_name_is_free("a bridge", name)?;

    let interface = context.transaction.insert("Interface", &[("name", name.into()), ("type", "internal".into())])?;
    let port = context.transaction.insert("Port", &[("name", name.into()), ("interfaces", interface.uuid.into())])?;
    if let Some((parent, vlan)) = parent {
        let real = parent_for(context, parent, vlan)?;
        context.transaction.set(port, "fake_bridge", true)?;
        context.transaction.set(port, "tag", vlan)?;
        context.transaction.set_member(real, "ports", port, true)?;
    } else {
        let bridge = context.transaction.insert("Bridge", &[("name", name.into()), ("ports", port.uuid.into())])?;
        context.transaction.set_member(context.root, "bridges", bridge, true)?;
    }
    Ok(Output::Nothing)
}

/// The row of a bridge that can take a fake bridge for `vlan`.
fn parent_for(context: &mut Context<'_>, name: &str, vlan: i64) -> Result<Record> {
    let Some(parent) = context.find_bridge(name)? else { bail!("parent bridge {name} does not exist") };
    if parent.fake.is_some() {
        bail!("cannot create bridge with fake bridge as parent");
    }
    if let Some(sibling) = context.fake_bridge(parent.real, vlan)? {
        bail!("bridge {name} already has a child VLAN bridge {} on VLAN {vlan}", sibling.name);
    }
    Ok(parent.real)
}

fn delete(context: &mut Context<'_>, command: &Invocation) -> Result<Output> {
    let name = &command.arguments[0];
    let found = if command.has("if-exists") { context.find_bridge(name)? } else { Some(context.bridge(name)?) };
    let Some(bridge) = found else { return Ok(Output::Nothing) };
    let ports = if bridge.fake.is_some() {
        context.ports_of(&bridge)?
    } else {
        context.transaction.children(bridge.real, "ports")?
    };
    ports.into_iter().try_for_each(|port| context.remove_port(bridge.real, port))?;
    if bridge.fake.is_none() {
        // These rows would keep the bridge alive.
        for collectors in context.transaction.find("Flow_Sample_Collector_Set", "bridge", bridge.real.uuid)? {
            context.transaction.delete(collectors);
        }
        context.transaction.delete(bridge.real);
        context.transaction.set_member(context.root, "bridges", bridge.real, false)?;
    }
    Ok(Output::Nothing)
}

fn list(context: &mut Context<'_>, command: &Invocation) -> Result<Output> {
    let mut names = Vec::new();
    if command.has("real") || !command.has("fake") {
        let bridges = context.transaction.children(context.root, "bridges")?;
        names = context.strings(&bridges, "name")?;
    }
    if command.has("fake") || !command.has("real") {
        names.extend(context.fake_bridges()?.into_iter().map(|bridge| bridge.name));
    }
    Ok(Output::sorted(names))
}

fn exists(context: &mut Context<'_>, command: &Invocation) -> Result<Output> {
    context.find_bridge(&command.arguments[0])?.map(|_| Output::Nothing).ok_or(Error::exit(2))
}

fn to_vlan(context: &mut Context<'_>, command: &Invocation) -> Result<Output> {
    Ok(Output::line(context.bridge(&command.arguments[0])?.vlan().unwrap_or(0)))
}

fn to_parent(context: &mut Context<'_>, command: &Invocation) -> Result<Output> {
    let real = context.bridge(&command.arguments[0])?.real;
    Ok(Output::line(context.real_bridge(real)?.name))
}

/// The row that keeps a bridge's external IDs, and the prefix of their keys there.
fn external_ids(bridge: &Bridge) -> (Record, &'static str) {
    bridge.fake.map_or((bridge.real, ""), |(port, _)| (port, "fake-bridge-"))
}

fn set_external_id(context: &mut Context<'_>, command: &Invocation) -> Result<Output> {
    let (record, prefix) = external_ids(&context.bridge(&command.arguments[0])?);
    let (key, value) = (format!("{prefix}{}", command.arguments[1]), command.arguments.get(2).cloned());
    context.transaction.set_key(record, "external_ids", key.into(), value.map(Atom::from)).map(|()| Output::Nothing)
}

fn get_external_id(context: &mut Context<'_>, command: &Invocation) -> Result<Output> {
    let (record, prefix) = external_ids(&context.bridge(&command.arguments[0])?);
    if let Some(key) = command.arguments.get(1) {
        return context.transaction.option(record, "external_ids", &format!("{prefix}{key}")).map(Output::optional);
    }
    let map = context.transaction.get(record, "external_ids")?;
    let pairs =
        map.pairs().iter().filter_map(|(key, value)| Some((key.as_str()?.strip_prefix(prefix)?, value.as_str()?)));
    let json: Map<_, _> = pairs.clone().map(|(key, value)| (key.to_owned(), json!(value))).collect();
    Ok(Output::Text { text: pairs.map(|(key, value)| format!("{key}={value}\n")).collect(), json: json.into() })
}

fn change_mapping(context: &mut Context<'_>, command: &Invocation, add: bool) -> Result<Output> {
    let number =
        |text: &String| text.parse().map(Atom::Integer).map_err(|_| Error::new(format!("\"{text}\" is not a number")));
    let mapping = Datum::map([(number(&command.arguments[1])?, number(&command.arguments[2])?)]);
    let bridge = context.bridge(&command.arguments[0])?.real;
    let record = match context.transaction.children(bridge, "auto_attach")?.pop() {
        Some(record) => record,
        None if add => context.transaction.insert("AutoAttach", &[])?,
        None => return Ok(Output::Nothing),
    };
    context.transaction.set(bridge, "auto_attach", record.uuid)?;
    let old = context.transaction.get(record, "mappings")?;
    context.transaction.set(record, "mappings", if add { old.union(&mapping) } else { old.without(&mapping) })?;
    Ok(Output::Nothing)
}

fn get_mappings(context: &mut Context<'_>, command: &Invocation) -> Result<Output> {
    let bridge = context.bridge(&command.arguments[0])?.real;
    let record = context.transaction.children(bridge, "auto_attach")?.pop();
    let mappings = record.map(|record| context.transaction.get(record, "mappings")).transpose()?.unwrap_or_default();
    let pairs = mappings.pairs().iter();
    Ok(Output::Text {
        text: pairs.clone().map(|(isid, vlan)| format!("{} {}\n", bare_atom(isid), bare_atom(vlan))).collect(),
        json: pairs.map(|(isid, vlan)| json!({"isid": isid.to_json(), "vlan": vlan.to_json()})).collect::<Value>(),
    })
}
