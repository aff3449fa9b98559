//! A session that a successor goes on with, so that the peer sees no new connection. A controller would answer that
//! by loading its flows afresh.

use openflow::Protocol;
use openflow::message::{AsyncConfig, PacketInFormat, Role};

use super::{Output, Peer, Session, State};

/// What the peer has asked for, and what it has sent that is yet to be read.
pub struct SessionState {
    protocol: Protocol,
    input: Vec<u8>,
    admitted: bool,
    role: Role,
    controller_id: u16,
    miss_send_len: u16,
    async_config: AsyncConfig,
    packet_in_format: PacketInFormat,
}

carry::record!(SessionState {
    protocol,
    input,
    admitted,
    role,
    controller_id,
    miss_send_len,
    async_config,
    packet_in_format
});
carry::choice!(Peer { 0 = Controller(target), 1 = Management, 2 = Snoop });

impl Session {
    /// `None` for one that is in the middle of something. The unsent output is for the caller to pass on.
    pub fn export(&self) -> Option<SessionState> {
        let is_at_rest = self.bundles.is_empty() && self.monitors.is_empty() && self.unfinished.is_empty();
        (is_at_rest && self.is_established() && !self.output.is_backed_up()).then(|| SessionState {
            protocol: self.protocol,
            input: self.input.get(self.consumed..).unwrap_or_default().to_vec(),
            admitted: self.admitted,
            role: self.role,
            controller_id: self.controller_id,
            miss_send_len: self.miss_send_len,
            async_config: self.async_config,
            packet_in_format: self.packet_in_format,
        })
    }

    /// The session must be new. Its hello is withdrawn.
    pub fn import(&mut self, state: SessionState) {
        SessionState {
            protocol: self.protocol,
            input: self.input,
            admitted: self.admitted,
            role: self.role,
            controller_id: self.controller_id,
            miss_send_len: self.miss_send_len,
            async_config: self.async_config,
            packet_in_format: self.packet_in_format,
        } = state;
        (self.output, self.state, self.signals.established) = (Output::default(), State::Established, true);
    }
}
