//! The Controller and Manager tables.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::path::Path;
use std::time::Duration;

use ofproto::{ControllerConfig, Peer};
use ovsdb_lite::{Row, Uuid};
use transport::{Address, Endpoint, OPENFLOW_PORT, OVSDB_PORT, SocketOptions, Timers, Tls};

use super::{Warnings, count, string_map};
use crate::process::options::Options;

/// Shorter probe intervals and back-offs count as this.
const MIN_TIMER: Duration = Duration::from_secs(1);

/// One place that a bridge connects to or listens on.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Remote {
    pub peer: Peer,
    pub endpoint: Endpoint,
    pub max_backoff: Duration,
    pub dscp: Option<u8>,
}

impl Remote {
    /// The two sockets that every bridge has.
    pub(crate) fn built_in(run_dir: &Path, bridge: &str) -> [Self; 2] {
        [(Peer::Management, "mgmt"), (Peer::Snoop, "snoop")].map(|(peer, suffix)| Self {
            peer,
            endpoint: Endpoint::passive_unix(run_dir.join(format!("{bridge}.{suffix}"))),
            max_backoff: Duration::ZERO,
            dscp: None,
        })
    }

    /// Sessions send their own probes.
    pub(crate) fn timers(&self) -> Timers {
        Timers { max_backoff: self.max_backoff, probe_interval: None }
    }

    pub(crate) fn options(&self, tls: Option<&Tls>) -> SocketOptions {
        SocketOptions { tls: tls.cloned(), dscp: self.dscp }
    }
}

#[derive(Clone, Debug)]
pub(crate) struct ControllerSettings {
    pub uuid: Uuid,
    pub session: ControllerConfig,
    /// Where it is, or why its target is refused.
    pub remote: Result<Remote, String>,
    pub in_band: bool,
    pub local_address: Option<LocalAddress>,
}

/// An address for the bridge's local port.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct LocalAddress {
    pub ip: Ipv4Addr,
    pub prefix_len: u8,
    pub gateway: Option<Ipv4Addr>,
}

impl ControllerSettings {
    pub(super) fn read(row: &Row, options: &Options, warnings: &mut Warnings) -> Self {
        let target = row.string("target");
        let (timers, dscp) = (timers(row), settings::controller::DSCP.get(&string_map(row, "other_config")));
        let endpoint = Endpoint::parse(target, OPENFLOW_PORT).map_err(|error| error.to_string());
        let remote = endpoint.and_then(|endpoint| confine(endpoint, options)).map(|endpoint| Remote {
            peer: Peer::Controller(target.to_owned()),
            endpoint,
            max_backoff: timers.max_backoff,
            dscp: Some(dscp),
        });
        if let Err(error) = &remote {
            warnings.add(format!("controller {error}"));
        }
        let session = ControllerConfig {
            target: target.to_owned(),
            primary: row.optional_string("type").map_or(!target.starts_with('p'), |kind| kind == "primary"),
            inactivity_probe: timers.probe_interval,
            enable_async_messages: row.optional_boolean("enable_async_messages").unwrap_or(true),
            queue_size: count(row, "controller_queue_size").map(|size| size as usize),
            rate_limit: count(row, "controller_rate_limit"),
            burst_limit: count(row, "controller_burst_limit"),
        };
        let local_address = LocalAddress::read(row).unwrap_or_else(|error| {
            warnings.add(format!("controller {target}: {error}"));
            None
        });
        Self { uuid: row.uuid(), session, remote, in_band: is_in_band(row), local_address }
    }

    /// The controller's address, if its target gives one.
    pub(crate) fn literal_address(&self) -> Option<SocketAddr> {
        literal_address(&self.remote.as_ref().ok()?.endpoint)
    }
}

/// Whoever can write to the database must not thereby reach any socket on the machine, nor make one anywhere.
fn confine(endpoint: Endpoint, options: &Options) -> Result<Endpoint, String> {
    let is_run_dir =
        |folder: &Path| folder.canonicalize().is_ok_and(|real| options.run_dir.canonicalize().ok() == Some(real));
    match &endpoint.address {
        Address::Unix(path) if options.self_confinement && !path.parent().is_some_and(is_run_dir) => Err(format!(
            "{endpoint} is refused: its socket is not in {}, and the daemon lacks --no-self-confinement",
            options.run_dir.display()
        )),
        _ => Ok(endpoint),
    }
}

impl LocalAddress {
    fn read(row: &Row) -> Result<Option<Self>, String> {
        let address = |column: &str| {
            let parse =
                |text: &str| text.parse::<Ipv4Addr>().map_err(|_| format!("{column} {text:?} is not an IPv4 address"));
            row.optional_string(column).map(parse).transpose()
        };
        let Some(ip) = address("local_ip")? else { return Ok(None) };
        // By default, that of the address's class.
        let class_mask = u32::MAX << (24 - 8 * ip.to_bits().leading_ones().min(2));
        let mask = address("local_netmask")?.map_or(class_mask, Ipv4Addr::to_bits);
        let prefix_len = (0..=32).find(|length| u32::MAX.unbounded_shl(32 - u32::from(*length)) == mask);
        let prefix_len = prefix_len.ok_or("local_netmask is not a prefix")?;
        Ok(Some(Self { ip, prefix_len, gateway: address("local_gateway")? }))
    }
}

#[derive(Clone, Debug)]
pub(crate) struct ManagerSettings {
    pub uuid: Uuid,
    pub remote: ovsdb_lite::Remote,
    pub in_band_address: Option<SocketAddr>,
}

impl ManagerSettings {
    pub(crate) fn read(row: &Row) -> Self {
        let target = row.string("target");
        let dscp = Some(settings::manager::DSCP.get(&string_map(row, "other_config")));
        let endpoint = Endpoint::parse(target, OVSDB_PORT).ok().filter(|_| is_in_band(row));
        Self {
            uuid: row.uuid(),
            remote: ovsdb_lite::Remote { target: target.to_owned(), timers: timers(row), dscp, read_only: false },
            in_band_address: endpoint.as_ref().and_then(literal_address),
        }
    }
}

fn is_in_band(row: &Row) -> bool {
    row.string("connection_mode") != "out-of-band"
}

fn literal_address(endpoint: &Endpoint) -> Option<SocketAddr> {
    match &endpoint.address {
        // A link-local address is followed by its interface, as in `fe80::1%br0`.
        Address::Inet { host, port } if !endpoint.passive => {
            Some((host.split('%').next()?.parse::<IpAddr>().ok()?, *port).into())
        }
        _ => None,
    }
}

fn timers(row: &Row) -> Timers {
    let duration = |milliseconds: u32| Duration::from_millis(milliseconds.into()).max(MIN_TIMER);
    let defaults = Timers::default();
    Timers {
        max_backoff: count(row, "max_backoff").map_or(defaults.max_backoff, duration),
        probe_interval: match count(row, "inactivity_probe") {
            None => defaults.probe_interval,
            Some(0) => None,
            Some(milliseconds) => Some(duration(milliseconds)),
        },
    }
}
