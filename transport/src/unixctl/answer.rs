//! What a command answers, and its form on the wire. A dump is made a piece at a time, as the client reads it.

use resources::{MEMORY, Purpose};
use serde_json::Value;

/// The entries of a list that make one piece.
const ENTRIES_PER_PIECE: usize = 256;

/// An answer, or the text of an error.
pub type Reply = Result<Answer, String>;

/// JSON text, in pieces that each take little time. One may be empty.
pub(super) type Pieces = Box<dyn Iterator<Item = String>>;

pub enum Answer {
    Text(String),
    /// Only for a call that asked for JSON.
    Json(Value),
    /// Text in pieces.
    Lines(Box<dyn Iterator<Item = String>>),
    /// A JSON array in pieces.
    Array(Box<dyn Iterator<Item = Vec<Value>>>),
    /// Any JSON, as text in pieces.
    JsonText(Box<dyn Iterator<Item = String>>),
    /// It is asked again in each turn of the loop.
    Later(Box<dyn FnMut() -> Option<Reply>>),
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

impl Answer {
    /// A dump as text. `line` appends an entry's.
    pub fn lines<T>(
        heading: &str,
        pieces: impl Iterator<Item = Vec<T>> + 'static,
        mut line: impl FnMut(&T, &mut String) + 'static,
    ) -> Self {
        let text = move |entries: Vec<T>| {
            let mut text = String::new();
            entries.iter().for_each(|entry| line(entry, &mut text));
            text
        };
        Self::Lines(Box::new(std::iter::once(heading.to_owned()).chain(pieces.map(text))))
    }

    /// A dump as JSON.
    pub fn array<T>(pieces: impl Iterator<Item = Vec<T>> + 'static, to_json: impl Fn(&T) -> Value + 'static) -> Self {
        Self::Array(Box::new(pieces.map(move |entries| entries.iter().map(&to_json).collect())))
    }
}

/// Cuts a list into pieces, if the memory budget lets it be kept while the client reads.
pub fn in_pieces<T>(entries: Vec<T>) -> Result<impl Iterator<Item = Vec<T>>, String> {
    let mut memory = MEMORY.share(Purpose::Messages);
    memory.grow(entries.capacity() * size_of::<T>()).map_err(|refusal| refusal.to_string())?;
    let mut entries = entries.into_iter();
    Ok(std::iter::from_fn(move || {
        let _held_until_the_end = &memory;
        Some(entries.by_ref().take(ENTRIES_PER_PIECE).collect::<Vec<_>>()).filter(|piece| !piece.is_empty())
    }))
}

/// ovs-appctl 3.1 prints an answer as it comes, so its last line needs an end.
fn terminated(text: String) -> String {
    if text.is_empty() || text.ends_with('\n') { text } else { text + "\n" }
}

/// The inside of a JSON string.
fn escaped(text: String) -> String {
    let mut quoted = Value::String(text).to_string();
    quoted.pop();
    quoted.remove(0);
    quoted
}

fn enclosed(before: String, pieces: impl Iterator<Item = String> + 'static, after: &str) -> Pieces {
    Box::new(std::iter::once(before).chain(pieces).chain([after.to_owned()]))
}

/// As one piece, which makes one line of the debugging log.
fn whole(pieces: Pieces) -> Pieces {
    Box::new(std::iter::once(pieces.collect()))
}

pub(super) enum Encoded {
    Now(Pieces),
    Later(Box<dyn FnMut() -> Option<Reply>>),
}

/// The message that answers request `id`. `json` is whether the client asked for JSON.
pub(super) fn encode(id: &Value, reply: Reply, json: bool) -> Encoded {
    match &reply {
        Ok(Answer::Json(value)) => log::debug!("sent reply {value}, id={id}"),
        Ok(Answer::Text(text)) => log::debug!("sent reply {text:?}, id={id}"),
        Ok(Answer::Lines(_) | Answer::Array(_) | Answer::JsonText(_)) => log::debug!("sent reply (a dump), id={id}"),
        Ok(Answer::Later(_)) => {}
        Err(text) => log::debug!("sent error {text:?}, id={id}"),
    }
    let of_text = |lines: Box<dyn Iterator<Item = String>>| {
        let (opening, closing) = if json { (r#"{"reply-format":"plain","reply":""#, "\"}}") } else { ("\"", "\"}") };
        enclosed(format!(r#"{{"id":{id},"error":null,"result":{opening}"#), lines.map(escaped), closing)
    };
    let result = |opening: &str| format!(r#"{{"id":{id},"error":null,"result":{opening}"#);
    Encoded::Now(match reply {
        Err(text) => whole(enclosed(
            format!(r#"{{"id":{id},"result":null,"error":""#),
            std::iter::once(escaped(terminated(text))),
            "\"}",
        )),
        Ok(Answer::Later(poll)) => return Encoded::Later(poll),
        Ok(Answer::Text(text)) => whole(of_text(Box::new(std::iter::once(terminated(text))))),
        Ok(Answer::Lines(lines)) => of_text(lines),
        Ok(Answer::Json(value)) => whole(enclosed(result(""), std::iter::once(value.to_string()), "}")),
        Ok(Answer::JsonText(pieces)) => enclosed(result(""), pieces, "}"),
        Ok(Answer::Array(pieces)) => {
            let mut separator = "";
            let mut member = move |value: Value| format!("{}{value}", std::mem::replace(&mut separator, ","));
            enclosed(result("["), pieces.map(move |values| values.into_iter().map(&mut member).collect()), "]}")
        }
    })
}
