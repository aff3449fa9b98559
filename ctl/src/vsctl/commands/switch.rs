//! Commands on the switch as a whole.

use ovsdb_lite::Datum;
use serde_json::{Map, Value, json};

use super::{Spec, spec};
use crate::common::Result;
use crate::vsctl::command_line::Invocation;
use crate::vsctl::context::{Context, Output};
use crate::vsctl::transaction::Record;
use crate::vsctl::values::{format_datum, plain_json};
use crate::vsctl::{doctor, names};

pub(super) const COMMANDS: &[Spec] = &[
    spec("init", "", &[], "Create the database's first row", |_, _| Ok(Output::Nothing)),
    spec("show", "", &[], "Print an overview", show),
    spec("doctor", "", &[], "Look for common mistakes and suggest remedies", doctor::examine),
    spec(
        "emer-reset",
        "",
        &[],
        "Drop controllers, managers, SSL, mirrors, flow export and other_config",
        emergency_reset,
    ),
    spec("comment", "*ARG", &[], "Only record the arguments in the database's log", |_, _| Ok(Output::Nothing)),
];

/// What `show` prints of each table. A column of references shows the rows that it refers to.
const OVERVIEW: [(&str, &[&str]); 6] = [
    ("Open_vSwitch", &["manager_options", "bridges", "ovs_version"]),
    ("Manager", &["is_connected"]),
    ("Bridge", &["controller", "fail_mode", "datapath_type", "ports"]),
    ("Controller", &["is_connected"]),
    ("Port", &["tag", "trunks", "interfaces"]),
    ("Interface", &["type", "options", "error", "bfd_status"]),
];

fn show(context: &mut Context<'_>, _: &Invocation) -> Result<Output> {
    for (table, columns) in OVERVIEW {
        context.transaction.all(table, &[columns, &["name", "target"]].concat())?;
    }
    let mut text = String::new();
    let json = show_record(context, context.root, 0, &mut text)?;
    Ok(Output::Text { text, json })
}

fn show_record(context: &mut Context<'_>, record: Record, depth: usize, text: &mut String) -> Result<Value> {
    let (table, indent) = (context.transaction.table_schema(record.table), "    ".repeat(depth));
    let mut json = Map::from_iter([("_uuid".to_owned(), json!(record.uuid.to_string()))]);
    let name = names::name_column(table);
    if name.is_none() {
        *text += &format!("{}\n", record.uuid);
    }
    let details =
        OVERVIEW.iter().filter(|(name, _)| *name == table.name).flat_map(|(_, columns)| columns.iter().copied());
    for column in name.into_iter().chain(details).filter_map(|name| table.position(name)).map(|at| &table.columns[at]) {
        if let Some(reference) = &column.kind.key.reference {
            let child_table = context.transaction.table_schema(context.transaction.table(&reference.table)?);
            let children = context.transaction.children(record, &column.name)?;
            let children = context.sorted_by(children, names::name_column(child_table).unwrap_or("name"))?;
            let shown = children.into_iter().map(|child| show_record(context, child, depth + 1, text));
            json.insert(column.name.clone(), shown.collect::<Result<_>>()?);
            continue;
        }
        let value = context.transaction.get(record, &column.name)?;
        if name == Some(&column.name) {
            *text += &format!("{indent}{} {}\n", table.name, format_datum(&value, &column.kind));
        } else if value != column.kind.default_datum() {
            *text += &format!("{indent}    {}: {}\n", column.name, format_datum(&value, &column.kind));
        }
        json.insert(column.name.clone(), plain_json(&value, &column.kind));
    }
    Ok(json.into())
}

fn emergency_reset(context: &mut Context<'_>, _: &Invocation) -> Result<Output> {
    for column in ["manager_options", "ssl"] {
        context.replace_children(context.root, column, &[])?;
    }
    for bridge in context.transaction.all("Bridge", &[])? {
        for column in ["controller", "mirrors", "netflow", "sflow", "ipfix"] {
            context.replace_children(bridge, column, &[])?;
        }
        let address = context.transaction.option(bridge, "other_config", "hwaddr")?;
        context.transaction.set(bridge, "other_config", Datum::map(address.map(|address| ("hwaddr", address))))?;
        context.transaction.set(bridge, "fail_mode", Datum::EMPTY)?;
        context.transaction.set(bridge, "flood_vlans", Datum::EMPTY)?;
    }
    for port in context.transaction.all("Port", &[])? {
        context.transaction.set(port, "other_config", Datum::EMPTY)?;
    }
    for interface in context.transaction.all("Interface", &[])? {
        for column in [
            "ingress_policing_rate",
            "ingress_policing_burst",
            "ingress_policing_kpkts_rate",
            "ingress_policing_kpkts_burst",
        ] {
            context.transaction.set(interface, column, 0)?;
        }
    }
    for collectors in context.transaction.all("Flow_Sample_Collector_Set", &[])? {
        context.transaction.delete(collectors);
    }
    Ok(Output::Nothing)
}
