//! When to connect, to probe and to give up: a state machine without I/O.

use std::time::{Duration, Instant};

/// The first wait after a failure, and the least time that a connection attempt is given.
const MIN_BACKOFF: Duration = Duration::from_secs(1);

/// A connection's timers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Timers {
    /// The wait between attempts doubles from one second up to this.
    pub max_backoff: Duration,
    /// Silence this long asks for a probe, and as long again ends the connection. `None` never probes.
    pub probe_interval: Option<Duration>,
}

impl Default for Timers {
    fn default() -> Self {
        Self { max_backoff: Duration::from_secs(8), probe_interval: Some(Duration::from_secs(5)) }
    }
}

/// The values of `status:state` in the Controller and Manager tables.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LinkState {
    /// Closed for good.
    Void,
    Backoff,
    Connecting,
    Active,
    /// Connected, with a probe unanswered.
    Idle,
}

impl LinkState {
    pub fn name(self) -> &'static str {
        match self {
            Self::Void => "VOID",
            Self::Backoff => "BACKOFF",
            Self::Connecting => "CONNECTING",
            Self::Active => "ACTIVE",
            Self::Idle => "IDLE",
        }
    }
}

/// What the status columns report.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct LinkStatus {
    pub state: LinkState,
    pub last_error: Option<String>,
    pub last_connect: Option<Instant>,
    pub last_disconnect: Option<Instant>,
    /// When bytes last arrived.
    pub last_received: Option<Instant>,
}

/// What a timer asks for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Due {
    Connect,
    AbandonAttempt,
    Probe,
    Disconnect,
}

#[derive(Debug)]
pub(crate) struct Reconnect {
    pub(crate) timers: Timers,
    pub(crate) status: LinkStatus,
    /// When the current state's timer started.
    since: Instant,
    backoff: Duration,
}

impl Reconnect {
    pub(crate) fn new(timers: Timers, now: Instant) -> Self {
        let status = LinkStatus {
            state: LinkState::Backoff,
            last_error: None,
            last_connect: None,
            last_disconnect: None,
            last_received: None,
        };
        Self { timers, status, since: now, backoff: Duration::ZERO }
    }

    fn enter(&mut self, state: LinkState, now: Instant) {
        self.status.state = state;
        self.since = now;
    }

    pub(crate) fn restart_timer(&mut self, now: Instant) {
        self.since = now;
    }

    pub(crate) fn deadline(&self) -> Option<Instant> {
        let backoff = self.backoff.min(self.timers.max_backoff.max(MIN_BACKOFF));
        self.since.checked_add(match self.status.state {
            LinkState::Void => return None,
            LinkState::Backoff => backoff,
            // An attempt covers a TLS handshake too, which a slow board needs time for.
            LinkState::Connecting => backoff.max(MIN_BACKOFF) * 2,
            LinkState::Active | LinkState::Idle => self.timers.probe_interval?,
        })
    }

    pub(crate) fn poll(&mut self, now: Instant) -> Option<Due> {
        self.deadline().filter(|&deadline| deadline <= now)?;
        match self.status.state {
            LinkState::Void => None,
            LinkState::Backoff => {
                self.enter(LinkState::Connecting, now);
                Some(Due::Connect)
            }
            LinkState::Connecting => Some(Due::AbandonAttempt),
            LinkState::Active => {
                self.enter(LinkState::Idle, now);
                Some(Due::Probe)
            }
            LinkState::Idle => Some(Due::Disconnect),
        }
    }

    pub(crate) fn connected(&mut self, now: Instant) {
        self.status.last_connect = Some(now);
        self.enter(LinkState::Active, now);
    }

    /// The peer showed that it is alive.
    pub(crate) fn activity(&mut self, now: Instant) {
        self.enter(LinkState::Active, now);
    }

    pub(crate) fn failed(&mut self, reason: &str, retry: bool, now: Instant) {
        let was_connected = matches!(self.status.state, LinkState::Active | LinkState::Idle);
        // A peer that accepts and hangs up at once is backed off from like one that refuses.
        let was_useful = was_connected
            && self.status.last_received >= self.status.last_connect
            && self.status.last_connect.is_some_and(|start| now.duration_since(start) >= MIN_BACKOFF);
        let doubled = self.backoff.saturating_mul(2).min(self.timers.max_backoff);
        self.backoff = if was_useful { MIN_BACKOFF } else { doubled.max(MIN_BACKOFF) };
        if was_connected {
            self.status.last_disconnect = Some(now);
        }
        self.status.last_error = Some(reason.to_owned());
        self.enter(if retry { LinkState::Backoff } else { LinkState::Void }, now);
    }

    /// Ends the back-off, so that the next attempt starts at once.
    pub(crate) fn skip_backoff(&mut self) {
        self.backoff = Duration::ZERO;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn backoff_doubles_up_to_its_maximum() {
        let mut now = Instant::now();
        let mut machine = Reconnect::new(Timers::default(), now);
        for seconds in [1, 2, 4, 8, 8] {
            assert_eq!(machine.poll(now), Some(Due::Connect));
            machine.failed("refused", true, now);
            now += Duration::from_secs(seconds);
            assert_eq!(machine.deadline(), Some(now));
        }
    }

    #[test]
    fn silence_is_probed_and_then_ends_the_connection() {
        let start = Instant::now();
        let at = |seconds| start + Duration::from_secs(seconds);
        let mut machine = Reconnect::new(Timers::default(), start);
        machine.connected(start);
        assert_eq!(machine.poll(at(4)), None);
        assert_eq!(machine.poll(at(5)), Some(Due::Probe));
        machine.activity(at(6));
        assert_eq!(machine.poll(at(10)), None);
        assert_eq!(machine.poll(at(11)), Some(Due::Probe));
        assert_eq!(machine.poll(at(16)), Some(Due::Disconnect));
    }
}
