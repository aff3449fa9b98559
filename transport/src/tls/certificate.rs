//! The outline of an X.509 certificate (RFC 5280 section 4.1).
//!
//! webpki reads only version 3, and older releases of `ovs-pki` issued version 1.

use rustls::pki_types::{SignatureVerificationAlgorithm, UnixTime};

const BIT_STRING: u8 = 0x03;
const INTEGER: u8 = 0x02;
const SEQUENCE: u8 = 0x30;
const UTC_TIME: u8 = 0x17;
const GENERALIZED_TIME: u8 = 0x18;
const EXPLICIT_VERSION: u8 = 0xa0;

/// Reads DER elements in turn.
struct Der<'a>(&'a [u8]);

impl<'a> Der<'a> {
    /// The next element, whole and as its contents, if it has this tag.
    fn element(&mut self, tag: u8) -> Option<(&'a [u8], &'a [u8])> {
        let (header, length) = match *self.0.strip_prefix(&[tag])? {
            [length @ 0..=0x7f, ..] => (2, usize::from(length)),
            [0x81, length, ..] => (3, usize::from(length)),
            [0x82, high, low, ..] => (4, usize::from(u16::from_be_bytes([high, low]))),
            _ => return None,
        };
        let (whole, rest) = self.0.split_at_checked(header + length)?;
        self.0 = rest;
        Some((whole, &whole[header..]))
    }

    fn contents(&mut self, tag: u8) -> Option<&'a [u8]> {
        Some(self.element(tag)?.1)
    }

    fn bits(&mut self) -> Option<&'a [u8]> {
        self.contents(BIT_STRING)?.strip_prefix(&[0])
    }

    /// Seconds since 1970.
    fn time(&mut self) -> Option<i64> {
        let text = self.contents(UTC_TIME).or_else(|| self.contents(GENERALIZED_TIME))?;
        let digits = std::str::from_utf8(text.strip_suffix(b"Z")?).ok()?;
        let number = i64::try_from(digits.parse::<u64>().ok()?).ok()?;
        let field = |position: u32| number / 100_i64.pow(position) % 100;
        let year = match (digits.len(), number / 100_i64.pow(5)) {
            (12, year @ 50..) => 1900 + year,
            (12, year) => 2000 + year,
            (14, year) => year,
            _ => return None,
        };
        // Counted from March, a year ends with its leap day.
        let (year, month) = if field(4) > 2 { (year, field(4) - 3) } else { (year - 1, field(4) + 9) };
        let days = 365 * year + year / 4 - year / 100 + year / 400 + (153 * month + 2) / 5 + field(3) - 719_469;
        Some(((days * 24 + field(2)) * 60 + field(1)) * 60 + field(0))
    }
}

pub(super) struct Certificate<'a> {
    pub(super) is_version_1: bool,
    /// The whole SubjectPublicKeyInfo.
    pub(super) key_info: &'a [u8],
    signed_part: &'a [u8],
    signature_algorithm: &'a [u8],
    signature: &'a [u8],
    issuer: &'a [u8],
    subject: &'a [u8],
    validity: std::ops::RangeInclusive<i64>,
    key_algorithm: &'a [u8],
    key: &'a [u8],
}

impl<'a> Certificate<'a> {
    pub(super) fn parse(der: &'a [u8]) -> Option<Self> {
        let mut outer = Der(Der(der).contents(SEQUENCE)?);
        let (signed_part, body) = outer.element(SEQUENCE)?;
        let mut body = Der(body);
        let has_version = body.contents(EXPLICIT_VERSION).is_some();
        body.contents(INTEGER)?;
        let signature_algorithm = body.contents(SEQUENCE)?;
        let issuer = body.contents(SEQUENCE)?;
        let mut validity = Der(body.contents(SEQUENCE)?);
        let subject = body.contents(SEQUENCE)?;
        let (key_info, key) = body.element(SEQUENCE)?;
        let mut key = Der(key);
        outer.contents(SEQUENCE).filter(|&repeated| repeated == signature_algorithm)?;
        Some(Self {
            is_version_1: !has_version && body.0.is_empty(),
            key_info,
            signed_part,
            signature_algorithm,
            signature: outer.bits()?,
            issuer,
            subject,
            validity: validity.time()?..=validity.time()?,
            key_algorithm: key.contents(SEQUENCE)?,
            key: key.bits()?,
        })
    }

    pub(super) fn is_valid_at(&self, now: UnixTime) -> bool {
        i64::try_from(now.as_secs()).is_ok_and(|now| self.validity.contains(&now))
    }

    /// Whether this certificate's key signed `message` with `algorithm`.
    pub(super) fn signed(
        &self,
        algorithm: &dyn SignatureVerificationAlgorithm,
        message: &[u8],
        signature: &[u8],
    ) -> bool {
        algorithm.public_key_alg_id().as_ref() == self.key_algorithm
            && algorithm.verify_signature(self.key, message, signature).is_ok()
    }

    pub(super) fn is_issued_by(&self, issuer: &Self, algorithms: &[&dyn SignatureVerificationAlgorithm]) -> bool {
        self.issuer == issuer.subject
            && algorithms.iter().any(|&algorithm| {
                algorithm.signature_alg_id().as_ref() == self.signature_algorithm
                    && issuer.signed(algorithm, self.signed_part, self.signature)
            })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn times_count_from_1970() {
        assert_eq!(Der(b"\x17\x0d700101000000Z").time(), Some(0));
        assert_eq!(Der(b"\x17\x0d240229120001Z").time(), Some(1_709_208_001));
        assert_eq!(Der(b"\x18\x0f21000301000000Z").time(), Some(4_107_542_400));
    }
}
