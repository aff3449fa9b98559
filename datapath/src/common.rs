//! What all of a datapath's threads share. None of it is written on a cache hit.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::SeqCst};

use arc_swap::ArcSwap;
use parking_lot::{Mutex, RwLock};

use crate::conntrack::Conntrack;
use crate::punt::PuntQueues;
use crate::stats::QueueCounters;
use crate::{Clock, Invalidation, Port, PortId};

pub(crate) struct Common {
    pub clock: Clock,
    pub punts: PuntQueues,
    pub conntrack: Conntrack,
    /// By port number.
    pub ports: RwLock<Vec<Option<Arc<PortEntry>>>>,
    pub inboxes: ArcSwap<Vec<Arc<Inbox>>>,
}

impl Common {
    pub fn port(&self, id: PortId) -> Option<Arc<PortEntry>> {
        self.ports.read().get(id.index())?.clone()
    }
}

pub(crate) struct PortEntry {
    pub name: String,
    pub kind: &'static str,
    pub driver: Option<Arc<dyn Port>>,
    pub mtu: AtomicU32,
    /// They outlast a change of driver.
    pub rx_queues: Arc<QueueCounters>,
    pub tx_queues: Arc<QueueCounters>,
}

/// Invalidations that one thread has yet to apply. It looks here after receiving and before each lookup, so a packet
/// that arrives after a change never meets a megaflow from before it, and nobody waits for the thread.
#[derive(Default)]
pub(crate) struct Inbox {
    has_pending: AtomicBool,
    pending: Mutex<Vec<Invalidation>>,
}

impl Inbox {
    /// Beyond this many waiting invalidations, the thread drops all its megaflows instead.
    pub const CAPACITY: usize = 8192;

    pub fn post(&self, invalidations: &[Invalidation]) {
        let mut pending = self.pending.lock();
        if pending.len() + invalidations.len() > Self::CAPACITY {
            *pending = vec![Invalidation::All];
        } else if pending.first() != Some(&Invalidation::All) {
            pending.extend_from_slice(invalidations);
        }
        self.has_pending.store(true, SeqCst);
    }

    #[inline]
    pub fn collect(&self) -> Option<Vec<Invalidation>> {
        self.has_pending.load(SeqCst).then(|| {
            let mut pending = self.pending.lock();
            self.has_pending.store(false, SeqCst);
            std::mem::take(&mut *pending)
        })
    }
}
