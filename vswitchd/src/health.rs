//! Takes the daemon down when a PMD thread stops working, since a switch that is restarted beats one that is silent.
//!
//! It runs on a thread of its own because the control thread may itself be waiting for the stalled one.

use std::io;
use std::sync::mpsc::{self, RecvTimeoutError, Sender};
use std::thread::JoinHandle;
use std::time::Duration;

use datapath::Datapath;

/// How often the threads are checked, and how long one is given to finish a round of work.
const PATIENCE: Duration = Duration::from_secs(10);

pub(crate) struct HealthCheck {
    stop: Sender<()>,
    thread: JoinHandle<()>,
}

impl HealthCheck {
    pub(crate) fn start(datapath: Datapath) -> io::Result<Self> {
        let (stop, stopped) = mpsc::channel();
        let watch = move || {
            while stopped.recv_timeout(PATIENCE) == Err(RecvTimeoutError::Timeout) {
                // Asked twice, as the first wait may have been spent with the whole process suspended.
                if let Err(reason) = datapath.check_health(PATIENCE).or_else(|_| datapath.check_health(PATIENCE)) {
                    crate::logging::abort(&reason);
                }
            }
        };
        Ok(Self { stop, thread: std::thread::Builder::new().name("health".to_owned()).spawn(watch)? })
    }

    pub(crate) fn stop(self) {
        drop(self.stop);
        let _ = self.thread.join();
    }
}
