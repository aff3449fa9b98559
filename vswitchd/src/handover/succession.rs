//! The running daemon's side: it serves one successor at a time, and carries on if that comes to nothing.

use std::io::{self, ErrorKind};
use std::os::fd::{AsFd, AsRawFd};
use std::os::unix::net::UnixListener;
use std::time::{Duration, Instant};

use carry::Writer;
use mio::Registry;
use nix::sys::socket::{getsockopt, sockopt};
use ofproto::Sent;
use resources::inheritance;
use transport::{Endpoint, Listener, SocketOptions, describe};

use super::channel::{Channel, Kind, MAX_DESCRIPTORS, VERSION};
use super::{Welcome, socket_path};
use crate::daemon::Daemon;
use crate::event_sources::Source;
use crate::process::options::Options;
use crate::process::{self, ServiceManager, memory};

/// A successor is given up after this much silence, or this long after it has called.
const SILENCE: Duration = Duration::from_secs(3);
const PATIENCE: Duration = Duration::from_secs(120);
/// How long frames wait for the successor in each pause. One that hangs costs only the first.
const PAUSES: [u64; 6] = [100, 200, 400, 800, 1600, 3200];
/// Messages and callers that are served in one turn.
const TURN: usize = 64;

pub(crate) struct Succession {
    listener: Option<Listener>,
    registry: Registry,
    /// Whether a message or a caller may be waiting.
    notified: bool,
    successor: Option<Successor>,
}

struct Successor {
    channel: Channel,
    pid: u32,
    called: Instant,
    last_heard: Instant,
    /// That of the descriptors, once they have been sent.
    revision: Option<u64>,
    sent: Sent,
    pauses: usize,
}

fn refusal(reason: &str) -> io::Error {
    io::Error::other(reason)
}

impl Succession {
    pub(crate) fn listen(options: &Options, registry: &Registry) -> io::Result<Self> {
        let path = socket_path(options);
        let listener = Listener::bind(&Endpoint::passive_unix(&path), &SocketOptions::default())
            .inspect_err(|error| log::info!("no daemon can take over: {}: {}", path.display(), describe(error)))
            .ok();
        listener.iter().try_for_each(|listener| Source::Successor.watch(registry, listener.as_fd().as_raw_fd()))?;
        Ok(Self { listener, registry: registry.try_clone()?, notified: true, successor: None })
    }

    pub(crate) fn notify(&mut self) {
        self.notified = true;
    }

    /// How long it is until `run` has work without an event.
    pub(crate) fn timeout(&self) -> Option<Duration> {
        let silence = self.successor.as_ref().map(|successor| SILENCE.saturating_sub(successor.last_heard.elapsed()));
        self.notified.then_some(Duration::ZERO).or(silence)
    }

    /// Ends the process if the successor takes over.
    pub(crate) fn run(&mut self, daemon: &mut Daemon, service_manager: &ServiceManager) {
        let notified = std::mem::take(&mut self.notified);
        match self.successor.as_mut().map(|successor| successor.serve(daemon, service_manager)) {
            Some(Ok(has_more)) => self.notified = has_more,
            Some(Err(error)) => self.cancel(daemon, &describe(&error)),
            None => {}
        }
        if notified {
            self.notified |= (0..TURN).all(|_| self.accept().is_some());
        }
    }

    pub(crate) fn cancel(&mut self, daemon: &mut Daemon, reason: &str) {
        let Some(successor) = self.successor.take() else { return };
        log::warn!("pid {} does not take over: {reason}", successor.pid);
        // It may have gone.
        let _ = successor.channel.send_body(Kind::Refused, reason.as_bytes());
        drop(successor);
        daemon.thaw();
        memory::release_unused();
        // The daemon needs a turn to catch up.
        self.notified = true;
    }

    /// `None` if nobody was waiting.
    fn accept(&mut self) -> Option<()> {
        let listener = UnixListener::from(self.listener.as_ref()?.as_fd().try_clone_to_owned().ok()?);
        let channel = Channel(listener.accept().ok()?.0);
        match self.admit(&channel) {
            Ok(pid) => {
                let (now, sent) = (Instant::now(), Sent::default());
                self.successor =
                    Some(Successor { channel, pid, called: now, last_heard: now, revision: None, sent, pauses: 0 });
            }
            Err(error) => {
                log::warn!("refused a take-over: {}", describe(&error));
                // It may have gone.
                let _ = channel.send_body(Kind::Refused, describe(&error).as_bytes());
            }
        }
        Some(())
    }

    /// Gives the caller's process ID.
    fn admit(&self, channel: &Channel) -> io::Result<u32> {
        let caller = getsockopt(&channel.0, sockopt::PeerCredentials)?;
        if ![0, nix::unistd::geteuid().as_raw()].contains(&caller.uid()) {
            return Err(refusal("only root or the daemon's own user may take over"));
        }
        if let Some(other) = &self.successor {
            return Err(refusal(&format!("pid {} is taking over already", other.pid)));
        }
        Source::Successor.watch(&self.registry, channel.0.as_raw_fd())?;
        Ok(caller.pid().cast_unsigned())
    }
}

fn writer(daemon: &Daemon) -> Writer {
    Writer::new(daemon.running.switch.datapath().clock().origin())
}

impl Successor {
    /// Says whether more messages may be waiting. The daemon gets a turn after each answer.
    fn serve(&mut self, daemon: &mut Daemon, service_manager: &ServiceManager) -> io::Result<bool> {
        if self.called.elapsed() > PATIENCE {
            return Err(refusal(&format!("it was not ready within {} seconds", PATIENCE.as_secs())));
        }
        // Its hello waits: finishing a large change in one go would hold up the link protocols.
        if daemon.running.is_applying() {
            self.last_heard = Instant::now();
            return Ok(false);
        }
        for _ in 0..TURN {
            let Some(message) = self.channel.receive(Instant::now())? else {
                let has_hung = self.last_heard.elapsed() >= SILENCE;
                return if has_hung { Err(refusal("it has stopped answering")) } else { Ok(false) };
            };
            self.last_heard = Instant::now();
            match (message.kind, self.revision) {
                // The second is late for a pause that has ended.
                (Kind::Alive | Kind::Ready, _) => continue,
                (Kind::Hello, None) if message.version >= VERSION => self.welcome(daemon)?,
                (Kind::Hello, None) => return Err(refusal("it is of an earlier release; restart instead")),
                (Kind::Update, Some(_)) => self.send_state(daemon, Instant::now())?,
                (Kind::Pause, Some(_)) => self.pause(daemon, service_manager)?,
                (kind, _) => return Err(refusal(&format!("it sent {kind:?} out of turn"))),
            }
            self.last_heard = Instant::now();
            break;
        }
        Ok(true)
    }

    fn welcome(&mut self, daemon: &mut Daemon) -> io::Result<()> {
        if !daemon.is_ready() {
            return Err(refusal("the running daemon has not read its database yet"));
        }
        if let Some(name) = daemon.running.standalone.keys().next() {
            return Err(refusal(&format!("the datapath {name} from `dpctl add-dp` cannot be handed over")));
        }
        log::info!("pid {} is getting ready to take over", self.pid);
        daemon.freeze();
        self.revision = Some(inheritance::revision());
        let (descriptors, numbers): (_, Vec<_>) = inheritance::offered().into_iter().unzip();
        numbers.chunks(MAX_DESCRIPTORS).try_for_each(|some| self.channel.send_descriptors(Kind::Descriptors, some))?;
        let welcome = Welcome {
            pid: std::process::id(),
            clock: daemon.running.switch.datapath().clock().clone(),
            service_environment: process::service_environment(),
            descriptors,
            unsaved: daemon.running.unsaved(),
        };
        self.channel.send_body(Kind::Welcome, &writer(daemon).put(&welcome).bytes)
    }

    /// `began` is in real time.
    fn send_state(&mut self, daemon: &Daemon, began: Instant) -> io::Result<()> {
        if self.revision != Some(inheritance::revision()) {
            return Err(refusal("a port or a listener has come or gone meanwhile; try again"));
        }
        let mut out = writer(daemon);
        daemon.running.switch.export(&mut self.sent, out.put(&began));
        self.channel.send_body(Kind::State, &out.bytes)
    }

    fn pause(&mut self, daemon: &mut Daemon, service_manager: &ServiceManager) -> io::Result<()> {
        let limit = PAUSES.get(self.pauses).ok_or_else(|| refusal("it was too slow in every pause"))?;
        self.pauses += 1;
        let (datapath, began) = (daemon.running.switch.datapath().clone(), Instant::now());
        datapath.hold();
        // What the last packets have asked for.
        daemon.running.run_switch();
        let committed = self
            .send_state(daemon, began)
            .and_then(|()| self.await_ready(Instant::now() + Duration::from_millis(*limit)))
            .and_then(|()| {
                let mut out = writer(daemon);
                let sockets = daemon.running.export_connections(MAX_DESCRIPTORS - 1, &mut out);
                self.channel.send_both(Kind::Commit, sockets, &out.bytes)
            });
        let Err(error) = committed else { self.leave(daemon, service_manager) };
        datapath.release();
        if error.kind() != ErrorKind::TimedOut {
            return Err(error);
        }
        log::info!("pid {} was not ready within {limit} ms, so forwarding goes on here", self.pid);
        self.channel.send(Kind::Resumed)
    }

    fn await_ready(&self, deadline: Instant) -> io::Result<()> {
        loop {
            match self.channel.receive(deadline)?.map(|message| message.kind) {
                Some(Kind::Ready) => return Ok(()),
                Some(Kind::Alive) if Instant::now() < deadline => {}
                Some(Kind::Alive) | None => return Err(ErrorKind::TimedOut.into()),
                Some(kind) => return Err(refusal(&format!("it sent {kind:?} out of turn"))),
            }
        }
    }

    /// No destructor runs: the ports, sockets and files are the successor's now.
    fn leave(&self, daemon: &Daemon, service_manager: &ServiceManager) -> ! {
        service_manager.announce_successor(self.pid);
        let mut out = writer(daemon);
        out.section(|out| daemon.running.switch.export_counters(out));
        out.section(|out| daemon.running.export_port_counters(out));
        if let Err(error) = self.channel.send_body(Kind::Counters, &out.bytes) {
            log::warn!("cannot hand the counters over: {}", describe(&error));
        }
        log::info!("handed over to pid {}", self.pid);
        log::logger().flush();
        std::process::exit(0)
    }
}
