//! A bridge's sessions from start to end: their settings, snooping on them, and what the daemon hears of them.

use std::time::{Duration, Instant};

use openflow::Version;
use openflow::message::{Hello, Role};

use super::Bridge;
use crate::config::{ControllerConfig, SwitchConfig};
use crate::event::Event;
use crate::id::SessionId;
use crate::session::{Peer, Session, State};

/// A client of the management socket is probed after this much silence.
const MANAGEMENT_PROBE: Duration = Duration::from_secs(60);

/// The state of a controller's connection.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ControllerStatus {
    pub connected: bool,
    /// Whether an inactivity probe is unanswered.
    pub idle: bool,
    pub role: Role,
    /// The rate limiters' counts under their status keys; empty without a rate limit.
    pub counters: Vec<(&'static str, u64)>,
}

impl Default for ControllerStatus {
    fn default() -> Self {
        Self { connected: false, idle: false, role: Role::Equal, counters: Vec::new() }
    }
}

impl Bridge {
    fn versions(&self) -> Hello {
        let allowed = &self.config.protocols;
        Hello::new(Version::ALL.into_iter().filter(|version| allowed.is_empty() || allowed.contains(version)))
    }

    fn settings_for(&self, peer: &Peer) -> Option<ControllerConfig> {
        let mut settings = match peer {
            Peer::Controller(target) => self.config.controllers.iter().find(|each| each.target == *target)?.clone(),
            Peer::Management | Peer::Snoop => {
                let inactivity_probe = (*peer == Peer::Management).then_some(MANAGEMENT_PROBE);
                ControllerConfig { primary: false, inactivity_probe, ..ControllerConfig::default() }
            }
        };
        settings.queue_size = settings.queue_size.or(self.config.controller_queue_size);
        Some(settings)
    }

    pub fn open_session(&mut self, id: SessionId, peer: Peer, name: &str, now: Instant) -> Option<()> {
        let settings = self.settings_for(&peer)?;
        let versions = if peer == Peer::Snoop { Hello::new(Version::ALL) } else { self.versions() };
        let name = format!("{}<->{name}", self.name);
        self.sessions.push(Session::new(id, peer, name, settings, versions, now));
        Some(())
    }

    pub fn session_index(&self, id: SessionId) -> Option<usize> {
        self.sessions.binary_search_by_key(&id, |session| session.id).ok()
    }

    /// Applies a new configuration to the open sessions, and ends those that it contradicts.
    pub(super) fn configure_sessions(&mut self, old_datapath_id: u64, now: Instant) {
        let versions = self.versions();
        for index in 0..self.sessions.len() {
            let settings = self.settings_for(&self.sessions[index].peer);
            let session = &mut self.sessions[index];
            let allowed = versions.known().any(|version| version == session.version());
            match settings {
                None => session.end("the controller was removed from the configuration"),
                Some(_) if session.peer == Peer::Snoop => {}
                Some(_) if !allowed => session.end(format!("{} is no longer allowed", session.version().name())),
                Some(settings) if settings.primary != session.config.primary => {
                    session.end("the controller's type changed")
                }
                Some(settings) if settings.primary && old_datapath_id != self.config.datapath_id => {
                    session.end("the datapath ID changed");
                }
                Some(settings) => session.configure(settings, now),
            }
        }
    }

    pub fn controller_status(&self, target: &str) -> ControllerStatus {
        let serves = |session: &&Session| matches!(&session.peer, Peer::Controller(each) if each == target);
        let session = self.sessions.iter().filter(serves).find(|session| session.is_established());
        session.map_or_else(ControllerStatus::default, |session| ControllerStatus {
            connected: true,
            idle: session.is_idle(),
            role: session.role,
            counters: session.rate_counters(),
        })
    }

    /// Taps the primary controller with the highest role, for as long as somebody snoops. One that has yet to say
    /// hello counts too, since its first requests may come with that.
    pub fn choose_snooped(&mut self) {
        let wanted = self.sessions.iter().any(|session| session.peer == Peer::Snoop);
        let is_open = |session: &&Session| matches!(session.state, State::AwaitingHello | State::Established);
        let candidates = self.sessions.iter().filter(|session| wanted && session.config.primary).filter(is_open);
        let chosen = candidates.min_by_key(|session| {
            (!session.is_established(), session.role != Role::Primary, session.role == Role::Secondary)
        });
        let chosen = chosen.map(|session| session.id);
        self.sessions.iter_mut().for_each(|session| session.output.set_tapped(Some(session.id) == chosen));
    }

    /// A snooper that falls behind misses messages.
    fn feed_snoopers(&mut self) {
        let copies: Vec<u8> = self.sessions.iter_mut().flat_map(|session| session.output.take_tapped()).collect();
        for snooper in self.sessions.iter_mut().filter(|session| session.peer == Peer::Snoop) {
            if snooper.is_established() && !snooper.output.is_backed_up() {
                snooper.output.writer().bytes(&copies);
            }
        }
    }

    pub(super) fn run_sessions(&mut self, config: &SwitchConfig, now: Instant) {
        self.sessions.iter_mut().for_each(|session| session.run(config.bundle_idle_timeout, now));
        self.feed_snoopers();
        let count = self.sessions.len();
        self.signal_sessions();
        if self.sessions.len() != count && self.committing.is_none() {
            self.publish_changes(now);
        }
    }

    /// Tells the daemon what has happened to each session, and drops those that are over. A commit outlives its
    /// peer, and keeps the session until it ends.
    pub fn signal_sessions(&mut self) {
        let (bridge, events) = (self.id, &mut self.events);
        let committer = self.committing.as_ref().map(|commit| commit.session);
        self.sessions.retain_mut(|session| {
            let commits = committer == Some(session.id);
            let signals = std::mem::take(&mut session.signals);
            let controller = matches!(session.peer, Peer::Controller(_));
            let (name, level) = (&session.name, if controller { log::Level::Info } else { log::Level::Debug });
            let lives = match &session.state {
                State::Draining(_) if session.has_request() || commits => return true,
                State::Draining(reason) => {
                    log::log!(level, "{name}: disconnected: {reason}");
                    false
                }
                State::Ended(reason) => {
                    log::warn!("{name}: disconnecting: {reason}");
                    let last_output = session.output.unsent().to_vec();
                    events.push(Event::SessionEnded { session: session.id, reason: reason.clone(), last_output });
                    if commits {
                        session.hang_up(&reason.clone());
                        return true;
                    }
                    false
                }
                State::AwaitingHello | State::Established => {
                    if signals.established {
                        log::log!(level, "{name}: connected, speaking {}", session.version().name());
                        events.push(Event::SessionEstablished(session.id));
                    }
                    if session.output.take_fresh() || (signals.readable && session.wants_input()) {
                        events.push(Event::SessionReady(session.id));
                    }
                    true
                }
            };
            if controller && (signals.established || signals.status_changed || !lives) {
                events.push(Event::ControllerChanged(bridge));
            }
            lives
        });
    }
}
