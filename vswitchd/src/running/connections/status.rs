//! The socket's share of a Controller row's `status` column.

use std::time::Instant;

use ofproto::{BridgeId, ControllerStatus};
use transport::LinkState;

use super::Connections;

impl Connections {
    pub(crate) fn status(
        &self,
        bridge: BridgeId,
        target: &str,
        session: &ControllerStatus,
        now: Instant,
    ) -> Vec<(&'static str, String)> {
        let Some(token) = self.token_of(bridge, target) else {
            return vec![("state", LinkState::Void.name().to_owned())];
        };
        let Some(connection) = self.connections.get(&token) else {
            let error = self.services.get(&token).and_then(|service| service.acceptor.error());
            return error.map(|error| ("last_error", error.to_owned())).into_iter().collect();
        };
        let link = connection.link.status();
        let state = match link.state {
            LinkState::Active if !session.connected => LinkState::Connecting,
            LinkState::Active if session.idle => LinkState::Idle,
            state => state,
        };
        let seconds = |since: Instant| now.saturating_duration_since(since).as_secs().to_string();
        let entries = [
            ("state", Some(state.name().to_owned())),
            ("last_error", link.last_error.clone()),
            ("sec_since_connect", link.last_connect.map(seconds)),
            ("sec_since_disconnect", link.last_disconnect.map(seconds)),
        ];
        entries.into_iter().filter_map(|(key, value)| Some((key, value?))).collect()
    }
}
