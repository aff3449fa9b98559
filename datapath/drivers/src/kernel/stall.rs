//! Notices a receive queue that has stopped: its descriptor says that frames wait and none comes out, or it has failed
//! for good. Either keeps its thread awake, so this needs no timer.

use std::io;
use std::os::fd::BorrowedFd;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};

use datapath::{Frame, RxQueue, Waker};

/// Empty receives between two looks at the descriptor.
const POLLS_PER_CHECK: u32 = 1024;
/// The kernel may be held up between claiming a place for a frame and filling it, but not for this long.
const PATIENCE: Duration = Duration::from_millis(300);

static ALARM: OnceLock<Waker> = OnceLock::new();

/// It is woken whenever a device [has stalled](crate::Device::has_stalled).
pub fn stall_alarm() -> io::Result<&'static Waker> {
    ALARM.get().map_or_else(|| Waker::new().map(|waker| ALARM.get_or_init(|| waker)), Ok)
}

pub(crate) struct StallDetector {
    queue: Box<dyn RxQueue>,
    stalled: Arc<AtomicBool>,
    empty_polls: u32,
    /// Since when every check has found frames waiting, with none received.
    since: Option<Instant>,
}

impl StallDetector {
    pub(crate) fn new(queue: Box<dyn RxQueue>, stalled: Arc<AtomicBool>) -> Self {
        Self { queue, stalled, empty_polls: 0, since: None }
    }

    #[cold]
    fn check(&mut self) {
        let is_readable = |descriptor| {
            let mut request = [PollFd::new(descriptor, PollFlags::POLLIN)];
            poll(&mut request, PollTimeout::ZERO).is_ok()
                && request[0].revents().is_some_and(|events| events.contains(PollFlags::POLLIN))
        };
        let waiting = self.descriptor().into_iter().chain(self.second_descriptor()).any(is_readable);
        self.since = waiting.then(|| self.since.unwrap_or_else(Instant::now));
        if self.since.is_some_and(|since| since.elapsed() > PATIENCE) {
            self.raise();
        }
    }

    fn raise(&self) {
        if !self.stalled.swap(true, Ordering::SeqCst) {
            ALARM.get().inspect(|alarm| alarm.wake());
        }
    }
}

impl RxQueue for StallDetector {
    fn receive(&mut self, frames: &mut Vec<Frame>) {
        self.queue.receive(frames);
        if frames.is_empty() {
            self.empty_polls = (self.empty_polls + 1) % POLLS_PER_CHECK;
            if self.empty_polls == 0 {
                self.check();
            }
        } else {
            (self.empty_polls, self.since) = (0, None);
        }
    }

    fn release(&mut self, frames: &[Frame]) {
        self.queue.release(frames);
    }

    fn descriptor(&self) -> Option<BorrowedFd<'_>> {
        self.queue.descriptor()
    }

    fn second_descriptor(&self) -> Option<BorrowedFd<'_>> {
        self.queue.second_descriptor()
    }

    fn recover(&mut self) -> bool {
        let recovered = self.queue.recover();
        if !recovered {
            self.raise();
        }
        recovered
    }
}

#[cfg(test)]
mod tests {
    use std::os::fd::AsFd;

    use super::*;

    struct Barren(Waker);

    impl RxQueue for Barren {
        fn receive(&mut self, _: &mut Vec<Frame>) {}

        fn release(&mut self, _: &[Frame]) {}

        fn descriptor(&self) -> Option<BorrowedFd<'_>> {
            Some(self.0.as_fd())
        }
    }

    #[test]
    fn a_queue_has_stalled_only_if_frames_keep_waiting_or_it_cannot_recover() {
        for (waiting, fails, expected) in [(false, false, false), (true, false, true), (false, true, true)] {
            let (queue, stalled) = (Barren(Waker::new().unwrap()), Arc::new(AtomicBool::new(false)));
            if waiting {
                queue.0.wake();
            }
            let mut detector = StallDetector::new(Box::new(queue), stalled.clone());
            detector.since = Instant::now().checked_sub(2 * PATIENCE);
            (0..POLLS_PER_CHECK).for_each(|_| detector.receive(&mut Vec::new()));
            assert!(!(fails && detector.recover()));
            assert_eq!(stalled.load(Ordering::SeqCst), expected);
        }
    }
}
