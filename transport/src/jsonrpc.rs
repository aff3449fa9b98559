//! JSON-RPC 1.0 as RFC 7047 section 4 uses it: JSON objects back to back on a stream.

use serde_json::{Value, json};

/// The deepest nesting in a message. A deeper one is an error.
const MAX_DEPTH: u32 = 100;
/// Roughly what a parsed value, string or array, and object occupy, in bytes.
const VALUE_COST: usize = 32;
const HEAP_COST: usize = 32;
const OBJECT_COST: usize = 640;
/// How many times its limit on the wire a message may occupy once parsed.
const EXPANSION: usize = 8;
/// The buffer is kept from one message to the next unless a message is longer than this.
const KEPT_CAPACITY: usize = 32 << 10;

/// So many bytes of one text are logged.
const LOGGED_LEN: usize = 16 << 10;

/// Logs what goes to `peer` or comes from it, for `vlog/set jsonrpc:dbg`.
pub fn log(peer: &str, direction: &str, text: &[u8]) {
    let rest = if text.len() > LOGGED_LEN { "..." } else { "" };
    log::debug!("{peer}: {direction} {}{rest}", String::from_utf8_lossy(&text[..text.len().min(LOGGED_LEN)]));
}

/// One message.
#[derive(Clone, Debug, PartialEq)]
pub enum Message {
    Request {
        id: Value,
        method: String,
        params: Vec<Value>,
    },
    Notification {
        method: String,
        params: Vec<Value>,
    },
    /// `Err` holds the `error` member.
    Reply {
        id: Value,
        result: Result<Value, Value>,
    },
}

/// Input after which a connection cannot go on.
#[derive(Debug, thiserror::Error)]
pub enum FramingError {
    #[error("message exceeds the limit of {0} bytes")]
    TooLarge(usize),
    #[error("message holds too many values")]
    TooManyValues,
    #[error("message is nested more than {MAX_DEPTH} deep")]
    TooDeep,
    #[error("invalid JSON: {0}")]
    Json(#[from] serde_json::Error),
    #[error("invalid JSON-RPC message: {0}")]
    Shape(&'static str),
}

impl Message {
    /// The message's bytes.
    pub fn encode(&self) -> Vec<u8> {
        let call = |id: &Value, method: &str, params: &[Value]| {
            let params = serde_json::to_string(params).unwrap_or_default();
            format!(r#"{{"id":{id},"method":{},"params":{params}}}"#, json!(method))
        };
        match self {
            Self::Request { id, method, params } => call(id, method, params),
            Self::Notification { method, params } => call(&Value::Null, method, params),
            Self::Reply { id, result: Ok(result) } => format!(r#"{{"id":{id},"result":{result},"error":null}}"#),
            Self::Reply { id, result: Err(error) } => format!(r#"{{"id":{id},"result":null,"error":{error}}}"#),
        }
        .into_bytes()
    }

    fn parse(text: &[u8]) -> Result<Self, FramingError> {
        let Value::Object(mut object) = serde_json::from_slice(text)? else {
            return Err(FramingError::Shape("not an object"));
        };
        let mut take = |name| object.remove(name).unwrap_or(Value::Null);
        match (take("id"), take("method"), take("params")) {
            (Value::Null, Value::String(method), Value::Array(params)) => Ok(Self::Notification { method, params }),
            (id, Value::String(method), Value::Array(params)) => Ok(Self::Request { id, method, params }),
            (_, Value::String(_), _) => Err(FramingError::Shape("\"params\" must be an array")),
            (Value::Null, Value::Null, _) => Err(FramingError::Shape("neither \"method\" nor \"id\" is given")),
            (id, Value::Null, _) => match take("error") {
                Value::Null => Ok(Self::Reply { id, result: Ok(take("result")) }),
                error => Ok(Self::Reply { id, result: Err(error) }),
            },
            _ => Err(FramingError::Shape("\"method\" must be a string")),
        }
    }
}

/// A whole message that has yet to be parsed.
#[derive(Debug)]
pub struct Unparsed {
    pub text: Vec<u8>,
    /// Roughly the memory that it will take once parsed, in bytes.
    pub size: usize,
}

impl Unparsed {
    pub fn parse(&self) -> Result<Message, FramingError> {
        Message::parse(&self.text)
    }

    /// The message with its arrays and objects emptied, which takes next to no memory and is enough to refuse it.
    pub fn outline(&self) -> Result<Message, FramingError> {
        let (mut depth, mut in_string, mut escaped) = (0, false, false);
        let is_outer = |&byte: &u8| {
            let before = depth;
            match byte {
                _ if in_string => (in_string, escaped) = (escaped || byte != b'"', !escaped && byte == b'\\'),
                b'"' => in_string = true,
                b'{' | b'[' => depth += 1,
                b'}' | b']' => depth -= 1,
                _ => {}
            }
            depth.min(before) <= 1
        };
        Message::parse(&self.text.iter().copied().filter(is_outer).take(KEPT_CAPACITY).collect::<Vec<_>>())
    }
}

/// Splits a byte stream into messages, in bounded memory and looking at each byte once.
#[derive(Debug)]
pub struct Decoder {
    limit: usize,
    buffer: Vec<u8>,
    /// Where the unfinished message starts, and how far it has been scanned.
    start: usize,
    scanned: usize,
    depth: u32,
    in_string: bool,
    escaped: bool,
    cost: usize,
}

impl Decoder {
    /// A decoder that refuses messages of more than `limit` bytes.
    pub fn new(limit: usize) -> Self {
        Self { limit, buffer: Vec::new(), start: 0, scanned: 0, depth: 0, in_string: false, escaped: false, cost: 0 }
    }

    /// Adds received bytes. The limit holds if [`Decoder::next_message`] is drained between calls.
    pub fn push(&mut self, bytes: &[u8]) {
        self.discard_read();
        self.buffer.extend_from_slice(bytes);
    }

    fn discard_read(&mut self) {
        self.buffer.drain(..self.start);
        self.scanned -= std::mem::take(&mut self.start);
    }

    /// Bytes held and not yet returned as messages.
    pub fn buffered(&self) -> usize {
        self.buffer.len() - self.start
    }

    /// The memory held, in bytes. It doubles when `buffered` passes it.
    pub fn capacity(&self) -> usize {
        self.buffer.capacity()
    }

    /// The next whole message, if there is one.
    pub fn next_message(&mut self) -> Result<Option<Message>, FramingError> {
        self.next_unparsed()?.map(|message| message.parse()).transpose()
    }

    pub fn next_unparsed(&mut self) -> Result<Option<Unparsed>, FramingError> {
        let complete = self.scan()?;
        if self.scanned - self.start > self.limit {
            return Err(FramingError::TooLarge(self.limit));
        }
        if self.cost / EXPANSION > self.limit {
            return Err(FramingError::TooManyValues);
        }
        if !complete {
            return Ok(None);
        }
        let text = if self.scanned - self.start > KEPT_CAPACITY {
            // A large message takes the buffer with it.
            self.discard_read();
            let rest = self.buffer.split_off(std::mem::take(&mut self.scanned));
            self.buffer.shrink_to_fit();
            std::mem::replace(&mut self.buffer, rest)
        } else {
            self.buffer[self.start..self.scanned].to_vec()
        };
        self.start = self.scanned;
        Ok(Some(Unparsed { size: std::mem::take(&mut self.cost).saturating_add(text.len()), text }))
    }

    fn scan(&mut self) -> Result<bool, FramingError> {
        while let Some(&byte) = self.buffer.get(self.scanned) {
            self.scanned += 1;
            if self.in_string {
                self.in_string = self.escaped || byte != b'"';
                self.escaped = !self.escaped && byte == b'\\';
                continue;
            }
            let cost = match byte {
                b' ' | b'\t' | b'\r' | b'\n' if self.depth == 0 => {
                    self.start = self.scanned;
                    0
                }
                _ if self.depth == 0 && byte != b'{' => return Err(FramingError::Shape("not an object")),
                b'{' | b'[' if self.depth == MAX_DEPTH => return Err(FramingError::TooDeep),
                b'{' | b'[' => {
                    self.depth += 1;
                    if byte == b'{' { OBJECT_COST } else { HEAP_COST + 2 * VALUE_COST }
                }
                b'}' | b']' => {
                    self.depth -= 1;
                    if self.depth == 0 {
                        return Ok(true);
                    }
                    0
                }
                b'"' => {
                    self.in_string = true;
                    HEAP_COST
                }
                b',' => VALUE_COST,
                _ => 0,
            };
            self.cost = self.cost.saturating_add(cost);
        }
        Ok(false)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn messages_are_found_however_the_stream_is_cut() {
        let stream = br#" {"id":1,"method":"echo","params":["}\\\"{"]}
            {"id":1,"result":null,"error":"no"}{"method":"locked","params":[],"id":null}"#;
        for size in 1..stream.len() {
            let (mut decoder, mut messages) = (Decoder::new(1000), Vec::new());
            for chunk in stream.chunks(size) {
                decoder.push(chunk);
                messages.extend(std::iter::from_fn(|| decoder.next_message().unwrap()));
            }
            let expected = [
                Message::Request { id: json!(1), method: "echo".into(), params: vec![json!("}\\\"{")] },
                Message::Reply { id: json!(1), result: Err(json!("no")) },
                Message::Notification { method: "locked".into(), params: vec![] },
            ];
            assert_eq!(messages, expected);
        }
    }

    #[test]
    fn endless_input_is_refused() {
        let inputs = ["[[", "GET /", &"{\"a\":".repeat(200), &format!("{{\"{}", "x".repeat(9000))];
        for input in inputs.into_iter().chain([&*format!("{{\"a\":[{}", "{},".repeat(500))]) {
            let mut decoder = Decoder::new(8000);
            decoder.push(input.as_bytes());
            assert!(decoder.next_message().is_err(), "{input}");
        }
    }
}
