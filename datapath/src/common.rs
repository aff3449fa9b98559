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
    has_mail: AtomicBool,
    mail: Mutex<Vec<Invalidation>>,
}

impl Inbox {
    /// Beyond this many waiting invalidations, the thread drops all its megaflows instead.
    pub const CAPACITY: usize = 8192;

    pub fn post(&self, invalidations: &[Invalidation]) {
        let mut mail = self.mail.lock();
        if mail.len() + invalidations.len() > Self::CAPACITY {
            *mail = vec![Invalidation::All];
        } else if mail.first() != Some(&Invalidation::All) {
            mail.extend_from_slice(invalidations);
        }
        self.has_mail.store(true, SeqCst);
    }

    #[inline]
    pub fn collect(&self) -> Option<Vec<Invalidation>> {
        self.has_mail.load(SeqCst).then(|| {
            let mut mail = self.mail.lock();
            self.has_mail.store(false, SeqCst);
            std::mem::take(&mut *mail)
        })
    }
}
