//! Counts of events since the process started, which `appctl coverage/show` lists under Open vSwitch's names.
//!
//! Any thread may count, at the price of an atomic addition. What happens for every packet is counted by each PMD
//! thread for itself, and not here.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

macro_rules! events {
    ($($(#[$doc:meta])* $event:ident = $name:literal,)+) => {
        #[derive(Clone, Copy, Debug)]
        pub enum Event {
            $($(#[$doc])* $event,)+
        }

        const NAMES: &[&str] = &[$($name,)+];
    };
}

events! {
    /// A change of the database was applied.
    Reconfiguration = "bridge_reconfigure",
    /// One of those concerned what bridges do, and not only the daemon.
    BridgeChange = "rev_reconfigure",
    /// A packet went through the OpenFlow pipeline.
    Translation = "xlate_actions",
    PacketOut = "ofproto_packet_out",
    /// A bridge's flows, groups and meters were flushed.
    TablesFlushed = "ofproto_flush",
    FlowExpired = "ofproto_dpif_expired",
    /// An OpenFlow message other than the first hello.
    Request = "ofproto_recv_openflow",
    SessionOpened = "vconn_open",
    MessageReceived = "vconn_received",
    MessageSent = "vconn_sent",
    /// An OpenFlow message. It then leaves, or is discarded with its connection.
    MessageQueued = "rconn_queued",
    MessageLeft = "rconn_sent",
    MessageDiscarded = "rconn_discarded",
    /// A packet-in found its session's queue full.
    PacketInDropped = "rconn_overflow",
    MacLearned = "mac_learning_learned",
    MacExpired = "mac_learning_expired",
    MacEvicted = "mac_learning_evicted",
    MacMoved = "mac_learning_moved",
    /// An address with a static entry was seen on another port.
    StaticMacNotMoved = "mac_learning_static_none_move",
    PortAdded = "dpif_port_add",
    PortRemoved = "dpif_port_del",
    MegaflowsFlushed = "dpif_flow_flush",
    /// The control thread had the datapath run actions on a packet.
    PacketExecuted = "dpif_execute",
    Command = "unixctl_received",
    CommandAnswered = "unixctl_replied",
    /// The daemon's status columns were as it would have written them.
    StatusUnchanged = "txn_unchanged",
    /// They were sent to an external server, whose answer is one of the next three.
    StatusSent = "txn_incomplete",
    StatusWritten = "txn_success",
    StatusRefused = "txn_error",
    /// The connection ended first.
    StatusRepeated = "txn_try_again",
    NetlinkSent = "netlink_sent",
    NetlinkReceived = "netlink_received",
    /// The kernel dropped notifications for want of room.
    NetlinkOverflow = "netlink_overflow",
    Connecting = "stream_open",
    Listening = "pstream_open",
}

/// Alone in its cache line, so that threads which count different events do not slow each other.
#[repr(align(64))]
struct Counter(AtomicU64);

static COUNTERS: [Counter; NAMES.len()] = [const { Counter(AtomicU64::new(0)) }; NAMES.len()];

impl Event {
    #[inline]
    pub fn count(self) {
        self.add(1);
    }

    #[inline]
    pub fn add(self, count: usize) {
        COUNTERS[self as usize].0.fetch_add(count as u64, Relaxed);
    }
}

/// Every event's name and count, always in the same order.
pub fn totals() -> impl Iterator<Item = (&'static str, u64)> {
    NAMES.iter().zip(&COUNTERS).map(|(name, counter)| (*name, counter.0.load(Relaxed)))
}
