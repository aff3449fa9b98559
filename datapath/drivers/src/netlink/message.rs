//! The netlink wire format (RFC 3549): a header, a fixed body, then attributes, all in host byte order.

const HEADER_LEN: usize = 16;
const ATTRIBUTE_HEADER_LEN: usize = 4;
const NESTED: u16 = 0x8000;
const ATTRIBUTE_KIND: u16 = 0x3fff;

fn aligned(len: usize) -> usize {
    len.next_multiple_of(4)
}

/// The `N` bytes at `offset`, if they are there.
pub(crate) fn bytes_at<const N: usize>(data: &[u8], offset: usize) -> Option<[u8; N]> {
    data.get(offset..)?.first_chunk().copied()
}

pub(crate) fn u32_at(data: &[u8], offset: usize) -> Option<u32> {
    bytes_at(data, offset).map(u32::from_ne_bytes)
}

pub(crate) fn u64_at(data: &[u8], offset: usize) -> Option<u64> {
    bytes_at(data, offset).map(u64::from_ne_bytes)
}

/// A NUL-terminated string.
pub(crate) fn text(data: &[u8]) -> String {
    String::from_utf8_lossy(data.split(|&byte| byte == 0).next().unwrap_or_default()).into_owned()
}

/// A message being built.
#[derive(Clone)]
pub struct Request(Vec<u8>);

impl Request {
    /// Starts a message. `flags` are `NLM_F_*` beyond `NLM_F_REQUEST`; `body` is the family's fixed header.
    pub fn new(kind: u16, flags: i32, body: &[u8]) -> Self {
        let flags = u16::try_from(flags | libc::NLM_F_REQUEST).unwrap_or_default();
        let mut bytes = vec![0; HEADER_LEN];
        bytes[4..6].copy_from_slice(&kind.to_ne_bytes());
        bytes[6..8].copy_from_slice(&flags.to_ne_bytes());
        bytes.extend_from_slice(body);
        bytes.resize(aligned(bytes.len()), 0);
        Self(bytes)
    }

    pub fn attribute(self, kind: u16, value: &[u8]) -> Self {
        self.enclose(kind, |mut request| {
            request.0.extend_from_slice(value);
            request
        })
    }

    pub fn u32(self, kind: u16, value: u32) -> Self {
        self.attribute(kind, &value.to_ne_bytes())
    }

    /// In network byte order, as netfilter has its numbers.
    pub(crate) fn be32(self, kind: u16, value: u32) -> Self {
        self.attribute(kind, &value.to_be_bytes())
    }

    pub fn text(self, kind: u16, value: &str) -> Self {
        self.attribute(kind, &[value.as_bytes(), &[0]].concat())
    }

    /// Adds an attribute that holds the attributes which `fill` adds.
    pub fn nested(self, kind: u16, fill: impl FnOnce(Self) -> Self) -> Self {
        self.enclose(kind | NESTED, fill)
    }

    fn enclose(mut self, kind: u16, fill: impl FnOnce(Self) -> Self) -> Self {
        let start = self.0.len();
        self.0.extend_from_slice(&[0, 0]);
        self.0.extend_from_slice(&kind.to_ne_bytes());
        self = fill(self);
        // An attribute too long for its length field gets length zero, which the kernel refuses.
        let len = u16::try_from(self.0.len() - start).unwrap_or(0);
        self.0[start..start + 2].copy_from_slice(&len.to_ne_bytes());
        self.0.resize(aligned(self.0.len()), 0);
        self
    }

    pub(super) fn finish(mut self, sequence: u32) -> Vec<u8> {
        let len = u32::try_from(self.0.len()).unwrap_or(0);
        self.0[..4].copy_from_slice(&len.to_ne_bytes());
        self.0[8..12].copy_from_slice(&sequence.to_ne_bytes());
        self.0
    }
}

/// A message from the kernel.
#[derive(Clone, Copy)]
pub struct Message<'a> {
    pub kind: u16,
    pub flags: u16,
    pub sequence: u32,
    /// The fixed body and the attributes.
    pub payload: &'a [u8],
}

impl<'a> Message<'a> {
    /// The whole messages in one datagram.
    pub(super) fn split(mut datagram: &'a [u8]) -> impl Iterator<Item = Self> {
        std::iter::from_fn(move || {
            let len = u32_at(datagram, 0)? as usize;
            let message = Self {
                kind: u16::from_ne_bytes(bytes_at(datagram, 4)?),
                flags: u16::from_ne_bytes(bytes_at(datagram, 6)?),
                sequence: u32_at(datagram, 8)?,
                payload: datagram.get(HEADER_LEN..len)?,
            };
            datagram = datagram.get(aligned(len)..).unwrap_or_default();
            Some(message)
        })
    }

    /// The attributes that follow a fixed body of `body_len` bytes.
    pub fn attributes(&self, body_len: usize) -> Attributes<'a> {
        Attributes(self.payload.get(aligned(body_len)..).unwrap_or_default())
    }
}

/// Iterates over `(kind, value)` pairs, and stops at the first malformed one.
#[derive(Clone, Copy)]
pub struct Attributes<'a>(pub &'a [u8]);

impl<'a> Attributes<'a> {
    pub fn get(mut self, wanted: u16) -> Option<&'a [u8]> {
        self.find_map(|(kind, value)| (kind == wanted).then_some(value))
    }
}

impl<'a> Iterator for Attributes<'a> {
    type Item = (u16, &'a [u8]);

    fn next(&mut self) -> Option<Self::Item> {
        let len = usize::from(u16::from_ne_bytes(bytes_at(self.0, 0)?));
        let kind = u16::from_ne_bytes(bytes_at(self.0, 2)?) & ATTRIBUTE_KIND;
        let value = self.0.get(ATTRIBUTE_HEADER_LEN..len)?;
        self.0 = self.0.get(aligned(len)..).unwrap_or_default();
        Some((kind, value))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    #[cfg(target_endian = "little")]
    fn attributes_are_padded_and_nests_count_the_padding() {
        let bytes = Request::new(16, 0, &[9]).nested(18, |nest| nest.text(1, "veth")).finish(7);
        let header = [36, 0, 0, 0, 16, 0, 1, 0, 7, 0, 0, 0, 0, 0, 0, 0];
        let rest = [9, 0, 0, 0, 16, 0, 18, 0x80, 9, 0, 1, 0, b'v', b'e', b't', b'h', 0, 0, 0, 0];
        assert_eq!(bytes, [&header[..], &rest].concat());
        let message = Message::split(&bytes).next().unwrap();
        assert_eq!(Attributes(message.attributes(1).get(18).unwrap()).get(1).map(text).unwrap(), "veth");
    }

    #[test]
    fn a_zero_length_ends_iteration() {
        assert_eq!(Attributes(&[0; 8]).count(), 0);
        assert_eq!(Message::split(&[0; 32]).count(), 0);
    }
}
