//! The types that a setting's text can become.

use std::net::{Ipv4Addr, SocketAddr};
use std::path::PathBuf;
use std::time::Duration;

use packet::MacAddr;

/// A setting that has no default has an `Option` of one of these.
pub trait Value: Sized {
    fn parse(text: &str) -> Option<Self>;

    /// The value of a key that is not set and has no default, if the type has one for that.
    fn unset() -> Option<Self> {
        None
    }
}

impl<T: Value> Value for Option<T> {
    fn parse(text: &str) -> Option<Self> {
        T::parse(text).map(Some)
    }

    fn unset() -> Option<Self> {
        Some(None)
    }
}

/// Decimal, or hexadecimal after `0x`.
pub fn parse_number<T: TryFrom<u64>>(text: &str) -> Option<T> {
    let number = text.strip_prefix("0x").map_or_else(|| text.parse(), |digits| u64::from_str_radix(digits, 16));
    T::try_from(number.ok()?).ok()
}

macro_rules! values {
    ($parse:expr => $($kind:ty),*) => {$(
        impl Value for $kind {
            fn parse(text: &str) -> Option<Self> {
                $parse(text)
            }
        }
    )*};
}

values!(parse_number => u8, u16, u32, u64, usize);
values!(|text: &str| text.parse().ok() => String, PathBuf, MacAddr, Ipv4Addr, SocketAddr);
values!(|text: &str| text.to_ascii_lowercase().parse().ok() => bool);

/// A bridge's OpenFlow datapath ID, which is not zero.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct DatapathId(pub u64);

impl Value for DatapathId {
    fn parse(text: &str) -> Option<Self> {
        let digits = text.strip_prefix("0x").or(text.strip_prefix("0X")).or((text.len() == 16).then_some(text))?;
        u64::from_str_radix(digits, 16).ok().filter(|id| *id != 0).map(Self)
    }
}

/// Receive queues, each with the core that is to serve it.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Affinity(pub Vec<(usize, u32)>);

impl Value for Affinity {
    fn parse(list: &str) -> Option<Self> {
        let pair = |text: &str| {
            let (queue, core) = text.split_once(':')?;
            Some((queue.trim().parse().ok()?, core.trim().parse().ok()?))
        };
        list.split(',').filter(|text| !text.trim().is_empty()).map(pair).collect::<Option<_>>().map(Self)
    }

    fn unset() -> Option<Self> {
        Some(Self::default())
    }
}

/// How long an idle PMD thread may sleep, and the cores that differ from that.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct SleepTimes {
    pub default: Duration,
    pub by_core: Vec<(u32, Duration)>,
}

impl Value for SleepTimes {
    fn parse(text: &str) -> Option<Self> {
        let time = |text: &str| text.trim().parse().ok().filter(|&micros| micros <= 10_000).map(Duration::from_micros);
        text.split(',').try_fold(Self::default(), |mut sleep, part| {
            match part.split_once(':') {
                Some((core, micros)) => sleep.by_core.push((core.trim().parse().ok()?, time(micros)?)),
                None => sleep.default = time(part)?,
            }
            Some(sleep)
        })
    }
}
