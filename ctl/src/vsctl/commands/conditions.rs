//! Arguments of the form `COLUMN[:KEY]OPERATOR VALUE`, and the tests that `find` and `wait-until` make of them.

use std::cmp::Ordering;

use ovsdb_lite::{Atom, Column, ColumnType, Datum, TableSchema};

use crate::bail;
use crate::common::Result;
use crate::vsctl::names;
use crate::vsctl::values::{Symbols, parse_atom, parse_datum, split_word};

type Test = fn(&Datum, &Datum) -> bool;

/// An operator comes before any that it begins with.
const OPERATORS: [(&str, Test); 14] = [
    ("!=", |a, b| a != b),
    ("<=", |a, b| compare(a, b).is_le()),
    (">=", |a, b| compare(a, b).is_ge()),
    ("=", |a, b| a == b),
    ("<", |a, b| compare(a, b).is_lt()),
    (">", |a, b| compare(a, b).is_gt()),
    ("{=}", |a, b| a == b),
    ("{!=}", |a, b| a != b),
    ("{<}", |a, b| a != b && b.includes(a)),
    ("{>}", |a, b| a != b && a.includes(b)),
    ("{<=}", |a, b| b.includes(a)),
    ("{>=}", |a, b| a.includes(b)),
    ("{in}", |a, b| b.includes(a)),
    ("{not-in}", |a, b| a.excludes(b)),
];

/// By size, then keys, then values.
fn compare(a: &Datum, b: &Datum) -> Ordering {
    a.len().cmp(&b.len()).then_with(|| a.keys().cmp(b.keys())).then_with(|| a.cmp(b))
}

/// `COLUMN[:KEY]`.
#[derive(Debug)]
pub(super) struct Path<'a> {
    pub(super) column: &'a Column,
    pub(super) key: Option<Atom>,
}

impl<'a> Path<'a> {
    /// The path that `text` starts with, and the rest.
    pub(super) fn parse<'t>(table: &'a TableSchema, text: &'t str, symbols: &mut Symbols) -> Result<(Self, &'t str)> {
        let (name, rest) = split_word(text)?;
        if name.is_empty() {
            bail!("{text}: missing column name");
        }
        let column = names::column(table, &name)?;
        let Some(rest) = rest.strip_prefix(':') else { return Ok((Self { column, key: None }, rest)) };
        if !column.kind.is_map() {
            bail!("cannot specify a key for non-map column {}", column.name);
        }
        let (key, rest) = split_word(rest)?;
        Ok((Self { column, key: Some(parse_atom(&key, &column.kind.key, symbols)?) }, rest))
    }
}

pub(super) struct Condition<'a> {
    pub(super) path: Path<'a>,
    /// Whether a missing key counts as the empty set, and does not simply fail the test.
    on_sets: bool,
    test: Test,
    value: Datum,
}

impl<'a> Condition<'a> {
    pub(super) fn parse(table: &'a TableSchema, text: &str, symbols: &mut Symbols) -> Result<Self> {
        let (path, rest) = Path::parse(table, text, symbols)?;
        let found = OPERATORS.iter().find_map(|&(operator, test)| Some((operator, test, rest.strip_prefix(operator)?)));
        let Some((operator, test, value)) = found.filter(|(.., value)| !value.is_empty()) else {
            bail!(
                "{text}: argument does not end in one of {} followed by a value",
                OPERATORS.map(|(name, _)| name).join(" ")
            )
        };
        let mut kind = ColumnType { max: usize::MAX, ..path.column.kind.clone() };
        if let Some(base) = kind.value.take_if(|_| path.key.is_some()) {
            kind.key = base;
        }
        Ok(Self { value: parse_datum(value, &kind, symbols)?, path, on_sets: operator.starts_with('{'), test })
    }

    /// Whether a value of the column passes.
    pub(super) fn holds(&self, actual: &Datum) -> bool {
        match self.path.key.as_ref().map(|key| actual.get(key).cloned()) {
            None => (self.test)(actual, &self.value),
            Some(None) if !self.on_sets => false,
            Some(found) => (self.test)(&found.into(), &self.value),
        }
    }
}
