//! The control thread's loop: wait for an event or a deadline, then give every part a turn.

use std::io;
use std::os::fd::AsRawFd;
use std::time::{Duration, Instant};

use mio::{Events, Poll};
use nix::sys::signal::Signal;

use crate::daemon::{Daemon, Exit};
use crate::process::{ServiceManager, Signals, memory};
use crate::sources::Source;
use crate::{appctl, logging};

/// Events fetched with one system call.
const EVENT_BATCH: usize = 256;

pub(crate) struct EventLoop {
    poll: Poll,
    signals: Signals,
    control_socket: appctl::Server,
    service_manager: ServiceManager,
}

impl EventLoop {
    pub(crate) fn new(
        poll: Poll,
        signals: Signals,
        control_socket: appctl::Server,
        daemon: &Daemon,
    ) -> io::Result<Self> {
        Source::Signals.watch(poll.registry(), signals.as_raw_fd())?;
        Source::Links.watch(poll.registry(), daemon.interfaces.descriptor())?;
        Source::Datapath.watch(poll.registry(), daemon.switch.datapath().punt_descriptor().as_raw_fd())?;
        Source::Database.watch(poll.registry(), daemon.database.as_raw_fd())?;
        Ok(Self { poll, signals, control_socket, service_manager: ServiceManager::new() })
    }

    /// Runs until the daemon is told to exit.
    pub(crate) fn run(&mut self, daemon: &mut Daemon) -> io::Result<Exit> {
        let mut events = Events::with_capacity(EVENT_BATCH);
        let mut is_ready = false;
        loop {
            daemon.run();
            if !is_ready && daemon.database.has_loaded() {
                is_ready = true;
                memory::release_unused();
                log::info!("{} (Turnout) {} is ready", daemon.options.program, crate::VERSION);
                self.service_manager.announce_ready();
                daemon.launcher.announce_ready();
            }
            if let Some(exit) = daemon.exit {
                self.service_manager.announce_stopping();
                return Ok(exit);
            }
            let timeout = self.timeout(daemon);
            match self.poll.poll(&mut events, timeout) {
                Err(error) if error.kind() == io::ErrorKind::Interrupted => events.clear(),
                other => other?,
            }
            for token in events.iter().map(mio::event::Event::token) {
                match Source::of(token) {
                    Some(Source::Signals) => self.handle_signals(daemon),
                    Some(Source::Links) => {
                        let now = daemon.now();
                        daemon.interfaces.follow_links(&mut daemon.switch, now);
                    }
                    Some(Source::Database) => daemon.database_ready = true,
                    Some(Source::Overlay) => daemon.overlay.monitor_ready = true,
                    Some(Source::Appctl) => self.control_socket.notify(token),
                    Some(Source::Connections) => daemon.connections.notify(token),
                    Some(Source::Captures | Source::Http) => daemon.insight.notify(token),
                    // The switch looks for punted packets in every turn.
                    Some(Source::Datapath) | None => {}
                }
            }
            self.control_socket.run(daemon);
        }
    }

    /// How long to sleep at most.
    fn timeout(&mut self, daemon: &Daemon) -> Option<Duration> {
        let on_switch_clock = daemon.deadline().map(|due| due.saturating_duration_since(daemon.now()));
        // A stopped clock reaches no deadline by waiting.
        let on_switch_clock =
            on_switch_clock.filter(|wait| wait.is_zero() || !daemon.switch.datapath().clock().is_stopped());
        let in_real_time = [
            self.control_socket.deadline(),
            daemon.persistence.deadline(),
            daemon.insight.deadline(),
            daemon.overlay.deadline(),
        ]
        .into_iter()
        .flatten();
        let in_real_time = in_real_time.map(|due| due.saturating_duration_since(Instant::now()));
        in_real_time.chain(on_switch_clock).chain(self.service_manager.keep_alive()).min()
    }

    fn handle_signals(&self, daemon: &mut Daemon) {
        while let Some(signal) = self.signals.take() {
            match signal {
                Signal::SIGHUP => logging::reopen_file().unwrap_or_else(|error| log::error!("{error}")),
                Signal::SIGXFSZ => {}
                _ => {
                    log::info!("terminating with signal {} ({signal})", signal as i32);
                    daemon.exit = Some(Exit::KeepInternalPorts);
                }
            }
        }
    }
}
