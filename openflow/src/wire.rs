//! A bounded reader and a growing writer of big-endian data.

use crate::{Error, TlvTable};

/// The experimenter ID of Nicira's extensions.
pub(crate) const NICIRA_VENDOR: u32 = 0x0000_2320;
/// The experimenter ID of the Open Networking Foundation's extensions.
pub(crate) const ONF_VENDOR: u32 = 0x4f4e_4600;

/// Reads from a slice. Running short is an error, `OFPBRC_BAD_LEN` unless [`Reader::with_error`] names another.
#[derive(Clone, Copy, Debug)]
pub struct Reader<'a> {
    bytes: &'a [u8],
    short: Error,
}

impl<'a> Reader<'a> {
    pub fn new(bytes: &'a [u8]) -> Self {
        Self { bytes, short: Error::OFPBRC_BAD_LEN }
    }

    /// The same reader, reporting a wrong length as `short`. Its sub-readers inherit that.
    #[must_use]
    pub(crate) fn with_error(self, short: Error) -> Self {
        Self { short, ..self }
    }

    pub fn remaining(&self) -> usize {
        self.bytes.len()
    }

    pub fn is_empty(&self) -> bool {
        self.bytes.is_empty()
    }

    /// What is left, without consuming it.
    pub fn peek(&self) -> &'a [u8] {
        self.bytes
    }

    /// Consumes what is left.
    pub fn rest(&mut self) -> &'a [u8] {
        std::mem::take(&mut self.bytes)
    }

    #[inline]
    pub fn take(&mut self, length: usize) -> Result<&'a [u8], Error> {
        let (head, tail) = self.bytes.split_at_checked(length).ok_or(self.short)?;
        self.bytes = tail;
        Ok(head)
    }

    /// Consumes `length` bytes and returns a reader confined to them.
    pub fn sub(&mut self, length: usize) -> Result<Self, Error> {
        Ok(Self { bytes: self.take(length)?, short: self.short })
    }

    pub fn skip(&mut self, length: usize) -> Result<(), Error> {
        self.take(length).map(drop)
    }

    /// Consumes padding that must be zero, and is otherwise refused with `nonzero`.
    pub(crate) fn zeros(&mut self, length: usize, nonzero: Error) -> Result<(), Error> {
        if self.take(length)?.iter().all(|&byte| byte == 0) { Ok(()) } else { Err(nonzero) }
    }

    /// Fails if anything is left.
    pub fn finish(&self) -> Result<(), Error> {
        if self.is_empty() { Ok(()) } else { Err(self.short) }
    }

    #[inline]
    pub fn array<const N: usize>(&mut self) -> Result<[u8; N], Error> {
        let (head, tail) = self.bytes.split_first_chunk().ok_or(self.short)?;
        self.bytes = tail;
        Ok(*head)
    }

    #[inline]
    pub fn u8(&mut self) -> Result<u8, Error> {
        self.array().map(u8::from_be_bytes)
    }

    #[inline]
    pub fn u16(&mut self) -> Result<u16, Error> {
        self.array().map(u16::from_be_bytes)
    }

    #[inline]
    pub fn u32(&mut self) -> Result<u32, Error> {
        self.array().map(u32::from_be_bytes)
    }

    #[inline]
    pub fn u64(&mut self) -> Result<u64, Error> {
        self.array().map(u64::from_be_bytes)
    }

    /// An integer of `length` bytes, at most 16.
    pub(crate) fn uint(&mut self, length: usize) -> Result<u128, Error> {
        self.take(length).map(big_endian)
    }

    /// A fixed-size, NUL-padded name.
    pub fn string(&mut self, length: usize) -> Result<String, Error> {
        let text = self.take(length)?.split(|&byte| byte == 0).next().unwrap_or_default();
        Ok(String::from_utf8_lossy(text).into_owned())
    }
}

/// The last 16 bytes of `bytes` as an integer.
pub(crate) fn big_endian(bytes: &[u8]) -> u128 {
    bytes.iter().fold(0, |value, &byte| value << 8 | u128::from(byte))
}

/// Appends to a buffer. Calls chain, and lengths are filled in once they are known.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Writer {
    bytes: Vec<u8>,
    /// The index and length of each mapped `tun_metadata` field.
    tunnel_options: Vec<(u16, u8)>,
}

impl From<Vec<u8>> for Writer {
    fn from(bytes: Vec<u8>) -> Self {
        Self { bytes, ..Self::default() }
    }
}

impl Writer {
    /// From now on, an action that names a `tun_metadata` field states its length in `table`, not the largest possible.
    pub fn use_tlv_table(&mut self, table: &TlvTable) {
        self.tunnel_options = table.mappings().map(|mapping| (mapping.index, mapping.length)).collect();
    }

    pub(crate) fn use_tlv_table_of(&mut self, other: &Self) {
        self.tunnel_options.clone_from(&other.tunnel_options);
    }

    pub(crate) fn tunnel_option_length(&self, index: u8) -> Option<u8> {
        self.tunnel_options.iter().find(|option| option.0 == u16::from(index)).map(|option| option.1)
    }

    pub fn new() -> Self {
        Self::default()
    }

    pub fn len(&self) -> usize {
        self.bytes.len()
    }

    pub fn is_empty(&self) -> bool {
        self.bytes.is_empty()
    }

    pub fn as_slice(&self) -> &[u8] {
        &self.bytes
    }

    pub fn as_mut_slice(&mut self) -> &mut [u8] {
        &mut self.bytes
    }

    pub fn into_bytes(self) -> Vec<u8> {
        self.bytes
    }

    pub fn truncate(&mut self, length: usize) {
        self.bytes.truncate(length);
    }

    #[inline]
    pub fn bytes(&mut self, bytes: &[u8]) -> &mut Self {
        self.bytes.extend_from_slice(bytes);
        self
    }

    #[inline]
    pub fn u8(&mut self, value: u8) -> &mut Self {
        self.bytes(&[value])
    }

    #[inline]
    pub fn u16(&mut self, value: u16) -> &mut Self {
        self.bytes(&value.to_be_bytes())
    }

    #[inline]
    pub fn u32(&mut self, value: u32) -> &mut Self {
        self.bytes(&value.to_be_bytes())
    }

    #[inline]
    pub fn u64(&mut self, value: u64) -> &mut Self {
        self.bytes(&value.to_be_bytes())
    }

    /// `value` as an integer of `length` bytes.
    pub(crate) fn uint(&mut self, value: u128, length: usize) -> &mut Self {
        self.zeros(length.saturating_sub(16)).bytes(&value.to_be_bytes()[16_usize.saturating_sub(length)..])
    }

    #[inline]
    pub(crate) fn zeros(&mut self, count: usize) -> &mut Self {
        self.bytes.resize(self.bytes.len() + count, 0);
        self
    }

    /// A name in a field of `length` bytes, cut short if need be so that a NUL ends it.
    pub fn string(&mut self, text: &str, length: usize) -> &mut Self {
        let kept = text.len().min(length.saturating_sub(1));
        self.bytes(&text.as_bytes()[..kept]).zeros(length - kept)
    }

    /// Pads what was written since offset `start` to a multiple of 8 bytes.
    pub fn align(&mut self, start: usize) -> &mut Self {
        let length = self.len() - start;
        self.zeros(length.next_multiple_of(8) - length)
    }

    /// Overwrites the two bytes at offset `at`.
    pub(crate) fn set_u16(&mut self, at: usize, value: u16) -> &mut Self {
        self.bytes[at..at + 2].copy_from_slice(&value.to_be_bytes());
        self
    }

    /// Stores at offset `at` how many bytes were written since offset `start`. The count stops at 65,535: whoever
    /// frames the message refuses one that has grown so long.
    pub(crate) fn set_length(&mut self, at: usize, start: usize) -> &mut Self {
        self.set_u16(at, u16::try_from(self.len() - start).unwrap_or(u16::MAX))
    }
}
