//! Messages that the switch sends unasked, and which of them a session gets.

use std::sync::Arc;
use std::time::Instant;

use openflow::message::{AsyncKind, Message, PacketIn, Role};
use openflow::{FlowRemovedReason, PacketInReason, PortNo, Version};

use super::stream::warn_if_lost;
use super::{DEFAULT_QUEUE_SIZE, Session};
use crate::tables::Rule;

/// Packets of each class taken from the datapath in one run, so that a storm leaves time for requests.
pub(crate) const PUNTS_PER_RUN: usize = 64;

/// A flow that has gone, and why.
pub(crate) type Removal = (Arc<Rule>, FlowRemovedReason);

/// The names of the status keys for each limiter's counts.
const RATE_KEYS: [[&str; 4]; 2] = [
    ["packet-in-miss-bypassed", "packet-in-miss-queued", "packet-in-miss-dropped", "packet-in-miss-backlog"],
    ["packet-in-action-bypassed", "packet-in-action-queued", "packet-in-action-dropped", "packet-in-action-backlog"],
];

impl Session {
    /// A service connection gets no unsolicited messages until it sets `miss_send_len`.
    pub fn wants(&self, kind: AsyncKind, reason: u8) -> bool {
        self.is_established()
            && (self.config.primary || self.miss_send_len != 0)
            && self.async_config.wants(self.role == Role::Secondary, kind, reason)
    }

    /// Whether it expects packets that match no flow, as controllers did before OpenFlow 1.3.
    pub fn wants_table_misses(&self) -> bool {
        self.version() < Version::Of13
            && self.controller_id == 0
            && self.wants(AsyncKind::PacketIn, PacketInReason::NoMatch as u8)
    }

    pub fn set_invalid_ttl_to_controller(&mut self, wanted: bool) {
        let (mask, bit) =
            (&mut self.async_config.primary[AsyncKind::PacketIn as usize], PacketInReason::InvalidTtl as u8);
        *mask = *mask & !(1 << bit) | u32::from(wanted) << bit;
    }

    pub fn invalid_ttl_to_controller(&self) -> bool {
        self.async_config.wants(false, AsyncKind::PacketIn, PacketInReason::InvalidTtl as u8)
    }

    /// A run's worth of packet-ins is added before the socket is offered any, so it comes on top of the queue size.
    fn packet_in_limit(&self) -> usize {
        self.config.queue_size.unwrap_or(DEFAULT_QUEUE_SIZE) + PUNTS_PER_RUN
    }

    pub fn send_packet_in(&mut self, packet_in: PacketIn, now: Instant) {
        if !self.wants(AsyncKind::PacketIn, packet_in.reason as u8) {
            return;
        }
        let port = packet_in.metadata.in_port().unwrap_or(PortNo::NONE);
        let class = usize::from(packet_in.reason != PacketInReason::NoMatch);
        let message = Message::PacketIn(self.packet_in_format, Box::new(packet_in)).to_bytes(self.protocol, 0);
        let Ok(message) = message else {
            return self.warn("dropping a packet-in whose user data and continuation do not fit a message", now);
        };
        let admitted = match &mut self.limiters {
            Some(limiters) => limiters[class].admit(port, message, now),
            None => Some(message),
        };
        if let Some(message) = admitted {
            self.output.push_packet_in(&message, self.packet_in_limit());
        }
    }

    pub(super) fn release_packet_ins(&mut self, now: Instant) {
        let limit = self.packet_in_limit();
        for limiter in self.limiters.iter_mut().flatten() {
            for message in std::iter::from_fn(|| limiter.release(now)).take(PUNTS_PER_RUN) {
                self.output.push_packet_in(&message, limit);
            }
        }
    }

    /// The rate limiters' counts, under their keys in the controller's status.
    pub fn rate_counters(&self) -> Vec<(&'static str, u64)> {
        let counts = self.limiters.iter().flatten().map(|limiter| limiter.counts());
        let values = counts.flat_map(|counts| [counts.bypassed, counts.queued, counts.dropped, counts.backlog]);
        RATE_KEYS.into_iter().flatten().zip(values).collect()
    }

    /// Sends flow-removed messages. The flows' counters must be final. As in Open vSwitch, a reason that the version
    /// lacks is reported only to a session that has asked for it.
    pub fn report_removals(&mut self, removals: &[Removal], now: Instant) {
        let (protocol, removed_at) = (self.protocol, now.into());
        let wanted = |(_, reason): &&Removal| self.wants(AsyncKind::FlowRemoved, *reason as u8);
        let removals: Vec<_> = removals.iter().filter(wanted).cloned().collect();
        if !removals.is_empty() {
            self.stream(removals, move |removals, _, out, _| {
                for (rule, reason) in removals {
                    warn_if_lost(Message::FlowRemoved(rule.removed(reason, removed_at)).encode(protocol, 0, out));
                }
            });
        }
    }
}
