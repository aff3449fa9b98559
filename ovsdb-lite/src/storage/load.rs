//! Makes a database of all that is whole in a file and, where its beginning is lost, in the file before it.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::path::Path;

use super::record::MAGIC;
use super::replay::replay;
use super::scan::Scanner;
use crate::store::Store;
use crate::{Schema, engine};

pub(super) struct Loaded {
    pub(super) store: Store,
    /// Where the first transaction ends, and its comment.
    pub(super) first: Option<(u64, String)>,
    /// What is wrong with the file, and what was made of it.
    pub(super) damage: Option<String>,
    /// Whether that is only what any power cut does, to the commit that was being written.
    pub(super) is_only_torn: bool,
}

/// A file that is not ours to repair, and why.
pub(super) type Foreign = String;

/// How the comment of a record that holds the whole database starts, here and in Open vSwitch.
const SNAPSHOT: &str = "compact";

/// `None` if the record is a transaction, which comes first when the schema has been cut out.
fn read_schema(scanner: &Scanner<'_>, record: Range<u64>) -> Option<Result<Schema, String>> {
    match serde_json::from_reader::<_, serde_json::Value>(scanner.reader(record)) {
        Ok(json) if json.get("_date").is_some() => None,
        Ok(json) => Some(Schema::from_json(&json).map_err(|error| error.to_string())),
        Err(error) => Some(Err(error.to_string())),
    }
}

pub(super) fn load(file: &File, previous: Option<&Path>, wanted: &Schema) -> io::Result<Result<Loaded, Foreign>> {
    let mut scanner = Scanner::new(file)?;
    let start = scanner.bytes(0, 16)?;
    if start.starts_with(b"OVSDB CLUSTER") {
        return Ok(Err(
            "a clustered database must be served by ovsdb-server; give vswitchd that server's socket".into()
        ));
    }
    let mut record = scanner.next_record()?;
    let looks_ours = start.iter().zip(MAGIC.bytes()).all(|(&found, magic)| [magic, 0, 0xff].contains(&found));
    if record.is_none() && !looks_ours && !previous.is_some_and(Path::exists) {
        return Ok(Err("not an OVSDB file".into()));
    }
    let has_lost_bytes = |scanner: &Scanner<'_>| scanner.gaps.iter().any(|gap| !gap.bytes.is_empty());
    let load_previous = || load(&File::open(previous?).ok()?, None, wanted).ok()?.ok().filter(|it| it.first.is_some());
    let mut notes = Vec::new();
    let schema =
        match record.clone().filter(|_| !has_lost_bytes(&scanner)).and_then(|record| read_schema(&scanner, record)) {
            Some(Ok(schema)) if schema.name == wanted.name => {
                record = scanner.next_record()?;
                schema
            }
            Some(Ok(schema)) => return Ok(Err(format!("holds the database {}, not {}", schema.name, wanted.name))),
            Some(Err(error)) => return Ok(Err(format!("cannot read its schema: {error}"))),
            None => {
                scanner.add_gap(0..0, "the schema is missing".into());
                let earlier = load_previous().map(|loaded| loaded.store.schema);
                earlier.filter(|schema| !schema.is_older_than(wanted)).unwrap_or_else(|| wanted.clone())
            }
        };

    let (mut store, mut first) = (Store::new(schema), None);
    let is_snapshot = |record| {
        replay(&store, scanner.reader(record), true).is_ok_and(|replayed| replayed.comment.starts_with(SNAPSHOT))
    };
    if (has_lost_bytes(&scanner) || start.is_empty())
        && !record.clone().is_some_and(is_snapshot)
        && let Some((path, earlier)) = previous.zip(load_previous())
    {
        store = engine::convert(&earlier.store, store.schema).unwrap_or(earlier.store);
        first = earlier.first;
        notes.push(format!("starting from {}, the database as it was when last compacted", path.display()));
        notes.extend(earlier.damage.map(|damage| format!("that is damaged too ({damage})")));
    }
    let (mut whole, mut partial) = (0, 0);
    while let Some(body) = record {
        match replay(&store, scanner.reader(body.clone()), has_lost_bytes(&scanner)) {
            Ok(replayed) => {
                replayed.commit.apply(&mut store);
                first.get_or_insert((body.end, replayed.comment));
                *(if replayed.is_partial { &mut partial } else { &mut whole }) += 1;
            }
            Err(error) => scanner.add_gap(body, error.to_string()),
        }
        record = scanner.next_record()?;
    }
    if first.is_none() {
        notes.push("NO CONFIGURATION SURVIVED, so the database starts empty".into());
    } else if whole > 0 {
        notes.push(format!("{whole} whole transaction(s) are kept"));
    }
    if partial > 0 {
        notes.push(format!("{partial} more are kept without their parts that built on what is lost"));
    }
    let lost: u64 = scanner.gaps.iter().map(|gap| gap.bytes.end - gap.bytes.start).sum();
    let damage = (scanner.gaps.first()).map(|gap| {
        format!("at byte {}: {}; {lost} byte(s) are lost; {}", gap.bytes.start, gap.cause, notes.join("; "))
    });
    let length = file.metadata()?.len();
    let is_only_torn = whole > 0 && matches!(&scanner.gaps[..], [gap] if gap.bytes.end == length);
    Ok(Ok(Loaded { store, first, damage, is_only_torn }))
}
