//! The immutable state that translation reads. A clone is O(1), and a change copies one path.

use std::collections::BTreeSet;
use std::sync::Arc;

use arc_swap::ArcSwap;
use bridging::bond::Plan;
use bridging::spanning::State;
use datapath::{BucketLoads, PortId, Shared};
use imbl::OrdMap;
use openflow::PortNo;

use super::PortKey;
use super::config::{BridgeConfig, InterfaceConfig, MirrorConfig, PortConfig};
use super::context::{LastData, MirrorCounters};
use super::exporters::Sampling;
use super::fdb::Fdb;

/// Leads to a bridge's current [`View`].
#[derive(Clone)]
pub struct Handle(pub(super) Arc<ArcSwap<View>>);

impl Handle {
    pub fn view(&self) -> Arc<View> {
        self.0.load_full()
    }
}

/// A bridge's layer 2 state at one moment. Its methods are the hooks that translation calls.
#[derive(Clone)]
pub struct View {
    pub(super) fdb: Arc<Fdb>,
    pub(super) settings: Arc<Settings>,
    pub(super) ports: OrdMap<PortKey, Arc<PortView>>,
    pub(super) by_interface: OrdMap<PortNo, Arc<PortView>>,
}

/// What every megaflow of the bridge depends on.
#[derive(Clone, Default, PartialEq)]
pub(super) struct Settings {
    pub config: BridgeConfig,
    pub mirrors: Vec<MirrorView>,
    /// The ports that are reserved for mirrors' output.
    pub mirror_ports: BTreeSet<PortKey>,
    pub has_slb_bond: bool,
    pub sampling: Sampling,
}

#[derive(Clone, PartialEq)]
pub(super) struct MirrorView {
    pub config: Shared<MirrorConfig>,
    pub counters: Shared<MirrorCounters>,
    /// The output port, if the mirror has one and it is configured.
    pub port: Option<PortKey>,
    /// A bit for each mirror with the same output, this one included.
    pub same_output: u32,
}

/// A megaflow that consults this depends on the OpenFlow port of any member, or on the set of ports.
#[derive(PartialEq)]
pub(super) struct PortView {
    pub key: PortKey,
    pub config: Shared<PortConfig>,
    /// The interfaces that are present.
    pub members: Vec<MemberView>,
    pub bond: Option<(Plan<PortNo>, Shared<BucketLoads>)>,
}

#[derive(PartialEq)]
pub(super) struct MemberView {
    pub number: PortNo,
    /// Its place in the port's configuration.
    pub index: usize,
    pub carrier: bool,
    pub ifindex: u32,
    pub datapath_port: Option<PortId>,
    /// `None` outside the spanning tree.
    pub tree_state: Option<State>,
    /// Present if BFD or CFM counts received data as a sign of life.
    pub last_data: Option<Shared<LastData>>,
}

impl PortView {
    pub fn interface(&self, member: &MemberView) -> &InterfaceConfig {
        &self.config.interfaces[member.index]
    }
}

impl View {
    pub(super) fn member(&self, number: PortNo) -> Option<(&PortView, &MemberView)> {
        let port = self.by_interface.get(&number)?;
        Some((port, port.members.iter().find(|member| member.number == number)?))
    }
}
