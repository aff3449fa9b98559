//! [`Carry`] for the types that every crate's state is made of.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::sync::Arc;
use std::time::{Duration, Instant};

use packet::{MacAddr, VlanId};

use crate::{Carry, Damaged, Reader, Result, Writer, choice, wrapper};

macro_rules! integers {
    ($($kind:ty),*) => {$(
        impl Carry for $kind {
            #[inline]
            fn put(&self, out: &mut Writer) {
                out.bytes.extend_from_slice(&self.to_le_bytes());
            }

            #[inline]
            fn get(input: &mut Reader<'_>) -> Result<Self> {
                let (bytes, rest) = input.rest.split_first_chunk().ok_or(Damaged)?;
                input.rest = rest;
                Ok(Self::from_le_bytes(*bytes))
            }
        }
    )*};
}
integers!(u8, u16, u32, u64, u128, i64, i128);

/// For a type that travels as another. The second function gives `None` for a value that it cannot have.
macro_rules! converted {
    ($($kind:ty as $wire:ty: $to:expr, $from:expr;)*) => {$(
        impl Carry for $kind {
            #[inline]
            fn put(&self, out: &mut Writer) {
                let convert: fn(&Self) -> $wire = $to;
                out.put(&convert(self));
            }

            #[inline]
            fn get(input: &mut Reader<'_>) -> Result<Self> {
                let convert: fn($wire) -> Option<Self> = $from;
                convert(input.get()?).ok_or(Damaged)
            }
        }
    )*};
}
converted! {
    bool as u8: |&flag| flag.into(), |byte| (byte < 2).then_some(byte == 1);
    usize as u64: |&count| count as u64, |count| count.try_into().ok();
    Duration as u64: |time| time.as_nanos().try_into().unwrap_or(u64::MAX), |nanos| Some(Self::from_nanos(nanos));
    String as Vec<u8>: |text| text.clone().into_bytes(), |bytes| Self::from_utf8(bytes).ok();
    Arc<str> as String: |text| text.to_string(), |text| Some(text.into());
    Ipv4Addr as [u8; 4]: Self::octets, |octets| Some(octets.into());
    Ipv6Addr as [u8; 16]: Self::octets, |octets| Some(octets.into());
    VlanId as u16: |vlan| vlan.get(), Self::new;
    fastrand::Rng as u64: Self::get_seed, |seed| Some(Self::with_seed(seed));
}

wrapper!(MacAddr);
choice!(IpAddr { 4 = V4(address), 6 = V6(address) });
choice!(Option<T> { 0 = None, 1 = Some(value) });

impl Carry for Instant {
    fn put(&self, out: &mut Writer) {
        let nanos = |time: Duration| i64::try_from(time.as_nanos()).unwrap_or(i64::MAX);
        let offset = nanos(self.duration_since(out.origin)) - nanos(out.origin.duration_since(*self));
        out.put(&offset);
    }

    fn get(input: &mut Reader<'_>) -> Result<Self> {
        let offset: i64 = input.get()?;
        let distance = Duration::from_nanos(offset.unsigned_abs());
        if offset < 0 { input.origin.checked_sub(distance) } else { input.origin.checked_add(distance) }.ok_or(Damaged)
    }
}

impl<T: Carry> Carry for Box<T> {
    fn put(&self, out: &mut Writer) {
        out.put(&**self);
    }

    fn get(input: &mut Reader<'_>) -> Result<Self> {
        input.get().map(Self::new)
    }
}

impl<T: Carry, const N: usize> Carry for [T; N] {
    #[inline]
    fn put(&self, out: &mut Writer) {
        self.iter().for_each(|item| item.put(out));
    }

    #[inline]
    fn get(input: &mut Reader<'_>) -> Result<Self> {
        let items: [Result<T>; N] = std::array::from_fn(|_| input.get());
        if items.iter().any(Result::is_err) {
            return Err(Damaged);
        }
        Ok(items.map(|item| item.expect("none is an error")))
    }
}

macro_rules! lists {
    ($($kind:ident: $add:ident $(, $bound:ident)?;)*) => {$(
        impl<T: Carry $(+ $bound)?> Carry for $kind<T> {
            fn put(&self, out: &mut Writer) {
                out.list(self, |out, item| item.put(out));
            }

            fn get(input: &mut Reader<'_>) -> Result<Self> {
                let mut all = Self::new();
                input.list(|input| input.get().map(|item| _ = all.$add(item))).map(|()| all)
            }
        }
    )*};
}
lists! {
    Vec: push;
    VecDeque: push_back;
    BTreeSet: insert, Ord;
}

impl<K: Carry + Ord, V: Carry> Carry for BTreeMap<K, V> {
    fn put(&self, out: &mut Writer) {
        out.list(self, |out, (key, value)| _ = out.put(key).put(value));
    }

    fn get(input: &mut Reader<'_>) -> Result<Self> {
        input.get::<Vec<(K, V)>>().map(Self::from_iter)
    }
}

macro_rules! tuples {
    ($(($($kind:ident $place:tt),*))*) => {$(
        impl<$($kind: Carry),*> Carry for ($($kind,)*) {
            #[inline]
            fn put(&self, out: &mut Writer) {
                $(out.put(&self.$place);)*
            }

            #[inline]
            fn get(input: &mut Reader<'_>) -> Result<Self> {
                Ok(($(input.get::<$kind>()?,)*))
            }
        }
    )*};
}
tuples!((A 0, B 1)(A 0, B 1, C 2)(A 0, B 1, C 2, D 3));
