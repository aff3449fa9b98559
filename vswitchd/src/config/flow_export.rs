//! NetFlow, sFlow and IPFIX rows.

use std::net::{IpAddr, Ipv6Addr};
use std::time::Duration;

use ofproto::export::{BridgeSampling, IpfixConfig, NetflowConfig, SflowConfig};
use ovsdb_lite::Row;
use settings::ipfix;
use transport::{Address, Endpoint};

use super::{Warnings, integer, string_map};

const DEFAULT_SAMPLING: u32 = 400;

/// A column of seconds in which zero or less means never. It is capped so that it can be added to a time.
fn period(seconds: i64) -> Option<Duration> {
    (seconds > 0).then(|| Duration::from_secs(seconds.min(u32::MAX.into()).unsigned_abs()))
}

pub(crate) fn netflow(row: &Row) -> NetflowConfig {
    NetflowConfig {
        engine_type: integer(row, "engine_type"),
        engine_id: integer(row, "engine_id"),
        active_timeout: period(row.integer("active_timeout").filter(|seconds| *seconds != 0).unwrap_or(600)),
        add_id_to_interface: row.boolean("add_id_to_interface"),
    }
}

pub(crate) fn sflow(row: &Row, agent: IpAddr) -> SflowConfig {
    SflowConfig {
        agent,
        sampling: integer(row, "sampling").unwrap_or(DEFAULT_SAMPLING),
        header_length: integer(row, "header").unwrap_or(128),
        polling: period(row.integer("polling").unwrap_or(30)),
    }
}

pub(crate) fn ipfix(row: &Row) -> IpfixConfig {
    let keys = &string_map(row, "other_config");
    let interval = |column| Duration::from_secs(integer(row, column).unwrap_or(600));
    IpfixConfig {
        cache_timeout: row.integer("cache_active_timeout").and_then(period).unwrap_or_default(),
        cache_size: integer(row, "cache_max_flows").unwrap_or(0),
        template_interval: interval("template_interval"),
        statistics_interval: interval("stats_interval"),
        tunnels: ipfix::ENABLE_TUNNEL_SAMPLING.get(keys),
        virtual_observation_id: ipfix::VIRTUAL_OBS_ID.get(keys),
    }
}

pub(crate) fn bridge_sampling(row: &Row) -> BridgeSampling {
    let keys = &string_map(row, "other_config");
    BridgeSampling {
        rate: integer(row, "sampling").unwrap_or(DEFAULT_SAMPLING),
        domain: integer(row, "obs_domain_id").unwrap_or(0),
        point: integer(row, "obs_point_id").unwrap_or(0),
        input: ipfix::ENABLE_INPUT_SAMPLING.get(keys),
        output: ipfix::ENABLE_OUTPUT_SAMPLING.get(keys),
    }
}

/// The usable `targets` of a NetFlow, sFlow or IPFIX row: each a host's address or name, and a port.
pub(crate) fn targets(row: &Row, warnings: &mut Warnings) -> Vec<(String, u16)> {
    let table = row.table().name.as_str();
    let default_port = match table {
        "NetFlow" => 2055,
        "sFlow" => 6343,
        _ => 4739,
    };
    let parse = |text: &str| {
        let target = parse_target(text, default_port);
        if target.is_none() {
            warnings
                .add(format!("{table} target {text:?} is ignored: it must be a host and a port, as in 192.0.2.1:4739"));
        }
        target
    };
    row.strings("targets").filter_map(parse).collect()
}

fn parse_target(text: &str, default_port: u16) -> Option<(String, u16)> {
    let text = text.trim();
    if text.parse::<Ipv6Addr>().is_ok() {
        return Some((text.to_owned(), default_port));
    }
    match Endpoint::parse(&format!("tcp:{text}"), default_port).ok()?.address {
        Address::Inet { host, port: port @ 1.. } => Some((host, port)),
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use super::parse_target;

    #[test]
    fn a_target_is_a_host_with_an_optional_port() {
        for (text, host, port) in [
            ("127.0.0.1:9", "127.0.0.1", 9),
            ("collector.example", "collector.example", 6343),
            ("[::1]:9", "::1", 9),
            ("[::1]", "::1", 6343),
            ("::1", "::1", 6343),
        ] {
            assert_eq!(parse_target(text, 6343), Some((host.to_owned(), port)));
        }
        assert!(["host:x", "127.0.0.1:0", ""].iter().all(|text| parse_target(text, 6343).is_none()));
    }
}
