//! The server of a control socket. It speaks OVS's unixctl protocol: JSON-RPC with strings for arguments and answers.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::path::Path;
use std::time::{Duration, Instant};

use mio::{Interest, Registry, Token};
use serde_json::{Value, json};

use crate::jsonrpc::{Decoder, Message};
use crate::{Endpoint, Link, Listener, SocketOptions, Timers};

/// The largest request. A client that sends more is disconnected.
const MAX_REQUEST: usize = 1 << 20;
/// The most clients at once. A new one beyond it displaces the one that has been quiet longest.
const MAX_CLIENTS: usize = 64;
/// The most bytes of answers that clients may leave unread, besides the newest. Beyond it the slowest is dropped.
const MAX_UNREAD: usize = 32 << 20;
/// The most bytes read from a client in one round.
const READ_SIZE: usize = 16 << 10;
const ACCEPT_RETRY: Duration = Duration::from_secs(1);

/// A command that waits for [`Server::reply`]. Until then its client is not read.
#[derive(Debug)]
pub struct Call {
    pub command: String,
    pub arguments: Vec<String>,
    /// Whether the client asked for JSON. A command may answer with text regardless.
    pub json: bool,
    client: u64,
    id: Value,
}

/// An answer, or the text of an error.
pub type Reply = Result<Answer, String>;

#[derive(Debug)]
pub enum Answer {
    Text(String),
    /// Only for a call that asked for JSON.
    Json(Value),
}

impl From<String> for Answer {
    fn from(text: String) -> Self {
        Self::Text(text)
    }
}

impl From<&str> for Answer {
    fn from(text: &str) -> Self {
        Self::Text(text.to_owned())
    }
}

impl From<Value> for Answer {
    fn from(value: Value) -> Self {
        Self::Json(value)
    }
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

#[derive(Debug)]
pub struct Server {
    listener: Listener,
    /// When to accept again after a failure, since connections that already wait bring no new event.
    retry_at: Option<Instant>,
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

#[derive(Debug)]
struct Client {
    link: Link,
    decoder: Decoder,
    json: bool,
    awaits_reply: bool,
    last_active: Instant,
}

impl Server {
    pub fn bind(path: &Path, registry: &Registry, token: Token) -> io::Result<Self> {
        let mut listener = Listener::bind(&Endpoint::passive_unix(path), &SocketOptions::default())?;
        registry.register(&mut listener, token, Interest::READABLE)?;
        let (registry, clients, this_round, next_round) =
            (registry.try_clone()?, BTreeMap::new(), BTreeSet::new(), BTreeSet::new());
        Ok(Self {
            listener,
            retry_at: None,
            registry,
            token,
            clients,
            accepted: 0,
            notified: false,
            this_round,
            next_round,
        })
    }

    /// Notes an event for its token.
    pub fn notify(&mut self) {
        self.notified = true;
    }

    /// When [`next_call`](Self::next_call) has work without an event, in real time.
    pub fn deadline(&self) -> Option<Instant> {
        let is_busy = self.notified || !self.this_round.is_empty() || !self.next_round.is_empty();
        if is_busy { Some(Instant::now()) } else { self.retry_at }
    }

    /// Call it until it gives `None`, which ends a round. A client makes at most one call in a round.
    pub fn next_call(&mut self) -> Option<Call> {
        let now = Instant::now();
        if self.notified || self.retry_at.is_some_and(|due| due <= now) {
            self.notified = false;
            self.accept(now);
            self.this_round.extend(self.clients.keys());
        }
        while let Some(number) = self.this_round.pop_first() {
            let Some(client) = self.clients.get_mut(&number) else { continue };
            let (call, may_have_more) = client.receive(number, now);
            while client.link.poll(&self.registry, now).is_some() {}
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
        while self.clients.values().map(|client| client.link.backlog()).sum::<usize>() > MAX_UNREAD {
            self.drop_quietest("it does not read its answers", |client| client.link.backlog() > 0);
        }
        let Some(client) = self.clients.get_mut(&call.client) else { return };
        client.answer(call.id, reply);
        self.next_round.insert(call.client);
    }

    /// Serves `set-options`, and passes any other call on.
    fn handle_options(&mut self, call: Call) -> Option<Call> {
        if call.command != "set-options" {
            return Some(call);
        }
        let reply = match call.arguments.iter().map(String::as_str).collect::<Vec<_>>()[..] {
            ["--format", format @ ("json" | "text")] => {
                self.clients.get_mut(&call.client)?.json = format == "json";
                Ok("".into())
            }
            _ => Err("usage: set-options --format text|json".to_owned()),
        };
        self.reply(call, reply);
        None
    }

    fn accept(&mut self, now: Instant) {
        self.retry_at = None;
        while let Some(stream) = self.listener.accept().unwrap_or_else(|error| {
            log::warn!("cannot accept a control connection: {error}");
            self.retry_at = Some(now + ACCEPT_RETRY);
            None
        }) {
            if self.clients.len() >= MAX_CLIENTS {
                self.drop_quietest("there are too many", |_| true);
            }
            let timers = Timers { probe_interval: None, ..Timers::default() };
            match Link::accepted(stream, timers, &self.registry, self.token, now) {
                Ok(link) => {
                    let decoder = Decoder::new(MAX_REQUEST);
                    self.accepted += 1;
                    self.clients.insert(
                        self.accepted,
                        Client { link, decoder, json: false, awaits_reply: false, last_active: now },
                    );
                }
                Err(error) => log::warn!("cannot serve a control connection: {error}"),
            }
        }
    }

    fn drop_quietest(&mut self, reason: &str, eligible: impl Fn(&Client) -> bool) {
        let candidates = self.clients.iter().filter(|(_, client)| eligible(client));
        if let Some((&number, _)) = candidates.min_by_key(|(_, client)| client.last_active) {
            log::warn!("dropping a control connection: {reason}");
            self.clients.remove(&number);
        }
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
        let (mut message, mut has_read) = (self.decoder.next_message(), false);
        if matches!(message, Ok(None)) {
            let mut buffer = [0; READ_SIZE];
            let count = self.link.read(&mut buffer, now);
            self.decoder.push(&buffer[..count]);
            (message, has_read) = (self.decoder.next_message(), count > 0);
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

    fn open_call(&mut self, client: u64, id: Value, command: String, params: Vec<Value>) -> Option<Call> {
        log::debug!("received request {command}{}, id={id}", Value::from(params.as_slice()));
        let text = |value| if let Value::String(text) = value { Some(text) } else { None };
        let Some(arguments) = params.into_iter().map(text).collect() else {
            self.answer(id, Err(format!("\"{command}\" command has non-string argument")));
            return None;
        };
        self.awaits_reply = true;
        Some(Call { command, arguments, json: self.json, client, id })
    }

    fn answer(&mut self, id: Value, reply: Reply) {
        let result = match reply {
            Ok(Answer::Json(value)) => Ok(value),
            Ok(Answer::Text(text)) if self.json => Ok(json!({ "reply-format": "plain", "reply": terminated(text) })),
            Ok(Answer::Text(text)) => Ok(terminated(text).into()),
            Err(text) => Err(terminated(text).into()),
        };
        match &result {
            Ok(value) => log::debug!("sent reply {value}, id={id}"),
            Err(error) => log::debug!("sent error {error}, id={id}"),
        }
        self.link.send(&Message::Reply { id, result }.encode());
        self.link.flush();
        self.awaits_reply = false;
    }
}

/// ovs-appctl 3.1 prints an answer as it comes, so its last line needs an end.
fn terminated(text: String) -> String {
    if text.is_empty() || text.ends_with('\n') { text } else { text + "\n" }
}
