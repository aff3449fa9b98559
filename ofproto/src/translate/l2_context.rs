//! What the layer 2 hooks can see of a translation and do to it.

use std::fmt;
use std::sync::Arc;
use std::time::Instant;

use datapath::{Action, BucketLoads, Buckets, Dependency, HashAlgorithm, PortId, Shared};
use openflow::action::{ObservationId, Sample, SampleDirection};
use openflow::message::PortConfig;
use openflow::{Match, PortNo};
use packet::KeyField;

use super::controller::L2Cookie;
use super::run::Run;
use super::statistics::Entry;
use super::steps::Kind;
use crate::l2::{self, Note, Retag};
use crate::snapshot::PortKind;

impl Run<'_> {
    /// The `sample` action.
    pub fn sample(&mut self, sample: &Sample) {
        let [domain, point] = [sample.observation_domain_id, sample.observation_point_id].map(|id| match id {
            ObservationId::Fixed(id) => id,
            ObservationId::Field(source) => u32::try_from(self.read(source)).unwrap_or(u32::MAX),
        });
        let action = l2::SampleAction {
            probability: sample.probability,
            collector_set: sample.collector_set_id,
            domain,
            point,
            port: sample.port,
            egress: sample.direction.map(|direction| direction == SampleDirection::Egress),
        };
        self.with_l2(|l2, run| l2.sample(run, action));
    }

    /// Runs `send` while the packet has other tags.
    #[inline]
    fn retagged(&mut self, retag: Retag, send: impl FnOnce(&mut Self)) {
        if retag == Retag::default() {
            return send(self);
        }
        let mut checkpoint = self.packet.checkpoint();
        (0..retag.pop).for_each(|_| self.packet.pop_vlan());
        if let Some(tag) = retag.push {
            self.packet.push_vlan(tag.tpid, tag.tci);
        }
        send(self);
        self.packet.restore(&mut checkpoint);
    }

    fn forwarding_device(&mut self, number: PortNo) -> Option<PortId> {
        let port = self.port(number).filter(|port| !port.config.contains(PortConfig::NO_FWD))?;
        if let PortKind::Device(device) = port.kind { Some(device) } else { None }
    }
}

impl l2::Context for Run<'_> {
    fn read(&mut self, field: KeyField, mask: u128) -> u128 {
        self.packet.read_any(field, mask)
    }

    fn peek(&self, field: KeyField) -> u128 {
        self.packet.peek(field)
    }

    fn matches(&mut self, filter: &Match) -> bool {
        self.packet.matches(filter)
    }

    fn in_port(&mut self) -> PortNo {
        self.packet.flow().in_port()
    }

    fn now(&self) -> Instant {
        self.now
    }

    fn may_learn(&self) -> bool {
        self.has_side_effects()
    }

    fn progress(&mut self) -> &mut l2::Progress {
        &mut self.in_bridge.progress
    }

    fn egress(&mut self) -> &mut l2::Egress {
        &mut self.in_bridge.egress
    }

    fn depend(&mut self, dependency: Dependency) {
        self.depend_on(dependency);
    }

    fn credit(&mut self, credit: l2::Credit) {
        self.stats.add(Entry::L2(credit));
    }

    fn uncacheable(&mut self) {
        self.packet.out.uncacheable = true;
    }

    fn output(&mut self, port: PortNo, retag: Retag, max_len: Option<u16>) {
        self.retagged(retag, |run| run.output_to_port(port, max_len.map(u32::from)));
    }

    fn output_by_hash(&mut self, ports: &[PortNo], basis: u32, loads: &Shared<BucketLoads>, retag: Retag) -> bool {
        let Some(ports) = ports.iter().map(|&port| self.forwarding_device(port)).collect() else { return false };
        let ports = Buckets { ports, loads: loads.clone() };
        let action = Action::OutputByHash { algorithm: HashAlgorithm::L4, basis, ports };
        self.retagged(retag, |run| run.packet.emit(action));
        true
    }

    fn floods(&self, port: PortNo) -> bool {
        self.in_bridge.bridge.ports.get(&port).is_none_or(|port| !port.config.contains(PortConfig::NO_FLOOD))
    }

    fn punt(&mut self, punt: l2::Punt, probability: u32) {
        let (class, max_len) = (punt.class(), punt.max_len());
        let cookie =
            Shared::<dyn std::any::Any + Send + Sync>(Arc::new(L2Cookie { bridge: self.in_bridge.bridge.id, punt }));
        let action = Action::Punt { cookie, class, max_len };
        self.packet.emit(if probability == u32::MAX {
            action
        } else {
            Action::Sample { probability, actions: vec![action] }
        });
    }

    fn note(&mut self, kind: Note, text: fmt::Arguments<'_>) {
        let kind = match kind {
            Note::Detail => Kind::Detail,
            Note::Warning => Kind::Warning,
            Note::Error => Kind::Error,
        };
        if self.trace.is_some() {
            Run::note(self, kind, text);
        }
    }
}
