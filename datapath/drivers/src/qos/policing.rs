//! The egress policer that all of a DPDK port's transmit queues share.

use std::borrow::Cow;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Instant;

use parking_lot::Mutex;

use crate::qos::policer::Policer;
use crate::{QosConfig, QueueStats};
use datapath::Frame;

#[derive(Default)]
pub(crate) struct Policing {
    /// Spares a port without a policer the lock.
    active: AtomicBool,
    policer: Mutex<Option<Policer>>,
}

impl Policing {
    pub(crate) fn set(&self, qos: Option<&QosConfig>) {
        let mut policer = self.policer.lock();
        *policer = qos.and_then(|qos| Policer::new(qos, Instant::now()));
        self.active.store(policer.is_some(), Ordering::Relaxed);
    }

    pub(crate) fn queue_stats(&self) -> Vec<QueueStats> {
        self.policer.lock().as_ref().map_or_else(Vec::new, Policer::queue_stats)
    }

    /// The picks that may go out. Each other frame is passed to `refuse`.
    #[inline]
    #[cfg_attr(not(feature = "dpdk"), expect(dead_code))]
    pub(crate) fn admit<'a>(
        &self,
        frames: &[Frame],
        picks: &'a [u32],
        mut refuse: impl FnMut(&Frame),
    ) -> Cow<'a, [u32]> {
        if !self.active.load(Ordering::Relaxed) {
            return picks.into();
        }
        let Some(policer) = &mut *self.policer.lock() else { return picks.into() };
        let now = Instant::now();
        let admitted = picks.iter().copied().filter(|&pick| {
            let frame = &frames[pick as usize];
            let admitted = policer.admits(frame.len(), frame.priority, now);
            if !admitted {
                refuse(frame);
            }
            admitted
        });
        admitted.collect()
    }
}
