//! The generic database commands, which work on any table.

use ovsdb_lite::{Column, ColumnType, Datum, TableSchema, Uuid, parse_uuid};
use serde_json::Value;

use super::conditions::{Condition, Path};
use super::{Spec, spec};
use crate::bail;
use crate::common::Result;
use crate::vsctl::command_line::Invocation;
use crate::vsctl::context::{Context, Output};
use crate::vsctl::names;
use crate::vsctl::table::Table;
use crate::vsctl::transaction::Record;
use crate::vsctl::values::{bare_atom, format_atom, format_datum, parse_atom, parse_datum, plain_atom, plain_json};

pub(super) const COMMANDS: &[Spec] = &[
    spec("list", "!TABLE *RECORD", &["if-exists", "columns"], "Print records, by default all", list),
    spec("find", "!TABLE *COLUMN?:KEY=VALUE", &["columns"], "Print the records that meet the conditions", find),
    spec("get", "!TABLE !RECORD *COLUMN?:KEY", &["if-exists", "id"], "Print values", get),
    spec("set", "!TABLE !RECORD +COLUMN?:KEY=VALUE", &["if-exists"], "Set values", set),
    spec("add", "!TABLE !RECORD !COLUMN +?KEY=VALUE", &["if-exists"], "Add to a set or a map", |c, i| {
        adjust(c, i, true)
    }),
    spec(
        "remove",
        "!TABLE !RECORD !COLUMN +KEY|VALUE|KEY=VALUE",
        &["if-exists"],
        "Remove from a set or a map",
        |c, i| adjust(c, i, false),
    ),
    spec("clear", "!TABLE !RECORD +COLUMN", &["if-exists"], "Empty columns", clear),
    spec("create", "!TABLE +COLUMN?:KEY=VALUE", &["id"], "Create a record and print its UUID", create),
    spec(
        "destroy",
        "!TABLE *RECORD",
        &["if-exists", "all"],
        "Delete records of a root table, such as QoS or Queue",
        destroy,
    ),
    spec(
        "wait-until",
        "!TABLE !RECORD *COLUMN?:KEY=VALUE",
        &[],
        "Wait until the record exists and meets the conditions",
        wait_until,
    ),
];

const UUID: &str = "_uuid";

/// The table that the first argument names.
fn table<'a>(context: &Context<'a>, command: &Invocation) -> Result<(usize, &'a TableSchema)> {
    let position = names::table(context.transaction.schema, &command.arguments[0])?;
    Ok((position, context.transaction.table_schema(position)))
}

/// The record that the first two arguments name, unless `--if-exists` excuses its absence.
fn subject<'a>(context: &mut Context<'a>, command: &Invocation) -> Result<Option<(Record, &'a TableSchema)>> {
    let (position, table) = table(context, command)?;
    Ok(context.record(position, &command.arguments[1], command.has("if-exists"))?.map(|record| (record, table)))
}

fn is_uuid_column(name: &str) -> bool {
    name.eq_ignore_ascii_case(UUID) || name.eq_ignore_ascii_case("-uuid")
}

fn chosen_columns(table: &TableSchema, command: &Invocation) -> Result<Vec<Column>> {
    let uuid = table.columns.iter().filter(|column| column.name == UUID);
    let Some(list) = command.value("columns") else {
        return Ok(uuid.chain(&table.columns[table.data_columns()]).cloned().collect());
    };
    let mut columns = Vec::new();
    for name in list.split([',', ' ']).filter(|name| !name.is_empty()) {
        if is_uuid_column(name) {
            columns.extend(uuid.clone().cloned())
        } else {
            columns.push(names::column(table, name)?.clone())
        }
    }
    if columns.is_empty() {
        bail!("must specify at least one column name");
    }
    Ok(columns)
}

/// Every record, in the order of their names, with these columns fetched.
fn all_records<'c>(
    context: &mut Context<'_>,
    table: &TableSchema,
    columns: impl Iterator<Item = &'c Column>,
) -> Result<Vec<Record>> {
    let name = names::name_column(table);
    let wanted: Vec<_> = columns.map(|column| column.name.as_str()).chain(name).collect();
    let records = context.transaction.all(&table.name, &wanted)?;
    if let Some(name) = name { context.sorted_by(records, name) } else { Ok(records) }
}

fn tabulate(context: &mut Context<'_>, records: &[Record], columns: Vec<Column>) -> Result<Output> {
    let mut cell = |record: Record, name: &str| {
        if name == UUID { Ok(record.uuid.into()) } else { context.transaction.get(record, name) }
    };
    let rows = records.iter().map(|&record| columns.iter().map(|column| cell(record, &column.name)).collect());
    Ok(Output::Table(Table { rows: rows.collect::<Result<_>>()?, columns }))
}

fn list(context: &mut Context<'_>, command: &Invocation) -> Result<Output> {
    let (position, table) = table(context, command)?;
    let columns = chosen_columns(table, command)?;
    let records = match &command.arguments[1..] {
        [] => all_records(context, table, columns.iter())?,
        names => names
            .iter()
            .filter_map(|name| context.record(position, name, command.has("if-exists")).transpose())
            .collect::<Result<_>>()?,
    };
    tabulate(context, &records, columns)
}

fn parse_conditions<'a>(
    context: &mut Context<'_>,
    table: &'a TableSchema,
    texts: &[String],
) -> Result<Vec<Condition<'a>>> {
    texts.iter().map(|text| Condition::parse(table, text, &mut context.symbols)).collect()
}

fn meets(context: &mut Context<'_>, record: Record, conditions: &[Condition<'_>]) -> Result<bool> {
    conditions.iter().try_fold(true, |met, condition| {
        Ok(met && condition.holds(&context.transaction.get(record, &condition.path.column.name)?))
    })
}

fn find(context: &mut Context<'_>, command: &Invocation) -> Result<Output> {
    let table = table(context, command)?.1;
    let (columns, conditions) =
        (chosen_columns(table, command)?, parse_conditions(context, table, &command.arguments[1..])?);
    let mut records = Vec::new();
    for record in all_records(context, table, conditions.iter().map(|condition| condition.path.column))? {
        records.extend(meets(context, record, &conditions)?.then_some(record));
    }
    tabulate(context, &records, columns)
}

fn wait_until(context: &mut Context<'_>, command: &Invocation) -> Result<Output> {
    let (position, table) = table(context, command)?;
    let conditions = parse_conditions(context, table, &command.arguments[2..])?;
    let record = context.find_record(position, &command.arguments[1])?;
    context.is_waiting = !record.map_or(Ok(false), |record| meets(context, record, &conditions))?;
    Ok(Output::Nothing)
}

fn get(context: &mut Context<'_>, command: &Invocation) -> Result<Output> {
    if command.has("id") && command.has("if-exists") {
        bail!("--if-exists and --id may not be specified together");
    }
    let Some((record, table)) = subject(context, command)? else { return Ok(Output::optional(None)) };
    if let Some(name) = command.value("id") {
        context.symbols.define(name, Some(record.uuid), table.is_root)?;
    }
    let (mut text, mut values) = (String::new(), Vec::new());
    for argument in &command.arguments[2..] {
        let (line, value) = get_one(context, command, record, argument)?;
        text.extend([&line, "\n"]);
        values.push(value);
    }
    Ok(match values.len() {
        0 => Output::Nothing,
        1 => Output::Text { text, json: values.remove(0) },
        _ => Output::Text { text, json: values.into() },
    })
}

fn get_one(context: &mut Context<'_>, command: &Invocation, record: Record, argument: &str) -> Result<(String, Value)> {
    if is_uuid_column(argument) {
        return Ok((record.uuid.to_string(), record.uuid.to_string().into()));
    }
    let table = context.transaction.table_schema(record.table);
    let (Path { column, key }, rest) = Path::parse(table, argument, &mut context.symbols)?;
    if !rest.is_empty() {
        bail!("{argument}: trailing garbage \"{rest}\" in argument");
    }
    let value = context.transaction.get(record, &column.name)?;
    let Some(key) = key else { return Ok((format_datum(&value, &column.kind), plain_json(&value, &column.kind))) };
    match value.get(&key) {
        Some(atom) => Ok((format_atom(atom), plain_atom(atom))),
        None if command.has("if-exists") => Ok((String::new(), Value::Null)),
        None => bail!(
            "no key \"{}\" in {} record \"{}\" column {}",
            bare_atom(&key),
            table.name,
            command.arguments[1],
            column.name
        ),
    }
}

/// Carries out one `COLUMN[:KEY]=VALUE`.
pub(super) fn assign(context: &mut Context<'_>, record: Record, setting: &str) -> Result<()> {
    let table = context.transaction.table_schema(record.table);
    let (Path { column, key }, rest) = Path::parse(table, setting, &mut context.symbols)?;
    let Some(text) = rest.strip_prefix('=').filter(|text| !text.is_empty()) else {
        bail!(
            "{setting}: argument does not end in \"=\" followed by a value (write \"\" for an empty string, [] for no value)"
        )
    };
    match key.zip(column.kind.value.as_ref()) {
        Some((key, base)) => {
            context.transaction.set_key(record, &column.name, key, Some(parse_atom(text, base, &mut context.symbols)?))
        }
        None => context.transaction.set(record, &column.name, parse_datum(text, &column.kind, &mut context.symbols)?),
    }
}

fn set(context: &mut Context<'_>, command: &Invocation) -> Result<Output> {
    if let Some((record, _)) = subject(context, command)? {
        command.arguments[2..].iter().try_for_each(|setting| assign(context, record, setting))?;
    }
    Ok(Output::Nothing)
}

/// `add` and `remove`.
fn adjust(context: &mut Context<'_>, command: &Invocation, add: bool) -> Result<Output> {
    let Some((record, table)) = subject(context, command)? else { return Ok(Output::Nothing) };
    let column = names::column(table, &command.arguments[2])?;
    let (mut value, kind) = (context.transaction.get(record, &column.name)?, column.kind.any_size());
    let keys_only = ColumnType { value: None, ..kind.clone() };
    for text in &command.arguments[3..] {
        value = match parse_datum(text, &kind, &mut context.symbols) {
            members if add => value.union(&members?),
            Err(_) if kind.is_map() => value.without(&parse_datum(text, &keys_only, &mut context.symbols)?),
            members => value.without(&members?),
        };
    }
    context.transaction.set(record, &column.name, value).map(|()| Output::Nothing)
}

fn clear(context: &mut Context<'_>, command: &Invocation) -> Result<Output> {
    let Some((record, table)) = subject(context, command)? else { return Ok(Output::Nothing) };
    for name in &command.arguments[2..] {
        let Column { name, kind, .. } = names::column(table, name)?;
        if kind.min > 0 {
            bail!(
                "\"clear\" operation cannot be applied to column {name} of table {}, which is not allowed to be empty",
                table.name
            );
        }
        context.transaction.set(record, name, Datum::EMPTY)?;
    }
    Ok(Output::Nothing)
}

fn create(context: &mut Context<'_>, command: &Invocation) -> Result<Output> {
    let (position, table) = table(context, command)?;
    let uuid = match command.value("id") {
        Some(id) => parse_uuid(id).map_or_else(|| context.symbols.define(id, None, table.is_root), Ok)?,
        None => Uuid::new_v4(),
    };
    if !table.is_root && !command.has("id") {
        let name = &table.name;
        context.warnings.push(format!(
            "a new {name} record lasts only if another refers to it; use --id=@NAME, and set a column to @NAME"
        ));
    }
    let record = context.transaction.insert_with_uuid(position, uuid)?;
    command.arguments[1..].iter().try_for_each(|setting| assign(context, record, setting))?;
    Ok(Output::line(uuid.to_string()))
}

fn destroy(context: &mut Context<'_>, command: &Invocation) -> Result<Output> {
    let (position, table) = table(context, command)?;
    let records = match (&command.arguments[1..], command.has("all"), command.has("if-exists")) {
        ([_, ..], true, _) => bail!("--all and records argument should not be specified together"),
        (_, true, true) => bail!("--all and --if-exists should not be specified together"),
        (_, true, false) => context.transaction.all(&table.name, &[])?,
        (names, false, if_exists) => names
            .iter()
            .filter_map(|name| context.record(position, name, if_exists).transpose())
            .collect::<Result<_>>()?,
    };
    if !table.is_root && !records.is_empty() {
        context.warnings.push(format!(
            "\"destroy\" does not delete a {} record; removing the last reference to it does",
            table.name
        ));
    }
    records.into_iter().for_each(|record| context.transaction.delete(record));
    Ok(Output::Nothing)
}
