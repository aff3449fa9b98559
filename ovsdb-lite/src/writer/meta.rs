//! The `_Server` database of ovsdb-server(5).

use uuid::Uuid;

use super::META;
use crate::changes::ChangeSet;
use crate::engine::Transaction;
use crate::store::Store;
use crate::{Datum, Error, Row};

/// Brings `_Server` up to date.
pub(super) fn describe_databases(stores: &mut [Store; 2]) -> Result<ChangeSet, Error> {
    let meta = &stores[META];
    let (table, mut transaction) = (meta.schema.require("Database")?, Transaction::new(meta));
    for store in &*stores {
        let (name, schema) = (store.schema.name.as_str(), store.schema.to_json().to_string());
        let known = meta.rows().map(|(_, row)| row).find(|row| row.string("name") == name);
        let mut row = known.cloned().unwrap_or_else(|| Row::new(&meta.schema.tables[table], Uuid::new_v4()));
        let texts =
            [("name", name), ("model", "standalone"), ("schema", &schema)].map(|(c, text)| (c, Datum::from(text)));
        for (column, value) in texts.into_iter().chain(["connected", "leader"].map(|column| (column, true.into()))) {
            row.set_at(row.table().require(column)?, value);
        }
        transaction.put(table, row);
    }
    let commit = transaction.prepare()?;
    commit.apply(&mut stores[META]);
    Ok(commit.changes)
}
