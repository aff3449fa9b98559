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
use crate::vsctl::values::{bare_atom, bare_datum, parse_datum, plain_atom, plain_json};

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
    spec("set-zone-limit", "!DATAPATH !ZONE|default !LIMIT", &[], "Limit a zone's connections; 0 is none", set_limit),
    spec("del-zone-limit", "!DATAPATH !ZONE|default", &["if-exists"], "Delete a zone's limit", delete_limit),
    spec("list-zone-limits", "!DATAPATH", &[], "List the zones' limits", list_limits),
    spec("list-dp-cap", "!DATAPATH", &[], "Print a datapath's capabilities", list_capabilities),
];

const DEFAULT_LIMIT: &str = "ct_zone_default_limit";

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

fn find_zone(context: &mut Context<'_>, datapath: Record, zone: u16) -> Result<Option<Record>> {
    let zones = context.transaction.get(datapath, "ct_zones")?;
    follow(context, "CT_Zone", zones.get(&zone.into()))
}

fn find_or_add_zone(context: &mut Context<'_>, datapath: Record, zone: u16) -> Result<Record> {
    if let Some(record) = find_zone(context, datapath, zone)? {
        return Ok(record);
    }
    let record = context.transaction.insert("CT_Zone", &[])?;
    context.transaction.set_key(datapath, "ct_zones", zone.into(), Some(record.uuid.into())).map(|()| record)
}

/// Whether the column has a value. An older server lacks the limits' columns.
fn is_set(context: &mut Context<'_>, record: Record, column: &str) -> Result<bool> {
    let exists = context.transaction.table_schema(record.table).position(column).is_some();
    Ok(exists && !context.transaction.get(record, column)?.is_empty())
}

/// Empties a column of a zone, and deletes a zone that is left with no setting. False if the column was empty.
fn clear_in_zone(context: &mut Context<'_>, datapath: Record, zone: u16, column: &str) -> Result<bool> {
    let Some(record) = find_zone(context, datapath, zone)? else { return Ok(false) };
    if !is_set(context, record, column)? {
        return Ok(false);
    }
    context.transaction.set(record, column, Datum::EMPTY)?;
    if !is_set(context, record, "timeout_policy")? && !is_set(context, record, "limit")? {
        context.transaction.set_key(datapath, "ct_zones", zone.into(), None)?;
    }
    Ok(true)
}

fn add_policy(context: &mut Context<'_>, command: &Invocation) -> Result<Output> {
    let (datapath, zone) = (datapath(context, command)?, zone(command)?);
    let record = find_or_add_zone(context, datapath, zone)?;
    match (is_set(context, record, "timeout_policy")?, command.has("may-exist")) {
        (true, true) => return Ok(Output::Nothing),
        (true, false) => bail!("zone id {zone} already has a policy"),
        (false, _) => {}
    }
    let policy = context.transaction.insert("CT_Timeout_Policy", &[])?;
    let kind = &names::column(context.transaction.table_schema(policy.table), "timeouts")?.kind;
    let timeouts = parse_datum(&command.arguments[2..].join(" "), kind, &mut context.symbols)?;
    context.transaction.set(policy, "timeouts", timeouts)?;
    context.transaction.set(record, "timeout_policy", policy.uuid).map(|()| Output::Nothing)
}

fn delete_policy(context: &mut Context<'_>, command: &Invocation) -> Result<Output> {
    let (datapath, zone) = (datapath(context, command)?, zone(command)?);
    if !clear_in_zone(context, datapath, zone, "timeout_policy")? && !command.has("if-exists") {
        bail!("zone id {zone} does not have a policy");
    }
    Ok(Output::Nothing)
}

/// The datapath, on a server whose schema has limits.
fn limited_datapath(context: &mut Context<'_>, command: &Invocation) -> Result<Record> {
    let datapath = datapath(context, command)?;
    if context.transaction.table_schema(datapath.table).position(DEFAULT_LIMIT).is_none() {
        let version = &context.transaction.schema.version;
        bail!("the database's schema, {version}, has no zone limits: upgrade it, or use dpctl ct-set-limits");
    }
    Ok(datapath)
}

/// `None` stands for every zone that has no limit of its own.
fn limited_zone(command: &Invocation) -> Result<Option<u16>> {
    match (command.arguments[1].as_str(), command.arguments[1].parse()) {
        ("default", _) => Ok(None),
        (_, Ok(zone)) => Ok(Some(zone)),
        (text, Err(_)) => bail!("zone_id ({text}) out of range: use a number from 0 to 65535, or default"),
    }
}

fn set_limit(context: &mut Context<'_>, command: &Invocation) -> Result<Output> {
    let (datapath, text) = (limited_datapath(context, command)?, &command.arguments[2]);
    let Ok(limit) = text.parse::<u32>() else {
        bail!("limit ({text}) out of range: use a number from 0 to {}", u32::MAX)
    };
    let (record, column) = match limited_zone(command)? {
        None => (datapath, DEFAULT_LIMIT),
        Some(zone) => (find_or_add_zone(context, datapath, zone)?, "limit"),
    };
    context.transaction.set(record, column, i64::from(limit)).map(|()| Output::Nothing)
}

fn delete_limit(context: &mut Context<'_>, command: &Invocation) -> Result<Output> {
    let (datapath, must_exist) = (limited_datapath(context, command)?, !command.has("if-exists"));
    if let Some(zone) = limited_zone(command)? {
        if !clear_in_zone(context, datapath, zone, "limit")? && must_exist {
            bail!("zone_id {zone} does not have a limit");
        }
        return Ok(Output::Nothing);
    }
    if !is_set(context, datapath, DEFAULT_LIMIT)? && must_exist {
        bail!("datapath {} does not have a limit", command.arguments[0]);
    }
    context.transaction.set(datapath, DEFAULT_LIMIT, Datum::EMPTY).map(|()| Output::Nothing)
}

fn list_limits(context: &mut Context<'_>, command: &Invocation) -> Result<Output> {
    let (datapath, mut text, mut json) = (limited_datapath(context, command)?, String::new(), Map::new());
    if let Some(limit) = context.transaction.get(datapath, DEFAULT_LIMIT)?.first() {
        text += &format!("Default, Limit: {}\n", bare_atom(limit));
        json.insert("default".into(), plain_atom(limit));
    }
    for (zone, record) in context.transaction.get(datapath, "ct_zones")?.pairs() {
        let Some(record) = follow(context, "CT_Zone", Some(record))? else { continue };
        if let Some(limit) = context.transaction.get(record, "limit")?.first() {
            text += &format!("Zone: {}, Limit: {}\n", bare_atom(zone), bare_atom(limit));
            json.insert(bare_atom(zone), plain_atom(limit));
        }
    }
    Ok(Output::Text { text, json: json.into() })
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
