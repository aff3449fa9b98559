//! The addresses of the NetFlow, sFlow and IPFIX collectors that are given by name.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::time::{Duration, Instant};

use mio::Registry;
use ovsdb_lite::Database;
use problems::{Problems, problem};
use transport::Lookup;

use crate::config::{Warnings, flow_export};
use crate::event_sources::Source;

/// How soon a name is looked up again after a failure, and after an answer.
const RETRY: Duration = Duration::from_secs(5);
const REFRESH: Duration = Duration::from_secs(300);

pub(super) const TABLES: [&str; 3] = ["NetFlow", "sFlow", "IPFIX"];

#[derive(Default)]
struct Name {
    /// The last answer, which stays while the name server is away.
    address: Option<IpAddr>,
    lookup: Option<Lookup>,
    next_lookup: Option<Instant>,
    failure: Problems,
}

pub(super) struct CollectorNames {
    registry: Registry,
    names: BTreeMap<String, Name>,
}

impl CollectorNames {
    pub(super) fn new(registry: Registry) -> Self {
        Self { registry, names: BTreeMap::new() }
    }

    /// Follows the [`TABLES`].
    pub(super) fn configure(&mut self, database: &Database, now: Instant) {
        let rows = TABLES.into_iter().flat_map(|table| database.rows(table));
        let hosts = rows.flat_map(|row| flow_export::targets(row, &mut Warnings::default())).map(|(host, _)| host);
        let wanted: BTreeSet<String> = hosts.filter(|host| host.parse::<IpAddr>().is_err()).collect();
        self.names.retain(|host, _| wanted.contains(host));
        for host in wanted {
            self.names.entry(host).or_insert_with(|| Name { next_lookup: Some(now), ..Name::default() });
        }
    }

    pub(super) fn address(&self, host: &str) -> Option<IpAddr> {
        host.parse().ok().or_else(|| self.names.get(host)?.address)
    }

    pub(super) fn deadline(&self) -> Option<Instant> {
        self.names.values().filter_map(|name| name.next_lookup).min()
    }

    /// Says whether an address has changed.
    pub(super) fn run(&mut self, now: Instant) -> bool {
        let mut has_changed = false;
        for (host, name) in &mut self.names {
            let start = |_| Lookup::start(host, 0, &self.registry, Source::Tasks.token(1));
            let answer = match name.next_lookup.take_if(|time| *time <= now).map(start) {
                Some(Ok(lookup)) => name.lookup.insert(lookup).poll(),
                Some(Err(error)) => Some(Err(error)),
                None => name.lookup.as_ref().and_then(Lookup::poll),
            };
            let Some(answer) = answer else { continue };
            (name.lookup, name.next_lookup) = (None, Some(now + if answer.is_ok() { REFRESH } else { RETRY }));
            let failure = answer.as_ref().err().map(|error| problem!("collector", "collector {host}: {error}"));
            name.failure.set(failure);
            let addresses = answer.unwrap_or_default();
            if !addresses.is_empty() && !addresses.iter().any(|address| Some(address.ip()) == name.address) {
                // A datagram cannot tell which family the collector listens on, and most take IPv4.
                name.address = addresses.iter().map(|address| address.ip()).min_by_key(IpAddr::is_ipv6);
                has_changed = true;
            }
        }
        has_changed
    }
}
