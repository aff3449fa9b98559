//! Framing: finding a message's end and its kind, and writing its header.

use super::kinds::Code::{self, Type, VendorMultipart};
use super::kinds::{Kind, ROWS, Row};
use crate::{Error, NICIRA_VENDOR, ONF_VENDOR, Reader, Version, Writer};

/// The most that the length field can express. A longer message is refused, or split if it is a multipart reply.
pub const MAX_MESSAGE_LEN: usize = 65_535;

const EXPERIMENTER: u8 = 4;
const EXPERIMENTER_MULTIPART: u16 = 0xffff;
pub(super) const MORE: u16 = 1;

/// The first eight bytes of every message.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Header {
    pub version: u8,
    pub type_code: u8,
    /// Of the whole message. Less than [`Header::LEN`] means that the stream is corrupt.
    pub length: usize,
    pub xid: u32,
}

impl Header {
    pub const LEN: usize = 8;

    /// The header at the start of `bytes`, if they are long enough for one.
    pub fn peek(bytes: &[u8]) -> Option<Self> {
        let &[version, type_code, high, low, a, b, c, d] = bytes.first_chunk()?;
        let length = u16::from_be_bytes([high, low]).into();
        Some(Self { version, type_code, length, xid: u32::from_be_bytes([a, b, c, d]) })
    }
}

/// The whole messages at the start of `bytes`.
pub fn split_messages(mut bytes: &[u8]) -> impl Iterator<Item = &[u8]> {
    std::iter::from_fn(move || {
        let length = Header::peek(bytes).filter(|header| header.length >= Header::LEN)?.length;
        let (message, rest) = bytes.split_at_checked(length)?;
        bytes = rest;
        Some(message)
    })
}

fn multipart_type(reply: bool, version: Version) -> u8 {
    (if version == Version::Of10 { 16 } else { 18 }) + u8::from(reply)
}

impl Kind {
    fn row(self, version: Version) -> Result<&'static Row, Error> {
        ROWS.iter().find(|row| row.kind == self && row.covers(version)).ok_or(Error::OFPBRC_BAD_TYPE)
    }

    /// Writes all that precedes the body, and returns the message's offset.
    pub(super) fn begin(self, version: Version, xid: u32, writer: &mut Writer) -> Result<usize, Error> {
        let (code, start) = (self.row(version)?.code, writer.len());
        let type_code = match code {
            Type(type_code) => type_code,
            Code::Vendor(..) => EXPERIMENTER,
            Code::Multipart(reply, _) | VendorMultipart(reply, ..) => multipart_type(reply, version),
        };
        writer.u8(version.wire()).u8(type_code).u16(0).u32(xid);
        let padding = if version == Version::Of10 { 0 } else { 4 };
        match code {
            Type(_) => writer,
            Code::Vendor(vendor, subtype) => writer.u32(vendor).u32(subtype),
            Code::Multipart(_, number) => writer.u16(number).u16(0).zeros(padding),
            VendorMultipart(_, vendor, subtype) => {
                writer.u16(EXPERIMENTER_MULTIPART).u16(0).zeros(padding).u32(vendor).u32(subtype).zeros(4 - padding)
            }
        };
        Ok(start)
    }

    /// Writes one message whose body `body` supplies. On an error, nothing is left written.
    pub(super) fn write(
        self,
        version: Version,
        xid: u32,
        writer: &mut Writer,
        body: impl FnOnce(&mut Writer) -> Result<(), Error>,
    ) -> Result<(), Error> {
        let start = self.begin(version, xid, writer)?;
        body(writer).and_then(|()| finish(writer, start)).inspect_err(|_| writer.truncate(start))
    }
}

/// Fills in the length of the message that starts at `start`.
fn finish(writer: &mut Writer, start: usize) -> Result<(), Error> {
    let length = u16::try_from(writer.len() - start).map_err(|_| Error::OFPBRC_BAD_LEN)?;
    writer.set_u16(start + 2, length);
    Ok(())
}

/// A message whose header has been read, and whose body has not.
#[derive(Clone, Copy, Debug)]
pub struct Envelope<'a> {
    pub kind: Kind,
    pub version: Version,
    pub xid: u32,
    /// A multipart message's flags.
    pub flags: u16,
    pub body: Reader<'a>,
    row: &'static Row,
}

impl<'a> Envelope<'a> {
    /// Identifies one whole message and checks its length. A hello, an error or an echo may be of an unknown version,
    /// and is then read as the nearest one.
    pub fn open(message: &'a [u8]) -> Result<Self, Error> {
        let envelope = Self::identify(message)?;
        let extra = envelope.body.remaining().checked_sub(envelope.row.base);
        let fits = extra.is_some_and(|extra| extra.is_multiple_of(envelope.row.step));
        let whole = Header::peek(message).is_some_and(|header| header.length == message.len());
        if fits && whole { Ok(envelope) } else { Err(Error::OFPBRC_BAD_LEN) }
    }

    /// As [`Envelope::open`], for a message that may be cut short.
    pub(super) fn identify(message: &'a [u8]) -> Result<Self, Error> {
        let header = Header::peek(message).ok_or(Error::OFPBRC_BAD_LEN)?;
        let version = match Version::from_wire(header.version) {
            Some(version) => version,
            None if header.type_code <= 1 || header.type_code <= 3 && header.version != 0 => Version::Of15,
            None => return Err(Error::OFPBRC_BAD_VERSION),
        };
        let mut body = Reader::new(&message[Header::LEN..]);
        let (code, flags) = read_code(header.type_code, version, &mut body)?;
        let row = ROWS.iter().find(|row| row.code == code && row.covers(version)).ok_or(match code {
            Type(_) => Error::OFPBRC_BAD_TYPE,
            Code::Multipart(..) => Error::OFPBRC_BAD_STAT,
            Code::Vendor(..) | VendorMultipart(..) => Error::OFPBRC_BAD_SUBTYPE,
        })?;
        Ok(Self { kind: row.kind, version, xid: header.xid, flags, body, row })
    }

    /// As tools print it: `OFPST_FLOW reply`.
    pub fn name(&self) -> &'static str {
        self.row.name
    }

    /// Whether it is a request that may come in parts, as multipart ones may from OpenFlow 1.3 on.
    pub fn is_multipart_request(&self) -> bool {
        self.version >= Version::Of13 && matches!(self.row.code, Code::Multipart(false, _) | VendorMultipart(false, ..))
    }

    /// Whether further parts of this multipart message follow.
    pub fn more(&self) -> bool {
        self.flags & MORE != 0
    }
}

fn read_code(type_code: u8, version: Version, body: &mut Reader<'_>) -> Result<(Code, u16), Error> {
    let extension = |body: &mut Reader<'_>| match body.u32()? {
        vendor @ (NICIRA_VENDOR | ONF_VENDOR) => Ok((vendor, body.u32()?)),
        _ => Err(Error::OFPBRC_BAD_VENDOR),
    };
    if type_code == EXPERIMENTER {
        let (vendor, subtype) = extension(body)?;
        return Ok((Code::Vendor(vendor, subtype), 0));
    }
    let reply = type_code == multipart_type(true, version);
    if !reply && type_code != multipart_type(false, version) {
        return Ok((Type(type_code), 0));
    }
    let (number, flags) = (body.u16()?, body.u16()?);
    let padding = if version == Version::Of10 { 0 } else { 4 };
    body.skip(padding)?;
    if number != EXPERIMENTER_MULTIPART {
        return Ok((Code::Multipart(reply, number), flags));
    }
    let (vendor, subtype) = extension(body)?;
    body.skip(4 - padding)?;
    Ok((VendorMultipart(reply, vendor, subtype), flags))
}
