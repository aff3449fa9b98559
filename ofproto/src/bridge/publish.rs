//! Publishes a bridge's changes to translation, and sends the asynchronous messages that they cause.

use std::time::Instant;

use openflow::message::{AsyncKind, Message};
use openflow::{FlowFlags, PacketInReason, PortNo, Version};

use super::Bridge;
use crate::dependency::DependsOn;
use crate::event::Event;
use crate::session::{Removal, Session};
use crate::tables::Change;
use crate::translate::{Miss, PacketIn};

impl Bridge {
    /// Publishes every change made so far. No later packet follows an older rule.
    pub fn publish_changes(&mut self, now: Instant) {
        self.end_fail_open();
        let miss_to_controller = self.sessions.iter().any(Session::wants_table_misses);
        if std::mem::replace(&mut self.miss_to_controller, miss_to_controller) != miss_to_controller {
            self.publish_setting(|bridge| bridge.miss_to_controller = miss_to_controller);
        }
        let has_controller = self.sessions.iter().any(|session| session.config.primary && session.is_established());
        if std::mem::replace(&mut self.has_controller, has_controller) != has_controller {
            self.shared.update_bridge(self.id, |bridge| bridge.has_controller = has_controller);
            self.shared.invalidate([DependsOn::Port(self.id, PortNo::CONTROLLER)]);
        }

        let mut store = self.store.lock();
        self.shared.publish(&mut store);
        store.set_monitored(self.sessions.iter().any(|session| !session.monitors.is_empty()));
        self.expiry = store.next_expiry().map(|due| Instant::from(due).max(self.expiry_floor));
        let (notifications, vacancies, unsaved) =
            (store.take_notifications(), store.take_vacancy_events(), store.take_unsaved());
        for session in &mut self.sessions {
            if !notifications.is_empty() {
                session.report_changes(&notifications, &store, now);
            }
            if session.may_resume_monitors() {
                session.resume_monitors(&store);
            }
        }
        drop(store);

        let removals = notifications.into_iter().filter_map(|(change, _)| match change {
            Change::Removed(rule, reason) if rule.flags.contains(FlowFlags::SEND_FLOW_REM) => Some((rule, reason)),
            _ => None,
        });
        self.report_removals(&removals.collect::<Vec<_>>(), now);
        for (reason, table) in vacancies {
            self.broadcast(AsyncKind::TableStatus, reason as u8, &Message::TableStatus(reason, table), None);
        }
        if unsaved {
            self.announce_unsaved();
        }
    }

    pub(super) fn announce_unsaved(&mut self) {
        if !std::mem::replace(&mut self.save_announced, true) {
            self.events.push(Event::SavedFlowsChanged(self.id));
        }
    }

    fn report_removals(&mut self, removals: &[Removal], now: Instant) {
        if !removals.is_empty() && !self.sessions.is_empty() {
            self.shared.datapath().sync_counters();
            self.sessions.iter_mut().for_each(|session| session.report_removals(removals, now));
        }
    }

    /// Sends a message to every session that wants its kind, but for the one at index `except`.
    pub fn broadcast(&mut self, kind: AsyncKind, reason: u8, message: &Message, except: Option<usize>) {
        for (index, session) in self.sessions.iter_mut().enumerate() {
            if Some(index) != except && session.wants(kind, reason) {
                session.send(message, 0);
            }
        }
    }

    /// The switch buffers no packets, so each goes out whole, whatever length was asked for.
    pub fn deliver_packet_in(&mut self, packet_in: &PacketIn, now: Instant) {
        for session in self.sessions.iter_mut().filter(|session| session.controller_id == packet_in.controller_id) {
            let modern = session.version() >= Version::Of13;
            let reason = match packet_in.miss {
                Miss::Implicit if modern => continue,
                Miss::Flow if modern => PacketInReason::NoMatch,
                Miss::Flow => PacketInReason::Action,
                _ => packet_in.message.reason,
            };
            if session.wants(AsyncKind::PacketIn, reason as u8) {
                session.send_packet_in(openflow::message::PacketIn { reason, ..packet_in.message.clone() }, now);
            }
        }
    }
}
