//! The slow path: runs a packet through the OpenFlow pipeline of an immutable snapshot, and says
//! which datapath actions result, which bits of the packet decided them, and what they depend on.

mod action_set;
mod actions;
mod capture;
mod conntrack;
mod controller;
mod fields;
mod freeze;
mod group;
mod hashing;
mod ingress;
mod inject;
mod l2_context;
mod learn;
mod lookup;
mod output;
mod recording;
mod run;
mod statistics;
mod steps;
#[cfg(test)]
mod tests;
mod tunnel_input;
mod tunnel_output;
mod working;

use std::sync::Arc;
use std::time::{Duration, Instant};

use arc_swap::ArcSwap;
use datapath::{DropReason, SlowPath, Translation, Upcall, notation};
use openflow::PortNo;
use packet::FlowKey;
use parking_lot::Mutex;

use crate::id::BridgeId;
use crate::shared::Shared;
pub(crate) use action_set::runs_in_set;
pub use capture::CapturePoint;
pub(crate) use controller::handling_protocol;
pub use controller::{Miss, PacketIn, Punted, describe_cookie, local_sample};
use freeze::RecirculationIds;
pub(crate) use recording::{Fork, Source, Trace, port_names};
use run::Run;
pub(crate) use run::Start;

/// A failed translation is logged at most this often.
const WARNING_INTERVAL: Duration = Duration::from_secs(60);

/// Debug logging shows this many lines of a translation's steps.
const MAX_LOGGED_STEPS: usize = 500;

/// Translates for every bridge, on any thread.
pub struct Translator {
    shared: Arc<Shared>,
    recirculation_ids: RecirculationIds,
    /// Tells this process's continuations from those that a controller kept from an earlier one.
    epoch: [u8; 12],
    last_warning: Mutex<Option<Instant>>,
    /// The patch and tunnel ports that are being captured on.
    watched: ArcSwap<Vec<(BridgeId, PortNo)>>,
}

/// How a translation went.
#[derive(Clone, Copy, Debug, Default)]
pub struct Work {
    pub steps: usize,
    /// It met an error, and only drops the packet.
    pub failed: bool,
}

impl Translator {
    pub fn new(shared: Arc<Shared>) -> Self {
        let epoch = std::array::from_fn(|_| fastrand::u8(..));
        Translator {
            shared,
            recirculation_ids: RecirculationIds::default(),
            epoch,
            last_warning: Mutex::new(None),
            watched: ArcSwap::default(),
        }
    }

    pub(crate) fn shared(&self) -> &Shared {
        &self.shared
    }

    /// The bridge in which a recirculated packet goes on.
    pub(crate) fn recirculating_bridge(&self, id: u32) -> Option<BridgeId> {
        self.recirculation_ids.find(id).map(|state| state.bridge)
    }

    /// Translates the packet that `key` describes. With `trace`, also records each step.
    #[inline]
    pub(crate) fn run(
        &self,
        start: Start<'_>,
        key: &FlowKey,
        now: Instant,
        trace: Option<&mut Trace>,
        out: &mut Translation,
    ) -> Work {
        coverage::Event::Translation.count();
        let snapshot = self.shared.snapshot();
        let frozen = Some(key.recirc_id()).filter(|&id| id != 0).and_then(|id| self.recirculation_ids.find(id));
        let is_traced = trace.is_some();
        // The switch's own frames come many times a second, and meet no table.
        let is_logged = !is_traced && log::log_enabled!(log::Level::Debug) && !matches!(start, Start::Own { .. });
        let mut logged = is_logged.then(|| Box::new(Trace { side_effects: true, ..Trace::default() }));
        let trace = trace.or(logged.as_deref_mut());
        let (steps, outcome) = Run::translate(self, &snapshot, start, frozen.as_ref(), key, now, trace, out);
        if let Some(trace) = logged {
            log_translation(&trace, key, out);
        }
        if let Err(reason) = outcome
            && !is_traced
        {
            self.warn_of_drop(reason, key, now);
        }
        Work { steps, failed: outcome.is_err() }
    }

    #[cold]
    fn warn_of_drop(&self, reason: DropReason, key: &FlowKey, now: Instant) {
        let mut last = self.last_warning.lock();
        if reason != DropReason::NoBridge && last.is_none_or(|last| now.duration_since(last) >= WARNING_INTERVAL) {
            *last = Some(now);
            let flow = notation::format_flow(key, None, false, &|port| port.to_string());
            log::warn!("dropped a packet because {} (ofproto/trace shows how): {flow}", reason.description());
        }
    }
}

#[cold]
fn log_translation(trace: &Trace, key: &FlowKey, out: &Translation) {
    let ports = |port: datapath::PortId| port.to_string();
    let mut steps = String::new();
    trace.steps.print(&mut steps);
    // A line at a time, since the log keeps each message to one.
    log::debug!("translating {}", notation::format_flow(key, None, false, &ports));
    steps.lines().filter(|line| !line.is_empty()).take(MAX_LOGGED_STEPS).for_each(|line| log::debug!("{line}"));
    let actions = notation::format_actions(&out.actions, key, Some(&out.mask), &ports, &describe_cookie);
    log::debug!("megaflow {}, actions:{actions}", notation::format_flow(key, Some(&out.mask), false, &ports));
}

impl SlowPath for Translator {
    fn translate(&self, upcall: &Upcall<'_>, out: &mut Translation) {
        self.run(Start::Received, upcall.key, upcall.now, None, out);
        out.missed_len = upcall.packet.len().try_into().unwrap_or(u32::MAX);
    }
}
