//! Takes the system calls that sleep for an RCU grace period (8 to 30 ms) off the control and PMD threads. Sleepers
//! share a grace period, so many short-lived threads get through them far sooner than one would.

use std::io;
use std::ops::Deref;
use std::sync::LazyLock;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use crossbeam::channel::{self, Receiver, Sender};
use parking_lot::{Condvar, Mutex};

/// Threads at work on each of releasing and preparing. Further jobs wait for one of them.
const MAX_THREADS: usize = 128;
const STACK_LEN: usize = 128 * 1024;
/// How long a prepared value waits to be taken before it is dropped.
const UNUSED_LIFETIME: Duration = Duration::from_secs(3);

fn spawn(work: impl FnOnce() + Send + 'static) -> bool {
    std::thread::Builder::new().name("port-helper".into()).stack_size(STACK_LEN).spawn(work).is_ok()
}

struct Releases {
    waiting: Vec<Box<dyn Send>>,
    threads: usize,
}

static RELEASES: Mutex<Releases> = Mutex::new(Releases { waiting: Vec::new(), threads: 0 });
static ALL_RELEASED: Condvar = Condvar::new();

/// A value that is dropped on another thread.
pub(crate) struct DropInBackground<T: Send + 'static>(Option<T>);

impl<T: Send> DropInBackground<T> {
    pub(crate) fn new(value: T) -> Self {
        Self(Some(value))
    }
}

impl<T: Send> Deref for DropInBackground<T> {
    type Target = T;

    fn deref(&self) -> &T {
        self.0.as_ref().expect("only drop takes the value")
    }
}

impl<T: Send> Drop for DropInBackground<T> {
    fn drop(&mut self) {
        release(self.0.take());
    }
}

pub(super) fn release(value: impl Send + 'static) {
    let mut releases = RELEASES.lock();
    releases.waiting.push(Box::new(value));
    if releases.threads < MAX_THREADS {
        releases.threads += 1;
        drop(releases);
        if !spawn(release_waiting) {
            release_waiting();
        }
    }
}

fn release_waiting() {
    let mut releases = RELEASES.lock();
    while let Some(value) = releases.waiting.pop() {
        parking_lot::MutexGuard::unlocked(&mut releases, || drop(value));
    }
    releases.threads -= 1;
    if releases.threads == 0 {
        ALL_RELEASED.notify_all();
    }
}

/// Waits until every [`DropInBackground`] value has been dropped.
pub(crate) fn wait_for_releases() {
    ALL_RELEASED.wait_while(&mut RELEASES.lock(), |releases| releases.threads > 0);
}

/// Values that are slow to make, made ahead of need for a while after one was last taken.
pub(crate) struct Preallocated<T> {
    make: fn() -> io::Result<T>,
    /// It holds nothing: each value stays with the thread that made it until it is taken.
    ready: LazyLock<(Sender<T>, Receiver<T>)>,
    /// Values being made or waiting to be taken.
    pending: AtomicUsize,
}

impl<T: Send + 'static> Preallocated<T> {
    pub(crate) const fn new(make: fn() -> io::Result<T>) -> Self {
        Self { make, ready: LazyLock::new(|| channel::bounded(0)), pending: AtomicUsize::new(0) }
    }

    pub(crate) fn take(&'static self) -> io::Result<T> {
        let ready = self.ready.1.try_recv().ok();
        // Replace what is taken, and make twice as many when they have run out.
        let pending = self.pending.load(Ordering::Relaxed);
        let wanted = if ready.is_some() { 1 } else { pending.max(2) };
        for _ in 0..wanted.min(MAX_THREADS.saturating_sub(pending)) {
            self.pending.fetch_add(1, Ordering::Relaxed);
            if !spawn(|| self.make_one()) {
                self.pending.fetch_sub(1, Ordering::Relaxed);
            }
        }
        ready.map_or_else(self.make, Ok)
    }

    fn make_one(&self) {
        // A failure shows again, to someone who can report it, when `take` finds none ready.
        let unwanted = (self.make)().map(|value| self.ready.0.send_timeout(value, UNUSED_LIFETIME));
        self.pending.fetch_sub(1, Ordering::Relaxed);
        drop(unwanted);
    }
}
