//! The form in which a daemon's state passes to its successor.
//!
//! A type joins with [`record!`] or [`choice!`]. Both name every field or variant, so one that is added later does not
//! compile until it is carried too.
//!
//! | Value | Bytes |
//! | --- | --- |
//! | Integer | Its own width, little-endian. A `usize` takes 64 bits |
//! | Time | Nanoseconds from an origin that both daemons know, in 64 bits with a sign |
//! | Option, choice | A tag of 8 bits, and then what that variant holds |
//! | Text, list, set, map | A count of 32 bits, and then the items |
//! | Record | A length of 32 bits, and then the fields in the order of [`record!`] |
//!
//! Later releases must read what this one writes. So a field is never moved or taken out, and a tag never reused.

mod standard;

use std::time::Instant;

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("the state is cut short or damaged")]
pub struct Damaged;

pub type Result<T> = std::result::Result<T, Damaged>;

/// A value takes at least one byte, so a reader's work and memory are in proportion to its input.
pub trait Carry: Sized {
    fn put(&self, out: &mut Writer);
    fn get(input: &mut Reader<'_>) -> Result<Self>;
}

pub struct Writer {
    pub bytes: Vec<u8>,
    pub origin: Instant,
}

impl Writer {
    pub fn new(origin: Instant) -> Self {
        Self { bytes: Vec::new(), origin }
    }

    #[inline]
    pub fn put(&mut self, value: &impl Carry) -> &mut Self {
        value.put(self);
        self
    }

    /// Puts what `write` does behind its length. A reader may leave the end of it unread.
    #[inline]
    pub fn section(&mut self, write: impl FnOnce(&mut Self)) -> &mut Self {
        let start = self.put(&0_u32).bytes.len();
        write(self);
        self.set_count(start, self.bytes.len() - start)
    }

    /// Writes a list without making one.
    pub fn list<T>(&mut self, items: impl IntoIterator<Item = T>, mut write: impl FnMut(&mut Self, T)) -> &mut Self {
        let start = self.put(&0_u32).bytes.len();
        let count = items.into_iter().map(|item| write(self, item)).count();
        self.set_count(start, count)
    }

    /// A count that does not fit reads back as damage.
    #[inline]
    fn set_count(&mut self, before: usize, count: usize) -> &mut Self {
        self.bytes[before - 4..before].copy_from_slice(&u32::try_from(count).unwrap_or(u32::MAX).to_le_bytes());
        self
    }
}

pub struct Reader<'a> {
    pub rest: &'a [u8],
    pub origin: Instant,
}

impl<'a> Reader<'a> {
    pub fn new(bytes: &'a [u8], origin: Instant) -> Self {
        Self { rest: bytes, origin }
    }

    #[inline]
    pub fn get<T: Carry>(&mut self) -> Result<T> {
        T::get(self)
    }

    /// For a value at the end of a section, which an earlier release did not write.
    #[inline]
    pub fn get_or_default<T: Carry + Default>(&mut self) -> Result<T> {
        if self.rest.is_empty() { Ok(T::default()) } else { self.get() }
    }

    #[inline]
    pub fn section(&mut self) -> Result<Self> {
        let length = self.get::<u32>()? as usize;
        Ok(Self::new(self.rest.split_off(..length).ok_or(Damaged)?, self.origin))
    }

    /// Calls `read` for each item of a list.
    pub fn list(&mut self, mut read: impl FnMut(&mut Self) -> Result<()>) -> Result<()> {
        (0..self.get::<u32>()?).try_for_each(|_| read(self))
    }
}

/// Implements [`Carry`] for a struct: `record!(Name { a, b })`, or `record!(packed Name { a, b })`.
///
/// A field that is new in a release follows a semicolon, as in `{ a, b; c }`, and has its default in older state.
#[macro_export]
macro_rules! record {
    (packed $name:ident { $($field:ident),* $(,)? $(; $($later:ident),*)? }) => {
        $crate::record!(@ $name [] [*] [$($field)*] [$($($later)*)?]);
    };
    ($name:ident $(<$key:ident>)? { $($field:ident),* $(,)? $(; $($later:ident),*)? }) => {
        $crate::record!(@ $name [$($key)?] [] [$($field)*] [$($($later)*)?]);
    };
    (@ $name:ident [$($key:ident)?] [$($copy:tt)?] [$($field:ident)*] [$($later:ident)*]) => {
        impl $(<$key: $crate::Carry + Ord>)? $crate::Carry for $name $(<$key>)? {
            #[inline]
            fn put(&self, out: &mut $crate::Writer) {
                let Self { $($field,)* $($later,)* } = $($copy)? self;
                out.section(|out| {
                    $($field.put(out);)*
                    $($later.put(out);)*
                });
            }

            #[inline]
            fn get(input: &mut $crate::Reader<'_>) -> $crate::Result<Self> {
                let input = &mut input.section()?;
                Ok(Self {
                    $($field: input.get()?,)*
                    $($later: input.get_or_default()?,)*
                })
            }
        }
    };
}

/// Implements [`Carry`] for an enum: `choice!(Name { 0 = Plain, 1 = Holding(a, b) })`.
#[macro_export]
macro_rules! choice {
    ($name:ident $(<$key:ident>)? { $($tag:literal = $variant:ident $(($($field:ident),*))?),* $(,)? }) => {
        impl $(<$key: $crate::Carry>)? $crate::Carry for $name $(<$key>)? {
            #[inline]
            fn put(&self, out: &mut $crate::Writer) {
                match self {
                    $(Self::$variant $(($($field),*))? => {
                        out.bytes.push($tag);
                        $($(out.put($field);)*)?
                    })*
                }
            }

            #[inline]
            fn get(input: &mut $crate::Reader<'_>) -> $crate::Result<Self> {
                match input.get::<u8>()? {
                    $($tag => {
                        $($(let $field = input.get()?;)*)?
                        Ok(Self::$variant $(($($field),*))?)
                    })*
                    _ => Err($crate::Damaged),
                }
            }
        }
    };
}

/// Implements [`Carry`] for a struct that is one unnamed field.
#[macro_export]
macro_rules! wrapper {
    ($name:ident) => {
        impl $crate::Carry for $name {
            #[inline]
            fn put(&self, out: &mut $crate::Writer) {
                out.put(&self.0);
            }

            #[inline]
            fn get(input: &mut $crate::Reader<'_>) -> $crate::Result<Self> {
                input.get().map(Self)
            }
        }
    };
}

#[cfg(test)]
mod tests {
    use super::*;

    #[derive(Debug, PartialEq)]
    struct Old {
        name: String,
    }
    record!(Old { name });

    #[derive(Debug, PartialEq)]
    struct New {
        name: String,
        limit: Option<u16>,
    }
    record!(New { name; limit });

    #[test]
    fn a_record_is_read_by_releases_with_more_and_with_fewer_fields() {
        let mut out = Writer::new(Instant::now());
        out.put(&Old { name: "a".into() }).put(&New { name: "b".into(), limit: Some(258) }).put(&true);
        assert_eq!(out.bytes, b"\x05\0\0\0\x01\0\0\0a\x08\0\0\0\x01\0\0\0b\x01\x02\x01\x01");
        let read = Reader::new(&out.bytes, out.origin).get();
        assert_eq!(read, Ok((New { name: "a".into(), limit: None }, Old { name: "b".into() }, true)));
    }

    #[test]
    fn a_count_beyond_the_input_is_damage() {
        assert_eq!(Reader::new(b"\xff\xff\xff\xff\x01", Instant::now()).get::<Vec<u8>>(), Err(Damaged));
    }
}
