//! Writes the records of ovsdb(5)'s standalone format: a header with a length and a SHA-1, then a line of JSON.

use std::io::{self, Write};
use std::time::{SystemTime, UNIX_EPOCH};

use serde_json::json;

use crate::changes::ChangeSet;
use crate::json::{TableWriter, append};
use crate::store::Store;
use crate::{Change, Row, Schema};

pub(super) const MAGIC: &str = "OVSDB JSON ";
/// A record longer than this many bytes is not held: it is made once for its header, and again for the file.
const HELD: usize = 256 << 10;
/// A changed column with more members than this is written as a difference.
const FEW_MEMBERS: usize = 64;

/// Takes the text that has gathered, or leaves it for more to join it.
type Drain<'a> = &'a mut dyn FnMut(&mut String) -> io::Result<()>;

/// Frames the JSON that `make` writes.
fn frame(out: &mut dyn Write, make: impl Fn(&mut String, Drain<'_>) -> io::Result<()>) -> io::Result<()> {
    let stream = |take: &mut dyn FnMut(&str) -> io::Result<()>| {
        let mut text = String::new();
        make(&mut text, &mut |text| if text.len() > HELD { take(text).map(|()| text.clear()) } else { Ok(()) })?;
        io::Result::Ok(text + "\n")
    };
    let (mut hash, mut length) = (sha1_smol::Sha1::new(), 0_u64);
    let end = stream(&mut |text| {
        hash.update(text.as_bytes());
        length += text.len() as u64;
        Ok(())
    })?;
    hash.update(end.as_bytes());
    writeln!(out, "{MAGIC}{} {}", length + end.len() as u64, hash.digest())?;
    if length > 0 {
        stream(&mut |text| out.write_all(text.as_bytes()))?;
    }
    out.write_all(end.as_bytes())
}

pub(super) fn write_schema(out: &mut dyn Write, schema: &Schema) -> io::Result<()> {
    frame(out, |text, _| {
        append(text, schema.to_json());
        Ok(())
    })
}

fn stored_columns(row: &Row) -> impl Iterator<Item = usize> {
    row.table().data_columns().filter(|&column| !row.table().columns[column].ephemeral)
}

fn changed_columns<'a>(old: &'a Row, new: &'a Row) -> impl Iterator<Item = usize> + 'a {
    stored_columns(new).filter(|&column| old.at(column) != new.at(column))
}

/// Whether the file has to know of it, which it need not of ephemeral columns.
pub(crate) fn is_stored(change: &Change) -> bool {
    change.old.as_ref().zip(change.new.as_ref()).is_none_or(|(old, new)| changed_columns(old, new).next().is_some())
}

/// Whole values stay right when an earlier record is lost; a difference could then bring back what it removed. So
/// differences are kept for large values, and for references, where a wrong member shows by leading nowhere.
fn needs_difference(change: &Change) -> bool {
    let (Some(old), Some(new)) = (&change.old, &change.new) else { return false };
    changed_columns(old, new).any(|column| {
        let kind = &new.table().columns[column].kind;
        new.at(column).len() > FEW_MEMBERS || kind.max > 1 && kind.references().iter().any(Option::is_some)
    })
}

/// Writes a transaction of the rows, old and new, that `rows` gives by table. With none it writes nothing.
fn write_transaction<'a, I: Iterator<Item = (Option<&'a Row>, Option<&'a Row>)>>(
    out: &mut dyn Write,
    rows: impl Fn() -> I,
    comment: &str,
    is_difference: bool,
) -> io::Result<()> {
    if rows().next().is_none() {
        return Ok(());
    }
    let date = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().as_millis();
    frame(out, |text, drain| {
        let mut tables = TableWriter::default();
        for (old, new) in rows() {
            let Some(row) = new.or(old) else { continue };
            tables.start_row(row, text);
            match (old, new) {
                (_, None) => text.push_str("null"),
                (None, _) => row.write_json(stored_columns(row).filter(|&column| !row.is_default(column)), text),
                (Some(old), _) if is_difference => row.write_differences(old, changed_columns(old, row), text),
                (Some(old), _) => row.write_json(changed_columns(old, row), text),
            }
            drain(text)?;
        }
        append(text, format_args!(r#"}},"_date":{date}"#));
        if is_difference {
            text.push_str(r#","_is_diff":true"#);
        }
        if !comment.is_empty() {
            append(text, format_args!(r#","_comment":{}"#, json!(comment)));
        }
        text.push('}');
        Ok(())
    })
}

pub(crate) fn write_changes(out: &mut dyn Write, changes: &ChangeSet, comment: &str) -> io::Result<()> {
    let stored = || changes.iter().map(|(_, change)| change).filter(|change| is_stored(change));
    let rows = || stored().map(|change| (change.old.as_ref(), change.new.as_ref()));
    write_transaction(out, rows, comment, stored().any(needs_difference))
}

/// Writes the record that inserts every row.
pub(crate) fn write_store(out: &mut dyn Write, store: &Store, comment: &str) -> io::Result<()> {
    write_transaction(out, || store.rows().map(|(_, row)| (None, Some(row))), comment, false)
}
