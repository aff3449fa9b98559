//! One row of the table, and reading a value by it.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::marker::PhantomData;

use crate::value::{Value, parse_number};

/// One of a row's string maps, such as `other_config`.
pub type Map = BTreeMap<String, String>;

/// What a key's text may be, besides being one that its type can parse.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Syntax {
    /// Anything, with its spaces kept.
    Text,
    Flag,
    Number(u64, u64),
    /// A number outside the range counts as the nearest inside it, as OVS's manual has it for these keys.
    Clamped(u64, u64),
    /// One of these words, in either case.
    Choice(&'static [&'static str]),
    /// Whatever the type parses, which this describes.
    Parsed(&'static str),
    /// Likewise, if it also passes the test.
    Checked(&'static str, fn(&str) -> bool),
    /// A key of OVS's that does nothing here: the value that asks for nothing, and the reason.
    NoEffect(&'static str, &'static str),
    /// A key that a client keeps for itself, or that tunes something which this switch does without.
    Silent,
    /// Likewise, for every key that begins so.
    SilentPrefix,
}

/// Something that a row must have for some of its keys to matter.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Feature {
    Stp,
    Rstp,
    Snooping,
    Bond,
    Lacp,
    Cfm,
    Dot1qTunnel,
}

impl Feature {
    pub(crate) fn condition(self) -> &'static str {
        match self {
            Self::Stp => "stp_enable=true, with rstp_enable=false",
            Self::Rstp => "rstp_enable=true",
            Self::Snooping => "mcast_snooping_enable=true",
            Self::Bond => "a second interface in the port",
            Self::Lacp => "lacp=active or lacp=passive",
            Self::Cfm => "a cfm_mpid",
            Self::Dot1qTunnel => "vlan_mode=dot1q-tunnel",
        }
    }
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Key {
    pub name: &'static str,
    pub syntax: Syntax,
    pub default: Option<&'static str>,
    /// The types of interface or of QoS that have it. If none is listed, all do.
    pub types: &'static [&'static str],
    pub needs: Option<Feature>,
    /// A bad value stops the interface or the QoS, whose reader says so.
    pub is_strict: bool,
    pub parses: fn(&str) -> bool,
}

impl Key {
    pub(crate) const fn new(name: &'static str, syntax: Syntax, parses: fn(&str) -> bool) -> Self {
        Self { name, syntax, default: None, types: &[], needs: None, is_strict: false, parses }
    }

    pub(crate) const fn default(self, text: &'static str) -> Self {
        Self { default: Some(text), ..self }
    }

    pub(crate) const fn on(self, types: &'static [&'static str]) -> Self {
        Self { types, ..self }
    }

    pub(crate) const fn needs(self, feature: Feature) -> Self {
        Self { needs: Some(feature), ..self }
    }

    pub(crate) const fn strict(self) -> Self {
        Self { is_strict: true, ..self }
    }

    /// The text that counts for `text`, unless it is a bad one.
    pub(crate) fn accept<'a>(&self, text: &'a str) -> Option<Cow<'a, str>> {
        let trimmed = text.trim();
        let accepted: Cow<str> = match self.syntax {
            Syntax::Text | Syntax::NoEffect(..) | Syntax::Silent | Syntax::SilentPrefix => text.into(),
            Syntax::Flag | Syntax::Parsed(_) => trimmed.into(),
            Syntax::Number(least, most) => {
                parse_number(trimmed).filter(|number| (least..=most).contains(number)).map(|_: u64| trimmed)?.into()
            }
            Syntax::Clamped(least, most) => parse_number::<u64>(trimmed)?.clamp(least, most).to_string().into(),
            Syntax::Choice(words) => (*words.iter().find(|word| word.eq_ignore_ascii_case(trimmed))?).into(),
            Syntax::Checked(_, test) => test(trimmed).then_some(trimmed)?.into(),
        };
        Some(accepted).filter(|text| (self.parses)(text))
    }

    /// Describes a good value.
    pub(crate) fn expected(&self) -> String {
        match self.syntax {
            Syntax::Flag => "true or false".to_owned(),
            Syntax::Number(least, u64::MAX) => format!("a whole number from {least} up"),
            Syntax::Number(least, most) | Syntax::Clamped(least, most) => {
                format!("a whole number from {least} to {most}")
            }
            Syntax::Choice(words) => words.join(" or "),
            Syntax::Parsed(description) | Syntax::Checked(description, _) => description.to_owned(),
            Syntax::Text | Syntax::NoEffect(..) | Syntax::Silent | Syntax::SilentPrefix => "text".to_owned(),
        }
    }
}

/// A key whose value is a `T`.
#[derive(Debug)]
pub struct Setting<T>(pub(crate) Key, pub(crate) PhantomData<T>);

impl<T: Value> Setting<T> {
    pub fn name(&self) -> &'static str {
        self.0.name
    }

    pub fn is_set(&self, map: &Map) -> bool {
        map.contains_key(self.0.name)
    }

    /// The value, or the default if it is absent or bad.
    pub fn get(&self, map: &Map) -> T {
        self.require(map).unwrap_or_else(|_| self.default())
    }

    /// The value, or the default if it is absent. It is for the keys that the table calls `strict`.
    pub fn require(&self, map: &Map) -> Result<T, String> {
        let Some(text) = map.get(self.0.name) else { return Ok(self.default()) };
        let value = self.0.accept(text).and_then(|text| T::parse(&text));
        value.ok_or_else(|| format!("{}={text} is not {}", self.0.name, self.0.expected()))
    }

    fn default(&self) -> T {
        let default = self.0.default.map_or_else(T::unset, T::parse);
        default.expect("a test holds every row of the table to a default of its type")
    }
}
