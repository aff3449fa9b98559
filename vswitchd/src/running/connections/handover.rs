//! The connections that pass to a successor: those without TLS whose sessions are at rest.

use std::io;
use std::os::fd::{AsFd, AsRawFd, OwnedFd, RawFd};
use std::time::Instant;

use hashbrown::HashMap;
use ofproto::{Peer, SessionState, Switch};
use transport::{Link, Stream, describe};

use super::{Connection, Connections};

/// All of a connection but its socket.
pub(crate) struct ConnectionState {
    bridge: String,
    peer: Peer,
    name: String,
    unsent: Vec<u8>,
    session: SessionState,
}

carry::record!(ConnectionState { bridge, peer, name, unsent, session });

impl Connections {
    /// At most `limit` of them, controllers first, and their sockets. They hold until the next run.
    pub(crate) fn export(&self, switch: &Switch, limit: usize) -> (Vec<ConnectionState>, Vec<RawFd>) {
        let bridges: HashMap<_, _> = switch.bridges().collect();
        let export = |connection: &Connection| {
            let (link, session) = (&connection.link, connection.session?);
            let stream = link.stream().filter(|stream| link.is_connected() && stream.is_plain())?;
            let state = ConnectionState {
                session: switch.export_session(session)?,
                bridge: (*bridges.get(&connection.bridge)?).to_owned(),
                peer: connection.peer.clone(),
                name: stream.name().to_owned(),
                unsent: link.unsent().chain(switch.session_output(session)).copied().collect(),
            };
            Some((state, stream.as_fd().as_raw_fd()))
        };
        let mut all: Vec<&Connection> = self.connections.values().collect();
        all.sort_by_key(|connection| (connection.controlled_bridge().is_none(), connection.session));
        all.into_iter().filter_map(export).take(limit).unzip()
    }

    /// Goes on with a predecessor's connection. Call it before the first run.
    pub(crate) fn import(&mut self, state: ConnectionState, socket: OwnedFd, switch: &mut Switch, now: Instant) {
        let name = format!("{}<->{}", state.bridge, state.name);
        if let Err(error) = self.adopt(state, socket, switch, now) {
            log::warn!("{name}: cannot go on with the connection: {}", describe(&error));
        }
    }

    fn adopt(&mut self, state: ConnectionState, socket: OwnedFd, switch: &mut Switch, now: Instant) -> io::Result<()> {
        let unknown = || io::Error::other("it is not in the configuration");
        let bridge = switch.bridge_id(&state.bridge).ok_or_else(unknown)?;
        let mut remotes = self.remotes.get(&bridge).into_iter().flatten();
        let owner = remotes.find(|(remote, _)| remote.peer == state.peer).ok_or_else(unknown)?.1;
        let (stream, fresh) = (Stream::inherited(socket, state.name), self.new_token());
        let (token, connection) = if let Some(service) = self.services.get_mut(&owner) {
            let link = Link::accepted(stream, service.remote.timers(), &self.registry, fresh, now)?;
            service.accepted.insert(fresh);
            (fresh, self.connections.entry(fresh).or_insert(Connection::new(bridge, state.peer, link, Some(owner))))
        } else {
            let connection = self.connections.get_mut(&owner).filter(|it| it.session.is_none()).ok_or_else(unknown)?;
            connection.link.adopt(stream, &self.registry, now)?;
            (owner, connection)
        };
        connection.open_session(switch, now);
        connection.link.send(&state.unsent);
        self.ready.insert(token);
        let session = connection.session.ok_or_else(unknown)?;
        switch.import_session(session, state.session);
        self.sessions.insert(session, token);
        Ok(())
    }
}
