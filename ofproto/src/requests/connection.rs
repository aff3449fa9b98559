//! Requests about the switch's identity and the session itself: features, configuration, formats and roles.

use openflow::message::{
    ActionKinds, Capabilities, Features, FragmentMode, Message, Role, RoleMessage, RoleReason, RoleStatus, SwitchConfig,
};
use openflow::{Error, Version};

use super::Request;
use crate::tables::VISIBLE_TABLES;

/// What a service connection's `miss_send_len` becomes when it asks for unsolicited messages in another way.
const LISTENING_MISS_SEND_LEN: u16 = 128;

impl Request<'_> {
    pub(super) fn features(&mut self) -> Result<(), Error> {
        let version = self.session().version();
        let ports = self.bridge.ports.values().filter_map(|port| port.description().cloned());
        let features = Features {
            datapath_id: self.bridge.config.datapath_id,
            buffers: 0,
            tables: VISIBLE_TABLES,
            auxiliary_id: 0,
            capabilities: Capabilities::FLOW_STATS
                | Capabilities::TABLE_STATS
                | Capabilities::PORT_STATS
                | Capabilities::GROUP_STATS
                | Capabilities::QUEUE_STATS
                | Capabilities::ARP_MATCH_IP
                | Capabilities::BUNDLES,
            actions: ActionKinds::ALL,
            ports: if version < Version::Of13 { ports.collect() } else { Vec::new() },
        };
        self.reply(Message::FeaturesReply(features))
    }

    pub(super) fn get_config(&mut self) -> Result<(), Error> {
        let (fragments, session) = (self.bridge.fragments, self.session());
        let invalid_ttl_to_controller =
            (session.version() < Version::Of13).then(|| session.invalid_ttl_to_controller());
        let config = SwitchConfig { fragments, invalid_ttl_to_controller, miss_send_len: session.miss_send_len };
        self.reply(Message::GetConfigReply(config))
    }

    pub(super) fn set_config(&mut self, config: SwitchConfig) {
        let session = self.session();
        session.miss_send_len = config.miss_send_len;
        if let Some(wanted) = config.invalid_ttl_to_controller {
            session.set_invalid_ttl_to_controller(wanted);
        }
        let may_change = !(session.config.primary && session.role == Role::Secondary);
        if may_change && config.fragments != FragmentMode::Reassemble {
            self.bridge.set_fragments(config.fragments);
        }
    }

    /// The messages that only set something in the session. Any other that is left is no request at all.
    pub(super) fn change_setting(&mut self, message: Message) -> Result<(), Error> {
        let session = self.session();
        match message {
            Message::SetFlowFormat { nxm } => session.protocol = session.protocol.with_nxm(nxm),
            Message::FlowModTableId(enabled) => session.protocol = session.protocol.with_table_id(enabled),
            Message::SetPacketInFormat(format) => session.packet_in_format = format,
            Message::SetControllerId(id) => session.controller_id = id,
            Message::SetAsync(update) => {
                session.async_config.apply(&update);
                if !session.config.primary && session.miss_send_len == 0 {
                    session.miss_send_len = LISTENING_MISS_SEND_LEN;
                }
            }
            _ => return Err(Error::OFPBRC_BAD_TYPE),
        }
        Ok(())
    }

    /// OpenFlow 1.5.1, 6.3.7.
    pub(super) fn role(&mut self, request: RoleMessage) -> Result<(), Error> {
        if let (Role::Primary | Role::Secondary, Some(generation)) = (request.role, request.generation_id) {
            if self.bridge.generation.is_some_and(|newest| generation.wrapping_sub(newest).cast_signed() < 0) {
                return Err(Error::OFPRRFC_STALE);
            }
            self.bridge.generation = Some(generation);
        }
        let generation_id = self.bridge.generation;
        for (index, session) in self.bridge.sessions.iter_mut().enumerate() {
            if index == self.index && request.role != Role::NoChange {
                session.role = request.role;
                session.signals.status_changed = true;
            } else if index != self.index && request.role == Role::Primary && session.role == Role::Primary {
                session.role = Role::Secondary;
                session.signals.status_changed = true;
                let status = RoleStatus { role: Role::Secondary, reason: RoleReason::PrimaryRequest, generation_id };
                session.send(&Message::RoleStatus(status), 0);
            }
        }
        let role = self.session().role;
        self.reply(Message::RoleReply(RoleMessage { role, generation_id, nicira: request.nicira }))
    }
}
