//! How the database commands name tables, columns and records.

use ovsdb_lite::{Atom, AtomType, Column, Schema, TableSchema, parse_uuid};

use super::context::Context;
use super::transaction::Record;
use crate::bail;
use crate::common::{Result, did_you_mean};

/// A UUID may be cut down to this many digits.
const SHORTEST_UUID: usize = 4;

/// For each table whose records have names: the table and column that hold the name, and the column there that
/// refers to the record if that is another table.
const RECORD_NAMES: [(&str, &str, &str, Option<&str>); 13] = [
    ("AutoAttach", "Bridge", "name", Some("auto_attach")),
    ("Bridge", "Bridge", "name", None),
    ("Controller", "Bridge", "name", Some("controller")),
    ("Flow_Sample_Collector_Set", "Flow_Sample_Collector_Set", "id", None),
    ("Flow_Table", "Flow_Table", "name", None),
    ("IPFIX", "Bridge", "name", Some("ipfix")),
    ("Interface", "Interface", "name", None),
    ("Manager", "Manager", "target", None),
    ("Mirror", "Mirror", "name", None),
    ("NetFlow", "Bridge", "name", Some("netflow")),
    ("Port", "Port", "name", None),
    ("QoS", "Port", "name", Some("qos")),
    ("sFlow", "Bridge", "name", Some("sflow")),
];

/// The names that `text` stands for: one that it spells out, else all that it begins. Case is ignored, and `-`
/// is `_`.
fn candidates<'a>(text: &str, names: impl Iterator<Item = &'a str>) -> Vec<&'a str> {
    let fold = |name: &str| name.to_ascii_lowercase().replace('-', "_");
    let text = fold(text);
    let (whole, begun): (Vec<_>, _) =
        names.filter(|name| fold(name).starts_with(&text)).partition(|name| name.len() == text.len());
    if whole.is_empty() { begun } else { whole }
}

/// The position of the table that `text` names or abbreviates.
pub(super) fn table(schema: &Schema, text: &str) -> Result<usize> {
    let names = schema.tables.iter().map(|table| table.name.as_str());
    let found = candidates(text, names.clone());
    match found.first().and_then(|name| schema.position(name)) {
        Some(position) if found.len() == 1 => Ok(position),
        Some(_) => bail!("\"{text}\" matches multiple table names: {}", found.join(", ")),
        None => bail!("unknown table \"{text}\"{}", did_you_mean(text, names)),
    }
}

/// The column that `text` names or abbreviates.
pub(super) fn column<'a>(table: &'a TableSchema, text: &str) -> Result<&'a Column> {
    let names = table.columns[table.data_columns()].iter().map(|column| column.name.as_str());
    let found = candidates(text, names.clone());
    match found.first().and_then(|name| table.position(name)) {
        Some(position) if found.len() == 1 => Ok(&table.columns[position]),
        Some(_) => {
            bail!("{} contains more than one column whose name matches \"{text}\": {}", table.name, found.join(", "))
        }
        None => {
            bail!("{} does not contain a column whose name matches \"{text}\"{}", table.name, did_you_mean(text, names))
        }
    }
}

/// The column that holds the names of a table's own records, if it is a string.
pub(super) fn name_column(table: &TableSchema) -> Option<&'static str> {
    ["name", "target"].into_iter().find(|name| table.position(name).is_some())
}

impl Context<'_> {
    /// The record that `text` names: a UUID or the start of one, a name, or `.` for the only record.
    pub(super) fn find_record(&mut self, table: usize, text: &str) -> Result<Option<Record>> {
        let name = &self.transaction.table_schema(table).name;
        if let Some(record) = parse_uuid(text).map(|uuid| self.transaction.by_uuid(table, uuid)).transpose()?.flatten()
        {
            return Ok(Some(record));
        }
        let mut found = if text == "." { self.transaction.all(name, &[])? } else { self.find_by_name(name, text)? };
        if found.is_empty() && text.len() >= SHORTEST_UUID && text.chars().all(|c| c.is_ascii_hexdigit() || c == '-') {
            found = self.transaction.all(name, &[])?;
            found.retain(|record| record.uuid.to_string().starts_with(&text.to_ascii_lowercase()));
        }
        match found[..] {
            [record] => Ok(Some(record)),
            [_, _, ..] if text != "." => bail!("multiple rows in {name} match \"{text}\"; name one by its UUID"),
            _ => Ok(None),
        }
    }

    fn find_by_name(&mut self, table: &str, text: &str) -> Result<Vec<Record>> {
        let Some(&(_, holder, column, link)) = RECORD_NAMES.iter().find(|entry| entry.0 == table) else {
            return Ok(Vec::new());
        };
        let key = &self::column(self.transaction.table_schema(self.transaction.table(holder)?), column)?.kind.key;
        let atom = if key.atom == AtomType::Integer { text.parse().ok().map(Atom::Integer) } else { Some(text.into()) };
        let Some(atom) = atom.filter(|atom| key.check(atom).is_ok()) else { return Ok(Vec::new()) };
        match (self.transaction.find(holder, column, atom)?, link) {
            (holders, Some(link)) if holders.len() == 1 => self.transaction.children(holders[0], link),
            (_, Some(_)) => Ok(Vec::new()),
            (records, None) => Ok(records),
        }
    }

    /// The same, where a missing record is an error unless `if_exists`.
    pub(super) fn record(&mut self, table: usize, text: &str, if_exists: bool) -> Result<Option<Record>> {
        let (record, table) = (self.find_record(table, text)?, self.transaction.table_schema(table));
        if record.is_none() && !if_exists {
            let hint =
                if table.position("name").is_some() { self.similar_name(&table.name, text)? } else { String::new() };
            bail!("no row \"{text}\" in table {}{hint}", table.name);
        }
        Ok(record)
    }
}
