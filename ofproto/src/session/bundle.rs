//! The bundles that a session has open (OpenFlow 1.4, 6.8).

use std::sync::Arc;
use std::time::{Duration, Instant};

use openflow::message::BundleFlags;
use openflow::{Error, TlvTable};
use resources::{MEMORY, Purpose, Share};

use super::Session;
use crate::tables::Bundled;

/// Bundles open in one session. Another is refused with `OFPBFC_OUT_OF_BUNDLES`.
const MAX_BUNDLES: usize = 64;

pub(crate) struct Bundle {
    flags: BundleFlags,
    closed: bool,
    /// It outgrew the budget and lost its requests. Further ones, and its commit, get `OFPBFC_MSG_TOO_MANY`.
    overflowed: bool,
    pub touched: Instant,
    /// The start of the message that opened it, to quote if it times out.
    opening: Vec<u8>,
    pub reservation: Share,
    /// With their transaction IDs.
    pub requests: Vec<(u32, Bundled)>,
    /// The table against which its tunnel options were first resolved, if it has any.
    pub tlv_table: Option<Arc<TlvTable>>,
}

impl Session {
    /// Opening a bundle twice discards it.
    pub fn open_bundle(&mut self, id: u32, flags: BundleFlags, message: &[u8], now: Instant) -> Result<(), Error> {
        if self.bundles.remove(&id).is_some() {
            return Err(Error::OFPBFC_BAD_ID);
        }
        if self.bundles.len() >= MAX_BUNDLES {
            return Err(Error::OFPBFC_OUT_OF_BUNDLES);
        }
        let (opening, reservation) = (super::opening(message), MEMORY.share(Purpose::Flows));
        let bundle = Bundle {
            flags,
            closed: false,
            overflowed: false,
            touched: now,
            opening,
            reservation,
            requests: Vec::new(),
            tlv_table: None,
        };
        self.bundles.insert(id, bundle);
        Ok(())
    }

    /// A bundle that is still open. One that is closed, or has other flags, is discarded.
    fn unclosed_bundle(&mut self, id: u32, flags: BundleFlags, now: Instant) -> Result<&mut Bundle, Error> {
        let bundle = self.bundles.get(&id).ok_or(Error::OFPBFC_BAD_ID)?;
        if bundle.closed || bundle.flags != flags {
            let error = if bundle.closed { Error::OFPBFC_BUNDLE_CLOSED } else { Error::OFPBFC_BAD_FLAGS };
            self.bundles.remove(&id);
            return Err(error);
        }
        let bundle = self.bundles.get_mut(&id).ok_or(Error::OFPBFC_BAD_ID)?;
        bundle.touched = now;
        Ok(bundle)
    }

    pub fn close_bundle(&mut self, id: u32, flags: BundleFlags, now: Instant) -> Result<(), Error> {
        self.unclosed_bundle(id, flags, now).map(|bundle| bundle.closed = true)
    }

    /// The bundle to put the request in `message` into, which this opens if need be. Decoded, the request takes `bytes`.
    pub fn bundle_for(
        &mut self,
        id: u32,
        flags: BundleFlags,
        message: &[u8],
        bytes: usize,
        now: Instant,
    ) -> Result<&mut Bundle, Error> {
        if !self.bundles.contains_key(&id) {
            self.open_bundle(id, flags, message, now)?;
        }
        let bundle = self.unclosed_bundle(id, flags, now)?;
        if bundle.overflowed || bundle.reservation.grow(bytes).is_err() {
            // Were it discarded, the next request would open it again, and a commit would make only the rest.
            (bundle.requests, bundle.overflowed) = (Vec::new(), true);
            bundle.reservation.set(0);
        }
        self.bundles.get_mut(&id).filter(|bundle| !bundle.overflowed).ok_or(Error::OFPBFC_MSG_TOO_MANY)
    }

    /// Takes a bundle out to be committed.
    pub fn take_bundle(&mut self, id: u32, flags: BundleFlags) -> Result<Bundle, Error> {
        let bundle = self.bundles.remove(&id).ok_or(Error::OFPBFC_BAD_ID)?;
        if bundle.overflowed {
            Err(Error::OFPBFC_MSG_TOO_MANY)
        } else if bundle.flags == flags {
            Ok(bundle)
        } else {
            Err(Error::OFPBFC_BAD_FLAGS)
        }
    }

    pub(super) fn expire_bundles(&mut self, timeout: Duration, now: Instant) {
        let idle = self.bundles.iter().filter(|(_, bundle)| now.duration_since(bundle.touched) >= timeout);
        for id in idle.map(|(id, _)| *id).collect::<Vec<_>>() {
            if let Some(bundle) = self.bundles.remove(&id) {
                self.refuse(Error::OFPBFC_TIMEOUT, &bundle.opening, now);
            }
        }
    }
}
