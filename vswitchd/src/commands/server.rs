//! The control socket: OVS's unixctl protocol, which is JSON-RPC with strings for arguments and answers.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::path::Path;
use std::time::Instant;

use mio::{Registry, Token};
use serde_json::{Value, json};
use transport::jsonrpc::{Decoder, Message};
use transport::{Endpoint, Link, SocketOptions, Timers};

use super::{Answer, Reply, Request};
use crate::event_sources::{Acceptor, Source, Tokens};

/// The largest request. A client that sends more is disconnected.
const MAX_REQUEST: usize = 1 << 20;
/// The most clients at once. A new one beyond it displaces the one that has been quiet longest.
const MAX_CLIENTS: usize = 64;
/// The most bytes of answers that clients may leave unread, besides the newest. Beyond it the slowest is dropped.
const MAX_UNREAD: usize = 32 << 20;
/// The most bytes read from a client in one turn.
const READ_SIZE: usize = 16 << 10;
const LISTENER: Token = Source::Appctl.token(0);

pub(crate) struct Server {
    acceptor: Option<Acceptor>,
    clients: BTreeMap<Token, Client>,
    tokens: Tokens,
    /// The sockets that may have work.
    ready: BTreeSet<Token>,
}

struct Client {
    link: Link,
    decoder: Decoder,
    json: bool,
    /// In real time.
    last_active: Instant,
}

impl Server {
    /// Listens on `path`, if there is one.
    pub(crate) fn bind(path: Option<&Path>, registry: &Registry) -> io::Result<Self> {
        let bind = |path| Acceptor::bind(&Endpoint::passive_unix(path), &SocketOptions::default(), registry, LISTENER);
        Ok(Self {
            acceptor: path.map(bind).transpose()?,
            clients: BTreeMap::new(),
            tokens: Tokens::new(Source::Appctl),
            ready: BTreeSet::new(),
        })
    }

    pub(crate) fn notify(&mut self, token: Token) {
        self.ready.insert(token);
    }

    /// When `run` next has work without an event, in real time.
    pub(crate) fn deadline(&self) -> Option<Instant> {
        if self.ready.is_empty() { self.acceptor.as_ref()?.retry_at } else { Some(Instant::now()) }
    }

    /// Answers at most one request of each client.
    pub(crate) fn run(&mut self, registry: &Registry, dispatch: &mut impl FnMut(&str, &Request) -> Reply) {
        let now = Instant::now();
        if self.ready.remove(&LISTENER) || self.acceptor.as_ref().and_then(|it| it.retry_at).is_some_and(|at| at <= now)
        {
            self.accept(registry, now);
        }
        for token in std::mem::take(&mut self.ready) {
            let Some(mut client) = self.clients.remove(&token) else { continue };
            if client.serve(dispatch, now) {
                self.ready.insert(token);
            }
            while client.link.poll(registry, now).is_some() {}
            while self.clients.values().map(|other| other.link.backlog()).sum::<usize>() > MAX_UNREAD {
                self.drop_quietest("it does not read its answers", |other| other.link.backlog() > 0);
            }
            if !client.link.is_finished() {
                self.clients.insert(token, client);
            }
        }
    }

    fn accept(&mut self, registry: &Registry, now: Instant) {
        while let Some(stream) = self.acceptor.as_mut().and_then(|acceptor| acceptor.accept(now)) {
            if self.clients.len() >= MAX_CLIENTS {
                self.drop_quietest("there are too many", |_| true);
            }
            let token = self.tokens.next(|token| self.clients.contains_key(&token));
            match Link::accepted(stream, Timers { probe_interval: None, ..Timers::default() }, registry, token, now) {
                Ok(link) => {
                    let client = Client { link, decoder: Decoder::new(MAX_REQUEST), json: false, last_active: now };
                    self.clients.insert(token, client);
                    self.ready.insert(token);
                }
                Err(error) => log::warn!("cannot serve a control connection: {error}"),
            }
        }
    }

    fn drop_quietest(&mut self, reason: &str, eligible: impl Fn(&Client) -> bool) {
        let candidates = self.clients.iter().filter(|(_, client)| eligible(client));
        if let Some((&token, _)) = candidates.min_by_key(|(_, client)| client.last_active) {
            log::warn!("dropping a control connection: {reason}");
            self.clients.remove(&token);
        }
    }
}

impl Client {
    /// Takes one step, and says whether there may be another without a new event.
    fn serve(&mut self, dispatch: &mut impl FnMut(&str, &Request) -> Reply, now: Instant) -> bool {
        self.last_active = now;
        self.link.flush();
        if self.link.backlog() > 0 {
            return false;
        }
        let mut message = self.decoder.next_message();
        let mut has_read = false;
        if matches!(message, Ok(None)) {
            let mut buffer = [0; READ_SIZE];
            let count = self.link.read(&mut buffer, now);
            self.decoder.push(&buffer[..count]);
            (message, has_read) = (self.decoder.next_message(), count > 0);
        }
        match message {
            Ok(Some(Message::Request { id, method, params })) => {
                log::debug!("received request {method}{}, id={id}", Value::from(params.as_slice()));
                let reply = self.answer(dispatch, &method, params);
                self.link.send(&Message::Reply { id, result: self.encode(reply) }.encode());
                true
            }
            Ok(Some(_)) => self.refuse("only requests are expected"),
            Err(error) => self.refuse(&error.to_string()),
            Ok(None) => has_read,
        }
    }

    fn refuse(&mut self, reason: &str) -> bool {
        log::warn!("dropping a control connection: {reason}");
        self.link.disconnect(reason);
        false
    }

    fn answer(
        &mut self,
        dispatch: &mut impl FnMut(&str, &Request) -> Reply,
        method: &str,
        params: Vec<Value>,
    ) -> Reply {
        let text = |value| match value {
            Value::String(text) => Ok(text),
            _ => Err(format!("\"{method}\" command has non-string argument")),
        };
        let arguments: Vec<String> = params.into_iter().map(text).collect::<Result<_, _>>()?;
        if method == "set-options" {
            self.json = match arguments.iter().map(String::as_str).collect::<Vec<_>>()[..] {
                ["--format", "json"] => true,
                ["--format", "text"] => false,
                _ => return Err("usage: set-options --format text|json".to_owned()),
            };
            return Ok("".into());
        }
        dispatch(method, &Request { arguments: &arguments, json: self.json })
    }

    fn encode(&self, reply: Reply) -> Result<Value, Value> {
        match reply {
            Ok(Answer::Json(value)) => Ok(value),
            Ok(Answer::Text(text)) if self.json => Ok(json!({ "reply-format": "plain", "reply": terminated(text) })),
            Ok(Answer::Text(text)) => Ok(terminated(text).into()),
            Err(text) => Err(terminated(text).into()),
        }
    }
}

/// ovs-appctl 3.1 prints an answer as it comes, so its last line needs an end.
fn terminated(text: String) -> String {
    if text.is_empty() || text.ends_with('\n') { text } else { text + "\n" }
}
