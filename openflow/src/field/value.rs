//! A field's value and mask as text.

use std::fmt::Write;
use std::net::Ipv6Addr;

use packet::MacAddr;

use super::{Field, Format, ones};
use crate::text::{parse_int, parse_ranged, push_decimal, push_hex, push_hex_digits};
use crate::{Names, OptionMatch, ParseError, PortNo, Style};

const TCP_FLAGS: &[&str] = &["fin", "syn", "rst", "psh", "ack", "urg", "ece", "cwr", "ns", "[200]", "[400]", "[800]"];
const CT_STATES: &[&str] = &["new", "est", "rel", "rpl", "inv", "trk", "snat", "dnat"];
/// OpenFlow sees only the first; traces show them all.
pub(crate) const TUNNEL_FLAGS: &[&str] = &["oam", "df", "csum", "key"];
/// Name, value and mask.
const FRAGMENT_KINDS: [(&str, u128, u128); 6] =
    [("no", 0, 3), ("first", 1, 3), ("later", 3, 3), ("no", 0, 1), ("yes", 1, 1), ("not_later", 0, 2)];

impl Field {
    fn flag_names(self) -> &'static [&'static str] {
        match self.spec().format {
            Format::TcpFlags => TCP_FLAGS,
            Format::CtState => CT_STATES,
            _ => &TUNNEL_FLAGS[..1],
        }
    }

    /// `value`, `value/mask` or `*`, in the field's own syntax. The mask is [`Field::all_ones`] if none is given.
    pub(crate) fn parse_value(self, text: &str, names: &Names) -> Result<(u128, u128), ParseError> {
        if text == "*" {
            return Ok((0, 0));
        }
        let format = self.spec().format;
        let (value, mask) = match format {
            Format::Port => (self.widen(names.parse_port(text)?.0.into()), None),
            Format::PacketType => (parse_packet_type(text)?, None),
            Format::Fragment => parse_fragment(text)?,
            Format::TcpFlags | Format::CtState | Format::TunnelFlags => self.parse_flags(text)?,
            _ => match text.split_once('/') {
                None => (self.parse_plain(text)?, None),
                Some((value, mask)) => (self.parse_plain(value)?, Some(self.parse_mask(mask)?)),
            },
        };
        let mask = mask.unwrap_or(self.all_ones());
        if !self.is_maskable() && mask != 0 && mask != self.all_ones() {
            return Err(ParseError::at(text, format!("{self} takes no mask")).suggest("give an exact value"));
        }
        if mask != 0 && !self.accepts(value & mask) {
            return Err(self.out_of_range(text));
        }
        Ok((value & mask, mask))
    }

    pub(crate) fn out_of_range(self, text: &str) -> ParseError {
        let range = match self {
            Self::NwTos => "a multiple of 4 from 0 to 252".to_owned(),
            Self::DlVlan => "a number from 0 to 4095, or 0xffff for no tag".to_owned(),
            Self::NshMdtype => "1 or 2".to_owned(),
            _ => {
                let largest = (0..=128).map(ones).take_while(|&value| self.accepts(value)).last().unwrap_or(0);
                format!(
                    "a number from 0 to {}",
                    if largest >> 32 == 0 { largest.to_string() } else { format!("{largest:#x}") }
                )
            }
        };
        ParseError::at(text, format!("{self} {text} is out of range")).suggest(format!("use {range}"))
    }

    fn parse_plain(self, text: &str) -> Result<u128, ParseError> {
        let (value, what, example) = match self.spec().format {
            Format::Mac => {
                (text.parse::<MacAddr>().ok().map(|mac| mac.to_u64().into()), "Ethernet address", "02:00:00:00:00:01")
            }
            Format::Ipv4 => (parse_ipv4(text).map(u128::from), "IPv4 address", "192.0.2.1"),
            Format::Ipv6 => (text.parse().ok().map(Ipv6Addr::to_bits), "IPv6 address", "2001:db8::1"),
            _ => match parse_int(text) {
                Some(value) if value <= self.all_ones() => return Ok(value),
                None if !text.starts_with(|first: char| first.is_ascii_digit() || first == '-') => {
                    (None, "number", "10 or 0xa")
                }
                _ => return Err(self.out_of_range(text)),
            },
        };
        value.ok_or_else(|| {
            ParseError::at(text, format!("\"{text}\" is not a valid {what} for {self}"))
                .suggest(format!("write it like {example}"))
        })
    }

    fn parse_mask(self, text: &str) -> Result<u128, ParseError> {
        if matches!(self.spec().format, Format::Ipv4 | Format::Ipv6) && text.bytes().all(|byte| byte.is_ascii_digit()) {
            let length = text.parse::<u16>().ok().filter(|&length| length <= self.bits());
            let length = length.ok_or_else(|| {
                ParseError::at(text, format!("prefix length {text} is out of range"))
                    .suggest(format!("use a number from 0 to {}", self.bits()))
            })?;
            return Ok(self.all_ones() & !ones((self.bits() - length).into()));
        }
        self.parse_plain(text)
    }

    /// A number with an optional mask, `+set-clear`, or `these|only`.
    fn parse_flags(self, text: &str) -> Result<(u128, Option<u128>), ParseError> {
        let names = self.flag_names();
        let all = self.spec().place.bits;
        let flag = |word: &str| match names.iter().position(|&name| name == word) {
            Some(bit) => Ok(1_u128 << bit),
            None => Err(ParseError::unknown(word, &format!("{self} flag"), names.iter().copied())),
        };
        let number = |word: &str| parse_ranged::<u128>(word, self.name(), 0, all);
        if let Some((value, mask)) = text.split_once('/') {
            return Ok((number(value)?, Some(number(mask)?)));
        }
        if !text.starts_with(['+', '-']) {
            let is_number = |word: &str| word.starts_with(|first: char| first.is_ascii_digit());
            let part = |word: &str| if is_number(word) { number(word) } else { flag(word) };
            return Ok((text.split('|').try_fold(0, |value: u128, word| part(word).map(|bit| value | bit))?, None));
        }
        let (mut value, mut mask) = (0, 0);
        for (sign, word) in text.matches(['+', '-']).zip(text.split(['+', '-']).skip(1)) {
            let bit = flag(word)?;
            if mask & bit != 0 {
                return Err(ParseError::at(word, format!("flag \"{word}\" is given twice")).suggest("keep one"));
            }
            mask |= bit;
            value |= if sign == "+" { bit } else { 0 };
        }
        Ok((value, Some(mask)))
    }

    /// As `set_field` and a group's `fields` print it. `value` is as on the wire.
    pub(crate) fn print_value(self, out: &mut String, value: u128, mask: u128, style: Style<'_>) {
        let mask = mask & self.all_ones();
        let exact = mask == self.all_ones();
        match self.spec().format {
            _ if mask == 0 => out.push_str("ANY"),
            Format::Mac => push_masked(out, value, (!exact).then_some(mask), push_mac),
            Format::Ipv4 => push_prefixed(out, value, mask, 32, push_ipv4),
            Format::Ipv6 => push_prefixed(out, value, mask, 128, push_ipv6),
            Format::Port if exact => style.port(out, PortNo((value & 0xffff) as u16)),
            Format::PacketType if exact => push_packet_type(out, value),
            Format::Fragment => {
                let kind = FRAGMENT_KINDS.iter().find(|kind| (kind.1, kind.2) == (value & mask & 3, mask & 3));
                out.push_str(kind.map_or(if value & mask & 2 != 0 { "later" } else { "<error>" }, |kind| kind.0));
            }
            Format::TcpFlags | Format::CtState | Format::TunnelFlags => push_flags(out, self.flag_names(), value, mask),
            format => {
                match u64::try_from(value) {
                    Ok(value) if format != Format::Hex => push_decimal(out, value),
                    _ => push_hex(out, value),
                }
                if !exact {
                    out.push('/');
                    push_hex(out, mask);
                }
            }
        }
    }
}

/// Unlike the standard library, takes leading zeros as OVS does.
pub(crate) fn parse_ipv4(text: &str) -> Option<u32> {
    let mut parts = text.split('.');
    let mut part = || parts.next().filter(|part| !part.starts_with('+'))?.parse::<u8>().ok();
    let address = u32::from_be_bytes([part()?, part()?, part()?, part()?]);
    parts.next().is_none().then_some(address)
}

fn parse_packet_type(text: &str) -> Result<u128, ParseError> {
    // In `packet_type(1,0x800)` the parentheses went with the key.
    let inside = text.strip_prefix('(').map_or(Some(text), |text| text.strip_suffix(')'));
    let Some((space, kind)) = inside.and_then(|text| text.split_once(',')) else {
        return Err(
            ParseError::at(text, format!("\"{text}\" is not a valid packet type")).suggest("write it like (1,0x800)")
        );
    };
    Ok(parse_ranged(space.trim(), "name space", 0, 0xffff_u128)? << 16
        | parse_ranged(kind.trim(), "type", 0, 0xffff_u128)?)
}

fn parse_fragment(text: &str) -> Result<(u128, Option<u128>), ParseError> {
    match FRAGMENT_KINDS.iter().find(|kind| kind.0.eq_ignore_ascii_case(text)) {
        Some(&(_, value, mask)) => Ok((value, Some(mask))),
        None => Err(ParseError::at(text, format!("unknown kind of fragment \"{text}\""))
            .suggest("use no, yes, first, later or not_later")),
    }
}

fn push_masked(out: &mut String, value: u128, mask: Option<u128>, push: fn(&mut String, u128)) {
    push(out, value);
    if let Some(mask) = mask {
        out.push('/');
        push(out, mask);
    }
}

fn push_prefixed(out: &mut String, value: u128, mask: u128, bits: u32, push: fn(&mut String, u128)) {
    let length = mask.count_ones();
    let is_prefix = mask.trailing_zeros() == bits - length;
    push_masked(out, value, (!is_prefix).then_some(mask), push);
    if is_prefix && length < bits {
        out.push('/');
        push_decimal(out, length);
    }
}

fn push_mac(out: &mut String, value: u128) {
    crate::text::push_hex_bytes(out, &value.to_be_bytes()[10..], ":");
}

fn push_ipv4(out: &mut String, value: u128) {
    for (index, &byte) in value.to_be_bytes()[12..].iter().enumerate() {
        if index > 0 {
            out.push('.');
        }
        push_decimal(out, byte);
    }
}

/// As `inet_ntop`, which also writes the last 32 bits of an "IPv4-compatible" address in dotted form.
pub(crate) fn push_ipv6(out: &mut String, value: u128) {
    if value >> 32 == 0 && value >> 16 != 0 {
        out.push_str("::");
        push_ipv4(out, value);
    } else {
        _ = write!(out, "{}", Ipv6Addr::from_bits(value));
    }
}

fn push_packet_type(out: &mut String, value: u128) {
    out.push('(');
    push_decimal(out, (value >> 16 & 0xffff) as u16);
    out.push(',');
    push_hex(out, value & 0xffff);
    out.push(')');
}

/// `these|only` if the mask has every flag, and otherwise `+set-clear`.
pub(crate) fn push_flags(out: &mut String, names: &[&str], value: u128, mask: u128) {
    let exact = (0..names.len()).all(|bit| mask >> bit & 1 != 0);
    let start = out.len();
    for (bit, name) in names.iter().enumerate().filter(|&(bit, _)| mask >> bit & 1 != 0) {
        match (exact, value >> bit & 1 != 0) {
            (true, false) => continue,
            (true, true) if out.len() == start => {}
            (true, true) => out.push('|'),
            (false, set) => out.push(if set { '+' } else { '-' }),
        }
        out.push_str(name);
    }
    if out.len() == start {
        out.push_str(if exact { "0" } else { "0/0" });
    }
}

/// A number of any length, as big-endian bytes without leading zeros, if it fits in `bits`.
pub(crate) fn parse_wide(text: &str, what: &str, bits: u16) -> Result<Vec<u8>, ParseError> {
    let hex = text
        .strip_prefix("0x")
        .filter(|digits| digits.len() > 32 && digits.bytes().all(|byte| byte.is_ascii_hexdigit()));
    let mut bytes: Vec<u8> = match hex {
        Some(digits) if bits > 128 => {
            let pairs = digits.as_bytes().rchunks(2).rev();
            pairs.filter_map(|pair| u8::from_str_radix(str::from_utf8(pair).ok()?, 16).ok()).collect()
        }
        _ => parse_ranged(text, what, 0, ones(bits.into()))?.to_be_bytes().to_vec(),
    };
    bytes.drain(..bytes.iter().take_while(|&&byte| byte == 0).count());
    if bytes.first().is_some_and(|first| bytes.len() * 8 - first.leading_zeros() as usize > usize::from(bits)) {
        return Err(ParseError::at(text, format!("{what} is out of range")).suggest(format!("use at most {bits} bits")));
    }
    Ok(bytes)
}

/// As `%#x`, for a number of any length.
pub(crate) fn push_wide(out: &mut String, bytes: &[u8]) {
    let mut bytes = bytes.iter().skip_while(|&&byte| byte == 0);
    push_hex(out, bytes.next().copied().unwrap_or(0));
    bytes.for_each(|&byte| push_hex_digits(out, byte.into(), 2));
}

impl OptionMatch {
    /// `value` or `value/mask`; nothing at all asks only that the option be present.
    pub(crate) fn parse(field: Field, text: &str) -> Result<Self, ParseError> {
        let number = |text| parse_wide(text, field.name(), field.bits());
        let (value, mask) = match text.split_once('/') {
            _ if text.is_empty() => (Vec::new(), Some(Vec::new())),
            None => (number(text)?, None),
            Some((value, mask)) => (number(value)?, Some(number(mask)?)),
        };
        let mut option = Self { field, value, mask }.trimmed();
        option.value.iter_mut().zip(option.mask.iter().flatten()).for_each(|(value, mask)| *value &= mask);
        Ok(option)
    }

    pub(crate) fn is_presence_only(&self) -> bool {
        self.mask.as_ref().is_some_and(|mask| mask.iter().all(|&byte| byte == 0))
    }

    pub(crate) fn print_value(&self, out: &mut String) {
        push_wide(out, &self.value);
        if let Some(mask) = &self.mask {
            out.push('/');
            push_wide(out, mask);
        }
    }
}
