//! Readiness and watchdog notifications and the descriptor store, as in sd_notify(3). Without a service manager they do nothing.

use std::collections::BTreeMap;
use std::os::fd::{BorrowedFd, FromRawFd, OwnedFd};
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

    pub(crate) fn announce_successor(&self, pid: u32) {
        notify(&[NotifyState::MainPid(pid)]);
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

/// The variables that a service manager gives only to the process that it starts as the daemon.
const VARIABLES: [&str; 2] = ["NOTIFY_SOCKET", "WATCHDOG_USEC"];

pub(crate) fn service_environment() -> BTreeMap<String, String> {
    VARIABLES.into_iter().filter_map(|name| Some((name.to_owned(), std::env::var(name).ok()?))).collect()
}

/// Takes a predecessor's place towards its service manager. Call it before the first thread starts.
#[allow(unsafe_code)]
pub(crate) fn adopt_service_environment(environment: &BTreeMap<String, String>) {
    let pid = std::process::id().to_string();
    let given = VARIABLES.into_iter().filter_map(|name| Some((name, environment.get(name)?)));
    for (name, value) in given.chain([("WATCHDOG_PID", &pid)]).filter(|(_, value)| !value.contains('\0')) {
        // SAFETY: there is no other thread to read the environment.
        unsafe { std::env::set_var(name, value) };
    }
}

/// What the last run stored, by name. Call it once.
#[allow(unsafe_code)]
pub(crate) fn stored_descriptors() -> BTreeMap<String, OwnedFd> {
    let passed = sd_notify::listen_fds_with_names().into_iter().flatten();
    // SAFETY: the service manager passed these descriptors to this very process, and nothing else takes them.
    passed.map(|(descriptor, name)| (name, unsafe { OwnedFd::from_raw_fd(descriptor) })).collect()
}

/// Has a descriptor kept for the next run under `name`, or with `None` forgotten.
pub(crate) fn store_descriptor(name: &str, descriptor: Option<BorrowedFd<'_>>) {
    let Some(descriptor) = descriptor else { return notify(&[NotifyState::FdStoreRemove, NotifyState::FdName(name)]) };
    if let Err(error) = sd_notify::notify_with_fds(&[NotifyState::FdStore, NotifyState::FdName(name)], &[descriptor]) {
        log::warn!("cannot store a descriptor with the service manager: {error}");
    }
}

fn notify(states: &[NotifyState]) {
    if let Err(error) = sd_notify::notify(states) {
        log::warn!("cannot notify the service manager: {error}");
    }
}
