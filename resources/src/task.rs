//! Work that could hold up an event loop, done beside it: a disk sync, a name look-up, a large transaction.

use std::io;
use std::os::fd::{AsRawFd, RawFd};
use std::sync::{Arc, Mutex, PoisonError, mpsc};
use std::time::Duration;

use nix::sys::eventfd::{EfdFlags, EventFd};

/// A stack counts whole against a limit on the process's data.
const STACK_SIZE: usize = 1 << 20;

/// Tells an event loop that a task has finished. Register it for reading, edge-triggered; it needs no draining.
#[derive(Clone, Debug)]
pub struct Waker(Arc<EventFd>);

impl Waker {
    pub fn new() -> io::Result<Self> {
        Ok(Self(Arc::new(EventFd::from_flags(EfdFlags::EFD_CLOEXEC | EfdFlags::EFD_NONBLOCK)?)))
    }

    pub fn wake(&self) {
        // The counter has 64 bits, so it cannot fill.
        let _ = self.0.write(1);
    }
}

impl AsRawFd for Waker {
    fn as_raw_fd(&self) -> RawFd {
        self.0.as_raw_fd()
    }
}

/// A job on a thread of its own, which ends with it. Dropping the task does not stop the job.
///
/// To commit in groups, keep one task at a time, and give the next all that has gathered meanwhile.
#[derive(Debug)]
pub struct Task<T>(mpsc::Receiver<T>);

impl<T: Send + 'static> Task<T> {
    /// Starts `job`. If the process can have no more threads, it is done here and now.
    pub fn spawn(name: &str, waker: &Waker, job: impl FnOnce() -> T + Send + 'static) -> Self {
        let ((sender, receiver), waker) = (mpsc::sync_channel(1), waker.clone());
        let job = Arc::new(Mutex::new(Some(job)));
        let run = move || {
            if let Some(job) = job.lock().unwrap_or_else(PoisonError::into_inner).take() {
                let _ = sender.send(job());
                waker.wake();
            }
        };
        if std::thread::Builder::new().name(name.into()).stack_size(STACK_SIZE).spawn(run.clone()).is_err() {
            run();
        }
        Self(receiver)
    }

    /// The result, once, when it is there.
    pub fn poll(&self) -> Option<T> {
        self.0.try_recv().ok()
    }

    /// Like `poll`, but gives the job this long.
    pub fn wait_for(&self, time: Duration) -> Option<T> {
        self.0.recv_timeout(time).ok()
    }

    /// Waits for the result. There is none if it has been taken.
    pub fn wait(self) -> Option<T> {
        self.0.recv().ok()
    }
}

#[cfg(test)]
mod tests {
    use std::os::fd::AsFd;

    use nix::poll::{PollFd, PollFlags, poll};

    use super::*;

    #[test]
    fn the_result_is_there_when_the_waker_fires_and_not_before() {
        let (waker, (go, gate)) = (Waker::new().unwrap(), mpsc::channel());
        let task = Task::spawn("test", &waker, move || gate.recv().unwrap());
        assert_eq!(task.poll(), None);
        go.send(7).unwrap();
        assert_eq!(poll(&mut [PollFd::new(waker.0.as_fd(), PollFlags::POLLIN)], 60_000_u16), Ok(1));
        assert_eq!((task.poll(), task.poll()), (Some(7), None));
    }
}
