//! Spreads a long list over as many multipart messages as it needs.

use super::header::MORE;
use super::{Header, Kind, MAX_MESSAGE_LEN};
use crate::{Error, Protocol, Version, Writer};

/// An entry of this length fits a multipart message with the longest headers, an extension's.
pub(super) const MAX_ENTRY_LEN: usize = MAX_MESSAGE_LEN - 24;

/// Builds a multipart message entry by entry. Only finished parts reach the output, so other messages may be sent
/// between calls, and a dump can stop whenever enough is waiting.
#[derive(Debug)]
pub struct MultipartWriter {
    pub(super) part: Writer,
    headers_len: usize,
}

impl MultipartWriter {
    /// For a flow dump. `nxm` is the request's.
    pub fn flows(protocol: Protocol, nxm: bool, xid: u32) -> Result<Self, Error> {
        Self::new(if nxm { Kind::NxFlowsReply } else { Kind::FlowsReply }, protocol.version(), xid)
    }

    pub(super) fn new(kind: Kind, version: Version, xid: u32) -> Result<Self, Error> {
        let mut part = Writer::new();
        kind.begin(version, xid, &mut part)?;
        Ok(Self { headers_len: part.len(), part })
    }

    /// Adds what `entry` writes. One that is too long for any message is left out, with `OFPBRC_BAD_LEN`.
    pub fn push(&mut self, out: &mut Writer, entry: impl FnOnce(&mut Writer)) -> Result<(), Error> {
        let start = self.part.len();
        entry(&mut self.part);
        let (end, length) = (self.part.len(), self.part.len() - start);
        if self.headers_len + length > MAX_MESSAGE_LEN {
            self.part.truncate(start);
            return Err(Error::OFPBRC_BAD_LEN);
        }
        if end > MAX_MESSAGE_LEN {
            self.emit(out, start, true);
            self.part.as_mut_slice().copy_within(start..end, self.headers_len);
            self.part.truncate(self.headers_len + length);
        }
        Ok(())
    }

    /// Has actions state the lengths that `table` gives the `tun_metadata` fields.
    pub fn use_tlv_table(&mut self, table: &crate::TlvTable) {
        self.part.use_tlv_table(table);
    }

    /// Writes the last part.
    pub fn finish(self, out: &mut Writer) {
        self.close(out, false);
    }

    pub(super) fn close(self, out: &mut Writer, more: bool) {
        self.emit(out, self.part.len(), more);
    }

    fn emit(&self, out: &mut Writer, length: usize, more: bool) {
        let start = out.len();
        out.bytes(&self.part.as_slice()[..length]).set_length(start + 2, start);
        out.set_u16(start + Header::LEN + 2, if more { MORE } else { 0 });
    }
}
