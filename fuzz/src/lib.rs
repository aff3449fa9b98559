//! What the two database targets share.

use std::collections::BTreeSet;
use std::path::PathBuf;
use std::time::Instant;

use ovsdb_lite::{Database, OpenError, Schema};
use tempfile::TempDir;

thread_local! {
    /// Every kind of column and constraint, in a schema that loads far faster than the switch's.
    static SCHEMA: Schema = Schema::from_json(&serde_json::from_str(include_str!("schema.json")).unwrap()).unwrap();
}

/// A temporary folder for one database.
pub struct Folder(TempDir);

impl Folder {
    pub fn empty() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    pub fn file(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub fn open(&self) -> Result<Database, OpenError> {
        SCHEMA.with(|schema| Database::open(&self.file("conf.db"), schema, Instant::now()))
    }
}

/// Every stored value of the rows that hold any, as text.
pub fn contents(database: &Database) -> BTreeSet<String> {
    let mut values = BTreeSet::new();
    for table in &database.schema().tables {
        for row in database.rows(&table.name) {
            let stored = table.columns.iter().filter(|column| !column.ephemeral && !column.name.starts_with('_'));
            for column in stored.filter(|column| !row.get(&column.name).is_empty()) {
                values.insert(format!("{} {} {:?}", table.name, column.name, row.get(&column.name)));
            }
        }
    }
    values
}
