//! Takes the packets that the hooks sent to the control thread.

use std::net::IpAddr;
use std::time::Instant;

use bridging::snooping;
use openflow::PortNo;
use packet::{Network, VlanId, be16, checksum};

use super::Bridge;
use crate::l2::PortKey;
use crate::l2::context::{Protocol, Punt, Reason};

impl Bridge {
    pub fn receive(&mut self, reason: &Punt, punt: &datapath::Punt, now: Instant) {
        match &reason.0 {
            Reason::Control(number, protocol) => self.receive_control_frame(*number, *protocol, &punt.packet, now),
            Reason::Membership(port, vlan) => self.snoop(*port, *vlan, &punt.packet, now),
            Reason::Sflow { input, outputs, .. } => {
                self.exporters.sflow_sample(&self.interfaces, *input, outputs.get(), punt, now)
            }
            Reason::Ipfix(point, _) => self.exporters.ipfix_sample(&self.interfaces, point, punt, now),
            Reason::Local(sample, ipfix) => {
                self.exporters.count_local_samples(sample.action.collector_set, 1, punt.original_len as u64);
                ipfix.iter().for_each(|reason| self.receive(reason, punt, now));
            }
        }
    }

    fn receive_control_frame(&mut self, number: PortNo, protocol: Protocol, frame: &[u8], now: Instant) {
        // A neighbour can speak the moment a link is up, before that change has been processed.
        if !self.pending.configure.is_empty() {
            self.run(now);
        }
        let Some(key) = self.owner_of(number) else { return };
        let Some(port) = self.ports.get_mut(&key) else { return };
        let outcome = match &mut self.tree {
            Some(tree) if protocol == Protocol::SpanningTree => {
                self.pending.tree = true;
                tree.receive(number, frame, now)
            }
            _ => {
                self.pending.run.insert(key);
                port.receive(number, protocol, frame, now)
            }
        };
        if let Err(error) = outcome {
            log::warn!("port {}: ignoring a {protocol} frame: {error}", port.config.name);
        }
    }

    fn snoop(&mut self, port: PortKey, vlan: VlanId, frame: &[u8], now: Instant) {
        if self.settings.config.snooping.is_none() || !self.ports.contains_key(&port) {
            return;
        }
        let Some((source, message)) = membership_message(frame) else {
            return log::debug!("bridge {}: ignoring a damaged IGMP or MLD packet", self.name);
        };
        match snooping::parse(source, message) {
            Ok(announcements) => self.fdb.change_groups(|groups| {
                announcements
                    .into_iter()
                    .flat_map(|announcement| groups.record(announcement, vlan, port, now))
                    .collect()
            }),
            Err(error) => log::debug!("bridge {}: ignoring an IGMP or MLD message: {error}", self.name),
        }
    }
}

/// The sender and the IGMP or MLD message in a frame, if its checksum holds.
fn membership_message(frame: &[u8]) -> Option<(IpAddr, &[u8])> {
    let (key, layout) = packet::parse(frame);
    let ip = frame.get(usize::from(layout.l3)..)?;
    let start = usize::from(layout.l4.checked_sub(layout.l3)?);
    let (source, message, pseudo_header) = if layout.network == Network::Ipv6 {
        let message = ip.get(start..40 + usize::from(be16(ip, 4)?))?;
        (key.ipv6_src().into(), message, checksum::pseudo_header(ip.get(8..40)?, layout.protocol, message.len()))
    } else {
        (key.ipv4_src().into(), ip.get(start..usize::from(be16(ip, 2)?))?, 0)
    };
    (checksum::finish(checksum::add(pseudo_header, message)) == 0).then_some((source, message))
}
