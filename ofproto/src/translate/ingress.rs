//! A packet enters a bridge: what happens before its flow tables and after them.

use std::sync::Arc;

use openflow::message::{FragmentMode, PortConfig};
use openflow::{Action, PortNo, TableId};
use packet::protocol::{ether_type, fragment, ip_protocol};
use packet::{KeyField, MacAddr};

use super::run::{Origin, Run, Scope, note};
use crate::dependency::DependsOn;
use crate::id::BridgeId;
use crate::l2::{self, Admission};
use crate::snapshot::{BridgeSnapshot, Port};

/// Where spanning tree's frames are sent.
const BRIDGE_GROUP_ADDRESS: MacAddr = MacAddr([0x01, 0x80, 0xc2, 0, 0, 0]);
const DHCP_SERVER_PORT: u16 = 67;
const DHCP_CLIENT_PORT: u16 = 68;

/// Every pipeline starts so. As an action, it can wait for a recirculation like any other.
static FIRST_TABLE: [Action; 1] = [Action::GotoTable(TableId(0))];

/// The bridge that the packet is in.
pub(super) struct InBridge<'a> {
    pub bridge: &'a BridgeSnapshot,
    pub l2: Arc<l2::View>,
    pub progress: l2::Progress,
    pub egress: l2::Egress,
    /// The switch made the frame for one port, and no layer 2 feature holds it back or copies it.
    pub is_own_frame: bool,
    pub reached_local_port: bool,
}

impl<'a> InBridge<'a> {
    #[inline]
    pub fn new(bridge: &'a BridgeSnapshot) -> Self {
        let (l2, progress) = (bridge.l2.view(), l2::Progress::default());
        InBridge { bridge, l2, progress, egress: l2::Egress::default(), is_own_frame: false, reached_local_port: false }
    }
}

impl<'a> Run<'a> {
    /// A port of this bridge. The translation depends on it even if there is none.
    #[inline]
    pub fn port(&mut self, number: PortNo) -> Option<&'a Port> {
        self.depend(DependsOn::Port(self.in_bridge.bridge.id, number));
        self.in_bridge.bridge.ports.get(&number).map(|port| &**port)
    }

    /// Calls a layer 2 hook of this bridge.
    #[inline]
    pub fn with_l2<T>(&mut self, hook: impl FnOnce(&l2::View, &mut Self) -> T) -> T {
        hook(&Arc::clone(&self.in_bridge.l2), self)
    }

    #[inline]
    pub fn announce_bridge(&mut self) {
        let bridge = self.in_bridge.bridge;
        self.depend(DependsOn::Bridge(bridge.id));
        note!(self, Bridge, "bridge(\"{}\")", bridge.name);
        self.scope = Scope { origin: Origin::default(), rule: None, ..self.scope.nested() };
    }

    /// Takes the packet from the flow's input port through the bridge.
    pub fn receive(&mut self) {
        let admission = self.with_l2(|l2, run| l2.admit(run));
        if admission != Admission::Stop && self.may_receive() {
            let discarded = (admission == Admission::LearnOnly).then(|| self.packet.begin_nested());
            let scope = self.scope;
            self.enter_first_table();
            self.run_pipeline();
            self.scope = scope;
            match discarded {
                Some(outer) => _ = self.packet.end_nested(outer),
                None if self.in_bridge.bridge.in_band => self.deliver_dhcp_reply(),
                None => {}
            }
        }
    }

    #[inline]
    fn enter_first_table(&mut self) {
        if self.packet.is_opaque() {
            self.push(&FIRST_TABLE, self.scope);
        } else {
            self.enter_table(TableId(0), super::lookup::EnteredBy::Instruction);
        }
    }

    #[inline]
    fn may_receive(&mut self) -> bool {
        let config = self.port(self.packet.flow().in_port()).map(|port| port.config).unwrap_or_default();
        if config.intersects(PortConfig::NO_RECV | PortConfig::NO_RECV_STP) {
            let is_bpdu = self.packet.read(KeyField::EthDst) == BRIDGE_GROUP_ADDRESS.to_u64().into();
            if config.contains(if is_bpdu { PortConfig::NO_RECV_STP } else { PortConfig::NO_RECV }) {
                note!(self, Warning, "the input port is configured not to receive this packet, dropping");
                return false;
            }
        }
        if self.in_bridge.bridge.fragments == FragmentMode::Drop
            && self.packet.read_bits(KeyField::IpFragment, fragment::ANY.into()) != 0
        {
            note!(self, Table, " 0. Packets are IP fragments and the fragment handling mode is \"drop\".");
            self.scope.level += 1;
            note!(self, Action, "drop");
            self.scope.level -= 1;
            return false;
        }
        true
    }

    /// In-band control needs the local port's address, so DHCP replies reach it whatever the flows say.
    fn deliver_dhcp_reply(&mut self) {
        let packet = &mut self.packet;
        if !self.in_bridge.reached_local_port
            && packet.equals(KeyField::EthType, ether_type::IPV4.into())
            && packet.equals(KeyField::IpProtocol, ip_protocol::UDP.into())
            && packet.equals(KeyField::L4Dst, DHCP_CLIENT_PORT.into())
            && packet.equals(KeyField::L4Src, DHCP_SERVER_PORT.into())
            && packet.flow().in_port() != PortNo::LOCAL
        {
            note!(self, Detail, "in-band control sends DHCP replies to the local port");
            self.output_to_port(PortNo::LOCAL, None);
        }
    }

    /// Takes a copy of the packet through the bridge at the other end of a patch port.
    pub fn cross_patch(&mut self, bridge: BridgeId, port: PortNo) {
        self.depend(DependsOn::Port(bridge, port));
        let Some(peer) = self.snapshot.bridges.get(&bridge).filter(|_| self.may_descend()) else { return };
        if let Some(port) = peer.ports.get(&port) {
            self.stats.count(&port.received);
        }
        let mut checkpoint = self.packet.checkpoint();
        let in_bridge = std::mem::replace(&mut self.in_bridge, InBridge::new(peer));
        let saved = (std::mem::take(&mut self.stack), std::mem::take(&mut self.action_set));
        self.branch(true, |run| {
            run.scope.depth += 1;
            run.packet.enter(port);
            run.packet.clear_tunnel();
            run.clear_conntrack();
            run.announce_bridge();
            run.capture_received(port);
            run.receive();
        });
        (self.stack, self.action_set) = saved;
        (self.in_bridge, self.exited) = (in_bridge, false);
        self.packet.restore(&mut checkpoint);
    }
}
