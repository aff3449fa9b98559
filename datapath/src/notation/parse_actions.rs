//! Reads actions. Those that refer to a bridge's own state, such as meters and tunnels, cannot be given as text.

use std::net::IpAddr;

use packet::protocol::ether_type;
use packet::{KeyField, MacAddr};

use super::term::{Term, terms};
use super::value::{Style, number};
use super::{PortLookup, attributes, parse_port};
use crate::{Action, ConntrackAction, DropReason, HashAlgorithm, Helper, Nat, NatSide};

/// A number of at most `bits` bits, or `default` if none is given.
fn field(text: Option<&str>, bits: u32, default: u32) -> Result<u32, String> {
    let Some(text) = text else { return Ok(default) };
    let highest = u32::MAX >> (32 - bits);
    Some(number(text)?)
        .filter(|value| *value <= highest)
        .ok_or_else(|| format!("{text} is out of range: the highest value is {highest}"))
}

fn required<'a>(term: Term<'_>, name: &str, text: Option<&'a str>) -> Result<&'a str, String> {
    text.ok_or_else(|| format!("{} needs {name}=", term.name))
}

fn label(term: Term<'_>) -> Result<(u16, u32), String> {
    let [label, class, ttl, bottom, kind] = term.named(["label", "tc", "ttl", "bos", "eth_type"])?;
    let entry = field(label, 20, 0)? << 12 | field(class, 3, 0)? << 9 | field(bottom, 1, 1)? << 8 | field(ttl, 8, 64)?;
    Ok((kind.map_or(Ok(ether_type::MPLS), number)?, entry))
}

fn push_vlan(term: Term<'_>) -> Result<Action, String> {
    let [tpid, id, priority, dei] = term.named(["tpid", "vid", "pcp", "dei"])?;
    let tci = field(priority, 3, 0)? << 13 | field(dei, 1, 0)? << 12 | field(id, 12, 0)?;
    Ok(Action::PushVlan { tpid: tpid.map_or(Ok(ether_type::VLAN), number)?, tci: tci.try_into().unwrap_or(0) })
}

/// RFC 8300, 2.2 and 2.4.
fn push_nsh(term: Term<'_>) -> Result<Action, String> {
    let [flags, ttl, kind, next, path, index, context @ ..] =
        term.named(["flags", "ttl", "mdtype", "np", "spi", "si", "c1", "c2", "c3", "c4"])?;
    let kind = field(kind, 4, 1)?;
    let context = if kind == 1 { &context[..] } else { &[] };
    let len = if kind == 1 { 6 } else { 2 };
    let first = field(flags, 2, 0)? << 28 | field(ttl, 6, 63)? << 22 | len << 16 | kind << 8 | field(next, 8, 3)?;
    let mut words = vec![first, field(path, 24, 0)? << 8 | field(index, 8, 255)?];
    for word in context {
        words.push(field(*word, 32, 0)?);
    }
    Ok(Action::PushNsh(words.into_iter().flat_map(u32::to_be_bytes).collect()))
}

fn range<T: Copy + PartialOrd>(text: &str, parse: impl Fn(&str) -> Option<T>) -> Result<(T, T), String> {
    let (first, last) = text.split_once('-').unwrap_or((text, text));
    parse(first)
        .zip(parse(last))
        .filter(|(first, last)| first <= last)
        .ok_or_else(|| format!("{text:?} is not a valid range"))
}

fn nat(text: &str) -> Result<Nat, String> {
    let [source, destination, persistent, hash, random] =
        Term { name: "nat", body: Some(text) }.named(["src", "dst", "persistent", "hash", "random"])?;
    let side = source.map(|_| NatSide::Source).or(destination.map(|_| NatSide::Destination));
    let mut nat = Nat {
        side,
        persistent: persistent.is_some(),
        hash: hash.is_some(),
        random: random.is_some(),
        ..Nat::default()
    };
    if let Some(target) = source.or(destination).filter(|target| !target.is_empty()) {
        let with_ports =
            target.rsplit_once(':').filter(|(addresses, _)| addresses.ends_with(']') || !addresses.contains(':'));
        let address = |text: &str| text.trim_matches(['[', ']']).parse::<IpAddr>().ok();
        nat.addresses = Some(range(with_ports.map_or(target, |(addresses, _)| addresses), address)?);
        nat.ports = with_ports.map(|(_, ports)| range(ports, |port| port.parse().ok())).transpose()?;
        if nat.addresses.is_some_and(|(first, last)| first.is_ipv4() != last.is_ipv4()) {
            return Err(format!("{target} mixes IPv4 and IPv6"));
        }
    }
    Ok(nat)
}

fn conntrack(term: Term<'_>) -> Result<Action, String> {
    let [commit, force, zone, mark, label, helper, translation] =
        term.named(["commit", "force_commit", "zone", "mark", "label", "helper", "nat"])?;
    let masked =
        |text: Option<&str>, field: KeyField| text.map_or(Ok((0, 0)), |text| Style::Hex.parse(text, field.all_ones()));
    let (mark, mark_mask) = masked(mark, KeyField::CtMark)?;
    Ok(Action::Conntrack(Box::new(ConntrackAction {
        zone: zone.map_or(Ok(0), number)?,
        commit: commit.or(force).is_some(),
        force: force.is_some(),
        mark: (mark.try_into().unwrap_or(0), mark_mask.try_into().unwrap_or(0)),
        label: masked(label, KeyField::CtLabel)?,
        nat: translation.map(nat).transpose()?,
        helper: match helper {
            None => None,
            Some("ftp") => Some(Helper::Ftp),
            Some("tftp") => Some(Helper::Tftp),
            Some(other) => return Err(format!("unknown helper {other:?}; use ftp or tftp")),
        },
    })))
}

fn sample(term: Term<'_>, ports: PortLookup<'_>) -> Result<Action, String> {
    let [share, actions] = term.named(["sample", "actions"])?;
    let share = required(term, "sample", share)?;
    let percent = share.trim_end_matches('%').parse().ok().filter(|percent: &f64| (0.0..=100.0).contains(percent));
    let percent = percent.ok_or_else(|| format!("{share} is not a percentage"))?;
    #[expect(clippy::cast_possible_truncation, reason = "the product is within the range of a u32")]
    let probability = (percent / 100.0 * f64::from(u32::MAX)).round() as u32;
    Ok(Action::Sample { probability, actions: parse_actions(actions.unwrap_or_default(), ports)? })
}

fn action(term: Term<'_>, ports: PortLookup<'_>) -> Result<Action, String> {
    let nested = |text: Option<&str>| parse_actions(text.unwrap_or_default(), ports);
    let mac = |text: Option<&str>| {
        text.map_or(Ok(MacAddr::ZERO), |text| text.parse().map_err(|_| format!("{text:?} is not an Ethernet address")))
    };
    Ok(match term.name {
        "drop" => Action::Drop(DropReason::Pipeline),
        "dec_ttl" => Action::DecrementTtl,
        "push_vlan" => push_vlan(term)?,
        "pop_vlan" => Action::PopVlan,
        "push_mpls" => label(term).map(|(ether_type, entry)| Action::PushMpls { ether_type, entry })?,
        "add_mpls" => label(term).map(|(ether_type, entry)| Action::EncapMpls { ether_type, entry })?,
        "pop_mpls" => {
            Action::PopMpls { ether_type: number(required(term, "eth_type", term.named(["eth_type"])?[0])?)? }
        }
        "decap_mpls" => {
            let [namespace, id] = term.named(["ns", "id"])?;
            Action::DecapMpls { packet_type: field(namespace, 16, 0)? << 16 | field(id, 16, 0)? }
        }
        "push_eth" => {
            let [source, destination] = term.named(["src", "dst"])?;
            Action::PushEthernet { source: mac(source)?, destination: mac(destination)? }
        }
        "pop_eth" => Action::PopEthernet,
        "push_nsh" => push_nsh(term)?,
        "pop_nsh" => Action::PopNsh,
        "push_pbb" => Action::PushPbb { tag: number(term.body()?)? },
        "pop_pbb" => Action::PopPbb,
        "copy_ttl_in" => Action::CopyTtlIn,
        "copy_ttl_out" => Action::CopyTtlOut,
        "hash" => match term.named(["l4", "sym_l4"])? {
            [_, Some(basis)] => Action::Hash { algorithm: HashAlgorithm::SymmetricL4, basis: number(basis)? },
            [basis, None] => Action::Hash { algorithm: HashAlgorithm::L4, basis: field(basis, 32, 0)? },
        },
        "recirc" => Action::Recirculate(number(term.body()?)?),
        "ct" => conntrack(term)?,
        "ct_clear" => Action::ClearConntrack,
        "clone" => Action::Clone(nested(term.body)?),
        "sample" => sample(term, ports)?,
        "check_pkt_len" => {
            let [len, longer, other] = term.named(["size", "gt", "le"])?;
            Action::CheckLength {
                len: number(required(term, "size", len)?)?,
                longer: nested(longer)?,
                other: nested(other)?,
            }
        }
        "userspace" | "meter" | "lb_output" | "tnl_push" | "tnl_pop" => {
            return Err(format!("only a bridge can install {}; use OpenFlow for it", term.name));
        }
        name if term.body.is_none() => Action::Output(parse_port(name, ports)?),
        name => return Err(format!("unknown action {name:?}")),
    })
}

fn sets(term: Term<'_>) -> Result<Vec<Action>, String> {
    let [target] = term.arguments()?[..] else { return Err("set takes one attribute, as in set(ipv4(ttl=1))".into()) };
    let changes = attributes::named(target.name)?.parse(target)?;
    let is_fixed = |field| {
        use KeyField::{EthType, IpFragment, PacketType, RecircId};
        matches!(field, EthType | IpFragment | PacketType | RecircId)
            || field == KeyField::IpProtocol && target.name != "arp"
    };
    if changes.iter().any(|&(field, ..)| is_fixed(field)) {
        return Err(format!("set({}) names a field that cannot be changed", term.body()?));
    }
    Ok(changes.into_iter().map(|(field, value, mask)| Action::Set { field, value: value & mask, mask }).collect())
}

pub fn parse_actions(text: &str, ports: PortLookup<'_>) -> Result<Vec<Action>, String> {
    let (mut actions, mut list) = (Vec::new(), terms(text)?.into_iter());
    while let Some(term) = list.next() {
        match term.name {
            "set" => actions.extend(sets(term)?),
            "trunc" => match list.next().map(|next| action(next, ports)).transpose()? {
                Some(Action::Output(port)) => {
                    actions.push(Action::OutputTruncated { port, max_len: number(term.body()?)? })
                }
                _ => return Err("trunc must be followed by a port".into()),
            },
            _ => actions.push(action(term, ports)?),
        }
    }
    Ok(actions)
}
