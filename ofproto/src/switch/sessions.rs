//! Moves bytes between the daemon's sockets and the sessions.

use std::time::Instant;

use super::Switch;
use crate::bridge::ControllerStatus;
use crate::id::BridgeId;
use crate::id::SessionId;
use crate::session::{Peer, Session, SessionState};

impl Switch {
    fn session(&self, id: SessionId) -> Option<&Session> {
        let bridge = self.bridges.get(&id.bridge)?;
        bridge.sessions.get(bridge.session_index(id)?)
    }

    fn change_session(&mut self, id: SessionId, change: impl FnOnce(&mut Session)) {
        if let Some(bridge) = self.bridges.get_mut(&id.bridge)
            && let Some(index) = bridge.session_index(id)
        {
            change(&mut bridge.sessions[index]);
        }
    }

    /// Starts a session on a connected socket, unless the bridge or the controller is unknown. `name` is for the log.
    pub fn open_session(&mut self, bridge: BridgeId, peer: Peer, name: &str, now: Instant) -> Option<SessionId> {
        self.sessions_made += 1;
        let id = SessionId { bridge, serial: self.sessions_made };
        self.bridges.get_mut(&bridge)?.open_session(id, peer, name, now).map(|()| id)
    }

    /// What a successor needs to go on with a session, unless that is in the middle of something.
    pub fn export_session(&self, id: SessionId) -> Option<SessionState> {
        let commits = self.bridges.get(&id.bridge)?.committing.as_ref().is_some_and(|commit| commit.session == id);
        self.session(id).filter(|_| !commits)?.export()
    }

    /// Makes a session that has just been opened go on where a predecessor's stopped.
    pub fn import_session(&mut self, id: SessionId, state: SessionState) {
        self.change_session(id, |session| session.import(state));
    }

    /// When this turns false, stop reading until [`Event::SessionReady`](crate::Event::SessionReady).
    pub fn session_wants_input(&self, session: SessionId) -> bool {
        self.session(session).is_some_and(Session::wants_input)
    }

    /// Buffers bytes for the next run.
    pub fn session_input(&mut self, session: SessionId, bytes: &[u8], now: Instant) {
        self.change_session(session, |session| session.receive(bytes, now));
    }

    pub fn session_output(&self, session: SessionId) -> &[u8] {
        self.session(session).map_or(&[], |session| session.output.unsent())
    }

    /// The socket took the first `count` bytes of the output.
    pub fn session_sent(&mut self, session: SessionId, count: usize, now: Instant) {
        self.change_session(session, |session| session.sent(count, now));
    }

    /// The connection is gone. Requests that had arrived are still carried out, and no event follows.
    pub fn session_eof(&mut self, session: SessionId, reason: &str) {
        self.change_session(session, |session| session.hang_up(reason));
    }

    /// The sessions that have yet to answer a probe that was sent at `since` or later.
    pub fn probed_sessions(&self, since: Instant) -> Vec<SessionId> {
        let sessions = self.bridges.values().flat_map(|bridge| &bridge.sessions);
        sessions.filter(|session| session.was_probed(since)).map(|session| session.id).collect()
    }

    pub fn controller_status(&self, bridge: BridgeId, target: &str) -> ControllerStatus {
        self.bridges.get(&bridge).map(|bridge| bridge.controller_status(target)).unwrap_or_default()
    }

    /// Ends the sessions of a bridge's primary controllers, so that they connect again.
    pub fn reconnect(&mut self, bridge: BridgeId) {
        let sessions = self.bridges.get_mut(&bridge).into_iter().flat_map(|bridge| &mut bridge.sessions);
        sessions
            .filter(|session| session.config.primary)
            .for_each(|session| session.end("bridge/reconnect was called"));
    }
}
