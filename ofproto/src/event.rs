//! What the switch tells the daemon.

use crate::id::{BridgeId, SessionId};

/// Something that the daemon must act on.
#[derive(Debug, PartialEq, Eq)]
pub enum Event {
    /// The session has new output, or wants input again.
    SessionReady(SessionId),
    /// Hellos were exchanged, so the controller counts as connected.
    SessionEstablished(SessionId),
    /// The switch ended the session, and has logged why. `last_output` is worth one attempt to write.
    SessionEnded { session: SessionId, reason: String, last_output: Vec<u8> },
    /// The status of one of the bridge's controllers has changed.
    ControllerChanged(BridgeId),
    /// A controller wants a device brought up or taken down.
    SetAdminState { interface: String, up: bool },
    /// What [`crate::Switch::save_tables`] returns has changed. It is not repeated until that has been called.
    SavedFlowsChanged(BridgeId),
}
