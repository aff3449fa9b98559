//! IPFIX (RFC 7011) for sampled packets, with a cache that adds up those of one flow.

mod message;
mod record;

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use hashbrown::HashMap;
use openflow::PortNo;
use openflow::message::IpfixStats;
use packet::Network;

use self::message::Sender;
use self::record::{EndReason, FlowKey, Totals};
use super::{Collectors, Sample, probability};

/// The cache holds no more flows than this, whatever is configured. Beyond its size the oldest is exported.
const MAX_CACHED_FLOWS: usize = 1 << 18;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct IpfixConfig {
    /// How long a flow is added up before it is exported. With this or the size zero, each sample is
    /// exported alone.
    pub cache_timeout: Duration,
    pub cache_size: usize,
    /// How often the templates are sent on their own, besides with every record.
    pub template_interval: Duration,
    /// How often the count of records that could not be sent is reported.
    pub statistics_interval: Duration,
    /// Whether records describe the tunnel that a packet came from.
    pub tunnels: bool,
    /// Accompanies every record; at most 254 bytes.
    pub virtual_observation_id: Option<String>,
}

/// How a bridge samples all of its traffic.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct BridgeSampling {
    /// One packet in this many.
    pub rate: u32,
    pub domain: u32,
    pub point: u32,
    pub input: bool,
    pub output: bool,
}

impl BridgeSampling {
    pub fn point(self, egress: bool) -> Option<IpfixPoint> {
        let Self { domain, point, .. } = self;
        let point = IpfixPoint {
            collector_set: None,
            domain,
            point,
            probability: probability(self.rate),
            input: PortNo::NONE,
            output: None,
            egress,
        };
        (if egress { self.output } else { self.input }).then_some(point)
    }
}

/// Where a packet was sampled.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct IpfixPoint {
    pub collector_set: Option<u32>,
    pub domain: u32,
    pub point: u32,
    /// In `u32::MAX`.
    pub probability: u32,
    pub input: PortNo,
    pub output: Option<PortNo>,
    pub egress: bool,
}

/// An exporting process, for one set of collectors.
pub struct Ipfix {
    config: IpfixConfig,
    sender: Sender,
    cache: HashMap<FlowKey, Totals>,
    /// The cached flows, the oldest first.
    order: VecDeque<(Instant, FlowKey)>,
    stats: IpfixStats,
    /// When the templates and the statistics were last sent, or else when the exporter first ran.
    periodic: Option<[Instant; 2]>,
}

impl Ipfix {
    pub fn new(config: IpfixConfig, collectors: Box<dyn Collectors>) -> Self {
        Self {
            config,
            sender: Sender::new(collectors),
            cache: HashMap::new(),
            order: VecDeque::new(),
            stats: IpfixStats::default(),
            periodic: None,
        }
    }

    /// Sends what is held to the old collectors. Counters and sequence numbers go on.
    pub fn reconfigure(&mut self, config: IpfixConfig, collectors: Box<dyn Collectors>, now: Instant) {
        self.finish(now);
        (self.config, self.sender.collectors) = (config, collectors);
    }

    pub fn sample(&mut self, point: &IpfixPoint, sample: &Sample<'_>, now: Instant) {
        let (key, totals) = record::describe(&self.config, point, sample, now);
        self.stats.packets += 1;
        self.stats.ipv4_packets += u64::from(totals.network == Network::Ipv4);
        self.stats.ipv6_packets += u64::from(totals.network == Network::Ipv6);
        if let Some(cached) = self.cache.get_mut(&key) {
            return cached.add(&totals);
        }
        self.stats.total_flows += 1;
        if self.config.cache_timeout.is_zero() || self.config.cache_size == 0 {
            return self.sender.queue(key.domain, key.record(&totals, EndReason::ActiveTimeout, now), now);
        }
        if self.cache.len() >= self.config.cache_size.min(MAX_CACHED_FLOWS) {
            self.export_oldest(EndReason::LackOfResources, now);
        }
        self.order.push_back((now, key.clone()));
        self.cache.insert(key, totals);
    }

    pub fn run(&mut self, now: Instant) {
        while self.cache_deadline().is_some_and(|due| due <= now) {
            self.export_oldest(EndReason::ActiveTimeout, now);
        }
        if self.sender.next_deadline().is_some_and(|due| due <= now) {
            self.sender.flush();
        }
        let [templates, statistics] = self.periodic.get_or_insert([now; 2]);
        if *templates + self.config.template_interval <= now {
            *templates = now;
            self.sender.send_templates();
        }
        if *statistics + self.config.statistics_interval <= now {
            *statistics = now;
            self.sender.send_statistics();
        }
    }

    pub fn next_deadline(&self) -> Option<Instant> {
        let periodic = self.periodic.map(|[templates, statistics]| {
            (templates + self.config.template_interval).min(statistics + self.config.statistics_interval)
        });
        [self.cache_deadline(), self.sender.next_deadline(), periodic].into_iter().flatten().min()
    }

    /// Sends everything that is held.
    pub fn finish(&mut self, now: Instant) {
        while !self.order.is_empty() {
            self.export_oldest(EndReason::Forced, now);
        }
        self.sender.flush();
    }

    pub fn stats(&self, collector_set: u32) -> IpfixStats {
        let delivery = self.sender.delivery;
        let (tx_packets, tx_errors) = (delivery.sent + delivery.failed, delivery.failed);
        IpfixStats { collector_set, current_flows: self.cache.len() as u64, tx_packets, tx_errors, ..self.stats }
    }

    fn cache_deadline(&self) -> Option<Instant> {
        self.order.front().map(|(since, _)| *since + self.config.cache_timeout)
    }

    fn export_oldest(&mut self, reason: EndReason, now: Instant) {
        if let Some((key, totals)) = self.order.pop_front().and_then(|(_, key)| self.cache.remove_entry(&key)) {
            self.sender.queue(key.domain, key.record(&totals, reason, now), now);
        }
    }
}
