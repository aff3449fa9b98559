//! Prints actions.

use std::net::IpAddr;

use packet::protocol::{ether_type, mpls};
use packet::{FlowKey, KeyField, be16, be32};

use super::attributes::{self, Attribute};
use super::format_flow::hex_bytes;
use super::value::hex;
use super::{CookieNames, PortNames, tunnel_header};
use crate::{Action, ConntrackAction, HashAlgorithm, Helper, Nat, NatSide};

#[derive(Clone)]
struct Printer<'a> {
    /// The packet as the actions so far leave it. It tells `set(udp(..))` from `set(tcp(..))`, for example.
    key: FlowKey,
    /// Whether `key` has the TTL of every packet that the actions are for.
    knows_ttl: bool,
    /// Likewise for the whole of the outermost MPLS entry.
    knows_label: bool,
    ports: PortNames<'a>,
    cookies: CookieNames<'a>,
}

fn label(entry: u32, ether_type: u16) -> String {
    let field = |bits: u32| (entry & bits) >> bits.trailing_zeros();
    let (label, class, ttl, bottom) =
        (field(mpls::LABEL), field(mpls::TRAFFIC_CLASS), field(mpls::TTL), field(mpls::BOTTOM));
    format!("label={label},tc={class},ttl={ttl},bos={bottom},eth_type={ether_type:#x}")
}

fn hash(algorithm: HashAlgorithm, basis: u32) -> String {
    format!("{}({basis})", if algorithm == HashAlgorithm::L4 { "l4" } else { "sym_l4" })
}

fn push_vlan(tpid: u16, tci: u16) -> String {
    let kind = if tpid == ether_type::VLAN { String::new() } else { format!("tpid={tpid:#06x},") };
    format!("push_vlan({kind}vid={},pcp={}{})", tci & 0xfff, tci >> 13, if tci & 0x1000 == 0 { "" } else { ",dei=1" })
}

/// RFC 8300, 2.2.
fn push_nsh(header: &[u8]) -> Option<String> {
    let (first, path) = (be16(header, 0)?, be32(header, 4)?);
    let (flags, ttl, kind, next) = (first >> 12 & 3, first >> 6 & 0x3f, header[2] & 0xf, header[3]);
    let context = match kind {
        1 => (1..=4).map(|n| Some(format!(",c{n}={:#x}", be32(header, 4 + 4 * n)?))).collect::<Option<String>>()?,
        _ if header.len() > 8 => format!(",md2=0x{}", hex_bytes(&header[8..])),
        _ => String::new(),
    };
    Some(format!("flags={flags},ttl={ttl},mdtype={kind},np={next},spi={:#x},si={}{context}", path >> 8, path & 0xff))
}

fn range<T: PartialEq>((first, last): (T, T), show: impl Fn(T) -> String) -> String {
    if first == last { show(first) } else { format!("{}-{}", show(first), show(last)) }
}

fn nat(nat: &Nat) -> String {
    let Some(side) = nat.side else { return "nat".into() };
    let address = |ip: IpAddr| if ip.is_ipv6() && nat.ports.is_some() { format!("[{ip}]") } else { ip.to_string() };
    let mut text = String::from(if side == NatSide::Source { "src" } else { "dst" });
    text.extend(nat.addresses.map(|addresses| format!("={}", range(addresses, address))));
    text.extend(nat.ports.map(|ports| format!(":{}", range(ports, |port| port.to_string()))));
    let flags = [(nat.persistent, ",persistent"), (nat.hash, ",hash"), (nat.random, ",random")];
    text.extend(flags.into_iter().filter(|flag| flag.0).map(|flag| flag.1));
    format!("nat({text})")
}

fn conntrack(action: &ConntrackAction) -> String {
    let ((mark, mark_mask), (label, label_mask)) = (action.mark, action.label);
    let label_suffix = if label_mask == u128::MAX { String::new() } else { format!("/{}", hex(label_mask)) };
    let parts = [
        action.commit.then(|| if action.force { "force_commit" } else { "commit" }.into()),
        (action.zone != 0).then(|| format!("zone={}", action.zone)),
        (mark_mask != 0).then(|| format!("mark={}/{}", hex(mark), hex(mark_mask))),
        (label_mask != 0).then(|| format!("label={}{label_suffix}", hex(label))),
        action.helper.map(|helper| format!("helper={}", if helper == Helper::Ftp { "ftp" } else { "tftp" })),
        action.nat.as_ref().map(nat),
    ];
    let parts: Vec<String> = parts.into_iter().flatten().collect();
    if parts.is_empty() { "ct".into() } else { format!("ct({})", parts.join(",")) }
}

/// Whether the action only names the reason for a missing output, which the notation cannot say.
fn only_counts(action: &Action) -> bool {
    match action {
        Action::Drop(reason) => *reason != crate::DropReason::Pipeline,
        Action::Clone(actions) => matches!(&actions[..], [only] if only_counts(only)),
        _ => false,
    }
}

impl Printer<'_> {
    fn list(mut self, mut actions: &[Action]) -> String {
        let mut texts = Vec::new();
        while let [action, rest @ ..] = actions {
            let (text, more) = self.sets(actions).unwrap_or_else(|| (self.action(action), rest));
            texts.extend((!only_counts(action)).then_some(text));
            actions = more;
        }
        if texts.is_empty() { "drop".into() } else { texts.join(",") }
    }

    fn nested(&self, actions: &[Action]) -> String {
        self.clone().list(actions)
    }

    fn as_set(&self, action: &Action) -> Option<(KeyField, u128, u128)> {
        match *action {
            Action::Set { field, value, mask } => Some((field, value, mask)),
            Action::DecrementTtl if self.knows_ttl => {
                Some((KeyField::IpTtl, self.key.ip_ttl().saturating_sub(1).into(), 0xff))
            }
            _ => None,
        }
    }

    fn attribute_of(&self, field: KeyField) -> Option<&'static Attribute> {
        let mut holders = attributes::all().filter(|attribute| attribute.parts.iter().any(|part| part.field == field));
        holders.clone().find(|attribute| (attribute.applies)(&self.key)).or_else(|| holders.next())
    }

    /// Prints the leading actions that set fields of one attribute as one `set`, and returns the rest.
    fn sets<'a>(&mut self, mut actions: &'a [Action]) -> Option<(String, &'a [Action])> {
        let attribute = self.attribute_of(self.as_set(actions.first()?)?.0)?;
        let mut changed = FlowKey::ZERO;
        while let [action, rest @ ..] = actions
            && let Some((field, value, mask)) = self.as_set(action)
            && attribute.parts.iter().any(|part| part.field == field)
        {
            self.key.set_masked(field, value, mask);
            changed.cover_bits(field, mask);
            actions = rest;
        }
        if attribute.name == "mpls" && self.knows_label {
            changed.cover(KeyField::Mpls0);
        }
        let values = &self.key & &changed;
        let parts = attribute
            .parts
            .iter()
            .filter(|part| part.get(&changed) != 0)
            .map(|part| part.format(&values, Some(&changed)));
        Some((format!("set({}({}))", attribute.name, parts.collect::<Vec<_>>().join(",")), actions))
    }

    fn action(&mut self, action: &Action) -> String {
        let ports = self.ports;
        // After these the key no longer describes the outermost IP header.
        self.knows_ttl &=
            !matches!(action, Action::PushTunnel(_) | Action::PopMpls { .. } | Action::CopyTtlIn | Action::PopNsh);
        match *action {
            Action::PushMpls { entry, .. } | Action::EncapMpls { entry, .. } => {
                self.key.set_mpls0(entry);
                self.knows_label = true;
            }
            Action::PopMpls { .. } | Action::DecapMpls { .. } | Action::CopyTtlOut => self.knows_label = false,
            _ => {}
        }
        match action {
            Action::Output(port) => ports(*port),
            Action::OutputTruncated { port, max_len } => format!("trunc({max_len}),{}", ports(*port)),
            Action::OutputByHash { algorithm, basis, ports: members } => {
                let mut members = members.to_vec();
                members.sort_unstable();
                members.dedup();
                let members: Vec<String> = members.into_iter().map(ports).collect();
                format!("hash({}),lb_output({})", hash(*algorithm, *basis), members.join("|"))
            }
            Action::Punt { cookie, class, .. } => {
                let purpose = (self.cookies)(cookie).unwrap_or_else(|| format!("{class:?}").to_lowercase());
                format!("userspace(pid=0,{purpose})")
            }
            Action::Drop(_) => "drop".into(),
            Action::Set { field, value, mask } => format!("set({field:?}({}/{}))", hex(*value), hex(*mask)),
            Action::DecrementTtl => "dec_ttl".into(),
            Action::PushVlan { tpid, tci } => push_vlan(*tpid, *tci),
            Action::PopVlan => "pop_vlan".into(),
            Action::PushMpls { ether_type, entry } => format!("push_mpls({})", label(*entry, *ether_type)),
            Action::PopMpls { ether_type } => format!("pop_mpls(eth_type={ether_type:#x})"),
            Action::EncapMpls { ether_type, entry } => format!("add_mpls({})", label(*entry, *ether_type)),
            Action::DecapMpls { packet_type } => {
                format!("decap_mpls(ns={},id={})", packet_type >> 16, hex(packet_type & 0xffff))
            }
            Action::PushEthernet { source, destination } => format!("push_eth(src={source},dst={destination})"),
            Action::PopEthernet => "pop_eth".into(),
            Action::PushNsh(header) => format!("push_nsh({})", push_nsh(header).unwrap_or_else(|| hex_bytes(header))),
            Action::PopNsh => "pop_nsh()".into(),
            Action::PushPbb { tag } => format!("push_pbb({})", hex(*tag)),
            Action::PopPbb => "pop_pbb".into(),
            Action::CopyTtlIn => "copy_ttl_in".into(),
            Action::CopyTtlOut => "copy_ttl_out".into(),
            Action::Meter(meter) => format!("meter({})", meter.id()),
            Action::Hash { algorithm, basis } => format!("hash({})", hash(*algorithm, *basis)),
            Action::Recirculate(id) => format!("recirc({})", hex(*id)),
            Action::Conntrack(action) => conntrack(action),
            Action::ClearConntrack => "ct_clear".into(),
            Action::PushTunnel(header) => {
                let [tunnel, out] = header.ports.map(ports);
                let header = tunnel_header::format(header).unwrap_or_else(|| hex_bytes(&header.bytes));
                format!("tnl_push(tnl_port({tunnel}),{header},out_port({out}))")
            }
            Action::PopTunnel { port, erspan: None, .. } => format!("tnl_pop({})", ports(*port)),
            Action::PopTunnel { port, erspan: Some(erspan), .. } => {
                format!("tnl_pop({},erspan={})", ports(*port), ports(*erspan))
            }
            Action::Clone(actions) => format!("clone({})", self.nested(actions)),
            Action::Sample { probability, actions } => {
                let percent = f64::from(*probability) * 100.0 / f64::from(u32::MAX);
                format!("sample(sample={percent:.1}%,actions({}))", self.nested(actions))
            }
            Action::CheckLength { len, longer, other } => {
                format!("check_pkt_len(size={len},gt({}),le({}))", self.nested(longer), self.nested(other))
            }
        }
    }
}

/// `key` is that of a packet which the actions are for. With no mask it is the only one.
pub fn format_actions(
    actions: &[Action],
    key: &FlowKey,
    mask: Option<&FlowKey>,
    ports: PortNames<'_>,
    cookies: CookieNames<'_>,
) -> String {
    let knows_ttl = ether_type::is_ip(key.eth_type()) && mask.is_none_or(|mask| mask.ip_ttl() == u8::MAX);
    let knows_label = ether_type::is_mpls(key.eth_type()) && mask.is_none_or(|mask| mask.mpls0() == u32::MAX);
    Printer { key: key.clone(), knows_ttl, knows_label, ports, cookies }.list(actions)
}
