//! A tunnel interface's `options` as typed settings.

use std::net::IpAddr;

use datapath::TunnelKind;
use ofproto::tunnel::{Key, Listener, LocalAddress, Payload, TunnelConfig};
use settings::{Map, Setting, options, parse_number};

const VXLAN_PORT: u16 = 4789;
const GENEVE_PORT: u16 = 6081;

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
    let bits = if kind == TunnelKind::Gre { 32 } else { 24 };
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
    let carries_any = kind == TunnelKind::Gre || config.generic_protocol;
    config.payload = match options::PACKET_TYPE.get(keys).as_str() {
        "legacy_l2" => Payload::Ethernet,
        "legacy_l3" if carries_any => Payload::Network,
        "legacy_l3" => return Err("legacy_l3 configured on tunnel that cannot carry L3 traffic".to_owned()),
        "ptap" => Payload::Any,
        other => return Err(format!("unknown packet_type '{other}'")),
    };
    Ok(())
}

/// The settings of a tunnel of one of the types in [`settings::TUNNELS`], or why it cannot be set up.
pub(crate) fn read_tunnel(type_name: &str, keys: &Map) -> Result<TunnelConfig, String> {
    if let Some(option) =
        [options::PSK, options::REMOTE_CERT, options::REMOTE_NAME].iter().find(|option| option.is_set(keys))
    {
        return Err(format!("'{}' asks for IPsec, which is not supported", option.name()));
    }
    let udp_port = |default| options::DST_PORT.require(keys).map(|port| port.unwrap_or(default));
    let (kind, udp_port) = match type_name {
        "vxlan" => (TunnelKind::Vxlan, udp_port(VXLAN_PORT)?),
        "geneve" => (TunnelKind::Geneve, udp_port(GENEVE_PORT)?),
        _ => (TunnelKind::Gre, 0),
    };
    let listener = Listener { kind, udp_port, is_ip6gre: type_name == "ip6gre" };
    let (remote, local) = read_addresses(type_name, keys)?;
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
        checksum: options::CSUM.get(keys),
        sequence: listener.kind == TunnelKind::Gre && options::SEQ.get(keys),
        mark: options::EGRESS_PKT_MARK.get(keys),
        ..default
    };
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
    let usual_port = if config.listener.kind == TunnelKind::Vxlan { VXLAN_PORT } else { GENEVE_PORT };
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
        ("dst_port", (port != 0 && port != usual_port).then(|| port.to_string())),
        ("egress_pkt_mark", config.mark.map(|mark| mark.to_string())),
        ("in_key", key(config.in_key).filter(|_| !has_one_key)),
        ("key", key(config.in_key).filter(|_| has_one_key)),
        ("local_ip", local),
        ("out_key", key(config.out_key).filter(|_| !has_one_key)),
        ("packet_type", payload),
        ("remote_ip", Some(config.remote.map_or("flow".to_owned(), |address| address.to_string()))),
        ("seq", config.sequence.then(|| "true".to_owned())),
        ("tos", config.tos.map_or_else(inherit, |tos| (tos != 0).then(|| format!("{tos:#x}")))),
        ("ttl", config.ttl.map_or_else(inherit, |ttl| (ttl != TunnelConfig::DEFAULT_TTL).then(|| ttl.to_string()))),
    ];
    options.into_iter().filter_map(|(name, value)| Some((name, value?))).collect()
}
