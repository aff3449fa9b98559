//! The server of a control socket. It speaks OVS's unixctl protocol: JSON-RPC with strings for arguments and answers.

mod answer;

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::path::Path;
use std::time::Instant;

use mio::{Registry, Token};
use resources::{MEMORY, Purpose, Share};
use serde_json::Value;

use answer::Encoded;
pub use answer::{Answer, Reply, in_pieces};

use crate::jsonrpc::{self, Decoder, FramingError, Message};
use crate::{Acceptor, Endpoint, Link, SocketOptions, Timers};

/// The largest request. A client that sends more is disconnected.
const MAX_REQUEST: usize = 1 << 20;
/// The most clients at once. A new one beyond it displaces the one that has been quiet longest.
const MAX_CLIENTS: usize = 64;
/// The most bytes read from a client in one round.
const READ_SIZE: usize = 16 << 10;
/// A client's turn ends once it has this many bytes to read, or has had this many pieces of an answer.
const TURN_BYTES: usize = 64 << 10;
const TURN_PIECES: usize = 16;

/// A command that waits for [`Server::reply`]. Until then its client is not read.
#[derive(Debug)]
pub struct Call {
    pub command: String,
    pub arguments: Vec<String>,
    /// A command may answer with text regardless.
    pub format: Format,
    /// Whether it came through a socket from [`Server::add_alias`].
    pub is_for_alias: bool,
    client: u64,
    id: Value,
}

/// The form in which a client has asked for answers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Format {
    Text,
    /// Turnout's shapes.
    Json,
    /// Open vSwitch's, which few commands have.
    OvsJson,
}

/// The answer to `list-commands`, from each command's name and usage.
pub fn list_commands<'a>(commands: impl IntoIterator<Item = (&'a str, &'a str)>) -> String {
    let sorted: BTreeMap<_, _> = commands.into_iter().collect();
    let lines: String = sorted.into_iter().map(|(name, usage)| format!("  {name:23} {usage}\n")).collect();
    format!("The available commands are:\n{lines}")
}

/// The error for a command that does not exist.
pub fn unknown_command(name: &str) -> String {
    format!("\"{name}\" is not a valid command (use \"list-commands\" to see a list of valid commands)")
}

pub struct Server {
    acceptors: Vec<Acceptor>,
    registry: Registry,
    /// All its sockets have this one.
    token: Token,
    clients: BTreeMap<u64, Client>,
    accepted: u64,
    notified: bool,
    /// The clients that are still to have their turn in this round, and those that may have work in the next.
    this_round: BTreeSet<u64>,
    next_round: BTreeSet<u64>,
}

struct Client {
    link: Link,
    decoder: Decoder,
    format: Format,
    is_for_alias: bool,
    awaits_reply: bool,
    /// The rest of its answer, with the id of the request.
    answer: Option<(Value, Encoded)>,
    memory: Share,
    last_active: Instant,
}

impl Server {
    pub fn bind(path: &Path, registry: &Registry, token: Token) -> io::Result<Self> {
        let (registry, (acceptors, clients, this_round, next_round)) = (registry.try_clone()?, Default::default());
        let mut server =
            Self { acceptors, registry, token, clients, accepted: 0, notified: false, this_round, next_round };
        server.add_alias(path).map(|()| server)
    }

    /// Serves another socket too.
    pub fn add_alias(&mut self, path: &Path) -> io::Result<()> {
        let (endpoint, options) = (Endpoint::passive_unix(path), SocketOptions::default());
        let acceptor = Acceptor::new(endpoint, options, &self.registry, self.token, Instant::now());
        acceptor.error().map_or(Ok(()), |error| Err(io::Error::other(error)))?;
        self.acceptors.push(acceptor);
        Ok(())
    }

    fn accept_deadline(&self) -> Option<Instant> {
        self.acceptors.iter().filter_map(Acceptor::deadline).min()
    }

    /// Notes an event for its token.
    pub fn notify(&mut self) {
        self.notified = true;
    }

    /// When [`next_call`](Self::next_call) has work without an event, in real time.
    pub fn deadline(&self) -> Option<Instant> {
        let is_busy = self.notified || !self.this_round.is_empty() || !self.next_round.is_empty();
        if is_busy { Some(Instant::now()) } else { self.accept_deadline() }
    }

    /// Call it until it gives `None`, which ends a round. A client makes at most one call in a round.
    pub fn next_call(&mut self) -> Option<Call> {
        let now = Instant::now();
        if self.notified || self.accept_deadline().is_some_and(|due| due <= now) {
            self.notified = false;
            self.accept(now);
            self.this_round.extend(self.clients.keys());
        }
        let is_waiting = |client: &Client| matches!(client.answer, Some((_, Encoded::Later(_))));
        self.this_round.extend(self.clients.iter().filter(|(_, client)| is_waiting(client)).map(|(number, _)| number));
        while let Some(number) = self.this_round.pop_first() {
            let Some(client) = self.clients.get_mut(&number) else { continue };
            let (call, may_have_more) = client.receive(number, now);
            while client.link.poll(&self.registry, now).is_some() {}
            client.memory.set(client.link.capacity() + client.decoder.capacity());
            if client.link.is_finished() {
                self.clients.remove(&number);
            }
            self.next_round.extend(may_have_more.then_some(number));
            if let Some(call) = call.and_then(|call| self.handle_options(call)) {
                return Some(call);
            }
        }
        self.this_round = std::mem::take(&mut self.next_round);
        None
    }

    /// Answers a call, at once or much later.
    pub fn reply(&mut self, call: Call, reply: Reply) {
        let is_behind = |client: &Client| client.link.backlog() > 0 && client.answer.is_some();
        while MEMORY.room(Purpose::Messages) == 0 && self.drop_quietest("it does not read its answers", is_behind) {}
        let Some(client) = self.clients.get_mut(&call.client) else { return };
        client.answer(call.id, reply);
        client.memory.set(client.link.capacity() + client.decoder.capacity());
        self.next_round.insert(call.client);
    }

    /// Serves `set-options`, and passes any other call on.
    fn handle_options(&mut self, call: Call) -> Option<Call> {
        if call.command != "set-options" {
            return Some(call);
        }
        let reply = match call.arguments.iter().map(String::as_str).collect::<Vec<_>>()[..] {
            ["--format", format @ ("text" | "json" | "turnout")] => {
                self.clients.get_mut(&call.client)?.format = match format {
                    "json" => Format::OvsJson,
                    "turnout" => Format::Json,
                    _ => Format::Text,
                };
                Ok("".into())
            }
            _ => Err("usage: set-options --format text|json|turnout".to_owned()),
        };
        self.reply(call, reply);
        None
    }

    fn accept(&mut self, now: Instant) {
        while let Some((stream, is_for_alias)) = (self.acceptors.iter_mut().enumerate())
            .find_map(|(position, acceptor)| Some((acceptor.accept(&self.registry, now)?, position > 0)))
        {
            if self.clients.len() >= MAX_CLIENTS {
                self.drop_quietest("there are too many", |_| true);
            }
            let timers = Timers { probe_interval: None, ..Timers::default() };
            match Link::accepted(stream, timers, &self.registry, self.token, now) {
                Ok(link) => {
                    let (decoder, memory) = (Decoder::new(MAX_REQUEST), MEMORY.share(Purpose::Messages));
                    self.accepted += 1;
                    self.clients.insert(
                        self.accepted,
                        Client {
                            link,
                            decoder,
                            format: Format::Text,
                            is_for_alias,
                            awaits_reply: false,
                            answer: None,
                            memory,
                            last_active: now,
                        },
                    );
                }
                Err(error) => log::warn!("cannot serve a control connection: {error}"),
            }
        }
    }

    /// Says whether any was eligible.
    fn drop_quietest(&mut self, reason: &str, eligible: impl Fn(&Client) -> bool) -> bool {
        let candidates = self.clients.iter().filter(|(_, client)| eligible(client));
        let Some((&number, _)) = candidates.min_by_key(|(_, client)| client.last_active) else { return false };
        log::warn!("dropping a control connection: {reason}");
        self.clients.remove(&number).is_some()
    }
}

impl Client {
    /// Takes one step, and says whether there may be another without a new event.
    fn receive(&mut self, number: u64, now: Instant) -> (Option<Call>, bool) {
        let backlog = self.link.backlog();
        self.link.flush();
        if self.link.backlog() < backlog {
            self.last_active = now;
        }
        if self.awaits_reply || self.link.backlog() > 0 {
            return (None, false);
        }
        if self.answer.is_some() {
            self.last_active = now;
            return (None, self.send_answer());
        }
        let (mut message, mut has_read) = (self.next_message(), false);
        if matches!(message, Ok(None)) {
            let mut buffer = [0; READ_SIZE];
            let count = self.link.read(&mut buffer, now);
            self.decoder.push(&buffer[..count]);
            (message, has_read) = (self.next_message(), count > 0);
        }
        let refusal = match message {
            Ok(Some(Message::Request { id, method, params })) => {
                self.last_active = now;
                return (self.open_call(number, id, method, params), true);
            }
            Ok(Some(_)) => "only requests are expected".to_owned(),
            Err(error) => error.to_string(),
            Ok(None) => return (None, has_read),
        };
        log::warn!("dropping a control connection: {refusal}");
        self.link.disconnect(&refusal);
        (None, false)
    }

    fn next_message(&mut self) -> Result<Option<Message>, FramingError> {
        let Some(message) = self.decoder.next_unparsed()? else { return Ok(None) };
        jsonrpc::log(self.link.name(), "received", &message.text);
        message.parse().map(Some)
    }

    fn open_call(&mut self, client: u64, id: Value, command: String, params: Vec<Value>) -> Option<Call> {
        log::debug!("received request {command}{}, id={id}", Value::from(params.as_slice()));
        let text = |value| if let Value::String(text) = value { Some(text) } else { None };
        let Some(arguments) = params.into_iter().map(text).collect() else {
            self.answer(id, Err(format!("\"{command}\" command has non-string argument")));
            return None;
        };
        self.awaits_reply = true;
        Some(Call { command, arguments, format: self.format, is_for_alias: self.is_for_alias, client, id })
    }

    fn answer(&mut self, id: Value, reply: Reply) {
        coverage::Event::CommandAnswered.count();
        let encoded = answer::encode(&id, reply, self.format != Format::Text);
        (self.answer, self.awaits_reply) = (Some((id, encoded)), false);
        self.send_answer();
    }

    /// Sends a turn's worth, and says whether the answer was ready.
    fn send_answer(&mut self) -> bool {
        for _ in 0..TURN_PIECES {
            match &mut self.answer {
                Some((id, Encoded::Later(poll))) => match poll() {
                    Some(reply) => {
                        self.answer = Some((id.clone(), answer::encode(id, reply, self.format != Format::Text)))
                    }
                    None => return false,
                },
                Some((_, Encoded::Now(pieces))) if self.link.backlog() < TURN_BYTES => match pieces.next() {
                    Some(piece) => {
                        jsonrpc::log(self.link.name(), "send", piece.as_bytes());
                        self.link.send(piece.as_bytes());
                    }
                    None => self.answer = None,
                },
                _ => break,
            }
        }
        self.link.flush();
        true
    }
}
