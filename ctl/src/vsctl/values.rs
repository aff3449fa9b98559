//! Database values in the notation of ovs-vsctl(8): `5`, `[a, "b c"]`, `{key=value}`, `@name`.

use std::collections::BTreeMap;

use ovsdb_lite::{Atom, AtomType, BaseType, ColumnType, Datum, Real, Uuid, parse_uuid};
use serde_json::{Map, Value, json};

use crate::bail;
use crate::common::{Error, Result};

/// The most integers that one range may stand for. A longer range is refused.
const MAX_RANGE: u64 = 4096;

#[derive(Debug)]
struct Symbol {
    uuid: Uuid,
    is_defined: bool,
    /// Whether the row will outlive the transaction: it existed, is in a root table, or is strongly referred to.
    is_kept: bool,
}

/// The `@names` of one run.
#[derive(Debug, Default)]
pub(super) struct Symbols(BTreeMap<String, Symbol>);

impl Symbols {
    fn entry(&mut self, name: &str) -> &mut Symbol {
        self.0.entry(name.into()).or_insert_with(|| Symbol { uuid: Uuid::new_v4(), is_defined: false, is_kept: false })
    }

    /// Serves `--id`: ties the name to an existing row or, without one, gives the UUID for a new row.
    pub(super) fn define(&mut self, name: &str, existing: Option<Uuid>, is_root: bool) -> Result<Uuid> {
        if !name.starts_with('@') {
            bail!("row id \"{name}\" does not begin with \"@\"");
        }
        match self.0.get(name) {
            Some(symbol) if symbol.is_defined => bail!("row id \"{name}\" may only be specified on one --id option"),
            Some(_) if existing.is_some() => {
                bail!("row id \"{name}\" specified on \"get\" command was used before it was defined")
            }
            _ => {}
        }
        let symbol = self.entry(name);
        symbol.uuid = existing.unwrap_or(symbol.uuid);
        symbol.is_defined = true;
        symbol.is_kept |= is_root || existing.is_some();
        Ok(symbol.uuid)
    }

    /// Refuses a name that stands for nothing, and warns of rows that will vanish at once.
    pub(super) fn check(&self) -> Result<Vec<String>> {
        if let Some((name, _)) = self.0.iter().find(|(_, symbol)| !symbol.is_defined) {
            bail!("row id \"{name}\" is referenced but never created (e.g. with \"-- --id={name} create ...\")");
        }
        let lost = self.0.iter().filter(|(_, symbol)| !symbol.is_kept);
        Ok(lost
            .map(|(name, _)| {
                format!("nothing holds on to the new row \"{name}\", so it will not appear in the database")
            })
            .collect())
    }
}

/// Splits off a word, which may be empty: everything up to punctuation that neither double quotes nor a backslash
/// protect. Quotes stay, with the escapes between them, for [`parse_atom`].
pub(super) fn split_word(text: &str) -> Result<(String, &str)> {
    let (mut word, mut quoted, mut characters) = (String::new(), false, text.char_indices());
    while let Some((index, character)) = characters.next() {
        match character {
            '\\' => {
                let Some((_, escaped)) = characters.next() else { bail!("{text}: backslash at end of argument") };
                word.extend(quoted.then_some('\\').into_iter().chain([escaped]));
            }
            ':' | '=' | ',' | '[' | ']' | '{' | '}' | '!' | '<' | '>' | ' ' if !quoted => {
                return Ok((word, &text[index..]));
            }
            _ => {
                quoted ^= character == '"';
                word.push(character);
            }
        }
    }
    if quoted { bail!("{text}: missing quote at end of quoted string") } else { Ok((word, "")) }
}

/// Parses one atom, which is all of `text`.
pub(super) fn parse_atom(text: &str, base: &BaseType, symbols: &mut Symbols) -> Result<Atom> {
    let atom = match base.atom {
        AtomType::Integer => text.trim().parse().ok().map(Atom::Integer),
        AtomType::Real => text.trim().parse().ok().and_then(Real::new).map(Atom::Real),
        AtomType::Boolean => match text {
            "true" | "yes" | "on" | "1" => Some(true.into()),
            "false" | "no" | "off" | "0" => Some(false.into()),
            _ => bail!("\"{text}\" is not a valid boolean (use \"true\" or \"false\")"),
        },
        AtomType::String if text.is_empty() => {
            bail!("an empty string is not valid as input; use \"\" to represent the empty string")
        }
        // A shell passes tabs and new-lines as they are, which JSON would have escaped.
        AtomType::String if text.starts_with('"') => {
            let escaped = text.replace('\n', "\\n").replace('\t', "\\t").replace('\r', "\\r");
            let string = serde_json::from_str::<String>(&escaped).ok().filter(|string| !string.contains('\0'));
            Some(string.ok_or_else(|| Error::new(format!("{text}: not a valid quoted string")))?.into())
        }
        AtomType::String => Some(text.into()),
        AtomType::Uuid if text.starts_with('@') => {
            let symbol = symbols.entry(text);
            symbol.is_kept |= base.reference.as_ref().is_some_and(|reference| !reference.weak);
            Some(symbol.uuid.into())
        }
        AtomType::Uuid => match parse_uuid(text) {
            None => bail!(
                "\"{text}\" is not a valid UUID; name a row with \"-- --id=@NAME get TABLE RECORD\" and use @NAME"
            ),
            uuid => uuid.map(Atom::Uuid),
        },
    };
    let atom = atom.ok_or_else(|| Error::new(format!("\"{text}\" is not a valid {}", base.atom.name())))?;
    base.check(&atom)?;
    Ok(atom)
}

/// The integers of `LOW-HIGH`, or else the one atom.
fn parse_members(word: &str, base: &BaseType, symbols: &mut Symbols) -> Result<Vec<Atom>> {
    let dash = word.char_indices().skip(1).find(|&(_, c)| c == '-').map(|(index, _)| index);
    let range = dash.and_then(|dash| Some((word[..dash].parse::<i64>().ok()?, word[dash + 1..].parse::<i64>().ok()?)));
    match range.filter(|_| base.atom == AtomType::Integer) {
        Some((low, high)) if high < low => bail!("\"{word}\" is not a valid range: its end is before its start"),
        Some((low, high)) if high.abs_diff(low) >= MAX_RANGE => {
            bail!("range \"{word}\" has more than {MAX_RANGE} members")
        }
        Some((low, high)) => {
            (low..=high).map(|number| Ok(base.check(&number.into()).map(|()| number.into())?)).collect()
        }
        None => Ok(vec![parse_atom(word, base, symbols)?]),
    }
}

/// Parses a whole column's value.
pub(super) fn parse_datum(text: &str, kind: &ColumnType, symbols: &mut Symbols) -> Result<Datum> {
    let (open, close) = if kind.is_map() { ('{', '}') } else { ('[', ']') };
    let mut rest = match text.trim_matches(' ').strip_prefix(open).map(|inside| inside.strip_suffix(close)) {
        Some(Some(inside)) => inside,
        Some(None) => bail!("{text}: missing \"{close}\" at end"),
        None => text,
    };
    let mut members = Vec::new();
    let next_word = |rest: &mut &str| {
        let (word, after) = split_word(rest.trim_start_matches(' '))?;
        if word.is_empty() {
            let found = after.chars().next().map_or("end".into(), |c| format!("\"{c}\""));
            bail!("{text}: unexpected {found}; a string with punctuation needs double quotes, as in 'column=\"a:b\"'");
        }
        let length = rest.len() - after.trim_start_matches(' ').len();
        *rest = &rest[length..];
        Ok(word)
    };
    while !rest.trim_start_matches(' ').is_empty() {
        let word = next_word(&mut rest)?;
        if let Some(base) = &kind.value {
            let Some(after) = rest.strip_prefix('=') else { bail!("{text}: expected \"=\" after the key {word}") };
            rest = after;
            members.push((
                parse_atom(&word, &kind.key, symbols)?,
                Some(parse_atom(&next_word(&mut rest)?, base, symbols)?),
            ));
        } else {
            members.extend(parse_members(&word, &kind.key, symbols)?.into_iter().map(|atom| (atom, None)));
        }
        rest = rest.strip_prefix(',').unwrap_or(rest);
    }
    let datum = Datum::from_distinct(members).and_then(|datum| kind.check_size(&datum).map(|()| datum));
    datum.map_err(|error| Error::new(format!("{text}: {}", error.details)))
}

/// An atom without quotes.
pub(super) fn bare_atom(atom: &Atom) -> String {
    match atom {
        Atom::String(text) => text.to_string(),
        Atom::Uuid(uuid) => uuid.to_string(),
        other => other.to_json().to_string(),
    }
}

/// An atom that parses back to itself.
pub(super) fn format_atom(atom: &Atom) -> String {
    let is_word = |text: &str| {
        text.starts_with(|c: char| c.is_ascii_alphabetic() || c == '_')
            && text.chars().all(|c| c.is_ascii_alphanumeric() || "_-.".contains(c))
            && !matches!(text, "true" | "false")
            && parse_uuid(text).is_none()
    };
    if atom.as_str().is_none_or(is_word) { bare_atom(atom) } else { atom.to_json().to_string() }
}

fn join(datum: &Datum, format: fn(&Atom) -> String, separator: &str) -> String {
    let member = |(key, value): (_, Option<_>)| {
        value.map_or_else(|| format(key), |value| format!("{}={}", format(key), format(value)))
    };
    datum.iter().map(member).collect::<Vec<_>>().join(separator)
}

pub(super) fn format_datum(datum: &Datum, kind: &ColumnType) -> String {
    let members = join(datum, format_atom, ", ");
    match kind.max {
        _ if kind.is_map() => format!("{{{members}}}"),
        1 if !datum.is_empty() => members,
        _ => format!("[{members}]"),
    }
}

/// A value without quotes or brackets.
pub(super) fn bare_datum(datum: &Datum) -> String {
    join(datum, bare_atom, " ")
}

/// An atom for `--json`.
pub(super) fn plain_atom(atom: &Atom) -> Value {
    atom.as_uuid().map_or_else(|| atom.to_json(), |uuid| json!(uuid.to_string()))
}

/// A value for `--json`: a map is an object, a set an array, and an unset optional value null.
pub(super) fn plain_json(datum: &Datum, kind: &ColumnType) -> Value {
    match kind.max {
        _ if kind.is_map() => {
            datum.pairs().iter().map(|(key, value)| (bare_atom(key), plain_atom(value))).collect::<Map<_, _>>().into()
        }
        1 => datum.first().map_or(Value::Null, plain_atom),
        _ => datum.keys().map(plain_atom).collect(),
    }
}
