//! Single values and their masks, as text.

use std::net::{Ipv4Addr, Ipv6Addr};

use packet::MacAddr;
use packet::protocol::fragment;

#[derive(Clone, Copy, Debug)]
pub(super) enum Style {
    Decimal,
    Hex,
    EtherType,
    Mac,
    Ipv4,
    Ipv6,
    Fragment,
    /// Names from the lowest bit up.
    Flags(&'static [&'static str]),
}

const FRAGMENTS: [(&str, u8); 3] = [("no", 0), ("first", fragment::ANY), ("later", fragment::ANY | fragment::LATER)];

/// As C's `%#x` has it.
pub(super) fn hex(value: impl Into<u128>) -> String {
    match value.into() {
        0 => "0".into(),
        value => format!("{value:#x}"),
    }
}

pub(super) fn number<T: TryFrom<u128>>(text: &str) -> Result<T, String> {
    let parsed = text.strip_prefix("0x").map_or_else(|| text.parse(), |digits| u128::from_str_radix(digits, 16));
    parsed.map_err(|_| format!("{text:?} is not a number"))?.try_into().map_err(|_| format!("{text} is too large"))
}

impl Style {
    fn plain(self, value: u128) -> String {
        match self {
            Self::Decimal => value.to_string(),
            Self::Hex | Self::Flags(_) => hex(value),
            Self::EtherType => format!("{value:#06x}"),
            Self::Mac => MacAddr::from_u64(value.try_into().unwrap_or(0)).to_string(),
            Self::Ipv4 => Ipv4Addr::from_bits(value.try_into().unwrap_or(0)).to_string(),
            Self::Ipv6 => Ipv6Addr::from_bits(value).to_string(),
            Self::Fragment => FRAGMENTS
                .iter()
                .find(|(_, bits)| u128::from(*bits) == value)
                .map_or_else(|| hex(value), |(name, _)| (*name).into()),
        }
    }

    /// `all` has every bit of the field set.
    pub(super) fn format(self, value: u128, mask: u128, all: u128) -> String {
        match self {
            Self::Flags(names) if mask != 0 && (value | if mask == all { 0 } else { mask }) >> names.len() == 0 => {
                let bits =
                    names.iter().enumerate().map(|(bit, name)| (name, value >> bit & 1 != 0, mask >> bit & 1 != 0));
                if mask != all {
                    return bits
                        .filter(|bit| bit.2)
                        .map(|(name, set, _)| format!("{}{name}", if set { '+' } else { '-' }))
                        .collect();
                }
                let set: Vec<&str> = bits.filter(|bit| bit.1).map(|bit| *bit.0).collect();
                if set.is_empty() { "0".into() } else { set.join("|") }
            }
            _ if mask == all => self.plain(value),
            Self::Mac | Self::Ipv4 | Self::Ipv6 => format!("{}/{}", self.plain(value), self.plain(mask)),
            _ => format!("{}/{}", self.plain(value), hex(mask)),
        }
    }

    fn parse_plain(self, text: &str) -> Result<u128, String> {
        let bad = |what| format!("{text:?} is not {what}");
        match self {
            Self::Mac => text.parse().map(|mac: MacAddr| mac.to_u64().into()).map_err(|_| bad("an Ethernet address")),
            Self::Ipv4 => text.parse().map(|ip: Ipv4Addr| ip.to_bits().into()).map_err(|_| bad("an IPv4 address")),
            Self::Ipv6 => text.parse().map(Ipv6Addr::to_bits).map_err(|_| bad("an IPv6 address")),
            Self::Fragment => match FRAGMENTS.iter().find(|(name, _)| *name == text) {
                Some((_, bits)) => Ok((*bits).into()),
                None => number(text).map_err(|_| bad("no, first or later")),
            },
            Self::Flags(names) if !text.starts_with(|c: char| c.is_ascii_digit()) => {
                text.split('|').filter(|name| !name.is_empty()).try_fold(0, |bits, name| Ok(bits | flag(names, name)?))
            }
            _ => number(text),
        }
    }

    /// The value and the mask.
    pub(super) fn parse(self, text: &str, all: u128) -> Result<(u128, u128), String> {
        let (value, mask) = match (self, text.split_once('/')) {
            (Self::Flags(names), _) if text.starts_with(['+', '-']) => {
                let mut signed = text.matches(['+', '-']).zip(text[1..].split(['+', '-']));
                signed.try_fold((0, 0), |(value, mask), (sign, name)| {
                    flag(names, name).map(|bit| (if sign == "+" { value | bit } else { value }, mask | bit))
                })?
            }
            (Self::Ipv4 | Self::Ipv6, Some((value, prefix))) if !prefix.contains(['.', ':']) => {
                let len = prefix.parse().ok().filter(|&len| len <= all.count_ones());
                let len = len.ok_or_else(|| format!("{prefix:?} is not a prefix length"))?;
                (self.parse_plain(value)?, all & !all.checked_shr(len).unwrap_or(0))
            }
            (_, Some((value, mask))) => (self.parse_plain(value)?, self.parse_plain(mask)?),
            (_, None) => (self.parse_plain(text)?, all),
        };
        if (value | mask) > all {
            return Err(format!("{text} is out of range: the highest value is {}", self.plain(all)));
        }
        Ok((value, mask))
    }
}

fn flag(names: &[&str], name: &str) -> Result<u128, String> {
    let bit = names.iter().position(|known| known.eq_ignore_ascii_case(name));
    bit.map(|bit| 1 << bit).ok_or_else(|| format!("{name:?} is not one of {}", names.join(", ")))
}
