//! Connections to a daemon that wait for a busy peer and give up on a dead one.

use std::collections::VecDeque;
use std::io::{self, ErrorKind, Read, Write};
use std::os::fd::AsFd;
use std::time::Duration;

use nix::poll::{PollFd, PollFlags, PollTimeout};
use serde_json::{Value, json};
use transport::jsonrpc::{Decoder, Message};
use transport::{BlockingStream, Endpoint, Listener, describe};

use super::{Error, Options, Result, warn};
use crate::bail;

/// After this much silence the user is told, and a peer that is not visibly at work is given up on.
const SILENCE_LIMIT: Duration = Duration::from_secs(4);
/// How many such periods a peer gets that has answered before and cannot be observed.
const REMOTE_PERIODS: u32 = 8;
/// The largest JSON-RPC reply, in bytes. A larger one is an error.
const MAX_REPLY: usize = 1 << 30;

/// A blocking connection.
#[derive(Debug)]
pub struct Connection {
    stream: BlockingStream,
    /// Whether only `--timeout` may end a wait.
    has_timeout: bool,
    has_answered: bool,
    has_warned: bool,
}

/// The state letter of a process's main thread, and the time that it has run.
fn observe(process: i32) -> Option<(char, u64)> {
    let stat = std::fs::read_to_string(format!("/proc/{process}/task/{process}/stat")).ok()?;
    let fields: Vec<_> = stat.rsplit_once(") ")?.1.split(' ').collect();
    let ticks = fields.get(11..13)?.iter().filter_map(|field| field.parse::<u64>().ok()).sum();
    Some((fields.first()?.chars().next()?, ticks))
}

impl Connection {
    /// Connects to `endpoint` or, if it is passive, waits for one connection to it.
    pub fn open(endpoint: &Endpoint, options: &Options) -> io::Result<Self> {
        let stream = if endpoint.passive {
            let listener = Listener::bind(endpoint, &options.socket)?;
            loop {
                nix::poll::poll(&mut [PollFd::new(listener.as_fd(), PollFlags::POLLIN)], PollTimeout::NONE)?;
                if let Some(stream) = listener.accept()? {
                    break BlockingStream::new(stream, None);
                }
            }
        } else {
            BlockingStream::connect(endpoint, &options.socket, Some(SILENCE_LIMIT).filter(|_| !options.has_timeout))?
        };
        let mut connection = Self { stream, has_timeout: options.has_timeout, has_answered: false, has_warned: false };
        connection.stream.set_timeout(Some(SILENCE_LIMIT / 2));
        Ok(connection)
    }

    /// What to do about a failure of [`Connection::open`], to append to the message.
    pub fn remedy(error: &io::Error) -> &'static str {
        match error.kind() {
            ErrorKind::NotFound | ErrorKind::ConnectionRefused => {
                "\nIs vswitchd running? Start it, and check that OVS_RUNDIR is the same for it and for this tool."
            }
            ErrorKind::PermissionDenied => "\nRun this as root, or as a member of the socket's group.",
            ErrorKind::TimedOut | ErrorKind::WouldBlock => {
                "\nCheck the address, and that the daemon there is not stopped."
            }
            _ => "",
        }
    }

    /// The peer, for messages.
    pub fn name(&self) -> &str {
        self.stream.stream().name()
    }

    /// The stream inside, for use without this type's time-outs.
    pub fn stream_mut(&mut self) -> &mut BlockingStream {
        &mut self.stream
    }

    pub fn into_stream(self) -> BlockingStream {
        self.stream
    }

    /// Reads at least one byte. The peer's hanging up is an error.
    pub fn read(&mut self, buffer: &mut [u8]) -> Result<usize> {
        let count = self.retry_while_alive(|stream| stream.read(buffer))?;
        if count == 0 {
            bail!("{}: the connection was closed; the daemon has exited or refused the request", self.name());
        }
        self.has_answered = true;
        Ok(count)
    }

    pub fn write_all(&mut self, mut bytes: &[u8]) -> Result<()> {
        while !bytes.is_empty() {
            bytes = &bytes[self.retry_while_alive(|stream| stream.write(bytes))?..];
        }
        self.retry_while_alive(Write::flush)
    }

    /// Repeats `attempt`, each of which times out after half the silence limit, while the peer seems alive.
    pub fn retry_while_alive<T>(&mut self, mut attempt: impl FnMut(&mut BlockingStream) -> io::Result<T>) -> Result<T> {
        let (mut halves, mut earlier) = (0, None);
        loop {
            match attempt(&mut self.stream) {
                Err(error) if error.kind() == ErrorKind::TimedOut && halves < u32::MAX => halves += 1,
                Err(error) => bail!("{}: {}", self.name(), describe(&error)),
                Ok(value) => return Ok(value),
            }
            let process = self.stream.stream().peer_process();
            let seen = process.and_then(observe);
            let diagnosis = match (process, seen) {
                _ if halves < 2 => None,
                (Some(process), Some(('T' | 't', _))) => {
                    Some(format!("process {process} is stopped; resume it with `kill -CONT {process}`"))
                }
                (_, Some((state, _))) if matches!(state, 'R' | 'D') || seen != earlier => None,
                _ if self.has_answered && halves < 2 * REMOTE_PERIODS => None,
                _ => Some("it seems to be stuck; restart it, or wait longer with --timeout".into()),
            };
            earlier = seen;
            match diagnosis {
                Some(diagnosis) if !self.has_timeout => {
                    bail!("{}: the daemon does not answer: {diagnosis}", self.name())
                }
                _ if halves >= 2 && !std::mem::replace(&mut self.has_warned, true) => {
                    warn(&format!(
                        "{}: still waiting for the daemon: {}",
                        self.name(),
                        diagnosis.as_deref().unwrap_or("it is busy")
                    ));
                }
                _ => {}
            }
        }
    }
}

/// A JSON-RPC client that makes one call at a time.
#[derive(Debug)]
pub struct RpcClient {
    connection: Connection,
    decoder: Decoder,
    /// Notifications that arrived during a call.
    notifications: VecDeque<(String, Vec<Value>)>,
    last_id: u64,
}

impl RpcClient {
    pub fn new(connection: Connection) -> Self {
        Self { connection, decoder: Decoder::new(MAX_REPLY), notifications: VecDeque::new(), last_id: 0 }
    }

    /// The reply's result, or its `error` member.
    pub fn call(&mut self, method: &str, params: Vec<Value>) -> Result<Result<Value, Value>> {
        self.last_id += 1;
        let request = Message::Request { id: json!(self.last_id), method: method.into(), params }.encode();
        log::debug!("{}: sent {}", self.connection.name(), String::from_utf8_lossy(&request));
        self.connection.write_all(&request)?;
        loop {
            match self.next_buffered()? {
                Some(Message::Reply { id, result }) if id == self.last_id => return Ok(result),
                Some(Message::Notification { method, params }) => self.notifications.push_back((method, params)),
                Some(_) => {}
                None => self.fill()?,
            }
        }
    }

    /// The next notification's method and parameters, or `None` after two seconds of silence.
    pub fn next_notification(&mut self) -> Result<Option<(String, Vec<Value>)>> {
        while self.notifications.is_empty() {
            match self.next_buffered()? {
                Some(Message::Notification { method, params }) => return Ok(Some((method, params))),
                Some(_) => {}
                None => {
                    let mut buffer = [0; 16 << 10];
                    match self.connection.stream.read(&mut buffer) {
                        Err(error) if error.kind() == ErrorKind::TimedOut => return Ok(None),
                        Err(error) => return Err(Error::io(self.connection.name(), &error)),
                        Ok(0) => bail!("{}: the connection was closed; the daemon has exited", self.connection.name()),
                        Ok(count) => self.decoder.push(&buffer[..count]),
                    }
                }
            }
        }
        Ok(self.notifications.pop_front())
    }

    /// Forgets the notifications received so far.
    pub fn discard_notifications(&mut self) {
        self.notifications.clear();
    }

    fn fill(&mut self) -> Result<()> {
        let mut buffer = [0; 16 << 10];
        let count = self.connection.read(&mut buffer)?;
        self.decoder.push(&buffer[..count]);
        Ok(())
    }

    /// The next message already received. Echo requests are answered on the way.
    fn next_buffered(&mut self) -> Result<Option<Message>> {
        let message =
            self.decoder.next_message().map_err(|error| Error::new(format!("{}: {error}", self.connection.name())))?;
        if let Some(message) = &message {
            log::debug!("{}: received {}", self.connection.name(), String::from_utf8_lossy(&message.encode()));
        }
        if let Some(Message::Request { id, params, .. }) = &message {
            self.connection.write_all(&Message::Reply { id: id.clone(), result: Ok(json!(params)) }.encode())?;
        }
        Ok(message)
    }
}
