//! A JSON-RPC connection in an event loop, as both the server and the replica use it.

use std::time::Instant;

use mio::Registry;
use resources::{Share, Task, Waker};
use serde_json::{Value, json};
use transport::jsonrpc::{self, Decoder, FramingError, Message, Unparsed};
use transport::{Link, LinkEvent};

use crate::output::Output;
use crate::{Error, memory};

/// The largest message from a client, and from a server, in bytes. A peer that sends a larger one is disconnected.
const MAX_REQUEST: usize = 64 << 20;
const MAX_MESSAGE: usize = 1 << 30;
/// Memory up to this many bytes is taken without asking the budget, and a message that needs no more is parsed in the
/// event loop.
pub(crate) const SMALL: usize = 128 << 10;
/// The bytes that are read, and that are made ready for the socket, at a time.
const CHUNK: usize = 16 << 10;
/// The bytes that one `flush` sends at most.
const TURN_OUTPUT: usize = 256 << 10;

/// A message, and the memory that it takes.
#[derive(Debug)]
pub(crate) struct Incoming {
    pub(crate) message: Message,
    pub(crate) memory: Share,
}

/// A large message, or just its outline and why it was not read.
type Parsed = Result<(Incoming, Option<Error>), FramingError>;

#[derive(Debug)]
pub(crate) struct Peer {
    pub(crate) link: Link,
    /// Whether the other end is a client, whose request can wait for memory or be refused. A server's message can be
    /// neither, so the connection ends.
    is_client: bool,
    waker: Waker,
    decoder: Decoder,
    parsing: Option<Task<Parsed>>,
    output: Output,
    /// What was last taken from `output`, and how much of it the link has had.
    piece: String,
    sent: usize,
    /// Whether reading, and writing, wait for memory.
    pub(crate) input_starved: bool,
    pub(crate) output_starved: bool,
    /// Whether bytes have moved since this was last cleared.
    pub(crate) has_moved: bool,
}

fn decoder(is_client: bool) -> Decoder {
    Decoder::new(if is_client { MAX_REQUEST } else { MAX_MESSAGE })
}

impl Peer {
    pub(crate) fn new(link: Link, waker: Waker, is_client: bool) -> Self {
        Self {
            link,
            is_client,
            waker,
            decoder: decoder(is_client),
            parsing: None,
            output: Output::default(),
            piece: String::new(),
            sent: 0,
            input_starved: false,
            output_starved: false,
            has_moved: false,
        }
    }

    /// Whether the next message is being parsed. The waker tells when that is done.
    pub(crate) fn is_parsing(&self) -> bool {
        self.parsing.is_some()
    }

    /// The next message, unless the socket is drained, `budget` bytes have been read, or it has to wait.
    pub(crate) fn receive(&mut self, budget: &mut usize, now: Instant) -> Option<Incoming> {
        self.try_receive(budget, now).unwrap_or_else(|error| {
            self.close(&error.to_string());
            None
        })
    }

    fn try_receive(&mut self, budget: &mut usize, now: Instant) -> Result<Option<Incoming>, FramingError> {
        let mut buffer = [0; CHUNK];
        loop {
            if let Some(task) = &self.parsing {
                let Some(parsed) = task.poll() else { return Ok(None) };
                self.parsing = None;
                match parsed? {
                    (incoming, None) => return Ok(Some(incoming)),
                    (_, Some(error)) if !self.is_client => self.close(&error.details),
                    (Incoming { message: Message::Request { id, .. }, .. }, Some(error)) => {
                        self.refuse(id, error.to_json())
                    }
                    _ => {}
                }
            }
            let unparsed = self.decoder.next_unparsed()?;
            unparsed.iter().for_each(|unparsed| jsonrpc::log(self.link.name(), "received", &unparsed.text));
            match unparsed {
                Some(unparsed) if unparsed.size <= SMALL => {
                    let mut memory = memory::share();
                    memory.set(unparsed.size);
                    return Ok(Some(Incoming { message: unparsed.parse()?, memory }));
                }
                Some(unparsed) => self.parse_aside(unparsed),
                None => {
                    let (held, capacity) = (self.decoder.buffered(), self.decoder.capacity());
                    let must_grow = held > SMALL && held + CHUNK > capacity;
                    self.input_starved = must_grow && !memory::has_room(2 * capacity);
                    if self.input_starved && !self.is_client {
                        self.close("the memory budget has no room for the server's message");
                    }
                    let count = if *budget == 0 || self.input_starved { 0 } else { self.link.read(&mut buffer, now) };
                    if count == 0 {
                        return Ok(None);
                    }
                    (*budget, self.has_moved) = (budget.saturating_sub(count), true);
                    self.decoder.push(&buffer[..count]);
                }
            }
        }
    }

    fn parse_aside(&mut self, unparsed: Unparsed) {
        let mut memory = memory::share();
        memory.set(unparsed.text.len());
        self.parsing = Some(Task::spawn("json", &self.waker, move || {
            let refusal = memory::draw(&mut memory, unparsed.size).err();
            let message = if refusal.is_some() { unparsed.outline()? } else { unparsed.parse()? };
            memory.set(if refusal.is_some() { 0 } else { unparsed.size });
            Ok((Incoming { message, memory }, refusal))
        }));
    }

    /// Ends the connection because of something that the peer did.
    pub(crate) fn close(&mut self, reason: &str) {
        if self.link.is_connected() {
            log::warn!("{}: closing the database connection: {reason}", self.link.name());
        }
        self.link.disconnect(reason);
        (self.decoder, self.parsing, self.input_starved) = (decoder(self.is_client), None, false);
    }

    pub(crate) fn send(&mut self, output: Output) {
        self.output.append(output);
    }

    pub(crate) fn send_message(&mut self, message: &Message) {
        self.output.push_text(String::from_utf8(message.encode()).unwrap_or_default());
    }

    pub(crate) fn request(&mut self, id: &str, method: &str, params: Vec<Value>) {
        self.send_message(&Message::Request { id: json!(id), method: method.into(), params });
    }

    pub(crate) fn reply(&mut self, id: &Value, result: Output) {
        self.output.push_text(format!(r#"{{"id":{id},"error":null,"result":"#));
        self.output.append(result);
        self.output.push_text("}");
    }

    pub(crate) fn refuse(&mut self, id: Value, error: Value) {
        self.send_message(&Message::Reply { id, result: Err(error) });
    }

    /// Bytes that the peer has yet to be sent. Rows that are not yet text may come to any number.
    pub(crate) fn backlog(&self) -> usize {
        let text = self.link.backlog() + self.piece.len() - self.sent + self.output.size();
        if self.output.has_rows() { usize::MAX } else { text }
    }

    /// Roughly the memory held in both directions, in bytes.
    pub(crate) fn size(&self) -> usize {
        self.decoder.capacity() + self.link.backlog() + self.piece.capacity() + self.output.size()
    }

    /// Whether `flush` could send more at once.
    pub(crate) fn can_send_more(&self) -> bool {
        self.link.backlog() == 0 && !self.output_starved && !(self.output.is_empty() && self.piece.is_empty())
    }

    /// Sends what the socket takes, up to a turn's worth.
    pub(crate) fn flush(&mut self) {
        for _ in 0..TURN_OUTPUT / (2 * CHUNK) {
            while self.link.backlog() < 2 * CHUNK && self.feed_link() {}
            let waiting = self.link.backlog();
            self.link.flush();
            self.has_moved |= self.link.backlog() < waiting;
            if !self.can_send_more() {
                return;
            }
        }
    }

    /// Gives the link a chunk, if there is one.
    fn feed_link(&mut self) -> bool {
        while self.sent == 0
            && self.piece.len() < CHUNK
            && let Some(size) = self.output.next_size()
        {
            // A string that grows may take twice its length.
            self.output_starved = size > SMALL && !memory::has_room(2 * size.min(memory::max_row_size()));
            if self.output_starved {
                break;
            }
            self.output.write_next(&mut self.piece);
        }
        let (start, end) = (self.sent, self.piece.len().min(self.sent + 2 * CHUNK));
        if start == 0 && end > 0 {
            jsonrpc::log(self.link.name(), "send", self.piece.as_bytes());
        }
        self.link.send(&self.piece.as_bytes()[start..end]);
        self.sent = end;
        if end == self.piece.len() {
            (self.piece, self.sent) = (String::new(), 0);
        }
        end > start
    }

    /// Runs the link and its probes, and gives any other event. Flush first: this may end the connection.
    pub(crate) fn poll(&mut self, registry: &Registry, now: Instant) -> Option<LinkEvent> {
        loop {
            match self.link.poll(registry, now)? {
                LinkEvent::Probe => {
                    self.request("echo", "echo", Vec::new());
                    self.flush();
                }
                event => {
                    (self.decoder, self.parsing, self.input_starved) = (decoder(self.is_client), None, false);
                    (self.output, self.piece, self.sent, self.output_starved) = Default::default();
                    return Some(event);
                }
            }
        }
    }
}
