//! Database schemas (RFC 7047 section 3.2).

mod compact;
mod consistency;
mod types;

use std::sync::{Arc, LazyLock};

use serde_json::{Map, Value, json};

pub use types::{AtomType, BaseType, ColumnType, Reference};

use crate::json::{self, Members};
use crate::{Datum, Error};

/// The positions of the two columns that every table has, and of the first that the schema names.
pub(crate) const UUID_COLUMN: usize = 0;
pub(crate) const VERSION_COLUMN: usize = 1;
const FIRST_DATA_COLUMN: usize = 2;

#[derive(Clone, Debug, PartialEq)]
pub struct Column {
    pub name: String,
    pub kind: ColumnType,
    pub mutable: bool,
    /// Whether the column is left out of the file.
    pub ephemeral: bool,
    pub(crate) default: Datum,
}

impl Column {
    fn new(name: &str, kind: ColumnType, mutable: bool, ephemeral: bool) -> Self {
        Self { name: name.into(), default: kind.default_datum(), kind, mutable, ephemeral }
    }

    fn from_json(name: &str, json: &Value) -> Result<Self, Error> {
        let members = Members::new(json, "a column", &["type", "mutable", "ephemeral"])?;
        let kind = ColumnType::from_json(members.required("type")?)?;
        let has_weak = kind.references().into_iter().flatten().any(|reference| reference.weak);
        let mutable = has_weak || members.typed("mutable", Value::as_bool)?.unwrap_or(true);
        Ok(Self::new(name, kind, mutable, members.typed("ephemeral", Value::as_bool)?.unwrap_or(false)))
    }

    fn to_json(&self) -> Value {
        let mut json = json!({"type": self.kind.to_json()});
        if !self.mutable {
            json["mutable"] = json!(false);
        }
        if self.ephemeral {
            json["ephemeral"] = json!(true);
        }
        json
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct TableSchema {
    pub name: String,
    /// `_uuid`, `_version`, then the rest by name.
    pub columns: Vec<Column>,
    /// Whether rows live on without a strong reference.
    pub is_root: bool,
    pub max_rows: Option<usize>,
    /// Sets of columns, by position, whose values are unique.
    pub indexes: Vec<Vec<usize>>,
}

impl TableSchema {
    /// The position of the column called `name`.
    pub fn position(&self, name: &str) -> Option<usize> {
        let (fixed, sorted) = self.columns.split_at(FIRST_DATA_COLUMN);
        match sorted.binary_search_by(|column| column.name.as_str().cmp(name)) {
            Ok(position) => Some(FIRST_DATA_COLUMN + position),
            Err(_) => fixed.iter().position(|column| column.name == name),
        }
    }

    pub(crate) fn require(&self, name: &str) -> Result<usize, Error> {
        self.position(name)
            .ok_or_else(|| Error::new("unknown column", format!("no column {name} in table {}", self.name)))
    }

    /// The positions of the columns that the schema names.
    pub fn data_columns(&self) -> std::ops::Range<usize> {
        FIRST_DATA_COLUMN..self.columns.len()
    }

    /// Reads an array of column names.
    pub(crate) fn parse_columns(&self, json: &Value) -> Result<Vec<usize>, Error> {
        let position =
            |name| self.require(json::string(name, "a column")?).map_err(|error| Error::syntax(error.details));
        let mut positions = json::array(json, "\"columns\"")?.iter().map(position).collect::<Result<Vec<_>, _>>()?;
        let mut seen = vec![false; self.columns.len()];
        positions.retain(|&position| !std::mem::replace(&mut seen[position], true));
        Ok(positions)
    }

    fn from_json(name: &str, json: &Value) -> Result<Self, Error> {
        let members = Members::new(json, "a table", &["columns", "isRoot", "maxRows", "indexes"])?;
        let fixed = |name| Column::new(name, ColumnType::scalar(AtomType::Uuid), false, true);
        let mut columns = vec![fixed("_uuid"), fixed("_version")];
        for (name, json) in json::object(members.required("columns")?, "\"columns\"")? {
            columns.push(Column::from_json(check_name(name)?, json)?);
        }
        columns[FIRST_DATA_COLUMN..].sort_by(|a, b| a.name.cmp(&b.name));
        let mut table = Self {
            name: check_name(name)?.into(),
            columns,
            is_root: members.typed("isRoot", Value::as_bool)?.unwrap_or(false),
            max_rows: members.typed("maxRows", json::count)?,
            indexes: Vec::new(),
        };
        let indexes = members.typed("indexes", Value::as_array)?.into_iter().flatten();
        table.indexes = indexes.map(|index| table.parse_columns(index)).collect::<Result<_, _>>()?;
        Ok(table)
    }

    fn to_json(&self, show_root: bool) -> Value {
        let columns = self.columns[FIRST_DATA_COLUMN..].iter().map(|column| (column.name.clone(), column.to_json()));
        let mut json = json!({"columns": columns.collect::<Map<_, _>>()});
        if self.is_root && show_root {
            json["isRoot"] = json!(true);
        }
        if let Some(max_rows) = self.max_rows {
            json["maxRows"] = json!(max_rows);
        }
        if !self.indexes.is_empty() {
            let names = |index: &Vec<usize>| index.iter().map(|&at| self.columns[at].name.as_str()).collect::<Value>();
            json["indexes"] = self.indexes.iter().map(names).collect();
        }
        json
    }
}

/// Were a column that keeps rows alive ephemeral, a restart would lose those rows (RFC 7047 section 3.2).
fn make_owners_durable(tables: &mut [TableSchema]) {
    let collected: Vec<_> = tables.iter().filter(|table| !table.is_root).map(|table| table.name.clone()).collect();
    for column in tables.iter_mut().flat_map(|table| &mut table.columns).filter(|column| column.ephemeral) {
        let mut references = column.kind.references().into_iter().flatten();
        column.ephemeral = !references.any(|reference| !reference.weak && collected.contains(&reference.table));
    }
}

fn check_name(name: &str) -> Result<&str, Error> {
    let valid = json::is_id(name) && !name.starts_with('_');
    if valid { Ok(name) } else { Err(Error::syntax(format!("\"{name}\" is not a valid table or column name"))) }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Schema {
    pub name: String,
    pub version: String,
    checksum: Option<String>,
    /// Sorted by name.
    pub tables: Vec<Arc<TableSchema>>,
}

impl Schema {
    /// The version of [`Schema::open_vswitch`], without the cost of parsing that.
    pub const OPEN_VSWITCH_VERSION: &str = "8.8.0";

    /// The Open_vSwitch schema.
    pub fn open_vswitch() -> Self {
        compact::built_in(include_str!("../../../schema/vswitch.schema"))
    }

    /// The columns that are added to an older server's database on first use.
    pub fn open_vswitch_optional() -> Self {
        compact::built_in(include_str!("../../../schema/optional.schema"))
    }

    pub(crate) fn server() -> Self {
        static SCHEMA: LazyLock<Schema> =
            LazyLock::new(|| compact::built_in(include_str!("../../../schema/server.schema")));
        SCHEMA.clone()
    }

    /// The position of the table called `name`.
    pub fn position(&self, name: &str) -> Option<usize> {
        self.tables.binary_search_by(|table| table.name.as_str().cmp(name)).ok()
    }

    pub fn table(&self, name: &str) -> Option<&Arc<TableSchema>> {
        self.position(name).map(|position| &self.tables[position])
    }

    pub(crate) fn require(&self, name: &str) -> Result<usize, Error> {
        self.position(name).ok_or_else(|| Error::syntax(format!("no table named {name}")))
    }

    pub fn from_json(json: &Value) -> Result<Self, Error> {
        let members = Members::new(json, "a schema", &["name", "version", "cksum", "tables"])?;
        let tables = json::object(members.required("tables")?, "\"tables\"")?.iter();
        let mut tables =
            tables.map(|(name, json)| TableSchema::from_json(name, json)).collect::<Result<Vec<_>, _>>()?;
        tables.sort_by(|a, b| a.name.cmp(&b.name));
        // A schema from before garbage collection marks no table, and means them all.
        if !tables.iter().any(|table| table.is_root) {
            tables.iter_mut().for_each(|table| table.is_root = true);
        }
        make_owners_durable(&mut tables);
        let schema = Self {
            name: json::string(members.required("name")?, "\"name\"")?.into(),
            version: members.typed("version", Value::as_str)?.unwrap_or_default().into(),
            checksum: members.typed("cksum", Value::as_str)?.map(str::to_owned),
            tables: tables.into_iter().map(Arc::new).collect(),
        };
        let columns = schema.tables.iter().flat_map(|table| &table.columns);
        for reference in columns.flat_map(|column| column.kind.references()).flatten() {
            schema.require(&reference.table)?;
        }
        Ok(schema)
    }

    pub fn to_json(&self) -> Value {
        let show_root = self.tables.iter().any(|table| !table.is_root);
        let tables = self.tables.iter().map(|table| (table.name.clone(), table.to_json(show_root)));
        let mut json = json!({"name": self.name, "tables": tables.collect::<Map<_, _>>()});
        if !self.version.is_empty() {
            json["version"] = json!(self.version);
        }
        if let Some(checksum) = &self.checksum {
            json["cksum"] = json!(checksum);
        }
        json
    }

    pub(crate) fn is_older_than(&self, other: &Self) -> bool {
        let numbers = |version: &str| version.split('.').map(|part| part.parse().unwrap_or(0)).collect::<Vec<u64>>();
        numbers(&self.version) < numbers(&other.version)
    }

    /// This schema plus the tables and columns that only `other` has.
    pub fn extended_by(&self, other: &Self) -> Result<Self, Error> {
        if self == other {
            return Ok(self.clone());
        }
        let mut json = self.to_json();
        for table in &other.tables {
            let ours = &mut json["tables"][&table.name];
            if ours.is_null() {
                *ours = table.to_json(true);
            }
            for column in &table.columns[FIRST_DATA_COLUMN..] {
                let ours = &mut ours["columns"][&column.name];
                if ours.is_null() {
                    *ours = column.to_json();
                }
            }
        }
        let extended = Self::from_json(&json)?;
        // The checksum belongs to the text that the schema came from.
        Ok(if extended == *self { extended } else { Self { checksum: None, ..extended } })
    }
}
