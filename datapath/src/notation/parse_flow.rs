//! Reads a key and its mask. A value without a mask is exact, and what is not named is wildcarded.

use packet::protocol::{VLAN_PRESENT, ether_type};
use packet::{FlowKey, KeyField};

use super::attributes::{self, Attribute, GROUP_POLICY, TAGS, TUNNEL, TUNNEL_HEADERS};
use super::term::{Term, terms};
use super::value::{Style, number};
use super::{PortLookup, parse_port};

const MAX_OPTIONS_LEN: usize = 252;

struct Reader<'a> {
    key: FlowKey,
    mask: FlowKey,
    ports: PortLookup<'a>,
    /// The attributes seen, whose prerequisites are checked at the end.
    seen: Vec<&'static Attribute>,
}

/// A number of any length, as `len` bytes.
fn wide_number(text: &str, len: usize) -> Result<Vec<u8>, String> {
    let digits = text
        .strip_prefix("0x")
        .map_or_else(|| number(text).map(|value: u128| format!("{value:x}")), |digits| Ok(digits.into()))?;
    let digits = format!("{:0>1$}", digits.trim_start_matches('0'), 2 * len);
    let byte = |at: usize| u8::from_str_radix(digits.get(2 * at..2 * at + 2)?, 16).ok();
    let bytes = (0..len).map(byte).collect::<Option<_>>().filter(|_| digits.len() == 2 * len);
    bytes.ok_or_else(|| format!("{text} is not a number of {len} bytes"))
}

impl Reader<'_> {
    fn set(&mut self, field: KeyField, value: u128, mask: u128) {
        // Bits outside the mask are kept, so that a verbose dump reads back as the packet that caused it.
        self.key.set_masked(field, value, value | mask);
        self.mask.cover_bits(field, mask);
    }

    fn attribute(&mut self, attribute: &'static Attribute, term: Term<'_>) -> Result<(), String> {
        self.seen.push(attribute);
        attribute.parse(term)?.into_iter().for_each(|(field, value, mask)| self.set(field, value, mask));
        Ok(())
    }

    fn geneve(&mut self, text: &str) -> Result<(), String> {
        let (mut options, mut masks) = (Vec::new(), Vec::new());
        for option in text.split(['{', '}']).filter(|option| !option.trim_matches(',').is_empty()) {
            let (class, kind, len, data) = match terms(option)?[..] {
                [class, kind, len, data] => (class, kind, len, data.name),
                [class, kind, len] if len.body == Some("0") => (class, kind, len, "0"),
                _ => return Err(format!("{{{option}}} is not {{class=N,type=N,len=N,DATA}}")),
            };
            let len = Some(number::<u8>(len.body()?)?).filter(|len| len % 4 == 0 && *len < 128);
            let len = len.ok_or("a Geneve option's length is a multiple of 4, up to 124")?;
            options.extend(
                number::<u16>(class.body()?)?.to_be_bytes().into_iter().chain([number(kind.body()?)?, len / 4]),
            );
            let (value, mask) = data.split_once('/').map_or((data, None), |(value, mask)| (value, Some(mask)));
            options.extend(wide_number(value, len.into())?);
            masks.extend([0xff; 4]);
            masks.extend(mask.map_or(Ok(vec![0xff; len.into()]), |mask| wide_number(mask, len.into()))?);
        }
        if options.len() > MAX_OPTIONS_LEN {
            return Err(format!("Geneve allows {MAX_OPTIONS_LEN} bytes of options"));
        }
        self.key.set_tunnel_options(&options);
        self.mask.set_tunnel_options(&masks);
        self.mask.cover(KeyField::TunnelOptionsLen);
        Ok(())
    }

    fn tunnel(&mut self, tunnel: Term<'_>) -> Result<(), String> {
        for argument in tunnel.arguments()? {
            let part = match argument.name {
                "geneve" => {
                    self.geneve(argument.body()?)?;
                    continue;
                }
                "vxlan" => {
                    let [body] = argument.named([GROUP_POLICY.name])?;
                    let policy = GROUP_POLICY.parse(Term { name: GROUP_POLICY.name, body })?;
                    policy.into_iter().for_each(|(field, value, mask)| self.set(field, value, mask));
                    continue;
                }
                name @ ("erspan" | "gtpu") => {
                    let forms = TUNNEL_HEADERS.iter().filter(|each| each.name == name);
                    let fields = forms.map(|each| each.parse(argument)).reduce(Result::or).transpose()?;
                    fields.into_iter().flatten().for_each(|(field, value, mask)| self.set(field, value, mask));
                    continue;
                }
                // No key has the outer ports: `in_port` stands for the destination, and the source is a hash.
                "tp_src" | "tp_dst" => {
                    Style::Decimal.parse(argument.body()?, u16::MAX.into())?;
                    continue;
                }
                "gbp_id" | "gbp_flags" => GROUP_POLICY.part(tunnel, &argument.name["gbp_".len()..])?,
                name => TUNNEL.part(tunnel, name)?,
            };
            let (value, mask) = part.parse(argument.body()?)?;
            self.set(part.field, value, mask);
        }
        Ok(())
    }

    /// Reads a list that lies within `depth` tags.
    fn list(&mut self, text: &str, depth: usize) -> Result<(), String> {
        let list = terms(text)?;
        let is_tagged = list.iter().any(|term| term.name == "vlan");
        for term in list {
            match (term.name, TAGS.get(depth)) {
                ("in_port", _) => {
                    self.set(KeyField::InPort, parse_port(term.body()?, self.ports)?.0.into(), u32::MAX.into())
                }
                (name, _) if name.starts_with("ufid:") => {}
                ("tunnel", _) => self.tunnel(term)?,
                ("encap", _) => self.list(term.body()?, depth + 1)?,
                ("eth_type", Some([kind, _])) if is_tagged => self.attribute(kind, term)?,
                ("eth_type", tags) => {
                    self.attribute(attributes::named("eth_type")?, term)?;
                    let (kind, mask) = Style::EtherType.parse(term.body()?, 0xffff)?;
                    let is_untagged = mask != 0 && !kind.try_into().is_ok_and(ether_type::is_vlan);
                    if let Some([_, tag]) = tags.filter(|_| is_untagged) {
                        self.set(tag.parts[0].field, 0, VLAN_PRESENT.into());
                    }
                }
                ("vlan", Some([_, tag])) => {
                    self.attribute(tag, term)?;
                    self.set(tag.parts[0].field, VLAN_PRESENT.into(), VLAN_PRESENT.into());
                }
                ("vlan", None) => return Err(format!("a key holds at most {} VLAN tags", TAGS.len())),
                (name, _) => self.attribute(attributes::named(name)?, term)?,
            }
        }
        Ok(())
    }
}

impl<'a> Reader<'a> {
    fn read(text: &str, ports: PortLookup<'a>) -> Result<Self, String> {
        let mut reader = Reader { key: FlowKey::ZERO, mask: FlowKey::ZERO, ports, seen: Vec::new() };
        reader.list(text, 0)?;
        let implied = reader.seen.iter().find_map(|attribute| match attribute.name {
            "ipv4" => Some(ether_type::IPV4),
            "ipv6" => Some(ether_type::IPV6),
            "arp" => Some(ether_type::ARP),
            _ => None,
        });
        if let Some(kind) = implied.filter(|_| reader.key.eth_type() == 0) {
            reader.set(KeyField::EthType, kind.into(), u16::MAX.into());
        }
        Ok(reader)
    }
}

/// Returns the key and the mask.
pub fn parse_flow(text: &str, ports: PortLookup<'_>) -> Result<(FlowKey, FlowKey), String> {
    let Reader { key, mask, seen, .. } = Reader::read(text, ports)?;
    // These apply by their own value, and not by that of another field.
    let stands_alone = |name: &str| matches!(name, "ipv6_exthdr" | "mpls1" | "mpls2" | "ct_tuple4" | "ct_tuple6");
    match seen.iter().find(|attribute| !(attribute.applies)(&key) && !stands_alone(attribute.name)) {
        Some(stray) => Err(format!("{}(...) needs the eth_type, proto or type that leads to it", stray.name)),
        None => Ok((key, mask)),
    }
}

/// The key of a packet to [`compose`](super::compose), which leaves out any header that nothing leads to.
pub fn parse_packet(text: &str) -> Result<FlowKey, String> {
    Ok(Reader::read(text, &|_| Some(crate::port_id::PortId::NONE))?.key)
}
