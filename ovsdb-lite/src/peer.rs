//! A JSON-RPC connection in an event loop, as both the server and the replica use it.

use std::time::Instant;

use mio::Registry;
use serde_json::{Value, json};
use transport::jsonrpc::{Decoder, Message};
use transport::{Link, LinkEvent};

#[derive(Debug)]
pub(crate) struct Peer {
    pub(crate) link: Link,
    decoder: Decoder,
    limit: usize,
}

impl Peer {
    /// A peer that is disconnected if it sends a message of more than `limit` bytes.
    pub(crate) fn new(link: Link, limit: usize) -> Self {
        Self { link, decoder: Decoder::new(limit), limit }
    }

    /// The next message, unless the socket is drained or `budget` bytes have been read.
    pub(crate) fn receive(&mut self, budget: &mut usize, now: Instant) -> Option<Message> {
        let mut buffer = [0; 16 << 10];
        loop {
            match self.decoder.next_message() {
                Ok(None) => {}
                Ok(message) => return message,
                Err(error) => {
                    self.close(&error.to_string());
                    return None;
                }
            }
            let count = if *budget == 0 { 0 } else { self.link.read(&mut buffer, now) };
            if count == 0 {
                return None;
            }
            *budget = budget.saturating_sub(count);
            self.decoder.push(&buffer[..count]);
        }
    }

    /// Ends the connection because of something that the peer did.
    pub(crate) fn close(&mut self, reason: &str) {
        if self.link.is_connected() {
            log::warn!("{}: closing the database connection: {reason}", self.link.name());
        }
        self.link.disconnect(reason);
        self.decoder = Decoder::new(self.limit);
    }

    pub(crate) fn request(&mut self, id: &str, method: &str, params: Vec<Value>) {
        self.link.send(&Message::Request { id: json!(id), method: method.into(), params }.encode());
    }

    /// Sends a successful reply whose result is already JSON text.
    pub(crate) fn reply(&mut self, id: &Value, result: &str) {
        for part in [&format!(r#"{{"id":{id},"error":null,"result":"#), result, "}"] {
            self.link.send(part.as_bytes());
        }
    }

    /// Bytes held in both directions.
    pub(crate) fn buffered(&self) -> usize {
        self.decoder.buffered() + self.link.backlog()
    }

    /// Runs the link and its probes, and gives any other event.
    pub(crate) fn poll(&mut self, registry: &Registry, now: Instant) -> Option<LinkEvent> {
        loop {
            match self.link.poll(registry, now)? {
                LinkEvent::Probe => self.request("echo", "echo", Vec::new()),
                event => {
                    self.decoder = Decoder::new(self.limit);
                    return Some(event);
                }
            }
        }
    }
}
