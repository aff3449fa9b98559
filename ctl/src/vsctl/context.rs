//! What the commands of one run share, and what each gives back.

use ovsdb_lite::Datum;
use serde_json::Value;

use super::command_line::{CommandLine, Invocation};
use super::table::Table;
use super::transaction::{Record, Transaction};
use super::values::Symbols;
use crate::common::{Options, Result};

/// What a command shows.
#[derive(Debug)]
pub(super) enum Output {
    Nothing,
    /// Lines for people and scripts, and the same for `--json`.
    Text {
        text: String,
        json: Value,
    },
    Table(Table),
}

impl Output {
    /// One value on a line.
    pub(super) fn line(value: impl std::fmt::Display + Into<Value>) -> Self {
        Self::Text { text: format!("{value}\n"), json: value.into() }
    }

    /// A value that may be unset, which prints nothing.
    pub(super) fn optional(value: Option<String>) -> Self {
        value.map_or(Self::Text { text: String::new(), json: Value::Null }, Self::line)
    }

    /// Names in order, one to a line.
    pub(super) fn sorted(mut names: Vec<String>) -> Self {
        names.sort();
        Self::Text { text: names.iter().flat_map(|name| [name, "\n"]).collect(), json: names.into() }
    }
}

#[derive(Debug)]
pub(super) struct Context<'a> {
    pub(super) transaction: Transaction<'a>,
    pub(super) options: &'a Options,
    /// The row of the Open_vSwitch table.
    pub(super) root: Record,
    pub(super) symbols: Symbols,
    /// Printed once the transaction has gone through, so that a retry does not repeat them.
    pub(super) warnings: Vec<String>,
    /// Set by a `wait-until` that is not met.
    pub(super) is_waiting: bool,
    /// How the run ends after its output is printed.
    pub(super) verdict: Result<()>,
}

impl<'a> Context<'a> {
    pub(super) fn new(mut transaction: Transaction<'a>, line: &'a CommandLine) -> Result<Self> {
        let root = match transaction.all("Open_vSwitch", &["bridges"])?.pop() {
            Some(root) => root,
            None => transaction.insert("Open_vSwitch", &[])?,
        };
        let (symbols, warnings) = (Symbols::default(), Vec::new());
        Ok(Self { transaction, options: &line.options, root, symbols, warnings, is_waiting: false, verdict: Ok(()) })
    }

    pub(super) fn run(&mut self, command: &Invocation) -> Result<Output> {
        if self.is_waiting { Ok(Output::Nothing) } else { (command.spec.run)(self, command) }
    }

    /// Checks the `@names`, and hands over the transaction, the warnings and the verdict.
    pub(super) fn finish(mut self) -> Result<(Transaction<'a>, Vec<String>, Result<()>)> {
        self.warnings.extend(self.symbols.check()?);
        Ok((self.transaction, self.warnings, self.verdict))
    }

    /// Replaces the rows that a column of references owns.
    pub(super) fn replace_children(&mut self, parent: Record, column: &str, children: &[Record]) -> Result<()> {
        for old in self.transaction.children(parent, column)? {
            self.transaction.delete(old);
        }
        self.transaction.set(parent, column, Datum::set(children.iter().map(|child| child.uuid)))
    }

    /// One string column of each row.
    pub(super) fn strings(&mut self, records: &[Record], column: &str) -> Result<Vec<String>> {
        records.iter().map(|&record| self.transaction.string(record, column)).collect()
    }

    /// Puts rows in the order of a string column.
    pub(super) fn sorted_by(&mut self, records: Vec<Record>, column: &str) -> Result<Vec<Record>> {
        let mut named: Vec<_> = self.strings(&records, column)?.into_iter().zip(records).collect();
        named.sort();
        Ok(named.into_iter().map(|(_, record)| record).collect())
    }
}
