//! Reads a transaction's record, a row at a time: a tree of a whole database would be many times its size.

use std::fmt;
use std::io::Read;

use serde::de::{self, DeserializeSeed, Deserializer, IgnoredAny, MapAccess, Visitor};
use serde_json::Value;

use crate::engine::{Commit, Transaction};
use crate::store::Store;
use crate::{Datum, Error, Row, json, parse_uuid};

/// What a record does.
pub(crate) struct Replayed {
    pub(crate) commit: Commit,
    pub(crate) comment: String,
    /// Whether a part of it was left out.
    pub(crate) is_partial: bool,
}

/// A row with its table's position, and the values given for it.
type Update = (usize, Row, Vec<(usize, Datum)>);

struct Replay<'a> {
    store: &'a Store,
    transaction: Transaction<'a>,
    is_lenient: bool,
    is_partial: bool,
    /// These wait for the record's end, which may be where it says that they are differences.
    updates: Vec<Update>,
    is_difference: bool,
    comment: String,
}

/// After damage a record may speak of rows and columns that were lost. If `is_lenient`, the rest of it still counts.
pub(crate) fn replay(store: &Store, record: impl Read, is_lenient: bool) -> Result<Replayed, Error> {
    let mut replay = Replay {
        store,
        transaction: Transaction::new(store),
        is_lenient,
        is_partial: false,
        updates: Vec::new(),
        is_difference: false,
        comment: String::new(),
    };
    let mut parser = serde_json::Deserializer::from_reader(record);
    parser
        .deserialize_map(&mut replay)
        .and_then(|()| parser.end())
        .map_err(|error| Error::syntax(error.to_string()))?;
    for update in std::mem::take(&mut replay.updates) {
        replay.put(update, replay.is_difference)?;
    }
    let Replay { mut transaction, comment, mut is_partial, .. } = replay;
    if is_lenient {
        is_partial |= transaction.drop_dangling_references()?;
    }
    Ok(Replayed { commit: transaction.prepare()?, comment, is_partial })
}

impl Replay<'_> {
    fn tolerate<T>(&mut self, result: Result<T, Error>) -> Result<Option<T>, Error> {
        self.is_partial |= result.is_err();
        if self.is_lenient { Ok(result.ok()) } else { result.map(Some) }
    }

    fn read_row(&mut self, table: usize, uuid: &str, json: &Value) -> Result<(), Error> {
        let uuid = parse_uuid(uuid).ok_or_else(|| Error::syntax(format!("\"{uuid}\" is not a UUID")))?;
        if json.is_null() {
            self.transaction.delete(table, uuid);
            return Ok(());
        }
        let (store, mut values) = (self.store, Vec::new());
        let schema = &store.schema.tables[table];
        for (name, json) in json::object(json, "a row")? {
            let value = schema.require(name).and_then(|column| {
                let kind = &schema.columns[column].kind;
                Ok((column, Datum::parse_any_size(json, &kind.key, kind.value.as_ref(), None)?))
            });
            values.extend(self.tolerate(value)?.filter(|(column, _)| schema.data_columns().contains(column)));
        }
        match store.get(table, uuid) {
            Some(old) => self.updates.push((table, old.clone(), values)),
            None => self.put((table, Row::new(schema, uuid), values), false)?,
        }
        Ok(())
    }

    fn put(&mut self, (table, mut row, values): Update, is_difference: bool) -> Result<(), Error> {
        for (column, value) in values {
            let kind = &row.table().columns[column].kind;
            let value = if is_difference && kind.max > 1 { row.at(column).toggled(&value) } else { value };
            if self.tolerate(kind.check_size(&value))?.is_some() {
                row.set_at(column, value);
            }
        }
        self.transaction.put(table, row);
        Ok(())
    }
}

impl<'de> Visitor<'de> for &mut Replay<'_> {
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object of tables")
    }

    fn visit_map<A: MapAccess<'de>>(self, mut members: A) -> Result<(), A::Error> {
        while let Some(name) = members.next_key::<String>()? {
            match name.as_str() {
                "_is_diff" => self.is_difference = members.next_value::<Value>()? == true,
                "_comment" => self.comment = members.next_value::<Value>()?.as_str().unwrap_or_default().into(),
                _ if name.starts_with('_') => drop(members.next_value::<IgnoredAny>()?),
                _ => match self.tolerate(self.store.schema.require(&name)).map_err(de::Error::custom)? {
                    Some(table) => members.next_value_seed(Rows(self, table))?,
                    None => drop(members.next_value::<IgnoredAny>()?),
                },
            }
        }
        Ok(())
    }
}

/// Reads the rows of the table at this position.
struct Rows<'a, 'b>(&'a mut Replay<'b>, usize);

impl<'de> DeserializeSeed<'de> for Rows<'_, '_> {
    type Value = ();

    fn deserialize<D: Deserializer<'de>>(self, parser: D) -> Result<(), D::Error> {
        parser.deserialize_map(self)
    }
}

impl<'de> Visitor<'de> for Rows<'_, '_> {
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object of rows")
    }

    fn visit_map<A: MapAccess<'de>>(self, mut rows: A) -> Result<(), A::Error> {
        while let Some((uuid, json)) = rows.next_entry::<String, Value>()? {
            self.0.read_row(self.1, &uuid, &json).map_err(de::Error::custom)?;
        }
        Ok(())
    }
}
