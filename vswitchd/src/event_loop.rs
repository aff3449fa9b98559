//! The control thread's loop: wait for an event or a deadline, then give every part a turn.

use std::io;
use std::os::fd::AsRawFd;
use std::time::{Duration, Instant};

use mio::{Events, Poll};
use nix::sys::signal::Signal;
use transport::{Listener, unixctl};

use crate::commands::Exit;
use crate::daemon::Daemon;
use crate::event_sources::Source;
use crate::handover::Succession;
use crate::process::{Launcher, ServiceManager, Signals, logging, memory};

/// Events fetched with one system call.
const EVENT_BATCH: usize = 256;

pub(crate) struct EventLoop {
    poll: Poll,
    signals: Signals,
    control_socket: Option<unixctl::Server>,
    succession: Succession,
    launcher: Launcher,
    service_manager: ServiceManager,
}

impl EventLoop {
    pub(crate) fn new(
        poll: Poll,
        signals: Signals,
        control_socket: Option<unixctl::Server>,
        succession: Succession,
        launcher: Launcher,
    ) -> io::Result<Self> {
        Source::Signals.watch(poll.registry(), signals.as_raw_fd())?;
        Ok(Self { poll, signals, control_socket, succession, launcher, service_manager: ServiceManager::new() })
    }

    /// Runs until the daemon is told to exit.
    pub(crate) fn run(&mut self, daemon: &mut Daemon) -> io::Result<Exit> {
        let mut events = Events::with_capacity(EVENT_BATCH);
        let mut is_ready = false;
        loop {
            daemon.run();
            if !is_ready && daemon.is_ready() {
                is_ready = true;
                // By now every part has claimed what it wants from a predecessor.
                resources::inheritance::close_unclaimed().iter().for_each(|name| Listener::remove_unclaimed(name));
                memory::release_unused();
                log::info!("{} (Turnout) {} is ready", daemon.program(), crate::version::VERSION);
                self.service_manager.announce_ready();
                self.launcher.announce_ready();
            }
            if let Some(exit) = daemon.exit {
                self.succession.cancel(daemon, "this daemon is exiting");
                self.service_manager.announce_stopping();
                return Ok(exit);
            }
            self.succession.run(daemon, &self.service_manager);
            let timeout = self.timeout(daemon);
            match self.poll.poll(&mut events, timeout) {
                Err(error) if error.kind() == io::ErrorKind::Interrupted => events.clear(),
                other => other?,
            }
            for token in events.iter().map(mio::event::Event::token) {
                match Source::of(token) {
                    Some(Source::Signals) => self.handle_signals(daemon),
                    Some(Source::Appctl) => self.control_socket.iter_mut().for_each(unixctl::Server::notify),
                    Some(Source::Successor) => self.succession.notify(),
                    _ => daemon.notify(token),
                }
            }
            while let Some(server) = &mut self.control_socket
                && let Some(call) = server.next_call()
            {
                let reply = if call.is_for_alias && call.command == "exit" {
                    Err("vswitchd serves the database itself; to stop both, leave out --target".to_owned())
                } else {
                    daemon.run_command(&call)
                };
                server.reply(call, reply);
            }
        }
    }

    /// How long to sleep at most.
    fn timeout(&mut self, daemon: &Daemon) -> Option<Duration> {
        let control_socket = self
            .control_socket
            .as_ref()
            .and_then(unixctl::Server::deadline)
            .map(|due| due.saturating_duration_since(Instant::now()));
        [daemon.timeout(), control_socket, self.succession.timeout(), self.service_manager.keep_alive()]
            .into_iter()
            .flatten()
            .min()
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
