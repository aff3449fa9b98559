//! Values in the JSON notation of RFC 7047 section 5.1.
//!
//! Output is written straight into a string: a tree of a whole database would be many times its size.

use std::fmt::Write;

use hashbrown::HashMap;
use serde_json::{Map, Value, json};
use uuid::Uuid;

use crate::{Atom, AtomType, BaseType, ColumnType, Datum, Error, Real, Row};

/// What each `named-uuid` in a transaction stands for.
pub(crate) type Symbols = HashMap<String, Uuid>;

/// Parses the 36-character form, which is the only one that the protocol allows.
pub fn parse_uuid(text: &str) -> Option<Uuid> {
    Uuid::try_parse(text).ok().filter(|_| text.len() == 36)
}

/// Whether `text` is an `<id>`.
pub(crate) fn is_id(text: &str) -> bool {
    text.starts_with(|c: char| !c.is_ascii_digit()) && text.chars().all(|c| c.is_ascii_alphanumeric() || c == '_')
}

pub(crate) fn array<'a>(json: &'a Value, what: &str) -> Result<&'a [Value], Error> {
    json.as_array().map(Vec::as_slice).ok_or_else(|| Error::syntax(format!("{what} must be an array")))
}

pub(crate) fn object<'a>(json: &'a Value, what: &str) -> Result<&'a Map<String, Value>, Error> {
    json.as_object().ok_or_else(|| Error::syntax(format!("{what} must be an object")))
}

pub(crate) fn string<'a>(json: &'a Value, what: &str) -> Result<&'a str, Error> {
    json.as_str().ok_or_else(|| Error::syntax(format!("{what} must be a string")))
}

/// An integer, which JSON may also spell as `1.0` or `1e3`.
pub(crate) fn integer(json: &Value) -> Option<i64> {
    json.as_i64().or_else(|| json.as_f64().filter(|real| real.fract() == 0.0)?.to_string().parse().ok())
}

/// An integer that is not negative.
pub(crate) fn count<T: TryFrom<u64>>(json: &Value) -> Option<T> {
    json.as_u64().or_else(|| integer(json)?.try_into().ok())?.try_into().ok()
}

/// An object whose members are known.
#[derive(Clone, Copy)]
pub(crate) struct Members<'a>(&'a Map<String, Value>);

impl<'a> Members<'a> {
    pub(crate) fn new(json: &'a Value, what: &str, allowed: &[&str]) -> Result<Self, Error> {
        let members = object(json, what)?;
        match members.keys().find(|name| !allowed.contains(&name.as_str())) {
            Some(name) => Err(Error::syntax(format!("member \"{name}\" is not allowed in {what}"))),
            None => Ok(Self(members)),
        }
    }

    pub(crate) fn get(self, name: &str) -> Option<&'a Value> {
        self.0.get(name)
    }

    pub(crate) fn required(self, name: &str) -> Result<&'a Value, Error> {
        self.get(name).ok_or_else(|| Error::syntax(format!("required member \"{name}\" is missing")))
    }

    /// An optional member, which must be of the type that `convert` accepts.
    pub(crate) fn typed<T>(self, name: &str, convert: impl Fn(&'a Value) -> Option<T>) -> Result<Option<T>, Error> {
        let wrong = || Error::syntax(format!("member \"{name}\" has the wrong type"));
        self.get(name).map(|value| convert(value).ok_or_else(wrong)).transpose()
    }
}

/// The second element of `[tag, X]`.
pub(crate) fn tagged<'a>(json: &'a Value, tag: &str) -> Option<&'a Value> {
    match json.as_array()?.as_slice() {
        [found, value] if found == tag => Some(value),
        _ => None,
    }
}

impl Atom {
    fn parse(json: &Value, base: &BaseType, symbols: &mut Option<&mut Symbols>) -> Result<Self, Error> {
        let atom = match base.atom {
            AtomType::Integer => integer(json).map(Self::Integer),
            AtomType::Real => json.as_f64().and_then(Real::new).map(Self::Real),
            AtomType::Boolean => json.as_bool().map(Self::Boolean),
            // Open vSwitch cannot read a file that holds a null character.
            AtomType::String => json.as_str().filter(|text| !text.contains('\0')).map(Self::from),
            AtomType::Uuid => match (tagged(json, "named-uuid").and_then(Value::as_str), symbols) {
                (Some(name), Some(symbols)) => Some(Self::Uuid(*symbols.entry_ref(name).or_insert_with(Uuid::new_v4))),
                _ => tagged(json, "uuid").and_then(Value::as_str).and_then(parse_uuid).map(Self::Uuid),
            },
        };
        let atom = atom.ok_or_else(|| Error::syntax(format!("expected {}, not {json}", base.atom.name())))?;
        base.check(&atom).map(|()| atom)
    }

    pub fn to_json(&self) -> Value {
        match self {
            Self::Integer(number) => json!(number),
            Self::Real(number) => json!(number.get()),
            Self::Boolean(flag) => json!(flag),
            Self::String(text) => json!(**text),
            Self::Uuid(uuid) => json!(["uuid", uuid.to_string()]),
        }
    }

    fn write_json(&self, out: &mut String) {
        match self {
            Self::String(text) => write_string(out, text),
            Self::Uuid(uuid) => append(out, format_args!(r#"["uuid","{uuid}"]"#)),
            other => append(out, other.to_json()),
        }
    }
}

impl Datum {
    /// Parses a `<value>` and checks it against `kind`.
    pub fn from_json(json: &Value, kind: &ColumnType) -> Result<Self, Error> {
        Self::parse(json, kind, None)
    }

    pub(crate) fn parse(json: &Value, kind: &ColumnType, symbols: Option<&mut Symbols>) -> Result<Self, Error> {
        let datum = Self::parse_any_size(json, &kind.key, kind.value.as_ref(), symbols)?;
        kind.check_size(&datum).map_err(|error| Error::syntax(error.details)).map(|()| datum)
    }

    pub(crate) fn parse_any_size(
        json: &Value,
        key: &BaseType,
        value: Option<&BaseType>,
        mut symbols: Option<&mut Symbols>,
    ) -> Result<Self, Error> {
        let members: Result<Vec<_>, Error> = match (value, tagged(json, "set")) {
            (None, None) => return Atom::parse(json, key, &mut symbols).map(Self::from),
            (None, Some(members)) => {
                array(members, "a set")?.iter().map(|json| Ok((Atom::parse(json, key, &mut symbols)?, None))).collect()
            }
            (Some(value), _) => {
                let pairs = tagged(json, "map").ok_or_else(|| Error::syntax("expected [\"map\", <array>]"))?;
                let parse_pair = |pair| match array(pair, "a pair")? {
                    [k, v] => Ok((Atom::parse(k, key, &mut symbols)?, Some(Atom::parse(v, value, &mut symbols)?))),
                    _ => Err(Error::syntax("a pair must have two elements")),
                };
                array(pairs, "a map")?.iter().map(parse_pair).collect()
            }
        };
        Self::from_distinct(members?)
    }

    /// Reads a difference from this value (ovsdb-server(7) section 4.1.14) and gives the new value.
    pub(crate) fn apply_difference(&self, json: &Value, kind: &ColumnType) -> Result<Self, Error> {
        let difference = Self::parse_any_size(json, &kind.key, kind.value.as_ref(), None)?;
        let new = if kind.max == 1 { difference } else { self.toggled(&difference) };
        kind.check_size(&new).map(|()| new)
    }

    /// What [`Datum::apply_difference`] needs to turn this into `new`.
    pub(crate) fn difference_to(&self, new: &Self, kind: &ColumnType) -> Self {
        if kind.max == 1 { new.clone() } else { self.toggled(new) }
    }

    pub fn to_json(&self, kind: &ColumnType) -> Value {
        match self.first() {
            _ if kind.is_map() => {
                json!(["map", self.pairs().iter().map(|(k, v)| json!([k.to_json(), v.to_json()])).collect::<Value>()])
            }
            Some(atom) if self.len() == 1 => atom.to_json(),
            _ => json!(["set", self.keys().map(Atom::to_json).collect::<Value>()]),
        }
    }

    pub(crate) fn write_json(&self, kind: &ColumnType, out: &mut String) {
        if let Some(atom) = self.first().filter(|_| self.len() == 1 && !kind.is_map()) {
            return atom.write_json(out);
        }
        out.push_str(if kind.is_map() { r#"["map",["# } else { r#"["set",["# });
        for (key, value) in self.iter() {
            separate(out);
            if let Some(value) = value {
                out.push('[');
                key.write_json(out);
                out.push(',');
                value.write_json(out);
                out.push(']');
            } else {
                key.write_json(out);
            }
        }
        out.push_str("]]");
    }
}

pub(crate) fn append(out: &mut String, text: impl std::fmt::Display) {
    // Writing to a string cannot fail.
    let _ = write!(out, "{text}");
}

fn write_string(out: &mut String, text: &str) {
    if text.bytes().any(|byte| byte < b' ' || byte == b'"' || byte == b'\\') {
        append(out, json!(text));
    } else {
        out.extend(["\"", text, "\""]);
    }
}

/// Writes a comma unless an array or object has just been opened.
fn separate(out: &mut String) {
    if !out.ends_with(['[', '{']) {
        out.push(',');
    }
}

/// Starts an object's member. `name` must need no escaping.
pub(crate) fn write_name(out: &mut String, name: impl std::fmt::Display) {
    separate(out);
    append(out, format_args!("\"{name}\":"));
}

/// Writes rows, which come table by table, as `{"TABLE":{"UUID":ROW,...},...`. The last table is left open.
#[derive(Debug, Default)]
pub(crate) struct TableWriter {
    table: Option<String>,
}

impl TableWriter {
    pub(crate) fn has_rows(&self) -> bool {
        self.table.is_some()
    }

    /// Writes what goes before a row's value.
    pub(crate) fn start_row(&mut self, row: &Row, out: &mut String) {
        let name = &row.table().name;
        if self.table.as_ref() == Some(name) {
            out.push(',');
        } else {
            out.extend([if self.has_rows() { "}," } else { "{" }, "\"", name, "\":{"]);
            self.table = Some(name.clone());
        }
        append(out, format_args!("\"{}\":", row.uuid()));
    }
}
