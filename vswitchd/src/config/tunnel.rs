//! A tunnel interface's `options` as typed settings.

use std::net::{IpAddr, Ipv6Addr};

use datapath::{BarePayload, FlowLabel, TunnelKind};
use ofproto::tunnel::{Erspan, Key, Listener, LocalAddress, Payload, TunnelConfig};
use packet::protocol::ether_type;
use settings::{Map, Setting, options, parse_number};

/// A routing header's length field counts no further (RFC 8754, 2).
const MAX_SEGMENTS: usize = 127;

fn usual_port(kind: TunnelKind) -> Option<u16> {
    match kind {
        TunnelKind::Vxlan => Some(4789),
        TunnelKind::Geneve => Some(6081),
        TunnelKind::Gtpu => Some(2152),
        _ => None,
    }
}

fn usual_payload(kind: TunnelKind) -> Payload {
    match kind {
        TunnelKind::Gtpu | TunnelKind::Srv6 | TunnelKind::Bareudp(_) => Payload::Network,
        _ => Payload::Ethernet,
    }
}

fn read_bare_payload(keys: &Map) -> Result<BarePayload, String> {
    let text = options::PAYLOAD_TYPE.get(keys).unwrap_or_default();
    match (text.trim(), parse_number(text.trim())) {
        ("ip", _) => Ok(BarePayload::Ip),
        ("mpls", _) => Ok(BarePayload::Mpls),
        (_, Some(number @ ether_type::MIN..)) if number != ether_type::TRANSPARENT_BRIDGING => {
            Ok(BarePayload::EtherType(number))
        }
        _ => {
            Err("bareudp type requires 'payload_type' to be ip, mpls or a network protocol's Ethernet type".to_owned())
        }
    }
}

fn read_listener(type_name: &str, keys: &Map) -> Result<Listener, String> {
    let kind = match type_name {
        "vxlan" => TunnelKind::Vxlan,
        "geneve" => TunnelKind::Geneve,
        "erspan" | "ip6erspan" => TunnelKind::Erspan,
        "gtpu" => TunnelKind::Gtpu,
        "srv6" => TunnelKind::Srv6,
        "bareudp" => TunnelKind::Bareudp(read_bare_payload(keys)?),
        _ => TunnelKind::Gre,
    };
    let udp_port = if kind.is_udp() { options::DST_PORT.require(keys)?.or(usual_port(kind)) } else { Some(0) };
    let udp_port = udp_port.ok_or_else(|| format!("{type_name} type requires valid 'dst_port' argument"))?;
    Ok(Listener { kind, udp_port, is_ip6: type_name.starts_with("ip6"), is_ipsec: false })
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

fn read_addresses(type_name: &str, keys: &Map) -> Result<(Option<IpAddr>, LocalAddress), String> {
    let missing = || format!("{type_name} type requires valid 'remote_ip' argument");
    let remote = address(type_name, "remote_ip", &options::REMOTE_IP.get(keys).ok_or_else(missing)?)?;
    let local = match options::LOCAL_IP.get(keys).map(|text| address(type_name, "local_ip", &text)).transpose()? {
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
fn read_keys(kind: TunnelKind, keys: &Map) -> Result<(Key, Key), String> {
    let bits = match kind {
        TunnelKind::Erspan => 10,
        TunnelKind::Vxlan | TunnelKind::Geneve => 24,
        TunnelKind::Gre | TunnelKind::Gtpu => 32,
        TunnelKind::Srv6 | TunnelKind::Bareudp(_) => return Ok((Key::None, Key::None)),
    };
    let key = |setting: Setting<Option<String>>, default: Key| match setting.get(keys).as_deref() {
        None => Ok(default),
        Some("flow") => Ok(Key::Flow),
        Some(text) => parse_number(text.trim())
            .filter(|key: &u64| key >> bits == 0)
            .map(Key::Fixed)
            .ok_or_else(|| format!("'{}' must be 'flow' or a number of up to {bits} bits", setting.name())),
    };
    let both = key(options::KEY, Key::None)?;
    Ok((key(options::IN_KEY, both)?, key(options::OUT_KEY, both)?))
}

fn read_payload(config: &mut TunnelConfig, keys: &Map) -> Result<(), String> {
    let kind = config.listener.kind;
    let extensions = if kind == TunnelKind::Vxlan { options::EXTS.get(keys) } else { String::new() };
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
    let (usual, carries_any) = (usual_payload(kind), kind == TunnelKind::Gre || config.generic_protocol);
    let refuse = |layer| {
        let name = config.listener.type_name();
        Err(format!("legacy_l{layer} configured on {name} tunnel that cannot carry L{layer} traffic"))
    };
    config.payload = match options::PACKET_TYPE.get(keys).as_deref() {
        None => usual,
        Some("legacy_l2") if usual == Payload::Ethernet => Payload::Ethernet,
        Some("legacy_l3") if usual == Payload::Network || carries_any => Payload::Network,
        Some("legacy_l2") => return refuse(2),
        Some("legacy_l3") => return refuse(3),
        Some("ptap") => Payload::Any,
        Some(other) => return Err(format!("unknown packet_type '{other}'")),
    };
    Ok(())
}

/// As in Open vSwitch, numbers are hexadecimal even without `0x`, and the flow that gives the version gives them all.
fn read_erspan(keys: &Map) -> Result<Erspan, String> {
    let value = |setting: Setting<String>, what: &str, range: std::ops::RangeInclusive<u32>| {
        let text = setting.get(keys);
        let number = u32::from_str_radix(text.trim().trim_start_matches("0x"), 16);
        let number = number.ok().filter(|number| range.contains(number));
        if number.is_some() || text == "flow" { Ok(number) } else { Err(format!("invalid erspan {what}: {text}")) }
    };
    let erspan = Erspan {
        version: value(options::ERSPAN_VER, "version", 1..=2)?,
        index: value(options::ERSPAN_IDX, "index", 0..=0xf_ffff)?,
        direction: value(options::ERSPAN_DIR, "direction", 0..=1)?,
        hardware_id: value(options::ERSPAN_HWID, "hardware ID", 0..=0x3f)?,
    };
    Ok(if erspan.version.is_some() { erspan } else { Erspan::default() })
}

fn read_srv6(config: &mut TunnelConfig, keys: &Map) -> Result<(), String> {
    if config.remote.is_some_and(|remote| remote.is_ipv4()) {
        return Err("srv6 type requires an IPv6 'remote_ip'".to_owned());
    }
    config.flow_label = match options::SRV6_FLOWLABEL.get(keys).as_str() {
        "zero" => FlowLabel::Zero,
        "compute" => FlowLabel::Compute,
        _ => FlowLabel::Copy,
    };
    let Some(list) = options::SRV6_SEGS.get(keys) else { return Ok(()) };
    let segments: Option<Box<[Ipv6Addr]>> = list.split(',').map(|text| text.trim().parse().ok()).collect();
    config.segments = segments
        .filter(|segments| segments.len() <= MAX_SEGMENTS)
        .ok_or_else(|| format!("'srv6_segs' must be up to {MAX_SEGMENTS} IPv6 addresses, with commas between them"))?;
    if config.remote.zip(config.segments.first()).is_some_and(|(remote, first)| remote != *first) {
        return Err("'srv6_segs' must start with 'remote_ip'".to_owned());
    }
    Ok(())
}

/// Whether the tunnel asks for IPsec. The values are for `ovs-monitor-ipsec`, which serves only some tunnels.
fn read_ipsec(type_name: &str, remote: Option<IpAddr>, keys: &Map) -> Result<bool, String> {
    let is_served = matches!(type_name, "geneve" | "gre" | "vxlan") && remote.is_some();
    match [options::PSK, options::REMOTE_CERT, options::REMOTE_NAME].iter().find(|option| option.is_set(keys)) {
        Some(option) if !is_served => Err(format!(
            "'{}' asks for IPsec, which takes a geneve, gre or vxlan tunnel with an address as 'remote_ip'",
            option.name()
        )),
        option => Ok(option.is_some()),
    }
}

/// The settings of a tunnel of one of the types in [`settings::TUNNELS`], or why it cannot be set up.
pub(crate) fn read_tunnel(type_name: &str, keys: &Map) -> Result<TunnelConfig, String> {
    let listener = read_listener(type_name, keys)?;
    let (remote, local) = read_addresses(type_name, keys)?;
    let listener = Listener { is_ipsec: read_ipsec(type_name, remote, keys)?, ..listener };
    let (in_key, out_key) = read_keys(listener.kind, keys)?;
    let default = TunnelConfig::new(listener, remote);
    let mut config = TunnelConfig {
        local,
        in_key,
        out_key,
        // `None` for `inherit`.
        tos: parse_number(&options::TOS.get(keys)),
        ttl: parse_number(&options::TTL.get(keys)),
        dont_fragment: options::DF_DEFAULT.get(keys),
        checksum: options::CSUM.get(keys).filter(|_| !matches!(listener.kind, TunnelKind::Erspan | TunnelKind::Srv6)),
        sequence: listener.kind == TunnelKind::Gre && options::SEQ.get(keys),
        mark: options::EGRESS_PKT_MARK.get(keys),
        ..default
    };
    match listener.kind {
        TunnelKind::Erspan => config.erspan = read_erspan(keys)?,
        TunnelKind::Srv6 => read_srv6(&mut config, keys)?,
        _ => {}
    }
    read_payload(&mut config, keys)?;
    Ok(config)
}

/// The options that state `config`, in order and without those at their defaults, as `dpif/show` lists them.
pub(crate) fn stated_options(config: &TunnelConfig) -> Vec<(&'static str, String)> {
    let key = |key| match key {
        Key::None => None,
        Key::Flow => Some("flow".to_owned()),
        Key::Fixed(key) => Some(key.to_string()),
    };
    let (port, has_one_key) = (config.listener.udp_port, config.in_key == config.out_key);
    let (kind, Erspan { version, index, direction, hardware_id }) = (config.listener.kind, config.erspan);
    // `unless` is the version that lacks the field.
    let erspan = |value: Option<u32>, unless: u32, text: fn(u32) -> String| {
        (kind == TunnelKind::Erspan && version != Some(unless)).then(|| value.map_or("flow".to_owned(), text))
    };
    let (decimal, hex) = (|value: u32| value.to_string(), |value: u32| format!("{value:#x}"));
    let local = match config.local {
        LocalAddress::Any => None,
        LocalAddress::Flow => Some("flow".to_owned()),
        LocalAddress::Fixed(address) => Some(address.to_string()),
    };
    let payload = match config.payload {
        Payload::Ethernet => None,
        Payload::Network => Some("legacy_l3".to_owned()),
        Payload::Any => Some("ptap".to_owned()),
    };
    let inherit = || Some("inherit".to_owned());
    let options = [
        ("csum", config.checksum.filter(|&wanted| wanted).map(|wanted| wanted.to_string())),
        ("df_default", (!config.dont_fragment).then(|| "false".to_owned())),
        ("dst_port", (port != 0 && Some(port) != usual_port(kind)).then(|| port.to_string())),
        ("egress_pkt_mark", config.mark.map(|mark| mark.to_string())),
        ("erspan_dir", erspan(direction, 1, decimal)),
        ("erspan_hwid", erspan(hardware_id, 1, hex)),
        ("erspan_idx", erspan(index, 2, hex)),
        ("erspan_ver", erspan(version, 0, decimal)),
        ("in_key", key(config.in_key).filter(|_| !has_one_key)),
        ("key", key(config.in_key).filter(|_| has_one_key)),
        ("local_ip", local),
        ("out_key", key(config.out_key).filter(|_| !has_one_key)),
        ("packet_type", payload.filter(|_| config.payload != usual_payload(kind))),
        ("remote_ip", Some(config.remote.map_or("flow".to_owned(), |address| address.to_string()))),
        ("seq", config.sequence.then(|| "true".to_owned())),
        ("tos", config.tos.map_or_else(inherit, |tos| (tos != 0).then(|| format!("{tos:#x}")))),
        ("ttl", config.ttl.map_or_else(inherit, |ttl| (ttl != TunnelConfig::DEFAULT_TTL).then(|| ttl.to_string()))),
    ];
    options.into_iter().filter_map(|(name, value)| Some((name, value?))).collect()
}
