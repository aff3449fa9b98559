//! Output that is too long to encode at once. A stream holds a pointer for each entry until its turn comes.

use std::sync::Arc;
use std::time::Instant;
use std::vec;

use openflow::message::{Message, MultipartWriter, Reply};
use openflow::{Error, Protocol, TlvTable, Writer};

use super::Session;
use crate::tables::Rule;

/// Entries encoded at a time.
pub(super) const CHUNK: usize = 256;
/// Streams pause for a moment after so much work besides encoding, in tests of a flow against a monitor.
pub(super) const EFFORT_PER_FILL: usize = 1 << 18;

pub(super) trait Stream: Send {
    /// Entries not yet written. The stream ends when a write leaves none.
    fn remaining(&self) -> usize;
    /// The memory that it holds for each, in bytes.
    fn entry_size(&self) -> usize;
    /// Appends whole messages, if any are ready. Returns its work towards [`EFFORT_PER_FILL`].
    fn write_some(&mut self, out: &mut Writer, now: Instant) -> usize;
}

/// Entries, and a function that writes some of them and is told whether more follow.
struct Chunks<T, F> {
    entries: vec::IntoIter<T>,
    chunk: usize,
    write: F,
}

impl<T: Send, F: FnMut(Vec<T>, bool, &mut Writer, Instant) + Send> Stream for Chunks<T, F> {
    fn remaining(&self) -> usize {
        self.entries.len()
    }

    fn entry_size(&self) -> usize {
        size_of::<T>()
    }

    fn write_some(&mut self, out: &mut Writer, now: Instant) -> usize {
        let chunk = self.entries.by_ref().take(self.chunk).collect();
        (self.write)(chunk, self.entries.len() > 0, out, now);
        0
    }
}

impl Session {
    pub(super) fn stream<T: Send + 'static>(
        &mut self,
        mut entries: Vec<T>,
        write: impl FnMut(Vec<T>, bool, &mut Writer, Instant) + Send + 'static,
    ) {
        entries.shrink_to_fit();
        self.output.push_stream(Chunks { entries: entries.into_iter(), chunk: CHUNK, write });
    }

    /// Sends one message, behind any stream that is under way.
    pub fn send_in_turn(&mut self, message: Message, xid: u32) -> Result<(), Error> {
        if self.output.streamed_entries() == 0 {
            return message.encode(self.protocol, xid, self.output.writer());
        }
        let bytes = message.to_bytes(self.protocol, xid)?;
        self.stream(vec![()], move |_, _, out, _| _ = out.bytes(&bytes));
        Ok(())
    }

    /// Sends a multipart reply, of which `body` makes each part from some of the entries.
    pub fn stream_reply<T: Send + 'static>(
        &mut self,
        xid: u32,
        entries: Vec<T>,
        body: impl Fn(Vec<T>, Instant) -> Reply + Send + 'static,
    ) {
        self.stream_reply_by(CHUNK, xid, entries, body);
    }

    /// As [`Session::stream_reply`], for entries so large that a part takes only `chunk` of them.
    pub fn stream_reply_by<T: Send + 'static>(
        &mut self,
        chunk: usize,
        xid: u32,
        entries: Vec<T>,
        body: impl Fn(Vec<T>, Instant) -> Reply + Send + 'static,
    ) {
        let protocol = self.protocol;
        let write = move |entries, more, out: &mut Writer, now| {
            warn_if_lost(Message::Reply { body: body(entries, now), more }.encode(protocol, xid, out));
        };
        self.output.push_stream(Chunks { entries: entries.into_iter(), chunk, write });
    }

    /// Sends a flow dump, without copying a match or an action.
    pub fn stream_flows(
        &mut self,
        xid: u32,
        nxm: bool,
        rules: Vec<Arc<Rule>>,
        options: &TlvTable,
    ) -> Result<(), Error> {
        let format = Protocol::standard(self.version()).with_nxm(nxm);
        let mut parts = MultipartWriter::flows(self.protocol, nxm, xid)?;
        parts.use_tlv_table(options);
        let mut parts = Some(parts);
        self.stream(rules, move |rules, more, out, now| {
            let now = now.into();
            if let Some(parts) = &mut parts {
                rules.iter().for_each(|rule| rule.preload());
                for rule in rules {
                    warn_if_lost(parts.push(out, |entry| rule.stats(now).encode(entry, format)));
                }
            }
            if let Some(parts) = parts.take_if(|_| !more) {
                parts.finish(out);
            }
        });
        Ok(())
    }
}

pub(super) fn warn_if_lost(result: Result<(), Error>) {
    if let Err(error) = result {
        log::warn!("an entry is left out of a reply, because it fits no message of the session's version: {error}");
    }
}
