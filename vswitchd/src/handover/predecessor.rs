//! The new daemon's side. Until it is told to commit, any error ends the process and leaves all as it was.

use std::io::{self, ErrorKind};
use std::os::unix::net::UnixStream;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::{Duration, Instant};

use carry::Reader;
use datapath::Clock;
use ofproto::Received;
use resources::inheritance;
use transport::describe;

use super::channel::{Channel, Kind, Message, VERSION};
use super::{Welcome, socket_path};
use crate::daemon::Daemon;
use crate::process::options::Options;
use crate::process::{self, Signals};

const HEARTBEAT: Duration = Duration::from_millis(250);
/// How long the running daemon may take over an answer, and an external database over its rows.
const PATIENCE: Duration = Duration::from_secs(60);
/// How long it may take over its counters, and then over exiting.
const LAST_WORDS: Duration = Duration::from_secs(5);
/// Updates are asked for until one is this quick, or there have been so many. The pause then has as little to carry.
const QUICK_UPDATE: Duration = Duration::from_millis(10);
const MAX_UPDATES: usize = 4;

/// The daemon that is to be relieved.
pub(crate) struct Predecessor {
    channel: Channel,
    welcome: Welcome,
    received: Received,
    /// While this lives, a thread tells the other side that this process does.
    _heartbeat: mpsc::Sender<()>,
}

/// The same, once this daemon forwards.
pub(crate) struct Relieved(Predecessor);

fn receive(channel: &Channel, expected: &[Kind], patience: Duration) -> io::Result<Message> {
    let silent = || io::Error::other("the running daemon does not answer");
    let mut message = channel.receive(Instant::now() + patience)?.ok_or_else(silent)?;
    match message.kind {
        Kind::Refused => Err(io::Error::other(String::from_utf8_lossy(&message.body()?))),
        _ if message.version > VERSION => Err(io::Error::other("the running daemon is of a later release")),
        kind if expected.contains(&kind) => Ok(message),
        kind => Err(io::Error::other(format!("the running daemon sent {kind:?} out of turn"))),
    }
}

fn ask(channel: &Channel, question: Kind, expected: &[Kind]) -> io::Result<Message> {
    // If the other side has hung up, its reason is waiting.
    let _ = channel.send(question);
    receive(channel, expected, PATIENCE)
}

impl Predecessor {
    /// Borrows the descriptors of the running daemon, if there is one to take over. Call it before any thread starts.
    pub(crate) fn find(options: &Options) -> io::Result<Option<Self>> {
        if !options.take_over {
            return Ok(None);
        }
        let channel = match transport::with_short_path(&socket_path(options), |path| UnixStream::connect(path)) {
            Err(error) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::ConnectionRefused) => {
                let holder = std::fs::File::open(&options.pidfile).ok().as_ref().and_then(process::lock_holder);
                let unable = |pid| io::Error::other(format!("pid {pid} is not able to hand over; restart it instead"));
                return holder.map(unable).map_or(Ok(None), Err);
            }
            stream => Channel(stream?),
        };
        let (expected, mut descriptors) = ([Kind::Descriptors, Kind::Welcome], Vec::new());
        let mut message = ask(&channel, Kind::Hello, &expected)?;
        while message.kind == Kind::Descriptors {
            descriptors.append(&mut message.descriptors);
            message = receive(&channel, &expected, PATIENCE)?;
        }
        let mut welcome: Welcome = Reader::new(&message.body()?, Instant::now()).get().map_err(io::Error::other)?;
        if welcome.descriptors.len() != descriptors.len() {
            return Err(io::Error::other(carry::Damaged));
        }
        inheritance::borrow(std::mem::take(&mut welcome.descriptors).into_iter().zip(descriptors));
        process::adopt_service_environment(&welcome.service_environment);
        let (stop, heart) = mpsc::channel::<()>();
        let copy = Channel(channel.0.try_clone()?);
        std::thread::Builder::new().name("take-over".into()).spawn(move || {
            while heart.recv_timeout(HEARTBEAT) == Err(RecvTimeoutError::Timeout) {
                // The main thread learns why, if it lasts.
                let _ = copy.send(Kind::Alive);
            }
        })?;
        Ok(Some(Self { channel, welcome, received: Received::default(), _heartbeat: stop }))
    }

    pub(crate) fn clock(&self) -> Clock {
        self.welcome.clock.clone()
    }

    /// Gets `daemon`, which has not run yet, ready, and has it forward in the predecessor's place.
    pub(crate) fn relieve(mut self, daemon: &mut Daemon, signals: &Signals) -> io::Result<Relieved> {
        let first_to_go = FirstToGo::new();
        self.configure(daemon)?;
        let (paused, mut commit) = loop {
            for _ in 0..MAX_UPDATES {
                if self.import(Kind::Update, daemon)?.elapsed() < QUICK_UPDATE {
                    break;
                }
            }
            if let Some(signal) = signals.take_termination() {
                return Err(io::Error::other(format!("interrupted by {signal}")));
            }
            let paused = self.import(Kind::Pause, daemon)?;
            let answer = ask(&self.channel, Kind::Ready, &[Kind::Commit, Kind::Resumed])?;
            if answer.kind == Kind::Commit {
                break (paused, answer);
            }
        };
        inheritance::end_loan();
        let connections = commit.body().unwrap_or_default();
        daemon.running.take_charge(&mut Reader::new(&connections, self.welcome.clock.origin()), commit.descriptors);
        let pause = paused.elapsed().as_secs_f64() * 1000.0;
        drop(first_to_go);
        log::info!("took over from pid {}; forwarding paused for {pause:.1} ms", self.welcome.pid);
        Ok(Relieved(self))
    }

    fn configure(&self, daemon: &mut Daemon) -> io::Result<()> {
        daemon.running.stand_by(&self.welcome.unsaved, &mut daemon.database);
        let deadline = Instant::now() + PATIENCE;
        while !daemon.database.has_loaded() {
            if Instant::now() > deadline {
                return Err(io::Error::other("the database server does not answer"));
            }
            daemon.database.run(daemon.running.now());
            // Nothing is due from the running daemon, unless it gives up.
            if self.channel.receive(Instant::now() + Duration::from_millis(1))?.is_some() {
                return Err(io::Error::other("the running daemon has given up waiting"));
            }
        }
        daemon.apply_changes();
        daemon.running.finish_standing_by(&self.welcome.unsaved).map_err(io::Error::other)
    }

    /// Returns when the running daemon began on it.
    fn import(&mut self, question: Kind, daemon: &mut Daemon) -> io::Result<Instant> {
        let body = ask(&self.channel, question, &[Kind::State])?.body()?;
        let (input, now) = (&mut Reader::new(&body, self.welcome.clock.origin()), daemon.running.now());
        let began = input.get().map_err(io::Error::other)?;
        daemon.running.switch.import(&mut self.received, input, now).map_err(io::Error::other)?;
        Ok(began)
    }
}

impl Relieved {
    pub(crate) fn pid(&self) -> u32 {
        self.0.welcome.pid
    }

    /// Takes what can wait until forwarding has resumed: the counters, and DPDK's devices.
    pub(crate) fn finish(self, daemon: &mut Daemon) {
        let Predecessor { channel, welcome, received, .. } = self.0;
        let body = receive(&channel, &[Kind::Counters], LAST_WORDS).and_then(|mut message| message.body());
        let input = &mut Reader::new(body.as_deref().unwrap_or_default(), welcome.clock.origin());
        let running = &mut daemon.running;
        let of_tables = input.section().and_then(|mut input| running.switch.import_counters(&received, &mut input));
        if running.settings.dpdk.enabled {
            await_exit(welcome.pid);
            running.start_dpdk();
        }
        running.switch.forget_awaited_ports();
        let imported = of_tables.and_then(|()| running.import_port_counters(&mut input.section()?));
        if let Err(damage) = imported {
            log::warn!("counters start again: {}", body.as_ref().map_or_else(describe, |_| damage.to_string()));
        }
        daemon.report_applied();
    }
}

/// While it lives, the kernel ends this process rather than the running daemon if the two do not fit the memory.
struct FirstToGo(Option<String>);

impl FirstToGo {
    const SCORE: &str = "/proc/self/oom_score_adj";

    fn new() -> Self {
        Self(std::fs::read_to_string(Self::SCORE).ok().filter(|_| std::fs::write(Self::SCORE, "1000").is_ok()))
    }
}

impl Drop for FirstToGo {
    fn drop(&mut self) {
        if let Some(Err(error)) = self.0.as_ref().map(|score| std::fs::write(Self::SCORE, score)) {
            log::warn!("cannot reset {}: {}", Self::SCORE, describe(&error));
        }
    }
}

/// Waits until the process has let go of its memory and files.
fn await_exit(pid: u32) {
    let deadline = Instant::now() + LAST_WORDS;
    let is_running = || {
        let status = std::fs::read_to_string(format!("/proc/{pid}/status"));
        status.is_ok_and(|status| !(status.contains("\nState:\tZ") && status.contains("\nThreads:\t1\n")))
    };
    while is_running() && Instant::now() < deadline {
        std::thread::sleep(Duration::from_millis(1));
    }
}
