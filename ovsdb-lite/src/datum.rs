//! Values: atoms, and the sorted sets and maps of them that columns hold.

use std::cmp::Ordering;
use std::hash::{Hash, Hasher};
use std::sync::Arc;

use uuid::Uuid;

use crate::Error;

/// What a shared value takes beyond its contents, in bytes: its counts, and the allocator's header and rounding.
const ALLOCATION_SIZE: usize = 32;

/// A finite real number, which therefore has a total order.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Real(f64);

impl Real {
    pub fn new(number: f64) -> Option<Self> {
        // Adding zero turns -0 into 0, so that equal values have equal bits.
        number.is_finite().then_some(Self(number + 0.0))
    }

    pub fn get(self) -> f64 {
        self.0
    }
}

impl Eq for Real {}

impl Ord for Real {
    fn cmp(&self, other: &Self) -> Ordering {
        self.0.total_cmp(&other.0)
    }
}

impl PartialOrd for Real {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl Hash for Real {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.0.to_bits().hash(state);
    }
}

/// One scalar.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Atom {
    Integer(i64),
    Real(Real),
    Boolean(bool),
    String(Arc<str>),
    Uuid(Uuid),
}

impl Atom {
    pub fn as_integer(&self) -> Option<i64> {
        if let Self::Integer(number) = self { Some(*number) } else { None }
    }

    pub(crate) fn as_boolean(&self) -> Option<bool> {
        if let Self::Boolean(flag) = self { Some(*flag) } else { None }
    }

    pub fn as_str(&self) -> Option<&str> {
        if let Self::String(text) = self { Some(text) } else { None }
    }

    pub fn as_uuid(&self) -> Option<Uuid> {
        if let Self::Uuid(uuid) = self { Some(*uuid) } else { None }
    }
}

macro_rules! atom_from {
    ($($source:ty => $convert:expr),* $(,)?) => {$(
        impl From<$source> for Atom {
            fn from(value: $source) -> Self {
                ($convert)(value)
            }
        }

        impl From<$source> for Datum {
            fn from(value: $source) -> Self {
                Atom::from(value).into()
            }
        }
    )*};
}

atom_from! {
    i64 => Atom::Integer,
    i32 => |number| Atom::Integer(i64::from(number)),
    u8 => |number| Atom::Integer(i64::from(number)),
    u16 => |number| Atom::Integer(i64::from(number)),
    u32 => |number| Atom::Integer(i64::from(number)),
    u64 => |number| Atom::Integer(i64::try_from(number).unwrap_or(i64::MAX)),
    bool => Atom::Boolean,
    &str => |text| Atom::String(Arc::from(text)),
    String => |text| Atom::String(Arc::from(text)),
    Uuid => Atom::Uuid,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
enum Members {
    #[default]
    None,
    Set(Arc<[Atom]>),
    Map(Arc<[(Atom, Atom)]>),
}

/// A column's value: a set or a map, sorted by key. A scalar is a set of one. Cloning is cheap.
#[derive(Clone, Debug, Default, Eq, PartialOrd, Ord)]
pub struct Datum(Members);

/// A key and, in a map, its value.
pub(crate) type Member<'a> = (&'a Atom, Option<&'a Atom>);

impl PartialEq for Datum {
    fn eq(&self, other: &Self) -> bool {
        match (&self.0, &other.0) {
            (Members::Set(a), Members::Set(b)) if Arc::ptr_eq(a, b) => true,
            (Members::Map(a), Members::Map(b)) if Arc::ptr_eq(a, b) => true,
            (a, b) => a == b,
        }
    }
}

impl Hash for Datum {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.0.hash(state);
    }
}

impl From<Atom> for Datum {
    fn from(atom: Atom) -> Self {
        Self(Members::Set(Arc::new([atom])))
    }
}

impl<T: Into<Atom>> From<Option<T>> for Datum {
    fn from(value: Option<T>) -> Self {
        value.map_or(Self::EMPTY, |value| value.into().into())
    }
}

impl Datum {
    /// The empty set, and the empty map.
    pub const EMPTY: Self = Self(Members::None);

    /// A set. Repeated members count once.
    pub fn set<T: Into<Atom>>(members: impl IntoIterator<Item = T>) -> Self {
        let mut atoms: Vec<Atom> = members.into_iter().map(Into::into).collect();
        atoms.sort();
        atoms.dedup();
        if atoms.is_empty() { Self::EMPTY } else { Self(Members::Set(atoms.into())) }
    }

    /// A map. Of repeated keys the first counts.
    pub fn map<K: Into<Atom>, V: Into<Atom>>(pairs: impl IntoIterator<Item = (K, V)>) -> Self {
        let mut pairs: Vec<(Atom, Atom)> = pairs.into_iter().map(|(key, value)| (key.into(), value.into())).collect();
        pairs.sort_by(|a, b| a.0.cmp(&b.0));
        pairs.dedup_by(|a, b| a.0 == b.0);
        if pairs.is_empty() { Self::EMPTY } else { Self(Members::Map(pairs.into())) }
    }

    /// A map if the members have values, else a set. A repeated key is an error.
    pub fn from_distinct(members: Vec<(Atom, Option<Atom>)>) -> Result<Self, Error> {
        let count = members.len();
        let (datum, kind) = match members.first() {
            Some((_, Some(_))) => {
                (Self::map(members.into_iter().filter_map(|(k, v)| Some((k, v?)))), "map contains duplicate key")
            }
            _ => (Self::set(members.into_iter().map(|(key, _)| key)), "set contains duplicate value"),
        };
        if datum.len() == count { Ok(datum) } else { Err(Error::new("ovsdb error", kind)) }
    }

    pub(crate) fn from_sorted<'a>(members: impl Iterator<Item = Member<'a>>) -> Self {
        let (mut atoms, mut pairs) = (Vec::new(), Vec::new());
        for member in members {
            match member {
                (key, Some(value)) => pairs.push((key.clone(), value.clone())),
                (key, None) => atoms.push(key.clone()),
            }
        }
        Self(match (atoms.is_empty(), pairs.is_empty()) {
            (true, true) => Members::None,
            (false, _) => Members::Set(atoms.into()),
            (true, false) => Members::Map(pairs.into()),
        })
    }

    fn atoms(&self) -> &[Atom] {
        if let Members::Set(atoms) = &self.0 { atoms } else { &[] }
    }

    /// A map's pairs; nothing for a set.
    pub fn pairs(&self) -> &[(Atom, Atom)] {
        if let Members::Map(pairs) = &self.0 { pairs } else { &[] }
    }

    pub fn len(&self) -> usize {
        self.atoms().len() + self.pairs().len()
    }

    pub fn is_empty(&self) -> bool {
        matches!(self.0, Members::None)
    }

    /// Roughly the memory held, in bytes, as if nothing were shared.
    pub(crate) fn size(&self) -> usize {
        let length = |atom: Option<&Atom>| atom?.as_str().map(|text| ALLOCATION_SIZE + text.len());
        let text = |(key, value): Member<'_>| length(Some(key)).into_iter().chain(length(value)).reduce(|a, b| a + b);
        let members =
            if self.is_empty() { 0 } else { ALLOCATION_SIZE + size_of_val(self.atoms()) + size_of_val(self.pairs()) };
        // Members are all of one type, so a large set of references is not walked.
        members + self.iter().map_while(text).sum::<usize>()
    }

    /// Each key in order, with its value if this is a map.
    pub fn iter(&self) -> impl Iterator<Item = Member<'_>> {
        self.atoms().iter().map(|key| (key, None)).chain(self.pairs().iter().map(|(key, value)| (key, Some(value))))
    }

    /// A set's members or a map's keys, in order.
    pub fn keys(&self) -> impl Iterator<Item = &Atom> {
        self.iter().map(|(key, _)| key)
    }

    /// A scalar's atom, or an optional value's if it is present.
    pub fn first(&self) -> Option<&Atom> {
        self.keys().next()
    }

    /// A map's value for `key`.
    pub fn get(&self, key: &Atom) -> Option<&Atom> {
        let pairs = self.pairs();
        pairs.binary_search_by(|pair| pair.0.cmp(key)).ok().map(|index| &pairs[index].1)
    }

    /// A map's value for a string key.
    pub fn get_by_str(&self, key: &str) -> Option<&Atom> {
        let pairs = self.pairs();
        pairs.binary_search_by(|pair| pair.0.as_str().cmp(&Some(key))).ok().map(|index| &pairs[index].1)
    }

    /// Whether the set has this member, or the map this key.
    pub fn contains(&self, key: &Atom) -> bool {
        self.atoms().binary_search(key).is_ok() || self.get(key).is_some()
    }

    fn has(&self, (key, value): Member<'_>) -> bool {
        if value.is_some() { self.get(key) == value } else { self.contains(key) }
    }

    /// Whether every member of `other` is here.
    pub fn includes(&self, other: &Self) -> bool {
        other.iter().all(|member| self.has(member))
    }

    /// Whether no member of `other` is here.
    pub fn excludes(&self, other: &Self) -> bool {
        !other.iter().any(|member| self.has(member))
    }

    /// The members of both. Where two maps share a key, this one's value stays.
    pub fn union(&self, other: &Self) -> Self {
        Self::from_sorted(self.align(other).filter_map(|(ours, theirs)| ours.or(theirs)))
    }

    /// This without the members of `other`. A set removes a map's pairs by key.
    pub fn without(&self, other: &Self) -> Self {
        self.filtered(|member| !other.has((member.0, member.1.filter(|_| !other.pairs().is_empty()))))
    }

    pub(crate) fn filtered(&self, mut keep: impl FnMut(Member<'_>) -> bool) -> Self {
        Self::from_sorted(self.iter().filter(|&member| keep(member)))
    }

    /// The members that only one side has, and `other`'s pair where values differ. This both computes the
    /// difference of ovsdb-server(7) section 4.1.14 and applies one.
    pub(crate) fn toggled(&self, other: &Self) -> Self {
        Self::from_sorted(self.align(other).filter(|(ours, theirs)| ours != theirs).filter_map(|(a, b)| b.or(a)))
    }

    /// This map's changes from `base`, made to `onto` instead.
    pub(crate) fn rebased(&self, base: &Self, onto: &Self) -> Self {
        let changed = base.toggled(self);
        self.filtered(|(key, _)| changed.contains(key)).union(&onto.filtered(|(key, _)| !changed.contains(key)))
    }

    /// Walks both in key order, pairing members that share a key.
    pub(crate) fn align<'a>(
        &'a self,
        other: &'a Self,
    ) -> impl Iterator<Item = (Option<Member<'a>>, Option<Member<'a>>)> {
        let (mut ours, mut theirs) = (self.iter().peekable(), other.iter().peekable());
        std::iter::from_fn(move || {
            let order = match (ours.peek(), theirs.peek()) {
                (None, None) => return None,
                (Some(a), Some(b)) => a.0.cmp(b.0),
                (Some(_), None) => Ordering::Less,
                (None, Some(_)) => Ordering::Greater,
            };
            Some((ours.next_if(|_| order.is_le()), theirs.next_if(|_| order.is_ge())))
        })
    }

    /// The keys that are here and not in `other`, in one pass over both.
    pub fn keys_not_in<'a>(&'a self, other: &'a Self) -> impl Iterator<Item = &'a Atom> {
        self.align(other).filter_map(|(ours, theirs)| ours.filter(|_| theirs.is_none()).map(|(key, _)| key))
    }
}
