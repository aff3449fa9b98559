//! Multipart requests that come in several messages (OpenFlow 1.3.5, 7.3.5).

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use openflow::Error;
use openflow::message::{Envelope, Kind};
use resources::{MEMORY, Purpose, Share};

use super::Session;

/// Unfinished requests in one session, and the bytes of each. More get `OFPBRC_MULTIPART_BUFFER_OVERFLOW`.
const MAX_UNFINISHED: usize = 16;
const MAX_BODY_BYTES: usize = 4 << 20;
/// How long to wait for the next part, as Open vSwitch does.
pub(super) const PART_TIMEOUT: Duration = Duration::from_secs(1);

/// A request whose last part has not come.
pub(super) struct Unfinished {
    kind: Kind,
    pub touched: Instant,
    /// The start of the first part, to quote if it times out.
    opening: Vec<u8>,
    /// The bodies so far. `None` once the request is refused, so that its other parts do not pass for a new one.
    body: Option<(Vec<u8>, Share)>,
}

impl Unfinished {
    /// Only a list can go on in another part.
    fn append(&mut self, part: &Envelope<'_>) -> Result<(), Error> {
        let Some((mut body, mut reservation)) = self.body.take() else { return Ok(()) };
        let (more, is_list) =
            (part.body.peek(), matches!(part.kind, Kind::TableFeaturesRequest | Kind::FlowMonitorRequest));
        if part.kind != self.kind || !(is_list || body.is_empty()) {
            return Err(Error::OFPBRC_BAD_STAT);
        }
        if body.len() + more.len() > MAX_BODY_BYTES || reservation.grow(2 * more.len()).is_err() {
            return Err(Error::OFPBRC_MULTIPART_BUFFER_OVERFLOW);
        }
        body.extend_from_slice(more);
        self.body = Some((body, reservation));
        Ok(())
    }
}

impl Session {
    /// Whether the message is one of several parts of a request.
    pub fn is_part(&self, message: &Envelope<'_>) -> bool {
        message.is_multipart_request() && (message.more() || self.unfinished.contains_key(&message.xid))
    }

    /// Takes a part, whose bytes are `message`. After the last one, returns the whole body unless it was refused.
    pub fn add_part(&mut self, part: &Envelope<'_>, message: &[u8], now: Instant) -> Result<Option<Vec<u8>>, Error> {
        let mut request = match self.unfinished.remove(&part.xid) {
            Some(request) => Unfinished { touched: now, ..request },
            None if self.unfinished.len() >= MAX_UNFINISHED => return Err(Error::OFPBRC_MULTIPART_BUFFER_OVERFLOW),
            None => {
                let body = Some((Vec::new(), MEMORY.share(Purpose::Messages)));
                Unfinished { kind: part.kind, touched: now, opening: super::opening(message), body }
            }
        };
        let appended = request.append(part);
        if part.more() {
            self.unfinished.insert(part.xid, request);
            return appended.map(|()| None);
        }
        appended.map(|()| request.body.map(|(body, _)| body))
    }

    pub(super) fn expire_parts(&mut self, now: Instant) {
        let is_late = |(_, request): &(u32, Unfinished)| now.duration_since(request.touched) >= PART_TIMEOUT;
        let (late, waiting): (BTreeMap<_, _>, _) = std::mem::take(&mut self.unfinished).into_iter().partition(is_late);
        self.unfinished = waiting;
        for request in late.into_values().filter(|request| request.body.is_some()) {
            self.refuse(Error::OFPBRC_MULTIPART_REQUEST_TIMEOUT, &request.opening, now);
        }
    }
}
