//! Column types and their constraints (RFC 7047 section 3.2).

use std::ops::RangeInclusive;

use serde_json::{Map, Value, json};

use crate::json::{self, Members};
use crate::{Atom, Datum, Error, Real};

/// An `<atomic-type>`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum AtomType {
    Integer,
    Real,
    Boolean,
    String,
    Uuid,
}

impl AtomType {
    pub fn name(self) -> &'static str {
        match self {
            Self::Integer => "integer",
            Self::Real => "real",
            Self::Boolean => "boolean",
            Self::String => "string",
            Self::Uuid => "uuid",
        }
    }

    fn from_json(json: &Value) -> Result<Self, Error> {
        let all = [Self::Integer, Self::Real, Self::Boolean, Self::String, Self::Uuid];
        all.into_iter().find(|kind| json == kind.name()).ok_or_else(|| Error::syntax(format!("{json} is not a type")))
    }

    fn of(atom: &Atom) -> Self {
        match atom {
            Atom::Integer(_) => Self::Integer,
            Atom::Real(_) => Self::Real,
            Atom::Boolean(_) => Self::Boolean,
            Atom::String(_) => Self::String,
            Atom::Uuid(_) => Self::Uuid,
        }
    }

    fn default_atom(self) -> Atom {
        match self {
            Self::Integer => Atom::Integer(0),
            Self::Real => Atom::Real(Real::default()),
            Self::Boolean => Atom::Boolean(false),
            Self::String => Atom::from(""),
            Self::Uuid => Atom::Uuid(uuid::Uuid::nil()),
        }
    }
}

/// The table that a UUID points into.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Reference {
    pub table: String,
    /// A weak reference vanishes with its row; a strong one keeps the row alive.
    pub weak: bool,
}

/// A `<base-type>`: an atomic type and the values allowed.
#[derive(Clone, Debug, PartialEq)]
pub struct BaseType {
    pub atom: AtomType,
    pub reference: Option<Reference>,
    choices: Option<Datum>,
    integers: RangeInclusive<i64>,
    reals: RangeInclusive<f64>,
    lengths: RangeInclusive<u64>,
}

impl BaseType {
    /// The type without constraints.
    pub fn new(atom: AtomType) -> Self {
        let (integers, reals, lengths) = (i64::MIN..=i64::MAX, f64::MIN..=f64::MAX, 0..=u64::MAX);
        Self { atom, reference: None, choices: None, integers, reals, lengths }
    }

    /// Refuses an atom that is outside the constraints.
    pub fn check(&self, atom: &Atom) -> Result<(), Error> {
        let problem = match (atom, &self.choices) {
            (_, Some(choices)) if !choices.contains(atom) => {
                let plain = |atom: &Atom| atom.as_str().map_or_else(|| atom.to_json().to_string(), str::to_owned);
                let choices: Vec<_> = choices.keys().map(plain).collect();
                format!("{} is not one of the allowed values ([{}])", plain(atom), choices.join(", "))
            }
            (Atom::Integer(number), _) if !self.integers.contains(number) => match self.integers.clone().into_inner() {
                (low, i64::MAX) => format!("{number} is less than minimum allowed value {low}"),
                (i64::MIN, high) => format!("{number} is greater than maximum allowed value {high}"),
                (low, high) => format!("{number} is not in the valid range {low} to {high} (inclusive)"),
            },
            (Atom::Real(number), _) if !self.reals.contains(&number.get()) => {
                format!("{} is not in the valid range {:?}", number.get(), self.reals)
            }
            (Atom::String(text), _) if !self.lengths.contains(&(text.chars().count() as u64)) => {
                format!("the length of \"{text}\" is not in the valid range {:?}", self.lengths)
            }
            _ if self.atom == AtomType::of(atom) => return Ok(()),
            _ => format!("{} is not of type {}", atom.to_json(), self.atom.name()),
        };
        Err(Error::constraint(problem))
    }

    /// What is wrong with the constraints, if anything.
    pub(super) fn contradiction(&self) -> Option<&'static str> {
        let plain = Self::new(self.atom);
        let bounded = [
            (AtomType::Integer, self.integers != plain.integers),
            (AtomType::Real, self.reals != plain.reals),
            (AtomType::String, self.lengths != plain.lengths),
        ];
        let no_choice = self.choices.as_ref().is_some_and(Datum::is_empty);
        if bounded.iter().any(|&(atom, is_bounded)| is_bounded && (atom != self.atom || self.choices.is_some())) {
            Some("has bounds that do not suit its type or its enum")
        } else if no_choice || self.integers.is_empty() || self.reals.is_empty() || self.lengths.is_empty() {
            Some("allows no value")
        } else {
            None
        }
    }

    fn from_json(json: &Value) -> Result<Self, Error> {
        if json.is_string() {
            return AtomType::from_json(json).map(Self::new);
        }
        let names = ["type", "enum", "minInteger", "maxInteger", "minReal", "maxReal", "minLength", "maxLength"];
        let members = Members::new(json, "a base type", &[&names[..], &["refTable", "refType"]].concat())?;
        let plain = Self::new(AtomType::from_json(members.required("type")?)?);
        let table = members.typed("refTable", Value::as_str)?;
        let strength =
            members.typed("refType", |json| json.as_str().filter(|text| ["strong", "weak"].contains(text)))?;
        if table.map_or(strength.is_some(), |_| plain.atom != AtomType::Uuid) {
            return Err(Error::syntax("\"refTable\" needs the type uuid, and \"refType\" needs \"refTable\""));
        }
        let weak = strength == Some("weak");
        Ok(Self {
            atom: plain.atom,
            reference: table.map(|table| Reference { table: table.into(), weak }),
            choices: members.get("enum").map(|json| Datum::parse_any_size(json, &plain, None, None)).transpose()?,
            integers: members.typed("minInteger", json::integer)?.unwrap_or(i64::MIN)
                ..=members.typed("maxInteger", json::integer)?.unwrap_or(i64::MAX),
            reals: members.typed("minReal", Value::as_f64)?.unwrap_or(f64::MIN)
                ..=members.typed("maxReal", Value::as_f64)?.unwrap_or(f64::MAX),
            lengths: members.typed("minLength", json::count)?.unwrap_or(0)
                ..=members.typed("maxLength", json::count)?.unwrap_or(u64::MAX),
        })
    }

    fn to_json(&self) -> Value {
        let plain = Self::new(self.atom);
        if *self == plain {
            return json!(self.atom.name());
        }
        let bounds = |base: &Self| {
            [
                ("minInteger", json!(base.integers.start())),
                ("maxInteger", json!(base.integers.end())),
                ("minReal", json!(base.reals.start())),
                ("maxReal", json!(base.reals.end())),
                ("minLength", json!(base.lengths.start())),
                ("maxLength", json!(base.lengths.end())),
            ]
        };
        let set = bounds(self).into_iter().zip(bounds(&plain)).filter(|(ours, default)| ours != default);
        let mut json = Value::Object(set.map(|((name, bound), _)| (name.to_owned(), bound)).collect::<Map<_, _>>());
        json["type"] = json!(self.atom.name());
        if let Some(choices) = &self.choices {
            json["enum"] = choices.to_json(&ColumnType::scalar(self.atom));
        }
        if let Some(reference) = &self.reference {
            json["refTable"] = json!(reference.table);
            if reference.weak {
                json["refType"] = json!("weak");
            }
        }
        json
    }
}

/// A `<type>`: between `min` and `max` keys, each with a value if this is a map.
#[derive(Clone, Debug, PartialEq)]
pub struct ColumnType {
    pub key: BaseType,
    pub value: Option<BaseType>,
    pub min: usize,
    /// `usize::MAX` is unlimited.
    pub max: usize,
}

impl ColumnType {
    pub fn scalar(atom: AtomType) -> Self {
        Self { key: BaseType::new(atom), value: None, min: 1, max: 1 }
    }

    pub fn is_map(&self) -> bool {
        self.value.is_some()
    }

    pub fn is_scalar(&self) -> bool {
        self.min == 1 && self.max == 1 && !self.is_map()
    }

    /// The same members in any number.
    pub fn any_size(&self) -> Self {
        Self { min: 0, max: usize::MAX, ..self.clone() }
    }

    /// What a column holds until it is set (RFC 7047 section 5.2.1).
    pub fn default_datum(&self) -> Datum {
        match &self.value {
            _ if self.min == 0 => Datum::EMPTY,
            Some(value) => Datum::map([(self.key.atom.default_atom(), value.atom.default_atom())]),
            None => self.key.atom.default_atom().into(),
        }
    }

    /// Refuses a value with too few or too many members.
    pub fn check_size(&self, datum: &Datum) -> Result<(), Error> {
        self.check_count(datum.len())
    }

    pub(crate) fn check_count(&self, count: usize) -> Result<(), Error> {
        let wanted = match self.max {
            _ if (self.min..=self.max).contains(&count) => return Ok(()),
            usize::MAX => format!("at least {}", self.min),
            max if max == self.min => format!("exactly {max}"),
            max => format!("{} to {max}", self.min),
        };
        Err(Error::constraint(format!("the column takes {wanted} value(s), not {count}")))
    }

    /// Refuses a value that the column cannot hold.
    pub fn check(&self, datum: &Datum) -> Result<(), Error> {
        self.check_size(datum)?;
        datum.iter().try_for_each(|(key, value)| match (&self.value, value) {
            (Some(base), Some(value)) => self.key.check(key).and_then(|()| base.check(value)),
            (None, None) => self.key.check(key),
            _ => Err(Error::constraint("a map and a set are not interchangeable")),
        })
    }

    pub(super) fn from_json(json: &Value) -> Result<Self, Error> {
        if json.is_string() {
            return AtomType::from_json(json).map(Self::scalar);
        }
        let members = Members::new(json, "a type", &["key", "value", "min", "max"])?;
        let count = |json: &Value| if json == "unlimited" { Some(usize::MAX) } else { json::count(json) };
        let (min, max) = (members.typed("min", count)?.unwrap_or(1), members.typed("max", count)?.unwrap_or(1));
        if min > 1 || max == 0 {
            return Err(Error::syntax("\"min\" must be 0 or 1, and \"max\" at least 1"));
        }
        let value = members.get("value").map(BaseType::from_json).transpose()?;
        Ok(Self { key: BaseType::from_json(members.required("key")?)?, value, min, max })
    }

    pub(super) fn to_json(&self) -> Value {
        if *self == Self::scalar(self.key.atom) {
            return json!(self.key.atom.name());
        }
        let mut json = json!({"key": self.key.to_json()});
        if let Some(value) = &self.value {
            json["value"] = value.to_json();
        }
        if self.min != 1 {
            json["min"] = json!(self.min);
        }
        if self.max != 1 {
            json["max"] = if self.max == usize::MAX { json!("unlimited") } else { json!(self.max) };
        }
        json
    }

    /// What the keys, and what the values, refer to.
    pub fn references(&self) -> [Option<&Reference>; 2] {
        [self.key.reference.as_ref(), self.value.as_ref().and_then(|value| value.reference.as_ref())]
    }
}
