//! Reads typed values from a row's `options` or `other_config`.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::ops::RangeInclusive;
use std::str::FromStr;

use packet::MacAddr;

pub type Options = BTreeMap<String, String>;

pub(super) fn number<T>(options: &Options, key: &str, range: RangeInclusive<T>) -> Result<Option<T>, String>
where
    T: FromStr + PartialOrd + Display,
{
    let Some(text) = options.get(key) else { return Ok(None) };
    let value = text.trim().parse().ok().filter(|value| range.contains(value));
    value
        .map(Some)
        .ok_or_else(|| format!("{key}={text} is not a whole number from {} to {}", range.start(), range.end()))
}

pub(super) fn flag(options: &Options, key: &str) -> Result<Option<bool>, String> {
    let parse =
        |text: &String| text.to_ascii_lowercase().parse().map_err(|_| format!("{key}={text} is not true or false"));
    options.get(key).map(parse).transpose()
}

pub(super) fn mac(options: &Options, key: &str) -> Result<Option<MacAddr>, String> {
    let parse = |text: &String| text.parse().map_err(|_| format!("{key}={text} is not an Ethernet address"));
    options.get(key).map(parse).transpose()
}
