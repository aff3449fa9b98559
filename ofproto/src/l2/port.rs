//! The protocols that run on one port: BFD and CFM on each interface, then LACP, then the bond, each
//! layer deciding from the one before which links are usable. LLDP runs beside them.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::Instant;

use bridging::Malformed;
use bridging::bfd::{Bfd, BfdStatus};
use bridging::bond::{Bond, LacpStatus};
use bridging::cfm::{Cfm, CfmStatus};
use bridging::lacp::{Lacp, LacpConfig, MemberConfig};
use bridging::lldp::Lldp;
use bridging::spanning::{SpanningTree, State, TreePortStatus, Version};
use datapath::{BucketLoads, Datapath, Shared};
use openflow::PortNo;
use packet::MacAddr;
use problems::Problems;

use super::PortKey;
use super::config::{Interface, InterfaceConfig, PortConfig};
use super::context::{LastData, Protocol};
use super::control::Event;
use super::view::{MemberView, PortView};

/// What controllers are told of an interface.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PortState {
    /// False if BFD, CFM or LACP rules the link out.
    pub live: bool,
    pub stp: Option<StpState>,
}

impl Default for PortState {
    fn default() -> Self {
        Self { live: true, stp: None }
    }
}

/// OpenFlow 1.0's spanning tree states.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum StpState {
    Listen,
    Learn,
    Forward,
    Block,
}

impl From<TreePortStatus> for StpState {
    fn from(status: TreePortStatus) -> Self {
        match status.role_and_state.state {
            State::Forwarding => Self::Forward,
            State::Learning => Self::Learn,
            State::Blocking if status.version == Version::Stp => Self::Block,
            _ => Self::Listen,
        }
    }
}

/// What the database is told of a port.
#[derive(Clone, Debug, Default)]
pub struct PortStatus {
    pub tree: Option<TreePortStatus>,
    pub active_member: Option<MacAddr>,
    /// One for each configured interface, in order.
    pub interfaces: Vec<InterfaceStatus>,
}

#[derive(Clone, Debug, Default)]
pub struct InterfaceStatus {
    pub bfd: Option<BfdStatus>,
    pub cfm: Option<CfmStatus>,
    pub lacp_current: Option<bool>,
}

/// An interface that is both configured and present.
pub(super) struct Member {
    /// Its place in the port's configuration.
    pub index: usize,
    pub link: Interface,
    pub bfd: Option<Bfd>,
    pub cfm: Option<Cfm>,
    pub lldp: Option<Lldp>,
    last_data: Option<Shared<LastData>>,
    /// What BFD and CFM make of the link. Where both run, either suffices.
    healthy: bool,
    pub reported: PortState,
    /// Why it cannot join the spanning tree.
    pub problems: Problems,
}

/// A member's BFD, CFM, health and LLDP, as a predecessor had them.
type Inherited = (Option<Bfd>, Option<Cfm>, bool, Option<Lldp>);

impl Member {
    fn configure(&mut self, config: &InterfaceConfig, now: Instant) {
        self.bfd = config.bfd.as_ref().map(|config| {
            let mut bfd = self.bfd.take().unwrap_or_else(|| Bfd::new(config.clone(), fastrand::u64(..), now));
            bfd.configure(config, now);
            bfd
        });
        self.cfm = config.cfm.as_ref().map(|config| {
            let mut cfm = self.cfm.take().unwrap_or_else(|| Cfm::new(config.clone(), fastrand::u64(..), now));
            cfm.configure(config, now);
            cfm
        });
        if let Some(config) = &config.lldp {
            self.lldp.get_or_insert_default().configure(config);
        }
        let watched = config.bfd.as_ref().is_some_and(|bfd| bfd.watches_traffic())
            || config.cfm.as_ref().is_some_and(|cfm| cfm.watches_traffic());
        self.last_data = watched.then(|| self.last_data.take().unwrap_or_else(|| Shared(Arc::default())));
    }

    fn run(&mut self, config: &InterfaceConfig, events: &mut VecDeque<Event>, now: Instant) {
        let (port, data) = (self.link.number, self.last_data.as_ref().and_then(|last| last.lock().take()));
        let mut healthy = self.bfd.is_none() && self.cfm.is_none();
        if let Some(bfd) = &mut self.bfd {
            data.into_iter().for_each(|when| bfd.saw_data(when));
            let oam = config.bfd.as_ref().is_some_and(|bfd| bfd.oam);
            events.extend(bfd.run(self.link.mac, now).map(|frame| Event::Send { port, frame, oam }));
            healthy |= bfd.status().forwarding;
        }
        if let Some(cfm) = &mut self.cfm {
            data.into_iter().for_each(|_| cfm.saw_data());
            events.extend(cfm.run(self.link.mac, now).map(|frame| Event::Send { port, frame, oam: false }));
            healthy |= cfm.status().is_live();
        }
        let frame = match self.lldp.take_if(|_| config.lldp.is_none()) {
            Some(stopped) => Some(stopped.parting_frame(self.link.mac)),
            None => self.lldp.as_mut().and_then(|lldp| lldp.run(self.link.mac, self.link.carrier, now)),
        };
        events.extend(frame.map(|frame| Event::Send { port, frame, oam: false }));
        if std::mem::replace(&mut self.healthy, healthy) != healthy {
            log::info!("interface {}: link monitor reports {}", self.link.name, if healthy { "up" } else { "down" });
        }
    }
}

pub(super) struct Port {
    key: PortKey,
    /// What its LACP key is made from: its own key, or the one that it had in a predecessor.
    identity: PortKey,
    pub config: Shared<PortConfig>,
    pub members: BTreeMap<PortNo, Member>,
    /// What members get when they are next configured. Those that wait for DPDK are not present yet.
    inherited: BTreeMap<PortNo, Inherited>,
    pub lacp: Option<Lacp<PortNo>>,
    /// A bond that is down to one link keeps its LACP identity, or its partner would select afresh.
    was_bond: bool,
    pub bond: Option<(Bond<PortNo>, Shared<BucketLoads>)>,
}

impl Port {
    pub fn new(key: PortKey) -> Self {
        Self {
            key,
            identity: key,
            config: Shared(Arc::default()),
            members: BTreeMap::new(),
            inherited: BTreeMap::new(),
            lacp: None,
            was_bond: false,
            bond: None,
        }
    }

    pub fn export(&self, out: &mut carry::Writer) {
        let Self { key: _, identity, config: _, members, inherited: _, lacp, was_bond, bond } = self;
        out.put(identity).put(lacp).put(was_bond).list(bond, |out, (bond, _)| _ = out.put(bond));
        out.list(members, |out, (number, Member { bfd, cfm, healthy, lldp, .. })| {
            out.section(|out| _ = out.put(number).put(bfd).put(cfm).put(healthy).put(lldp));
        });
    }

    /// It must be configured again afterwards.
    pub fn import(&mut self, input: &mut carry::Reader<'_>) -> carry::Result<()> {
        (self.identity, self.lacp, self.was_bond) = input.get()?;
        let loads = self.bond.take().map_or_else(|| Shared(Arc::default()), |(_, loads)| loads);
        self.bond = input.get::<Vec<_>>()?.pop().map(|bond| (bond, loads));
        input.list(|input| {
            let input = &mut input.section()?;
            let (number, bfd, cfm, healthy) = input.get()?;
            self.inherited.insert(number, (bfd, cfm, healthy, input.get_or_default()?));
            Ok(())
        })
    }

    /// Fits the protocols to the configuration and to the interfaces that `find` says are present.
    pub fn configure<'a>(
        &mut self,
        find: impl Fn(&str) -> Option<&'a Interface>,
        bridge_address: MacAddr,
        now: Instant,
    ) {
        let mut before = std::mem::take(&mut self.members);
        let first_member = before.keys().next().copied();
        for (index, config) in self.config.interfaces.iter().enumerate() {
            let Some(link) = find(&config.name).cloned() else { continue };
            let mut member = match before.remove(&link.number).filter(|member| member.link.name == link.name) {
                Some(member) => Member { index, link, ..member },
                None => Member {
                    index,
                    link,
                    bfd: None,
                    cfm: None,
                    lldp: None,
                    last_data: None,
                    healthy: true,
                    reported: PortState::default(),
                    problems: Problems::default(),
                },
            };
            if let Some(state) = self.inherited.remove(&member.link.number) {
                (member.bfd, member.cfm, member.healthy, member.lldp) = state;
            }
            member.configure(config, now);
            self.members.insert(member.link.number, member);
        }
        self.was_bond |= self.config.is_bond();
        self.configure_lacp(bridge_address, now);
        self.bond = self.config.is_bond().then(|| {
            let new = || {
                let bond = first_member.map_or_else(|| Bond::new(now), |link| Bond::grown_from(link, now));
                (bond, Shared(Arc::default()))
            };
            let (mut bond, loads) = self.bond.take().unwrap_or_else(new);
            bond.retain_members(|number| self.members.contains_key(&number));
            (bond, loads)
        });
    }

    fn configure_lacp(&mut self, bridge_address: MacAddr, now: Instant) {
        let Some(config) = &self.config.lacp else {
            self.lacp = None;
            return;
        };
        // Without a fall-back, only an answering partner can have made a member active.
        let was_in_use = self.config.bond.last_active.is_some() && !self.config.bond.fallback_to_active_backup;
        let lacp = self.lacp.get_or_insert_with(if was_in_use { Lacp::resumed } else { Lacp::default });
        lacp.configure(LacpConfig {
            active: config.active,
            fast: config.fast,
            aggregates: self.was_bond,
            system: config.system.unwrap_or(bridge_address),
            system_priority: config.system_priority.unwrap_or(u16::MAX - u16::from(self.was_bond)),
            // Unique on the bridge, and unmoved by members coming and going.
            key: u16::try_from(self.identity.0 % u64::from(u16::MAX) + 1).unwrap_or(1),
            fallback_to_active_backup: self.config.bond.fallback_to_active_backup,
        });
        lacp.retain_members(|number| self.members.contains_key(&number));
        for (number, Member { index, link, .. }) in &self.members {
            let config = &self.config.interfaces[*index];
            let member = MemberConfig {
                name: link.name.clone(),
                address: link.mac,
                port: config.lacp_port.unwrap_or(number.0),
                priority: config.lacp_priority.unwrap_or(u16::MAX),
                key: config.lacp_key,
                carrier: link.carrier,
            };
            lacp.set_member(*number, member, now);
        }
    }

    pub fn receive(&mut self, number: PortNo, protocol: Protocol, frame: &[u8], now: Instant) -> Result<(), Malformed> {
        let member = self.members.get_mut(&number);
        let outcome = match protocol {
            Protocol::Lacp => self.lacp.as_mut().map(|lacp| lacp.receive(number, frame, now)),
            Protocol::Bfd => member.and_then(|member| member.bfd.as_mut()).map(|bfd| bfd.receive(frame, now)),
            Protocol::Cfm => member.and_then(|member| member.cfm.as_mut()).map(|cfm| cfm.receive(frame, now)),
            Protocol::Lldp => member.and_then(|member| member.lldp.as_mut()).map(|lldp| lldp.receive(frame, now)),
            Protocol::SpanningTree => None,
        };
        outcome.unwrap_or(Ok(()))
    }

    pub fn run(&mut self, datapath: &Datapath, events: &mut VecDeque<Event>, now: Instant) {
        for member in self.members.values_mut() {
            member.run(&self.config.interfaces[member.index], events, now);
        }
        if let Some(lacp) = &mut self.lacp {
            lacp.run(now);
            events.extend(std::iter::from_fn(|| lacp.poll_frame()).map(|(port, frame)| Event::Send {
                port,
                frame,
                oam: false,
            }));
        }
        if self.bond.as_ref().is_some_and(|(bond, _)| bond.rebalance_is_due(now)) {
            datapath.sync_counters();
            self.collect_loads();
        }
        if let Some((bond, _)) = &mut self.bond {
            let active_before = bond.active_address();
            bond.configure(&self.config.bond, self.lacp.as_ref().map_or(LacpStatus::Off, Lacp::status));
            for (number, Member { link, healthy, .. }) in &self.members {
                let agreed = self.lacp.as_ref().is_none_or(|lacp| lacp.may_enable(*number));
                bond.set_member(*number, &link.name, link.mac, link.carrier && *healthy && agreed, now);
            }
            bond.run(now);
            if bond.active_address() != active_before {
                let active = self.members.values().find(|member| Some(member.link.mac) == bond.active_address());
                log::info!(
                    "bond {}: active member is now {}",
                    self.config.name,
                    active.map_or("none", |member| &member.link.name)
                );
            }
        }
    }

    /// The frames that tell a member's neighbour that it is being removed.
    pub fn parting_frames(&self, number: PortNo) -> Vec<Vec<u8>> {
        let lldp = self.members.get(&number).and_then(|it| Some(it.lldp.as_ref()?.parting_frame(it.link.mac)));
        self.lacp.as_ref().and_then(|lacp| lacp.parting_frame(number)).into_iter().chain(lldp).collect()
    }

    /// Hands the bond the traffic that megaflows have been credited with.
    pub fn collect_loads(&mut self) {
        if let Some((bond, loads)) = &mut self.bond {
            (0..=u8::MAX).zip(loads.take()).for_each(|(bucket, load)| bond.add_load(bucket, load));
        }
    }

    pub fn next_deadline(&self, now: Instant) -> Option<Instant> {
        let liveness = self.members.values().flat_map(|member| {
            let lldp = member.lldp.as_ref().and_then(Lldp::next_deadline);
            [member.bfd.as_ref().and_then(Bfd::next_deadline), member.cfm.as_ref().map(Cfm::next_deadline), lldp]
        });
        let lacp = self.lacp.as_ref().and_then(|lacp| lacp.next_deadline(now));
        liveness.chain([lacp, self.bond.as_ref().and_then(|(bond, _)| bond.next_deadline())]).flatten().min()
    }

    /// Tells the switch of each member whose state differs from what it last heard.
    pub fn report(&mut self, tree: Option<&SpanningTree<PortNo>>, events: &mut VecDeque<Event>) {
        for (number, member) in &mut self.members {
            let live = member.healthy && self.lacp.as_ref().is_none_or(|lacp| lacp.may_enable(*number));
            let state = PortState { live, stp: tree.and_then(|tree| tree.port_status(*number)).map(StpState::from) };
            if std::mem::replace(&mut member.reported, state) != state {
                events.push_back(Event::PortChanged(*number));
            }
        }
    }

    pub fn view(&self, tree: Option<&SpanningTree<PortNo>>) -> PortView {
        let members = self.members.iter().map(|(number, member)| MemberView {
            number: *number,
            index: member.index,
            carrier: member.link.carrier,
            ifindex: member.link.ifindex,
            datapath_port: member.link.datapath_port,
            tree_state: tree.and_then(|tree| tree.port_status(*number)).map(|status| status.role_and_state.state),
            last_data: member.last_data.clone(),
        });
        let bond = self.bond.as_ref().map(|(bond, loads)| (bond.plan(), loads.clone()));
        PortView { key: self.key, config: self.config.clone(), members: members.collect(), bond }
    }

    pub fn status(&self, tree: Option<&SpanningTree<PortNo>>) -> PortStatus {
        let mut interfaces = vec![InterfaceStatus::default(); self.config.interfaces.len()];
        for (number, member) in &self.members {
            if let Some(status) = interfaces.get_mut(member.index) {
                status.bfd = member.bfd.as_ref().map(Bfd::status);
                status.cfm = member.cfm.as_ref().map(Cfm::status);
                status.lacp_current = self.lacp.as_ref().map(|lacp| lacp.is_current(*number));
            }
        }
        PortStatus {
            tree: self.members.keys().find_map(|number| tree?.port_status(*number)),
            active_member: self.bond.as_ref().and_then(|(bond, _)| bond.active_address()),
            interfaces,
        }
    }
}
