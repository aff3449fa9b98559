//! What a translation records when somebody asks how it went.

use std::fmt;
use std::sync::Arc;

use datapath::{ConntrackAction, DropReason};
use hashbrown::HashMap;
use openflow::{Flow, Names, Style};
use packet::FlowKey;

use super::run::Run;
use super::steps::{Kind, Steps};
use crate::id::BridgeId;
use crate::snapshot::BridgeSnapshot;
use crate::tables::Rule;

/// A `ct` action's recirculation, whose outcome a trace can go on to show.
pub(crate) struct Fork {
    pub id: u32,
    pub key: Box<FlowKey>,
    pub action: ConntrackAction,
}

/// Something that a megaflow was made from.
pub(crate) enum Source {
    Flow(Arc<Rule>),
    /// With only the buckets that ran.
    Group(openflow::message::Group),
}

/// The caller sets the fields up to `sources`, and the translation fills in the rest.
#[derive(Default)]
pub(crate) struct Trace {
    /// Whether `learn` and the like take effect.
    pub side_effects: bool,
    /// The actions are only for reading, so both outcomes of `check_pkt_larger` are followed at once.
    pub is_simulated: bool,
    /// The length of the simulated packet, if there is one.
    pub packet_len: Option<usize>,
    /// The actions are for this packet alone, and may use any of its bits.
    pub is_exact: bool,
    /// Present if ports are to be shown by name.
    pub names: Option<HashMap<BridgeId, Names>>,
    /// Present if they are wanted.
    pub sources: Option<Vec<Source>>,

    pub steps: Steps,
    pub initial_flow: Flow,
    pub final_flow: Flow,
    pub forks: Vec<Fork>,
    pub error: Option<DropReason>,
}

pub(crate) fn port_names(bridge: &BridgeSnapshot) -> Names {
    let mut names = Names::default();
    bridge.ports.values().for_each(|port| names.ports.insert(port.number, &port.name));
    names
}

impl Run<'_> {
    #[cold]
    pub fn note(&mut self, kind: Kind, text: fmt::Arguments<'_>) {
        if let Some(trace) = &mut self.trace {
            trace.steps.add(self.scope.level, kind, text);
        }
    }

    /// What `print` writes in the trace's style.
    #[cold]
    pub fn styled(&mut self, print: impl FnOnce(&mut String, Style<'_>)) -> String {
        let (bridge, mut text) = (self.in_bridge.bridge, String::new());
        let names = self.trace.as_mut().and_then(|trace| trace.names.as_mut());
        let names = names.map(|names| &*names.entry(bridge.id).or_insert_with(|| port_names(bridge)));
        print(&mut text, Style::named(names.unwrap_or(Names::none())));
        text
    }

    #[inline]
    pub fn record_source(&mut self, source: impl FnOnce() -> Source) {
        if let Some(sources) = self.trace.as_mut().and_then(|trace| trace.sources.as_mut()) {
            sources.push(source());
        }
    }

    /// Whether the translation may change the switch, which one for a packet that does not exist may not.
    pub fn has_side_effects(&self) -> bool {
        self.trace.as_ref().is_none_or(|trace| trace.side_effects)
    }
}
