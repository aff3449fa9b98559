//! The immutable view of all bridges that translation reads. A clone is O(1), and a change copies one path.

use std::sync::Arc;

use datapath::PortId;
use imbl::OrdMap;
use openflow::message::{FragmentMode, PortConfig};
use openflow::{PortNo, TlvTable};
use packet::MacAddr;

use crate::counters::Counters;
use crate::id::BridgeId;
use crate::tables::{SharedStore, Tables};
use crate::tunnel::{Tunnel, Tunnels};

/// Every bridge at one moment.
#[derive(Clone, Default)]
pub struct Snapshot {
    pub bridges: OrdMap<BridgeId, Arc<BridgeSnapshot>>,
    /// Where each datapath port's packets enter.
    pub inputs: OrdMap<PortId, (BridgeId, PortNo)>,
    /// Received packets are dropped while flows are being restored.
    pub flow_restore_wait: bool,
    pub tunnels: Tunnels,
}

/// One bridge at one moment.
#[derive(Clone)]
pub struct BridgeSnapshot {
    pub id: BridgeId,
    pub name: Arc<str>,
    pub tables: Tables,
    /// The ports that controllers see.
    pub ports: OrdMap<PortNo, Arc<Port>>,
    pub fragments: FragmentMode,
    pub tlv_table: Arc<TlvTable>,
    /// Whether a miss in a table whose setting is the default goes to the controller, because one that speaks
    /// OpenFlow 1.0 to 1.2 is listening. Otherwise it drops.
    pub miss_to_controller: bool,
    /// Whether a primary controller is connected, which makes [`PortNo::CONTROLLER`] live.
    pub has_controller: bool,
    /// Whether in-band control is on, so that DHCP replies must reach the local port whatever the flows say.
    pub in_band: bool,
    pub l2: crate::l2::Handle,
    /// Where learned flows go.
    pub(crate) store: Arc<SharedStore>,
}

/// An OpenFlow port.
#[derive(Clone, Debug)]
pub struct Port {
    pub number: PortNo,
    pub name: Arc<str>,
    pub mac: MacAddr,
    pub kind: PortKind,
    /// What port-mod has set: no-receive, no-flood, no-forward, no-packet-in.
    pub config: PortConfig,
    /// Up, with carrier, and not ruled out by a layer 2 protocol: what fast failover and `bundle` ask.
    pub live: bool,
    /// Patch and tunnel ports have no counters in the datapath; translation credits these.
    pub received: Arc<Counters>,
    pub sent: Arc<Counters>,
}

impl Port {
    pub fn tunnel(&self) -> Option<&Tunnel> {
        if let PortKind::Tunnel(tunnel) = &self.kind { Some(tunnel) } else { None }
    }
}

/// Where output to a port leads.
#[derive(Clone, Debug, PartialEq)]
pub enum PortKind {
    Device(PortId),
    /// The other end, if it exists and names this port as its peer.
    Patch(Option<(BridgeId, PortNo)>),
    Tunnel(Arc<Tunnel>),
}
