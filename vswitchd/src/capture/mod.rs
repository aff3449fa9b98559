//! Packet captures. `insight/capture` answers with the path of a socket, and whoever connects to it reads pcapng.
//!
//! The capture ends when the reader shuts down its side. What is still queued then follows, and the statistics last.

mod output;
mod request;
mod tap;

use std::collections::BTreeMap;
use std::io::{ErrorKind, Read};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use mio::{Interest, Registry, Token};
use ofproto::Switch;
use transport::{Acceptor, Endpoint, SocketOptions, Stream};

use self::output::Output;
pub(crate) use self::request::{CaptureSpec, USAGE};
use self::tap::{Point, Tap, Taps};
use crate::event_sources::{Source, Tokens};
use crate::running::interfaces::Interfaces;

/// The most captures at once. Another is refused.
const MAX_CAPTURES: usize = 8;
/// A socket that nobody has connected to by then is removed.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
/// The most bytes encoded for one capture in one turn.
const BYTES_PER_TURN: usize = 128 << 10;

pub(crate) struct Captures {
    registry: Registry,
    pending: BTreeMap<Token, Pending>,
    running: BTreeMap<Token, Capture>,
    tokens: Tokens,
    /// Whether a socket has had an event.
    notified: bool,
    /// The taps that the datapath has, by capture.
    installed: Vec<(Token, Point)>,
}

/// A capture whose reader is still to connect.
struct Pending {
    spec: CaptureSpec,
    acceptor: Acceptor,
    expires: Instant,
}

struct Capture {
    port: Option<String>,
    tap: Arc<Tap>,
    stream: Stream,
    output: Output,
    /// Packets still wanted.
    remaining: u64,
    phase: Phase,
    /// Whether it has work that no event will announce.
    is_busy: bool,
}

enum Phase {
    Capturing,
    /// The queue is being emptied. Then the capture ends, with this reason if any.
    Draining(Option<String>),
    /// The last block has been encoded.
    Ended,
}

impl Captures {
    pub(crate) fn new(registry: Registry) -> Self {
        let (pending, running, tokens) = (BTreeMap::new(), BTreeMap::new(), Tokens::new(Source::Captures));
        Self { registry, pending, running, tokens, notified: false, installed: Vec::new() }
    }

    /// Makes the socket on which a reader can start the capture.
    pub(crate) fn open(&mut self, spec: CaptureSpec, run_dir: &Path) -> Result<PathBuf, String> {
        if self.pending.len() + self.running.len() >= MAX_CAPTURES {
            return Err(format!("{MAX_CAPTURES} captures are running already, which is the limit"));
        }
        let token = self.tokens.next(|token| self.pending.contains_key(&token) || self.running.contains_key(&token));
        let path = run_dir.join(format!("ovs-vswitchd.{}.{:x}.capture", std::process::id(), token.0));
        let endpoint = Endpoint::passive_unix(&path);
        let acceptor = Acceptor::new(endpoint, SocketOptions::default(), &self.registry, token, Instant::now());
        acceptor.error().map_or(Ok(()), |error| Err(format!("{}: {error}", path.display())))?;
        self.pending.insert(token, Pending { spec, acceptor, expires: Instant::now() + CONNECT_TIMEOUT });
        Ok(path)
    }

    pub(crate) fn notify(&mut self) {
        self.notified = true;
    }

    pub(crate) fn deadline(&self) -> Option<Instant> {
        let busy = self.running.values().any(|capture| capture.is_busy).then(Instant::now);
        self.pending.values().map(|waiting| waiting.expires).chain(busy).min()
    }

    /// Taps wake the control thread through the punt descriptor, so this must follow the switch's turn, which clears it.
    pub(crate) fn run(&mut self, switch: &Switch, interfaces: &Interfaces, now: Instant) {
        let notified = std::mem::take(&mut self.notified);
        for (token, mut waiting) in std::mem::take(&mut self.pending) {
            match waiting.acceptor.accept(&self.registry, now) {
                Some(stream) => self.start(token, waiting.spec, stream),
                None if now < waiting.expires => drop(self.pending.insert(token, waiting)),
                None => {}
            }
        }
        // The taps come first, so that a reader who has the first block misses no later packet.
        self.install_taps(switch, interfaces);
        self.running.retain(|_, capture| capture.serve(switch, notified));
        self.install_taps(switch, interfaces);
    }

    fn start(&mut self, token: Token, spec: CaptureSpec, mut stream: Stream) {
        let registered = self.registry.register(&mut stream, token, Interest::READABLE | Interest::WRITABLE);
        match registered.and_then(|()| Output::new(spec.port.as_deref(), spec.selection.snap_len)) {
            Ok(output) => {
                let (port, remaining, tap) = (spec.port, spec.selection.count, Arc::new(Tap::new(spec.selection)));
                let capture = Capture { port, tap, stream, output, remaining, phase: Phase::Capturing, is_busy: true };
                self.running.insert(token, capture);
            }
            Err(error) => log::warn!("cannot start a capture: {error}"),
        }
    }

    /// Ports are followed by name, since a NIC that is replugged comes back as another port of the datapath.
    fn install_taps(&mut self, switch: &Switch, interfaces: &Interfaces) {
        let place = |(&token, capture): (&Token, &mut Capture)| Some((token, capture.locate(interfaces)?));
        let wanted: Vec<(Token, Point)> = self.running.iter_mut().filter_map(place).collect();
        if wanted == self.installed {
            return;
        }
        let datapath = switch.datapath();
        let taps = wanted.iter().map(|(token, point)| (*point, Arc::clone(&self.running[token].tap))).collect();
        datapath.set_observer((!wanted.is_empty()).then(|| Arc::new(Taps::new(taps, datapath.clone())) as _));
        let watched = |&(_, point): &(Token, Point)| match point {
            Point::Virtual(bridge, port) => Some((bridge, port)),
            Point::Anywhere | Point::Device(_) => None,
        };
        switch.translator().watch_ports(wanted.iter().filter_map(watched).collect());
        self.installed = wanted;
    }
}

impl Capture {
    /// Where its packets are to be found at present.
    fn locate(&mut self, interfaces: &Interfaces) -> Option<Point> {
        let Phase::Capturing = self.phase else { return None };
        let Some(name) = &self.port else { return Some(Point::Anywhere) };
        let Some(interface) = interfaces.get(name) else {
            self.phase = Phase::Draining(Some(format!("{name} was removed")));
            return None;
        };
        match &interface.device {
            Some(open) => Some(Point::Device(open.port)),
            None => interface.attached.map(|number| Point::Virtual(interface.bridge, number)),
        }
    }

    /// Passes packets on, and says whether the capture goes on.
    fn serve(&mut self, switch: &Switch, notified: bool) -> bool {
        // Packets may come until the tap has been taken out, which is after the turn in which the phase changed.
        let was_capturing = matches!(self.phase, Phase::Capturing);
        let waits_for_reader = !self.is_busy && !self.output.is_empty();
        if waits_for_reader && !notified {
            return true;
        }
        if was_capturing && notified && self.reader_has_finished() {
            self.phase = Phase::Draining(None);
        }
        if self.output.is_empty() && self.encode(switch, was_capturing).is_err() {
            return false;
        }
        if self.output.write_to(&mut self.stream).is_err() {
            return false;
        }
        self.is_busy = self.output.is_empty() && !(matches!(self.phase, Phase::Capturing) && self.tap.is_empty());
        !(self.output.is_empty() && matches!(self.phase, Phase::Ended))
    }

    /// A reader has nothing to say, so whatever it does to the socket asks for the end.
    fn reader_has_finished(&mut self) -> bool {
        !self.stream.read(&mut [0]).is_err_and(|error| error.kind() == ErrorKind::WouldBlock)
    }

    fn encode(&mut self, switch: &Switch, is_tapped: bool) -> std::io::Result<()> {
        while self.remaining > 0
            && self.output.len() < BYTES_PER_TURN
            && let Some(packet) = self.tap.take()
        {
            let name_of = |port| switch.datapath().port(port).map(|port| port.name);
            self.output.add(&packet, name_of)?;
            self.remaining -= 1;
        }
        let reason = match &mut self.phase {
            Phase::Capturing | Phase::Draining(_) if self.remaining == 0 => None,
            Phase::Draining(reason) if !is_tapped && self.tap.is_empty() => reason.take(),
            _ => return Ok(()),
        };
        self.phase = Phase::Ended;
        self.output.finish(self.tap.lost(), reason)
    }
}
