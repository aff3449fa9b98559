//! One OpenFlow connection: agreeing on a protocol, and matching replies to requests.

use std::io::{self, ErrorKind, Read, Write};

use openflow::message::{Envelope, Features, Header, Hello, Kind, Message, PortDesc, Reply, Request, describe};
use openflow::{PortNo, Protocol, Protocols, Version, Writer};
use transport::{BlockingStream, Endpoint};

use super::locate::locate;
use super::negotiation::Requirements;
use super::{Settings, diagnostics};
use crate::bail;
use crate::common::{Connection, Error, Result};

const READ_SIZE: usize = 128 << 10;
const LISTENING: &str = "\nA bridge listens only once told to, as with `vsctl set-controller br0 ptcp:6653`.";

fn protocols_of(hello: Hello) -> Protocols {
    hello.known().fold(Protocols::NONE, |all, version| all | Protocols::of_version(version))
}

/// Received bytes, and how many of them have been taken as messages.
#[derive(Default)]
struct Input {
    bytes: Vec<u8>,
    taken: usize,
}

impl Input {
    fn read_from<E>(&mut self, read: impl FnOnce(&mut [u8]) -> Result<usize, E>) -> Result<usize, E> {
        self.bytes.drain(..std::mem::take(&mut self.taken));
        let filled = self.bytes.len();
        self.bytes.resize(filled + if filled == 0 { 4096 } else { READ_SIZE }, 0);
        let count = read(&mut self.bytes[filled..]);
        self.bytes.truncate(filled + count.as_ref().unwrap_or(&0));
        count
    }

    /// Reads what has arrived, if anything. A hang-up is an error.
    fn read_ready(&mut self, stream: &mut BlockingStream) -> io::Result<bool> {
        match self.read_from(|buffer| stream.stream_mut().read(buffer)) {
            Ok(0) => Err(io::Error::new(ErrorKind::UnexpectedEof, "the connection was closed")),
            Err(error) if error.kind() == ErrorKind::WouldBlock => Ok(false),
            other => other.map(|_| true),
        }
    }
}

pub struct Session {
    connection: Connection,
    pub protocol: Protocol,
    /// Everything that the switch offered.
    pub offered: Protocols,
    input: Input,
    xid: u32,
}

impl Session {
    pub fn open(target: &str, settings: &Settings, requirements: Requirements) -> Result<Self> {
        Self::open_socket(target, "mgmt", settings, requirements)
    }

    pub fn open_socket(target: &str, suffix: &str, settings: &Settings, requirements: Requirements) -> Result<Self> {
        let allowed = requirements.allowed(settings);
        if (allowed & requirements.usable).is_empty() {
            let advice = diagnostics::option_for(requirements.usable, allowed);
            bail!(
                "none of the usable flow formats ({}) is among the allowed ones ({allowed}): {advice}",
                requirements.usable
            );
        }
        let endpoint = locate(target, suffix)?;
        let automatic = settings.protocols.is_none();
        let mut session = Self::exchange_hellos(target, &endpoint, settings, requirements, automatic)?;
        // A hello without a bitmap claims every older version, which a remote switch may not really have.
        let newest = session.offered.iter().next_back().map(Protocol::version);
        if automatic && !endpoint.is_unix() && newest != Some(session.version()) {
            let xid = session.xid;
            if session.ask(&Message::EchoRequest(Vec::new())).is_err() {
                session = Self::exchange_hellos(target, &endpoint, settings, requirements, false)?;
            }
            session.xid = xid;
        }
        for format in requirements.rank(allowed & Protocols::of_version(session.version()), automatic) {
            if session.try_format(format)? {
                return Ok(session);
            }
        }
        bail!("{target}: the switch has none of the usable flow formats ({})", requirements.usable & allowed)
    }

    /// If `automatic`, reads the switch's hello first and offers only the best version in it.
    fn exchange_hellos(
        target: &str,
        endpoint: &Endpoint,
        settings: &Settings,
        requirements: Requirements,
        automatic: bool,
    ) -> Result<Self> {
        let connection = Connection::open(endpoint, &settings.common).map_err(|error| {
            let remedy = if endpoint.is_unix() || error.kind() != ErrorKind::ConnectionRefused {
                Connection::remedy(&error)
            } else {
                LISTENING
            };
            Error::new(format!("{target}: failed to connect to socket ({}){remedy}", transport::describe(&error)))
        })?;
        let (protocol, offered, input) = (Protocol::Of10, Protocols::NONE, Input::default());
        let mut session = Self { connection, protocol, offered, input, xid: 0 };
        let wanted = requirements.allowed(settings) & requirements.usable;
        if !automatic {
            session.send_hello(Hello::new(wanted.iter().map(Protocol::version)))?;
        }
        let first = session.receive()?;
        let Ok(Message::Hello(hello)) = Message::decode(&first, protocol) else {
            bail!("{target}: this is no OpenFlow peer: it began with {}", describe(&first));
        };
        session.offered = protocols_of(hello);
        let Some(&best) = requirements.rank(wanted & session.offered, automatic).first() else {
            let remedy = match session.offered & requirements.usable {
                possible if settings.protocols.is_some() && !possible.is_empty() => {
                    diagnostics::option_for(possible, wanted)
                }
                _ => "add one of these to the bridge's protocols column".to_owned(),
            };
            let (theirs, ours) = (diagnostics::versions(session.offered), diagnostics::versions(wanted));
            bail!("{target}: version negotiation failed: the switch speaks {theirs}, and this needs {ours}: {remedy}");
        };
        if automatic {
            session.send_hello(Hello::new([best.version()]))?;
        }
        session.protocol = Protocol::standard(best.version());
        Ok(session)
    }

    fn send_hello(&mut self, hello: Hello) -> Result<()> {
        self.protocol = Protocol::standard(hello.known().next_back().unwrap_or_default());
        self.send(&Message::Hello(hello)).map(drop)
    }

    /// Asks for one of OpenFlow 1.0's flow formats. False if the switch refuses.
    fn try_format(&mut self, format: Protocol) -> Result<bool> {
        if format.is_nxm() != self.protocol.is_nxm() {
            if self.attempt(&Message::SetFlowFormat { nxm: format.is_nxm() })?.is_some() {
                return Ok(false);
            }
            self.protocol = self.protocol.with_nxm(format.is_nxm());
        }
        if format != self.protocol && self.attempt(&Message::FlowModTableId(format.has_table_id()))?.is_none() {
            self.protocol = format;
        }
        Ok(self.protocol == format)
    }

    pub fn version(&self) -> Version {
        self.protocol.version()
    }

    pub fn next_xid(&mut self) -> u32 {
        self.xid = self.xid.wrapping_add(1);
        self.xid
    }

    /// The transaction ID that the next message will have.
    pub fn coming_xid(&self) -> u32 {
        self.xid.wrapping_add(1)
    }

    /// The stream, for an event loop that then calls [`Session::try_receive`].
    pub fn stream(&mut self) -> &mut transport::Stream {
        self.connection.stream_mut().stream_mut()
    }

    /// Appends `message` with a new transaction ID, and gives that.
    pub fn encode(&mut self, message: &Message, out: &mut Writer) -> Result<u32> {
        let xid = self.next_xid();
        match message.encode(self.protocol, xid, out) {
            Ok(()) => Ok(xid),
            Err(error) => bail!("the request cannot be sent: {}", diagnostics::unencodable(error, self.version())),
        }
    }

    pub fn send(&mut self, message: &Message) -> Result<u32> {
        let mut out = Writer::new();
        let xid = self.encode(message, &mut out)?;
        self.write(out.as_slice()).map(|()| xid)
    }

    /// Sends whole messages. What arrives meanwhile is kept, so that neither side waits for the other to read.
    pub fn write(&mut self, mut bytes: &[u8]) -> Result<()> {
        if log::log_enabled!(log::Level::Debug) {
            for message in openflow::message::split_messages(bytes) {
                log::debug!(target: "vconn", "{}: sent: {}", self.connection.name(), describe(message));
            }
        }
        while !bytes.is_empty() {
            let count = self.connection.retry_while_alive(|stream| {
                loop {
                    match stream.stream_mut().write(bytes) {
                        Err(error) if error.kind() == ErrorKind::WouldBlock => {}
                        other => return other,
                    }
                    if !self.input.read_ready(stream)? {
                        stream.wait(true)?;
                    }
                }
            })?;
            bytes = &bytes[count..];
        }
        self.connection.retry_while_alive(Write::flush)
    }

    /// The next message that has been read already.
    pub fn buffered(&mut self) -> Result<Option<Vec<u8>>> {
        let rest = &self.input.bytes[self.input.taken..];
        let Some(header) = Header::peek(rest) else { return Ok(None) };
        let has_hello = !self.offered.is_empty();
        if header.length < Header::LEN || (!has_hello && header.type_code > 1) {
            bail!(
                "{}: what the peer sends is not OpenFlow; check the port, and tcp: against ssl:",
                self.connection.name()
            );
        }
        let Some(message) = rest.get(..header.length) else { return Ok(None) };
        log::debug!(target: "vconn", "{}: received: {}", self.connection.name(), describe(message));
        self.input.taken += header.length;
        Ok(Some(message.to_vec()))
    }

    /// The next message, if it can be had without waiting.
    pub fn try_receive(&mut self) -> Result<Option<Vec<u8>>> {
        loop {
            if let Some(message) = self.buffered()? {
                return Ok(Some(message));
            }
            match self.input.read_ready(self.connection.stream_mut()) {
                Ok(true) => {}
                Ok(false) => return Ok(None),
                Err(error) => return Err(Error::io(self.connection.name(), &error)),
            }
        }
    }

    /// Waits for the next message. Echo requests are answered, and given to the caller too.
    pub fn receive(&mut self) -> Result<Vec<u8>> {
        loop {
            if let Some(message) = self.buffered()? {
                self.answer_echo(&message)?;
                return Ok(message);
            }
            self.input.read_from(|buffer| self.connection.read(buffer))?;
        }
    }

    pub fn answer_echo(&mut self, message: &[u8]) -> Result<()> {
        match Envelope::open(message) {
            Ok(Envelope { kind: Kind::EchoRequest, xid, body, .. }) => {
                self.write(&Message::EchoReply(body.peek().to_vec()).to_bytes(self.protocol, xid)?)
            }
            _ => Ok(()),
        }
    }

    /// Every part of the reply to `request`, or the switch's error.
    pub fn exchange(&mut self, request: &Message) -> Result<Vec<Vec<u8>>> {
        self.exchange_with(request, |part| part)
    }

    /// What `digest` makes of each of those parts, while the switch prepares the next.
    pub fn exchange_with<T>(&mut self, request: &Message, mut digest: impl FnMut(Vec<u8>) -> T) -> Result<Vec<T>> {
        let (xid, mut parts) = (self.send(request)?, Vec::new());
        loop {
            let message = self.receive()?;
            let envelope = Envelope::open(&message).ok();
            let asks =
                envelope.is_some_and(|envelope| matches!(envelope.kind, Kind::EchoRequest | Kind::FeaturesRequest));
            if Header::peek(&message).is_some_and(|header| header.xid == xid) && !asks {
                let more = envelope.is_some_and(|envelope| envelope.more());
                parts.push(digest(message));
                if !more {
                    return Ok(parts);
                }
            }
        }
    }

    /// The reply to `request`, decoded. A refusal is an error.
    pub fn ask(&mut self, request: &Message) -> Result<Vec<Message>> {
        self.exchange(request)?.iter().map(|part| decode_reply(part)).collect()
    }

    /// Sends `request` and a barrier, and gives the switch's error message if it refuses.
    pub fn attempt(&mut self, request: &Message) -> Result<Option<Vec<u8>>> {
        let mut out = Writer::new();
        let xid = self.encode(request, &mut out)?;
        let barrier = self.encode(&Message::BarrierRequest, &mut out)?;
        self.write(out.as_slice())?;
        let mut refusal = None;
        loop {
            let message = self.receive()?;
            match Envelope::open(&message).map(|envelope| (envelope.kind, envelope.xid)) {
                Ok((Kind::Error, refused)) if refused == xid => refusal = refusal.or(Some(message)),
                Ok((Kind::BarrierReply | Kind::Error, answered)) if answered == barrier => return Ok(refusal),
                _ => {}
            }
        }
    }

    /// Makes a change and waits until it has been made.
    pub fn execute(&mut self, request: &Message) -> Result<()> {
        self.attempt(request)?.map_or(Ok(()), |refusal| Err(diagnostics::refusal(&refusal)))
    }

    /// The switch's ports. Some versions give them all, whichever `port` is asked for.
    pub fn ports(&mut self, port: PortNo) -> Result<Vec<PortDesc>> {
        if self.version() < Version::Of13
            && let Some(Message::FeaturesReply(features)) = self.ask(&Message::FeaturesRequest)?.pop()
            && features.ports.len() < Features::max_ports(self.version())
        {
            return Ok(features.ports);
        }
        let parts = self.ask(&Message::Request(Request::PortDesc(port)))?.into_iter();
        let ports =
            |part| if let Message::Reply { body: Reply::PortDesc(ports), .. } = part { ports } else { Vec::new() };
        Ok(parts.flat_map(ports).collect())
    }
}

/// A reply's contents. A refusal is an error.
pub fn decode_reply(bytes: &[u8]) -> Result<Message> {
    match Message::decode(bytes, Protocol::Of10) {
        Ok(Message::Error(_)) => Err(diagnostics::refusal(bytes)),
        Ok(message) => Ok(message),
        Err(error) => bail!("the switch's reply cannot be understood ({error})\n{}", describe(bytes)),
    }
}
