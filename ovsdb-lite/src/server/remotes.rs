//! Where the server listens and whom it calls.

use std::time::Instant;

use mio::Token;
use problems::{Problems, problem};
use transport::{Acceptor, Endpoint, Link, OVSDB_PORT, SocketOptions, Timers, Tls, link_to_displace};

use super::Server;
use super::client::Client;

/// The clients of one listener. Beyond it, a new connection displaces the one that has been silent longest.
const MAX_CLIENTS: usize = 500;
/// The connections that one listener takes in a turn.
const TURN_ACCEPTS: usize = 64;

/// A way to reach the built-in server: a `--remote` option or a Manager row.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Remote {
    /// Such as `punix:/var/run/openvswitch/db.sock`, `ptcp:6640` or `ssl:10.0.0.1`.
    pub target: String,
    /// Unix sockets are never probed.
    pub timers: Timers,
    pub dscp: Option<u8>,
    pub read_only: bool,
}

/// A remote's state, for the Manager table's columns of the same names.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct RemoteStatus {
    pub is_connected: bool,
    /// Has `last_error` if the target is invalid or cannot be listened on.
    pub status: Vec<(&'static str, String)>,
}

#[derive(Debug)]
pub(super) struct OpenRemote {
    config: Remote,
    token: Token,
    acceptor: Option<Acceptor>,
    /// Why the target is invalid.
    error: Option<String>,
    problems: Problems,
    /// A time in the past, while connections may be left over.
    accept_at: Option<Instant>,
}

impl OpenRemote {
    pub(super) fn deadline(&self) -> Option<Instant> {
        self.accept_at.or_else(|| self.acceptor.as_ref()?.deadline())
    }

    fn error(&self) -> Option<&str> {
        self.error.as_deref().or_else(|| self.acceptor.as_ref()?.error())
    }
}

fn timers(remote: &Remote, is_unix: bool) -> Timers {
    Timers { probe_interval: remote.timers.probe_interval.filter(|_| !is_unix), ..remote.timers }
}

impl Server {
    pub(crate) fn set_remotes(&mut self, wanted: &[Remote], now: Instant) {
        // Timers change in place; any other change starts the remote afresh.
        let same = |a: &Remote, b: &Remote| (&a.target, a.dscp, a.read_only) == (&b.target, b.dscp, b.read_only);
        let first_of = |target: &str| wanted.iter().find(|remote| remote.target == target);
        self.remotes.retain(|target, open| first_of(target).is_some_and(|remote| same(remote, &open.config)));
        let orphans = self.clients.iter().filter(|(_, client)| !self.remotes.contains_key(&client.remote));
        for token in orphans.map(|(&token, _)| token).collect::<Vec<_>>() {
            self.drop_client(token);
        }
        for remote in wanted.iter().filter_map(|remote| first_of(&remote.target)) {
            if let Some(open) = self.remotes.get_mut(&remote.target) {
                open.config = remote.clone();
                let timers =
                    timers(remote, remote.target.split(':').next().is_some_and(|method| method.ends_with("unix")));
                let clients = self.clients.values_mut().filter(|client| client.remote == remote.target);
                clients.for_each(|client| client.peer.link.set_timers(timers));
            } else {
                let open = self.open_remote(remote, now);
                self.remotes.insert(remote.target.clone(), open);
            }
        }
    }

    fn open_remote(&mut self, remote: &Remote, now: Instant) -> OpenRemote {
        let (token, options) = (self.new_token(), SocketOptions { tls: self.tls.clone(), dscp: remote.dscp });
        let mut open = OpenRemote {
            config: remote.clone(),
            token,
            acceptor: None,
            error: None,
            problems: Problems::default(),
            accept_at: None,
        };
        match Endpoint::parse(&remote.target, OVSDB_PORT) {
            Ok(endpoint) if endpoint.passive => {
                open.acceptor = Some(Acceptor::new(endpoint, options, &self.registry, token, now))
            }
            Ok(endpoint) => {
                let timers = timers(remote, endpoint.is_unix());
                self.add_client(Link::outgoing(endpoint, options, timers, token, now), token, remote);
            }
            Err(error) => {
                open.problems.add(problem!("listen", "database remote {error}"));
                open.error = Some(error.to_string());
            }
        }
        open
    }

    fn add_client(&mut self, link: Link, token: Token, remote: &Remote) {
        self.clients.insert(token, Client::new(link, self.waker.clone(), &remote.target, remote.read_only));
    }

    pub(crate) fn disconnect_clients(&mut self) {
        self.clients.values_mut().for_each(|client| client.peer.link.disconnect("asked to reconnect"));
    }

    pub(crate) fn set_tls(&mut self, tls: Option<Tls>, now: Instant) {
        for open in self.remotes.values_mut() {
            if let Some(acceptor) = &mut open.acceptor {
                acceptor.set_tls(tls.clone(), now);
            } else if let Some(client) = self.clients.get_mut(&open.token) {
                client.peer.link.set_options(SocketOptions { tls: tls.clone(), dscp: open.config.dscp });
            }
        }
        self.tls = tls;
    }

    /// Accepts on the remotes that have an event or are due.
    pub(super) fn run_remotes(&mut self, events: &[Token], now: Instant) {
        let mut remotes = std::mem::take(&mut self.remotes);
        for open in remotes.values_mut() {
            if events.contains(&open.token) || open.deadline().is_some_and(|deadline| deadline <= now) {
                open.accept_at = (0..TURN_ACCEPTS).all(|_| self.accept(open, now)).then_some(now);
            }
        }
        self.remotes = remotes;
    }

    /// Says whether there was a connection.
    fn accept(&mut self, OpenRemote { config, acceptor, .. }: &mut OpenRemote, now: Instant) -> bool {
        let Some(acceptor) = acceptor else { return false };
        let Some(stream) = acceptor.accept(&self.registry, now) else { return false };
        let token = self.new_token();
        match Link::accepted(stream, timers(config, acceptor.endpoint().is_unix()), &self.registry, token, now) {
            Ok(link) => self.add_client(link, token, config),
            Err(error) => log::warn!("{}: cannot serve a connection ({error})", config.target),
        }
        // Only a client of the same remote is displaced, so that the network cannot push out local clients.
        while self.clients.len() > MAX_CLIENTS {
            let peers = self.clients.iter().filter(|(_, client)| client.remote == config.target);
            let links = peers.map(|(&token, client)| (token, &client.peer.link));
            let Some(quietest) = link_to_displace(links, MAX_CLIENTS) else { break };
            log::warn!("{}: closing the quietest of {MAX_CLIENTS} database clients", config.target);
            self.drop_client(quietest);
        }
        true
    }

    pub(crate) fn remote_status(&self, target: &str, now: Instant) -> Option<RemoteStatus> {
        let open = self.remotes.get(target)?;
        let clients: Vec<_> = self.clients.iter().filter(|(_, client)| client.remote == target).collect();
        let age = |time: Option<Instant>| time.map(|time| now.saturating_duration_since(time).as_secs().to_string());
        let link = clients.first().map(|(_, client)| client.peer.link.status());
        let locks = |wanted: &dyn Fn(&str, Token) -> bool| {
            let claims =
                clients.iter().flat_map(|&(&token, client)| client.locks.iter().map(move |name| (name, token)));
            let names: Vec<_> =
                claims.filter(|(name, token)| wanted(name, *token)).map(|(name, _)| name.as_str()).collect();
            (!names.is_empty()).then(|| names.join(" "))
        };
        let holds = |name: &str, token| self.locks.owner(name) == Some(token);
        let status = [
            ("bound_port", open.acceptor.as_ref().and_then(Acceptor::local_address).map(|at| at.port().to_string())),
            ("last_error", open.error().map(str::to_owned).or_else(|| link?.last_error.clone())),
            ("locks_held", locks(&holds)),
            ("locks_lost", locks(&|name, token| !self.locks.is_queued(name, token))),
            ("locks_waiting", locks(&|name, token| self.locks.is_queued(name, token) && !holds(name, token))),
            ("n_connections", (clients.len() > 1).then(|| clients.len().to_string())),
            ("sec_since_connect", link.and_then(|link| age(link.last_connect))),
            ("sec_since_disconnect", link.and_then(|link| age(link.last_disconnect))),
            ("state", link.filter(|_| open.acceptor.is_none()).map(|link| link.state.name().into())),
        ];
        Some(RemoteStatus {
            is_connected: clients.iter().any(|(_, client)| client.peer.link.is_connected()),
            status: status.into_iter().filter_map(|(key, value)| Some((key, value?))).collect(),
        })
    }
}
