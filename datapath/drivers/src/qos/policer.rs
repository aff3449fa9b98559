//! The egress policers of DPDK ports: single-rate (RFC 2697) and two-rate (RFC 4115) three-colour markers.

use std::collections::BTreeMap;
use std::time::Instant;

use packet::protocol::ETHERNET_HEADER_LEN;

use super::{QosConfig, QueueStats, Rates};

/// Tokens are counted in billionths of a byte, so that a nanosecond earns a whole number.
const TOKENS_PER_BYTE: u128 = 1_000_000_000;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Colour {
    Green,
    Yellow,
    Red,
}

struct Marker {
    rates: Rates,
    committed: u128,
    excess: u128,
    filled: Instant,
}

impl Marker {
    fn new(rates: Rates, now: Instant) -> Self {
        let [committed, excess] = [rates.cbs, rates.ebs].map(|bytes| u128::from(bytes) * TOKENS_PER_BYTE);
        Self { rates, committed, excess, filled: now }
    }

    /// A packet never gets a better colour than it `had`.
    fn mark(&mut self, bytes: u64, had: Colour, now: Instant) -> Colour {
        let elapsed = now.saturating_duration_since(self.filled).as_nanos();
        self.filled = self.filled.max(now);
        let fill = |tokens: &mut u128, rate: u64, burst: u64| {
            *tokens =
                tokens.saturating_add(elapsed.saturating_mul(rate.into())).min(u128::from(burst) * TOKENS_PER_BYTE);
        };
        fill(&mut self.committed, self.rates.cir, self.rates.cbs);
        fill(&mut self.excess, self.rates.eir, self.rates.ebs);
        let spend = |tokens: &mut u128| {
            tokens.checked_sub(u128::from(bytes) * TOKENS_PER_BYTE).map(|left| *tokens = left).is_some()
        };
        match had {
            Colour::Green if spend(&mut self.committed) => Colour::Green,
            Colour::Green | Colour::Yellow if spend(&mut self.excess) => Colour::Yellow,
            _ => Colour::Red,
        }
    }
}

pub(crate) struct Policer {
    port: Marker,
    /// Empty for the single-rate policer.
    queues: BTreeMap<u32, (Marker, QueueStats)>,
}

impl Policer {
    pub(crate) fn new(qos: &QosConfig, now: Instant) -> Option<Self> {
        match qos {
            // Only green packets pass, so the excess bucket has no say.
            QosConfig::EgressPolicer(rates) => {
                Some(Self { port: Marker::new(Rates { ebs: 0, ..*rates }, now), queues: BTreeMap::new() })
            }
            QosConfig::TrtcmPolicer { port, queues } => {
                let start = |(&queue, &rates)| {
                    (queue, (Marker::new(rates, now), QueueStats { queue, ..QueueStats::default() }))
                };
                Some(Self { port: Marker::new(*port, now), queues: queues.iter().map(start).collect() })
            }
            _ => None,
        }
    }

    /// Whether a frame of `len` bytes may go out through `queue`. Its Ethernet header is free.
    pub(crate) fn admits(&mut self, len: usize, queue: u32, now: Instant) -> bool {
        let bytes = len.saturating_sub(ETHERNET_HEADER_LEN) as u64;
        let queue = if self.queues.contains_key(&queue) { queue } else { 0 };
        let Some((marker, stats)) = self.queues.get_mut(&queue) else {
            return self.port.mark(bytes, Colour::Green, now) != Colour::Red;
        };
        let admitted = self.port.mark(bytes, marker.mark(bytes, Colour::Green, now), now) != Colour::Red;
        if admitted {
            stats.packets += 1;
            stats.bytes += bytes;
        } else {
            stats.errors += 1;
        }
        admitted
    }

    pub(crate) fn queue_stats(&self) -> Vec<QueueStats> {
        self.queues.values().map(|(_, stats)| *stats).collect()
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    /// Offers a thousand packets of 100 bytes of IP, evenly over one second.
    fn admitted(qos: &QosConfig, queue: u32) -> (usize, Vec<QueueStats>) {
        let start = Instant::now();
        let mut policer = Policer::new(qos, start).unwrap();
        let count = (1..=1000).filter(|&n| policer.admits(114, queue, start + Duration::from_millis(n))).count();
        (count, policer.queue_stats())
    }

    #[test]
    fn the_single_rate_policer_passes_its_burst_and_then_its_rate() {
        let qos = QosConfig::EgressPolicer(Rates { cir: 10_000, cbs: 500, eir: 0, ebs: 9000 });
        // Five from the full bucket, and 99.9 earned from the first packet on.
        assert_eq!(admitted(&qos, 0).0, 104);
    }

    #[test]
    fn the_two_rate_policer_passes_green_and_yellow_within_the_queue_and_the_port() {
        let rates = |cir, eir| Rates { cir, cbs: 100, eir, ebs: 100 };
        let queues = BTreeMap::from([(0, rates(10_000, 10_000)), (7, rates(100_000, 0))]);
        let qos = QosConfig::TrtcmPolicer { port: rates(25_000, 25_000), queues };
        let (count, stats) = admitted(&qos, 3);
        assert_eq!((count, stats[0]), (200, QueueStats { queue: 0, packets: 200, bytes: 20_000, errors: 800 }));
        assert_eq!(admitted(&qos, 7).0, 500);
    }
}
