//! Notices a receive queue that has stopped. Its own thread sees if the descriptor has failed for good, or says that
//! frames wait and none comes out. If the kernel refuses frames for an empty queue, only its counters tell.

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

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Reception {
    Sound,
    /// Look again soon.
    Doubtful,
    Stopped,
}

/// The frames that the kernel has put on a queue, and those that it could not.
#[derive(Clone, Copy, Default)]
pub(crate) struct Counts {
    pub accepted: u64,
    pub refused: u64,
}

#[derive(Default)]
pub(crate) struct RefusalWatch {
    last: Counts,
    /// The reviews that have found frames refused with room to spare, since one was last accepted.
    strikes: u8,
}

impl RefusalWatch {
    /// One review can be misled by a queue that was full a moment ago, so it takes two.
    pub(crate) fn review(&mut self, now: Counts, is_empty: impl FnOnce() -> bool) -> Reception {
        let last = std::mem::replace(&mut self.last, now);
        let refuses = now.refused != last.refused;
        self.strikes = if now.accepted != last.accepted { 0 } else { self.strikes + u8::from(refuses && is_empty()) };
        match self.strikes {
            2.. => {
                self.strikes = 0;
                Reception::Stopped
            }
            _ if refuses => Reception::Doubtful,
            _ => Reception::Sound,
        }
    }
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

    fn export(&self, out: &mut carry::Writer) {
        self.queue.export(out);
    }

    fn import(&mut self, input: &mut carry::Reader<'_>) -> carry::Result<()> {
        self.queue.import(input)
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
    fn a_queue_has_stopped_if_it_twice_takes_nothing_though_it_has_room() {
        use Reception::{Doubtful, Sound, Stopped};
        let mut watch = RefusalWatch::default();
        for (accepted, refused, is_empty, expected) in [
            (512, 10, false, Doubtful),
            (512, 20, false, Doubtful),
            (512, 30, true, Doubtful),
            (600, 30, true, Sound),
            (600, 31, true, Doubtful),
            (600, 31, true, Sound),
            (600, 32, true, Stopped),
        ] {
            assert_eq!(watch.review(Counts { accepted, refused }, || is_empty), expected, "{accepted} {refused}");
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
