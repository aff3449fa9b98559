//! The state of the bundle that a bridge is committing.

use std::time::Instant;
use std::vec;

use openflow::message::BundleControl;
use resources::Share;

use crate::id::SessionId;
use crate::tables::Numbered;

/// A commit request that has not been answered yet.
pub(crate) struct Committing {
    pub began: Instant,
    pub session: SessionId,
    pub control: BundleControl,
    pub xid: u32,
    pub bytes: Vec<u8>,
    /// Once the tables have changed, the requests whose effects outside them are still to come.
    pub effects: Option<vec::IntoIter<Numbered>>,
    /// The requests are still held.
    pub _reservation: Share,
}
