//! A tunnel interface's `options` as typed settings.

use std::collections::BTreeMap;
use std::net::IpAddr;

use datapath::TunnelKind;
use ofproto::tunnel::{Key, Listener, LocalAddress, Payload, TunnelConfig};

use crate::config::{Keys, Warnings};

pub(crate) const TUNNEL_TYPES: [&str; 4] = ["geneve", "gre", "ip6gre", "vxlan"];

const VXLAN_PORT: u16 = 4789;
const GENEVE_PORT: u16 = 6081;
/// The options that ask for IPsec. A tunnel with one of them is refused, since it would send in the clear.
const IPSEC_OPTIONS: [&str; 3] = ["psk", "remote_cert", "remote_name"];

/// Decimal, or hexadecimal after `0x`.
fn number<T: TryFrom<u64>>(text: &str) -> Option<T> {
    let number = text.strip_prefix("0x").map_or_else(|| text.parse(), |digits| u64::from_str_radix(digits, 16));
    T::try_from(number.ok()?).ok()
}

fn flag(keys: &mut Keys, name: &str) -> Option<bool> {
    keys.parsed(name, "true or false", |text| text.to_ascii_lowercase().parse().ok())
}

/// A byte that suits `is_valid`, or `None` for `inherit`.
fn inheritable(text: &str, is_valid: fn(&u8) -> bool) -> Option<Option<u8>> {
    if text == "inherit" { Some(None) } else { number(text).filter(is_valid).map(Some) }
}

/// `None` for `flow`.
fn address(type_name: &str, option: &str, text: &str) -> Result<Option<IpAddr>, String> {
    if text == "flow" {
        return Ok(None);
    }
    let address: IpAddr = text.trim().parse().map_err(|_| format!("bad {type_name} '{option}'"))?;
    if address.is_multicast() {
        return Err(format!("multicast {option}={text} not allowed"));
    }
    Ok(Some(address.to_canonical()))
}

fn read_addresses(type_name: &str, keys: &mut Keys) -> Result<(Option<IpAddr>, LocalAddress), String> {
    let missing = || format!("{type_name} type requires valid 'remote_ip' argument");
    let remote = address(type_name, "remote_ip", &keys.text("remote_ip").ok_or_else(missing)?)?;
    let local = match keys.text("local_ip").map(|text| address(type_name, "local_ip", &text)).transpose()? {
        Some(None) => LocalAddress::Flow,
        Some(Some(local)) if !local.is_unspecified() => LocalAddress::Fixed(local),
        _ => LocalAddress::Any,
    };
    match (remote, local) {
        (Some(remote), _) if remote.is_unspecified() => Err(missing()),
        (Some(_), LocalAddress::Flow) => {
            Err(format!("{type_name} type requires 'remote_ip=flow' with 'local_ip=flow'"))
        }
        (Some(remote), LocalAddress::Fixed(local)) if remote.is_ipv4() != local.is_ipv4() => {
            Err("'remote_ip' and 'local_ip' has to be of the same address family".to_owned())
        }
        _ => Ok((remote, local)),
    }
}

/// The keys for input and for output.
fn read_keys(kind: TunnelKind, keys: &mut Keys) -> Result<(Key, Key), String> {
    let bits = if kind == TunnelKind::Gre { 32 } else { 24 };
    let mut key = |name: &str, default: Key| match keys.text(name).as_deref() {
        None => Ok(default),
        Some("flow") => Ok(Key::Flow),
        Some(text) => number(text.trim())
            .filter(|key: &u64| key >> bits == 0)
            .map(Key::Fixed)
            .ok_or_else(|| format!("'{name}' must be 'flow' or a number of up to {bits} bits")),
    };
    let both = key("key", Key::None)?;
    Ok((key("in_key", both)?, key("out_key", both)?))
}

fn read_payload(config: &mut TunnelConfig, keys: &mut Keys) -> Result<(), String> {
    let kind = config.listener.kind;
    let extensions = (kind == TunnelKind::Vxlan).then(|| keys.text("exts")).flatten().unwrap_or_default();
    for extension in extensions.split(',').filter(|extension| !extension.is_empty()) {
        match extension {
            "gbp" => config.group_policy = true,
            "gpe" => config.generic_protocol = true,
            _ => return Err(format!("unknown extension '{extension}'")),
        }
    }
    if config.group_policy && config.generic_protocol {
        return Err("the extensions 'gbp' and 'gpe' exclude each other".to_owned());
    }
    let carries_any = kind == TunnelKind::Gre || config.generic_protocol;
    config.payload = match keys.text("packet_type").as_deref() {
        None | Some("legacy_l2") => Payload::Ethernet,
        Some("legacy_l3") if carries_any => Payload::Network,
        Some("legacy_l3") => return Err("legacy_l3 configured on tunnel that cannot carry L3 traffic".to_owned()),
        Some("ptap") => Payload::Any,
        Some(other) => return Err(format!("unknown packet_type '{other}'")),
    };
    Ok(())
}

/// The settings of a tunnel of one of the [`TUNNEL_TYPES`], or why it cannot be set up.
pub(crate) fn read_tunnel(
    type_name: &str,
    options: &BTreeMap<String, String>,
    warnings: &mut Warnings,
) -> Result<TunnelConfig, String> {
    if let Some(option) = IPSEC_OPTIONS.into_iter().find(|option| options.contains_key(*option)) {
        return Err(format!("'{option}' asks for IPsec, which is not supported"));
    }
    let mut keys = Keys::new("options", options.clone(), warnings);
    let mut udp_port = |default| {
        let given = keys.text("dst_port").map(|text| number(text.trim()).filter(|&port| port != 0));
        given.unwrap_or(Some(default)).ok_or("'dst_port' must be a number from 1 to 65535")
    };
    let listener = match type_name {
        "vxlan" => Listener { kind: TunnelKind::Vxlan, udp_port: udp_port(VXLAN_PORT)? },
        "geneve" => Listener { kind: TunnelKind::Geneve, udp_port: udp_port(GENEVE_PORT)? },
        _ => Listener { kind: TunnelKind::Gre, udp_port: 0 },
    };
    let (remote, local) = read_addresses(type_name, &mut keys)?;
    let (in_key, out_key) = read_keys(listener.kind, &mut keys)?;
    let default = TunnelConfig::new(listener, remote);
    let tos = keys.parsed("tos", "inherit or a multiple of 4 up to 252", |text| inheritable(text, |tos| tos % 4 == 0));
    let ttl = keys.parsed("ttl", "inherit or a number from 1 to 255", |text| inheritable(text, |&ttl| ttl != 0));
    let mut config = TunnelConfig {
        local,
        in_key,
        out_key,
        tos: tos.unwrap_or(default.tos),
        ttl: ttl.unwrap_or(default.ttl),
        dont_fragment: flag(&mut keys, "df_default").unwrap_or(default.dont_fragment),
        checksum: flag(&mut keys, "csum"),
        sequence: listener.kind == TunnelKind::Gre && keys.flag("seq"),
        mark: keys.parsed("egress_pkt_mark", "a number of up to 32 bits", number),
        ..default
    };
    read_payload(&mut config, &mut keys)?;
    keys.finish(&[]);
    Ok(config)
}
