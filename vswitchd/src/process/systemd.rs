//! Readiness and watchdog notifications, as in sd_notify(3). Without a service manager they do nothing.

use std::time::{Duration, Instant};

use sd_notify::NotifyState;

/// Runs on real time, since the service manager knows nothing of `time/stop`.
pub(crate) struct ServiceManager {
    /// The interval between keep-alives, and when the next is due.
    watchdog: Option<(Duration, Instant)>,
}

impl ServiceManager {
    pub(crate) fn new() -> Self {
        Self { watchdog: sd_notify::watchdog_enabled().map(|timeout| (timeout / 3, Instant::now())) }
    }

    pub(crate) fn announce_ready(&self) {
        notify(&[NotifyState::Ready, NotifyState::MainPid(std::process::id())]);
    }

    pub(crate) fn announce_stopping(&self) {
        notify(&[NotifyState::Stopping]);
    }

    /// Sends a keep-alive if one is due, and returns the time until the next.
    pub(crate) fn keep_alive(&mut self) -> Option<Duration> {
        let (interval, due) = self.watchdog.as_mut()?;
        let now = Instant::now();
        if now >= *due {
            notify(&[NotifyState::Watchdog]);
            *due = now + *interval;
        }
        Some(*due - now)
    }
}

fn notify(states: &[NotifyState]) {
    if let Err(error) = sd_notify::notify(states) {
        log::warn!("cannot notify the service manager: {error}");
    }
}
