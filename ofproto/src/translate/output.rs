//! Output to ports, real and reserved.

use datapath::Action;
use openflow::message::PortConfig;
use openflow::{PortNo, Prerequisite, TableId};
use packet::KeyField;

use super::lookup::EnteredBy;
use super::run::{Run, note};
use crate::dependency::DependsOn;
use crate::snapshot::{Port, PortKind};
use crate::tunnel::Payload;

/// A flood looks at every port, even those that it leaves out, and this many make a step.
const PORTS_PER_STEP: usize = 16;

impl<'a> Run<'a> {
    /// The `output` action. `max_len` is for the controller.
    #[inline]
    pub fn output(&mut self, port: PortNo, max_len: u16) {
        let in_port = self.packet.flow().in_port();
        match port {
            PortNo::IN_PORT => self.output_to_port(in_port, None),
            PortNo::TABLE | PortNo::NORMAL if self.packet.is_opaque() => self.output_when_parsed(port),
            PortNo::TABLE => self.enter_table(TableId(0), EnteredBy::Output),
            PortNo::NORMAL => self.with_l2(|l2, run| l2.normal(run)),
            PortNo::FLOOD => self.flood(PortConfig::NO_FLOOD),
            PortNo::ALL => self.flood(PortConfig::empty()),
            PortNo::CONTROLLER => self.output_to_controller(max_len),
            PortNo::NONE => {}
            _ if port == in_port => note!(self, Warning, "skipping output to input port"),
            _ => self.output_to_port(port, None),
        }
    }

    /// Outputs to a reserved port that reads headers, after a recirculation has parsed them.
    #[cold]
    fn output_when_parsed(&mut self, port: PortNo) {
        static NORMAL: openflow::Action = openflow::Action::Output { port: PortNo::NORMAL, max_len: 0 };
        static TABLE: openflow::Action = openflow::Action::Output { port: PortNo::TABLE, max_len: 0 };
        self.repeat(if port == PortNo::NORMAL { &NORMAL } else { &TABLE });
        self.recirculate();
    }

    /// `output(port=...,max_len=...)`.
    pub fn output_truncated(&mut self, port: PortNo, max_len: u32) {
        let in_port = self.packet.flow().in_port();
        let target = if port == PortNo::IN_PORT { in_port } else { port };
        if port == in_port {
            note!(self, Warning, "skipping output to input port");
        } else if self.port(target).is_some_and(|port| matches!(port.kind, PortKind::Patch(_))) {
            note!(self, Error, "output_trunc does not support patch port {port}");
        } else {
            self.output_to_port(target, Some(max_len));
        }
    }

    pub fn enqueue(&mut self, port: PortNo, queue: u32) {
        let before = self.packet.read(KeyField::Priority);
        self.packet.write(KeyField::Priority, queue.into());
        self.output(port, 0);
        self.packet.write(KeyField::Priority, before);
    }

    /// Outputs to every port but the input port and those with `unless` in their configuration.
    fn flood(&mut self, unless: PortConfig) {
        let (bridge, in_port) = (self.in_bridge.bridge, self.packet.flow().in_port());
        self.depend(DependsOn::Ports(bridge.id));
        self.spend_steps(bridge.ports.len() / PORTS_PER_STEP);
        for port in bridge.ports.values() {
            if port.number != in_port && !port.config.intersects(unless) {
                self.send(port, None);
            }
        }
    }

    /// Outputs to one port of the bridge, even the input port.
    #[inline]
    pub fn output_to_port(&mut self, number: PortNo, max_len: Option<u32>) {
        match self.port(number) {
            Some(port) => self.send(port, max_len),
            None => note!(self, Warning, "Nonexistent output port"),
        }
    }

    fn send(&mut self, port: &'a Port, max_len: Option<u32>) {
        if !self.spend() {
            return;
        }
        if self.in_bridge.is_own_frame {
            return self.transmit(port, max_len);
        }
        if port.config.contains(PortConfig::NO_FWD) {
            return note!(self, Warning, "OFPPC_NO_FWD set, skipping output");
        }
        let needs_ethernet = match &port.kind {
            PortKind::Device(_) => true,
            PortKind::Patch(_) => false,
            PortKind::Tunnel(tunnel) => tunnel.config.payload == Payload::Ethernet,
        };
        if needs_ethernet && !self.holds(Prerequisite::Ethernet) {
            return note!(self, Warning, "Trying to send non-Ethernet packet through legacy L2 port. Dropping packet.");
        }
        self.with_l2(|l2, run| {
            if !l2.may_output(run, port.number) {
                return;
            }
            match l2.queue_dscp(port.number, run.packet.peek(KeyField::Priority)) {
                Some(dscp) if run.holds(Prerequisite::Ip) => run.transmit_marked(port, max_len, dscp),
                _ => run.transmit(port, max_len),
            }
            l2.after_output(run, port.number);
        });
    }

    /// Transmits with the DSCP that the packet's queue sets.
    fn transmit_marked(&mut self, port: &'a Port, max_len: Option<u32>, dscp: u8) {
        let mut checkpoint = self.packet.checkpoint();
        self.packet.write_bits(KeyField::IpTos, u128::from(dscp) << 2, 0xfc);
        self.transmit(port, max_len);
        self.packet.restore(&mut checkpoint);
    }

    #[inline]
    fn transmit(&mut self, port: &'a Port, max_len: Option<u32>) {
        self.in_bridge.reached_local_port |= port.number == PortNo::LOCAL;
        match port.kind {
            PortKind::Device(device)
                if self
                    .snapshot
                    .tunnels
                    .endpoints
                    .get(&device)
                    .is_some_and(|endpoint| self.end_tunnel(endpoint, port)) => {}
            PortKind::Device(port) => {
                self.packet
                    .emit(max_len.map_or(Action::Output(port), |max_len| Action::OutputTruncated { port, max_len }));
            }
            PortKind::Patch(Some((bridge, peer))) => {
                self.stats.count(&port.sent);
                self.capture_sent(port.number);
                self.cross_patch(bridge, peer);
            }
            PortKind::Patch(None) => note!(self, Warning, "the patch port has no peer, skipping output"),
            PortKind::Tunnel(ref tunnel) => self.output_to_tunnel(port, tunnel, max_len),
        }
    }
}
