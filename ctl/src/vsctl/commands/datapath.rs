//! Commands on a datapath's capabilities and its connection-tracking zones.

use ovsdb_lite::{Atom, Datum};
use serde_json::Map;

use super::{Spec, spec};
use crate::bail;
use crate::common::Result;
use crate::vsctl::command_line::Invocation;
use crate::vsctl::context::{Context, Output};
use crate::vsctl::names;
use crate::vsctl::transaction::Record;
use crate::vsctl::values::{bare_atom, bare_datum, parse_datum, plain_json};

pub(super) const COMMANDS: &[Spec] = &[
    spec(
        "add-zone-tp",
        "!DATAPATH !zone=ZONE +POLICY=SECS",
        &["may-exist"],
        "Give a zone a timeout policy",
        add_policy,
    ),
    spec("del-zone-tp", "!DATAPATH !zone=ZONE", &["if-exists"], "Delete a zone's timeout policy", delete_policy),
    spec("list-zone-tp", "!DATAPATH", &[], "List the zones' timeout policies", list_policies),
    spec("list-dp-cap", "!DATAPATH", &[], "Print a datapath's capabilities", list_capabilities),
];

/// The row of `table` that a map's value refers to.
fn follow(context: &mut Context<'_>, table: &str, value: Option<&Atom>) -> Result<Option<Record>> {
    let table = context.transaction.table(table)?;
    value.and_then(Atom::as_uuid).map_or(Ok(None), |uuid| context.transaction.by_uuid(table, uuid))
}

fn datapath(context: &mut Context<'_>, command: &Invocation) -> Result<Record> {
    let (name, datapaths) = (&command.arguments[0], context.transaction.get(context.root, "datapaths")?);
    let Some(record) = follow(context, "Datapath", datapaths.get_by_str(name))? else {
        bail!(
            "datapath {name} does not exist\nCreate its record with: \
             vsctl -- --id=@d create Datapath datapath_version=0 -- set Open_vSwitch . datapaths:{name}=@d"
        )
    };
    Ok(record)
}

fn zone(command: &Invocation) -> Result<u16> {
    let zone = command.arguments[1].strip_prefix("zone=").and_then(|number| number.parse().ok());
    let Some(zone) = zone else { bail!("{}: expected zone=N, with N from 0 to 65535", command.arguments[1]) };
    Ok(zone)
}

fn add_policy(context: &mut Context<'_>, command: &Invocation) -> Result<Output> {
    let (datapath, zone) = (datapath(context, command)?, zone(command)?);
    match (context.transaction.get(datapath, "ct_zones")?.contains(&zone.into()), command.has("may-exist")) {
        (true, true) => return Ok(Output::Nothing),
        (true, false) => bail!("zone id {zone} already exists"),
        (false, _) => {}
    }
    let policy = context.transaction.insert("CT_Timeout_Policy", &[])?;
    let kind = &names::column(context.transaction.table_schema(policy.table), "timeouts")?.kind;
    context.transaction.set(
        policy,
        "timeouts",
        parse_datum(&command.arguments[2..].join(" "), kind, &mut context.symbols)?,
    )?;
    let record = context.transaction.insert("CT_Zone", &[("timeout_policy", policy.uuid.into())])?;
    context.transaction.set_key(datapath, "ct_zones", zone.into(), Some(record.uuid.into())).map(|()| Output::Nothing)
}

fn delete_policy(context: &mut Context<'_>, command: &Invocation) -> Result<Output> {
    let (datapath, zone) = (datapath(context, command)?, zone(command)?);
    if !context.transaction.get(datapath, "ct_zones")?.contains(&zone.into()) && !command.has("if-exists") {
        bail!("zone id {zone} does not exist");
    }
    context.transaction.set_key(datapath, "ct_zones", zone.into(), None).map(|()| Output::Nothing)
}

fn list_policies(context: &mut Context<'_>, command: &Invocation) -> Result<Output> {
    let (datapath, mut text, mut json) = (datapath(context, command)?, String::new(), Map::new());
    let policies = context.transaction.table_schema(context.transaction.table("CT_Timeout_Policy")?);
    for (zone, record) in context.transaction.get(datapath, "ct_zones")?.pairs() {
        let Some(record) = follow(context, "CT_Zone", Some(record))? else { continue };
        let timeouts = match context.transaction.children(record, "timeout_policy")?.pop() {
            Some(policy) => context.transaction.get(policy, "timeouts")?,
            None => Datum::EMPTY,
        };
        let shown = if timeouts.is_empty() { "system default".into() } else { bare_datum(&timeouts) };
        text += &format!("Zone:{}, Timeout Policies: {shown}\n", bare_atom(zone));
        json.insert(bare_atom(zone), plain_json(&timeouts, &names::column(policies, "timeouts")?.kind));
    }
    Ok(Output::Text { text, json: json.into() })
}

fn list_capabilities(context: &mut Context<'_>, command: &Invocation) -> Result<Output> {
    let datapath = datapath(context, command)?;
    let capabilities = context.transaction.get(datapath, "capabilities")?;
    let kind = &names::column(context.transaction.table_schema(datapath.table), "capabilities")?.kind;
    Ok(Output::Text { text: bare_datum(&capabilities) + "\n", json: plain_json(&capabilities, kind) })
}
