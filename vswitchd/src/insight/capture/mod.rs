//! Packet captures. `insight/capture` answers with the path of a socket, and whoever connects to it reads pcapng.
//!
//! The capture ends when the reader shuts down its side. What is still queued then follows, and the statistics last.

mod output;
mod request;
mod tap;

use std::collections::BTreeMap;
use std::io::{ErrorKind, Read};
use std::sync::Arc;
use std::time::{Duration, Instant};

use mio::{Interest, Token};
use transport::{Endpoint, SocketOptions, Stream};

use self::output::Output;
pub(super) use self::request::USAGE;
use self::request::Wish;
use self::tap::{Point, Tap, Taps};
use crate::appctl::{Reply, Request};
use crate::daemon::Daemon;
use crate::sources::{Acceptor, Source, Tokens};

/// The most captures at once. Another is refused.
const MAX_CAPTURES: usize = 8;
/// A socket that nobody has connected to by then is removed.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
/// The most bytes encoded for one capture in one turn.
const BYTES_PER_TURN: usize = 128 << 10;

pub(super) struct Captures {
    offers: BTreeMap<Token, Offer>,
    running: BTreeMap<Token, Capture>,
    tokens: Tokens,
    /// Whether a socket has had an event.
    notified: bool,
    /// The taps that the datapath has, by capture.
    installed: Vec<(Token, Point)>,
}

/// A capture whose reader is still to connect.
struct Offer {
    wish: Wish,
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
    /// The queue is being emptied. Then the capture ends, with this complaint if any.
    Draining(Option<String>),
    /// The last block has been encoded.
    Ended,
}

impl Default for Captures {
    fn default() -> Self {
        let tokens = Tokens::new(Source::Captures);
        Self { offers: BTreeMap::new(), running: BTreeMap::new(), tokens, notified: false, installed: Vec::new() }
    }
}

/// The `insight/capture` command.
pub(super) fn open(daemon: &mut Daemon, request: &Request) -> Reply {
    let wish = Wish::parse(daemon, request.arguments)?;
    let Captures { offers, running, tokens, .. } = &mut daemon.insight.captures;
    if offers.len() + running.len() >= MAX_CAPTURES {
        return Err(format!("{MAX_CAPTURES} captures are running already, which is the limit"));
    }
    let token = tokens.next(|token| offers.contains_key(&token) || running.contains_key(&token));
    let path = daemon.options.run_dir.join(format!("ovs-vswitchd.{}.{:x}.capture", std::process::id(), token.0));
    let acceptor = Acceptor::bind(&Endpoint::passive_unix(&path), &SocketOptions::default(), &daemon.registry, token)
        .map_err(|error| format!("{}: {}", path.display(), transport::describe(&error)))?;
    offers.insert(token, Offer { wish, acceptor, expires: Instant::now() + CONNECT_TIMEOUT });
    Ok(path.display().to_string().into())
}

impl Captures {
    pub(super) fn notify(&mut self) {
        self.notified = true;
    }

    pub(super) fn deadline(&self) -> Option<Instant> {
        let busy = self.running.values().any(|capture| capture.is_busy).then(Instant::now);
        self.offers.values().map(|offer| offer.expires).chain(busy).min()
    }

    pub(super) fn run(&mut self, daemon: &Daemon, now: Instant) {
        let notified = std::mem::take(&mut self.notified);
        for (token, mut offer) in std::mem::take(&mut self.offers) {
            match offer.acceptor.accept(now) {
                Some(stream) => self.start(daemon, token, offer.wish, stream),
                None if now < offer.expires => drop(self.offers.insert(token, offer)),
                None => {}
            }
        }
        // The taps come first, so that a reader who has the first block misses no later packet.
        self.install_taps(daemon);
        self.running.retain(|_, capture| capture.serve(daemon, notified));
        self.install_taps(daemon);
    }

    fn start(&mut self, daemon: &Daemon, token: Token, wish: Wish, mut stream: Stream) {
        let registered = daemon.registry.register(&mut stream, token, Interest::READABLE | Interest::WRITABLE);
        match registered.and_then(|()| Output::new(wish.port.as_deref(), wish.selection.snap_len)) {
            Ok(output) => {
                let (port, remaining, tap) = (wish.port, wish.selection.count, Arc::new(Tap::new(wish.selection)));
                let capture = Capture { port, tap, stream, output, remaining, phase: Phase::Capturing, is_busy: true };
                self.running.insert(token, capture);
            }
            Err(error) => log::warn!("cannot start a capture: {error}"),
        }
    }

    /// Ports are followed by name, since a NIC that is replugged comes back as another port of the datapath.
    fn install_taps(&mut self, daemon: &Daemon) {
        let place = |(&token, capture): (&Token, &mut Capture)| Some((token, capture.locate(daemon)?));
        let wanted: Vec<(Token, Point)> = self.running.iter_mut().filter_map(place).collect();
        if wanted == self.installed {
            return;
        }
        let datapath = daemon.switch.datapath();
        let taps = wanted.iter().map(|(token, point)| (*point, Arc::clone(&self.running[token].tap))).collect();
        datapath.set_observer((!wanted.is_empty()).then(|| Arc::new(Taps::new(taps, datapath.clone())) as _));
        let watched = |&(_, point): &(Token, Point)| match point {
            Point::Virtual(bridge, port) => Some((bridge, port)),
            Point::Anywhere | Point::Device(_) => None,
        };
        daemon.switch.translator().watch_ports(wanted.iter().filter_map(watched).collect());
        self.installed = wanted;
    }
}

impl Capture {
    /// Where its packets are to be found at present.
    fn locate(&mut self, daemon: &Daemon) -> Option<Point> {
        let Phase::Capturing = self.phase else { return None };
        let Some(name) = &self.port else { return Some(Point::Anywhere) };
        let Some(interface) = daemon.interfaces.get(name) else {
            self.phase = Phase::Draining(Some(format!("{name} was removed")));
            return None;
        };
        match &interface.device {
            Some(open) => Some(Point::Device(open.port)),
            None => interface.attached.map(|number| Point::Virtual(interface.bridge, number)),
        }
    }

    /// Passes packets on, and says whether the capture goes on.
    fn serve(&mut self, daemon: &Daemon, notified: bool) -> bool {
        // Packets may come until the tap has been taken out, which is after the turn in which the phase changed.
        let was_capturing = matches!(self.phase, Phase::Capturing);
        let waits_for_reader = !self.is_busy && !self.output.is_empty();
        if waits_for_reader && !notified {
            return true;
        }
        if was_capturing && notified && self.reader_has_finished() {
            self.phase = Phase::Draining(None);
        }
        if self.output.is_empty() && self.encode(daemon, was_capturing).is_err() {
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

    fn encode(&mut self, daemon: &Daemon, is_tapped: bool) -> std::io::Result<()> {
        while self.remaining > 0
            && self.output.len() < BYTES_PER_TURN
            && let Some(packet) = self.tap.take()
        {
            let name_of = |port| daemon.switch.datapath().port(port).map(|port| port.name);
            self.output.add(&packet, name_of)?;
            self.remaining -= 1;
        }
        let complaint = match &mut self.phase {
            Phase::Capturing | Phase::Draining(_) if self.remaining == 0 => None,
            Phase::Draining(complaint) if !is_tapped && self.tap.is_empty() => complaint.take(),
            _ => return Ok(()),
        };
        self.phase = Phase::Ended;
        self.output.finish(self.tap.lost(), complaint)
    }
}
