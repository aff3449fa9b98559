//! Packets for the control thread: the cookie that goes out with a punt, and the packet-in made of it.

use std::sync::Arc;

use datapath::{Action, PuntClass, Shared};
use openflow::action::Controller;
use openflow::message::{self, Continuation};
use openflow::{DenseMatch, Flow, MeterId, PacketInReason, TlvTable};

use super::Translator;
use super::freeze::Frozen;
use super::run::{Origin, Run};
use super::working::Metadata;
use crate::id::BridgeId;
use crate::l2;

/// Whether a packet went to the controller for want of a flow. OpenFlow versions report that differently.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Miss {
    No,
    /// No flow matched.
    Implicit,
    /// A table-miss flow sent it. The message's reason is `Action`; from OpenFlow 1.3 on it is sent as `NoMatch`.
    Flow,
}

/// A packet for the controllers of one bridge.
#[derive(Clone, Debug)]
pub struct PacketIn {
    pub bridge: BridgeId,
    pub controller_id: u16,
    pub max_len: u16,
    pub miss: Miss,
    /// It holds the whole frame.
    pub message: message::PacketIn,
}

/// A packet that the datapath has passed to the control thread.
pub enum Punted {
    Controller(Box<PacketIn>),
    L2 { bridge: BridgeId, punt: l2::Punt, packet: datapath::Punt },
}

/// The cookie of a punt to the controller. The punt's key has the metadata that the pipeline left alone.
struct ControllerCookie {
    bridge: BridgeId,
    controller_id: u16,
    max_len: u16,
    miss: Miss,
    origin: Origin,
    userdata: Vec<u8>,
    metadata: Metadata,
    tlv_table: Arc<TlvTable>,
    paused: Option<Frozen>,
    /// It belongs to a trace without a packet.
    dont_send: bool,
}

/// The cookie of a punt to a layer 2 feature.
pub(super) struct L2Cookie {
    pub bridge: BridgeId,
    pub punt: l2::Punt,
}

/// What a punt is a local sample of, if it is one.
pub fn local_sample(cookie: &datapath::Cookie) -> Option<l2::LocalSample> {
    cookie.downcast_ref::<L2Cookie>()?.punt.local_sample()
}

/// What a punt of translation's is for, as `dpctl/dump-flows` shows it within `userspace(...)`.
pub fn describe_cookie(cookie: &datapath::Cookie) -> Option<String> {
    if let Some(sent) = cookie.downcast_ref::<L2Cookie>() {
        return Some(sent.punt.to_string());
    }
    if cookie.is::<super::CapturePoint>() {
        return Some("capture".to_owned());
    }
    let sent = cookie.downcast_ref::<ControllerCookie>()?;
    // The cookie itself holds the pipeline's state, so there is no recirculation ID.
    Some(format!(
        "controller(reason={},dont_send={},continuation={},recirc_id=0,rule_cookie={},controller_id={},max_len={})",
        sent.origin.reason as u8,
        u8::from(sent.dont_send),
        u8::from(sent.paused.is_some()),
        sent.origin.cookie.filter(|&cookie| cookie != 0).map_or("0".to_owned(), |cookie| format!("{cookie:#x}")),
        sent.controller_id,
        sent.max_len,
    ))
}

/// The switch's own protocol to which these actions hand the frame, if that is all they do.
pub(crate) fn handling_protocol(actions: &[Action]) -> Option<&'static str> {
    let [Action::Punt { cookie, .. }] = actions else { return None };
    cookie.downcast_ref::<L2Cookie>()?.punt.protocol()
}

impl Run<'_> {
    /// The `controller` action.
    pub fn controller(&mut self, controller: &Controller) {
        let is_miss = controller.reason == PacketInReason::Action && self.scope.origin.is_table_miss;
        self.punt_to_controller(controller, if is_miss { Miss::Flow } else { Miss::No });
        if controller.pause {
            self.end_frozen_branch();
        }
    }

    pub fn output_to_controller(&mut self, max_len: u16) {
        let Origin { reason, is_bucket, .. } = self.scope.origin;
        let reason = if is_bucket && reason != PacketInReason::PacketOut { PacketInReason::Group } else { reason };
        self.controller(&Controller { max_len, reason, ..Controller::default() });
    }

    /// Open vSwitch gives such a packet-in the cookie of a flow of its own, which is zero.
    pub fn report_miss(&mut self) {
        self.scope.origin.cookie = Some(0);
        self.punt_to_controller(
            &Controller { reason: PacketInReason::NoMatch, ..Controller::default() },
            Miss::Implicit,
        );
    }

    /// Reports an expired TTL, and ends the list of actions.
    pub fn expire(&mut self, controllers: &[u16]) {
        for &id in controllers {
            self.controller(&Controller { id, reason: PacketInReason::InvalidTtl, ..Controller::default() });
        }
        self.stop_list();
    }

    fn punt_to_controller(&mut self, controller: &Controller, miss: Miss) {
        if !(self.spend() && self.spend_bytes(size_of::<ControllerCookie>() + controller.userdata.len())) {
            return;
        }
        let bridge = self.in_bridge.bridge;
        let sent = ControllerCookie {
            bridge: bridge.id,
            controller_id: controller.id,
            max_len: controller.max_len,
            miss,
            origin: Origin { reason: controller.reason, ..self.scope.origin },
            userdata: controller.userdata.clone(),
            metadata: self.packet.written_metadata(),
            tlv_table: Arc::clone(&bridge.tlv_table),
            paused: controller.pause.then(|| self.state()),
            dont_send: !self.has_side_effects(),
        };
        let punt = Action::Punt { cookie: Shared(Arc::new(sent)), class: PuntClass::Controller, max_len: u32::MAX };
        let action = match self.meter_action(controller.meter.unwrap_or(MeterId::CONTROLLER)) {
            Some(meter) => Action::Clone(vec![meter, punt]),
            None => punt,
        };
        self.packet.emit(action);
    }
}

impl Translator {
    /// What a punt is for. `None` if it is not one of translation's.
    pub fn punted(&self, punt: datapath::Punt) -> Option<Punted> {
        if let Some(sent) = punt.cookie.downcast_ref::<L2Cookie>() {
            return Some(Punted::L2 { bridge: sent.bridge, punt: sent.punt.clone(), packet: punt });
        }
        let sent = punt.cookie.downcast_ref::<ControllerCookie>()?;
        let mut flow = Flow { key: *punt.key, ..Flow::ZERO };
        for written in &sent.metadata {
            let word = flow.word_mut(written.index.into());
            *word = *word & !written.mask | written.value;
        }
        let message = message::PacketIn {
            packet: punt.packet,
            reason: sent.origin.reason,
            table: sent.origin.table,
            cookie: sent.origin.cookie,
            metadata: DenseMatch::pipeline_fields(&flow, &sent.tlv_table).compact(),
            userdata: sent.userdata.clone(),
            continuation: sent.paused.as_ref().map(|state| self.continuation(state, flow.key.in_port())),
            ..message::PacketIn::default()
        };
        let ControllerCookie { bridge, controller_id, max_len, miss, .. } = *sent;
        Some(Punted::Controller(Box::new(PacketIn { bridge, controller_id, max_len, miss, message })))
    }

    fn continuation(&self, state: &Frozen, datapath_port: u32) -> Continuation {
        let mut bridge = [0; 16];
        bridge[..12].copy_from_slice(&self.epoch);
        bridge[12..].copy_from_slice(&state.bridge.0.to_be_bytes());
        let frames = state.lists.iter().map(|(origin, actions)| message::Frame {
            table: origin.table,
            cookie: origin.cookie.unwrap_or(u64::MAX),
            actions: actions.clone(),
        });
        Continuation {
            bridge,
            stack: state.stack.entries(),
            mirrors: state.progress.mirrors(),
            conntracked: state.conntracked,
            frames: frames.collect(),
            action_set: state.action_set.clone(),
            datapath_port: Some(datapath_port),
        }
    }

    /// The state that a continuation stands for, if this process made it.
    pub(super) fn frozen(&self, continuation: &Continuation) -> Option<Frozen> {
        let bridge = continuation.bridge.strip_prefix(&self.epoch)?.try_into().ok()?;
        let mut stack = super::fields::Stack::default();
        let lists = continuation.frames.iter().map(|frame| {
            let cookie = Some(frame.cookie).filter(|&cookie| cookie != u64::MAX);
            (Origin { table: frame.table, cookie, ..Origin::default() }, frame.actions.clone())
        });
        continuation.stack.iter().all(|entry| stack.push(entry)).then(|| Frozen {
            bridge: BridgeId(u32::from_be_bytes(bridge)),
            metadata: Metadata::new(),
            stack,
            lists: lists.collect(),
            action_set: continuation.action_set.clone(),
            progress: l2::Progress::resumed(continuation.mirrors),
            conntracked: continuation.conntracked,
            hashed: None,
        })
    }
}
