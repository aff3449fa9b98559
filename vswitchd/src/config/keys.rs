//! Reading the keys of a string map such as `other_config`, with a complaint for each that cannot be honoured.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Display;
use std::ops::RangeInclusive;
use std::str::FromStr;

/// What is wrong with one row's settings.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Warnings(BTreeSet<String>);

impl Warnings {
    pub(crate) fn add(&mut self, complaint: impl Into<String>) {
        self.0.insert(complaint.into());
    }

    /// Logs those that were not made of the row's `previous` version, so that each is heard once.
    pub(crate) fn log(&self, subject: impl Display, previous: Option<&Self>) {
        for complaint in self.0.iter().filter(|complaint| previous.is_none_or(|old| !old.0.contains(*complaint))) {
            log::warn!("{subject}: {complaint}");
        }
    }
}

/// Hands out each key's value once; what is left at the end is unknown.
pub(crate) struct Keys<'a> {
    column: &'static str,
    map: BTreeMap<String, String>,
    warnings: &'a mut Warnings,
}

impl<'a> Keys<'a> {
    pub(crate) fn new(column: &'static str, map: BTreeMap<String, String>, warnings: &'a mut Warnings) -> Self {
        Self { column, map, warnings }
    }

    pub(crate) fn text(&mut self, key: &str) -> Option<String> {
        self.map.remove(key)
    }

    /// The value as `parse` reads it. `expected` describes a good one.
    pub(crate) fn parsed<T>(&mut self, key: &str, expected: &str, parse: impl FnOnce(&str) -> Option<T>) -> Option<T> {
        let text = self.text(key)?;
        let value = parse(text.trim());
        if value.is_none() {
            self.warnings.add(format!("{}:{key}={text:?} is ignored; it must be {expected}", self.column));
        }
        value
    }

    pub(crate) fn flag(&mut self, key: &str) -> bool {
        self.parsed(key, "true or false", |text| text.to_ascii_lowercase().parse().ok()).unwrap_or(false)
    }

    pub(crate) fn number<T: FromStr + PartialOrd + Display>(
        &mut self,
        key: &str,
        range: RangeInclusive<T>,
    ) -> Option<T> {
        let expected = format!("a number from {} to {}", range.start(), range.end());
        self.parsed(key, &expected, |text| text.parse().ok().filter(|number| range.contains(number)))
    }

    /// Complains of a key of OVS's that does nothing here, unless it has the `harmless` value.
    pub(crate) fn without_effect(&mut self, key: &str, harmless: &str, reason: &str) {
        if self.text(key).is_some_and(|value| value != harmless) {
            self.warnings.add(format!("{}:{key} has no effect: {reason}", self.column));
        }
    }

    /// Complains of the remaining keys, except those that begin with a prefix that is read `elsewhere`.
    pub(crate) fn finish(self, elsewhere: &[&str]) {
        for key in self.map.keys().filter(|key| !elsewhere.iter().any(|prefix| key.starts_with(prefix))) {
            self.warnings.add(format!("{}:{key} is not a setting that this switch knows", self.column));
        }
    }
}
