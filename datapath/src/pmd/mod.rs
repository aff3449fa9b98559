//! PMD threads, and how other threads get at what they own.

mod numa;
mod pool;
mod turns;
mod worker;

use std::io;
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::Duration;

use nix::sched::{CpuSet, sched_setaffinity};
use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags};
use nix::unistd::{Pid, gettid};
use parking_lot::Mutex;

pub use self::pool::{PmdInfo, QueueInfo};
pub(crate) use self::pool::{Pool, add_counters};
pub(crate) use self::worker::{Queue, Worker};
use crate::common::Common;
use crate::engine::Engine;
use crate::waker::Waker;

/// A thread that keeps a visitor waiting this long has hung, and the process ends so that it can be restarted.
const HUNG: Duration = Duration::from_secs(60);

struct Pmd {
    worker: Mutex<Worker>,
    waker: Waker,
    /// It busy-polls on a core of its own, as opposed to serving kernel ports.
    polled: bool,
    core: u32,
}

pub(crate) struct Thread {
    pmd: Arc<Pmd>,
    handle: JoinHandle<()>,
    id: Pid,
    /// The core that it runs on, or for a floating thread just a name.
    pub core: u32,
}

impl Thread {
    fn spawn(common: &Arc<Common>, engine: Engine, core: u32, polled: bool) -> io::Result<Self> {
        let (epoll, waker) = (Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC)?, Waker::new()?);
        epoll.add(&waker, EpollEvent::new(EpollFlags::EPOLLIN, worker::WAKE_TOKEN))?;
        let worker = Mutex::new(Worker::new(Arc::clone(common), engine, Arc::new(epoll)));
        let pmd = Arc::new(Pmd { worker, waker, polled, core });
        let (shared, (announce, announced)) = (Arc::clone(&pmd), crossbeam::channel::bounded(1));
        let name = format!("{}-c{core:02}", if polled { "pmd" } else { "worker" });
        let handle = std::thread::Builder::new().name(name).spawn(move || {
            // Naps of a few microseconds would otherwise be rounded up to fifty.
            let _ = nix::sys::prctl::set_timerslack(1000);
            if announce.send(gettid()).is_ok() {
                worker::run(&shared);
            }
        })?;
        let id = announced.recv().map_err(io::Error::other)?;
        Ok(Self { pmd, handle, id, core })
    }

    /// Runs `act` between two of the thread's rounds, with its invalidations applied. Forwarding waits meanwhile.
    pub fn visit<T>(&self, act: impl FnOnce(&mut Worker, crate::clock::Nanos) -> T) -> T {
        let Some(mut worker) = self.pmd.worker.try_lock_for(HUNG) else {
            log::error!("the PMD thread for core {} has hung; exiting", self.core);
            log::logger().flush();
            std::process::abort();
        };
        let now = worker.now();
        worker.engine.apply_invalidations(now);
        act(&mut worker, now)
    }

    pub fn is_polled(&self) -> bool {
        self.pmd.polled
    }

    /// Makes a sleeping thread notice what a visit changed.
    pub fn wake(&self) {
        self.pmd.waker.wake();
    }

    pub fn check_health(&self, patience: Duration) -> Result<(), String> {
        if self.handle.is_finished() {
            Err(format!("the PMD thread for core {} has died", self.core))
        } else if self.pmd.worker.try_lock_for(patience).is_none() {
            Err(format!("the PMD thread for core {} has made no progress for {patience:?}", self.core))
        } else {
            Ok(())
        }
    }

    /// Returns whether the system allowed it.
    fn confine(&self, cores: &[u32]) -> bool {
        let mut set = CpuSet::new();
        cores.iter().all(|&core| set.set(core as usize).is_ok()) && sched_setaffinity(self.id, &set).is_ok()
    }

    fn stop(self) {
        self.visit(|worker, _| worker.stopping = true);
        self.wake();
        // A thread that panicked has said so already.
        let _ = self.handle.join();
    }
}
