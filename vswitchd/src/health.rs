//! Takes the daemon down when a PMD thread stops working, since a switch that is restarted beats one that is silent.
//!
//! It runs on a thread of its own because the control thread may itself be waiting for the stalled one.

use std::io;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender};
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
        let run = move || watch(&datapath, PATIENCE, &stopped).unwrap_or_else(|reason| crate::logging::abort(&reason));
        Ok(Self { stop, thread: std::thread::Builder::new().name("health".to_owned()).spawn(run)? })
    }

    pub(crate) fn stop(self) {
        drop(self.stop);
        let _ = self.thread.join();
    }
}

/// Returns when `stopped` is closed, or with what has gone wrong.
fn watch(datapath: &Datapath, patience: Duration, stopped: &Receiver<()>) -> Result<(), String> {
    while stopped.recv_timeout(patience) == Err(RecvTimeoutError::Timeout) {
        // Asked twice, as the first wait may have been spent with the whole process suspended.
        datapath.check_health(patience).or_else(|_| datapath.check_health(patience))?;
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use std::os::fd::BorrowedFd;
    use std::sync::Arc;

    use datapath::{Clock, Frame, Port, PortSettings, RxQueue, TxQueue};
    use parking_lot::Mutex;

    use super::*;

    /// A driver that hangs for as long as the test holds its lock.
    #[derive(Clone, Default)]
    struct Hanging(Arc<Mutex<()>>);

    impl Port for Hanging {
        fn kind(&self) -> &'static str {
            "hanging"
        }

        fn open_rx(&self) -> io::Result<Vec<Box<dyn RxQueue>>> {
            Ok(vec![Box::new(self.clone())])
        }

        fn open_tx(&self) -> io::Result<Box<dyn TxQueue>> {
            Err(io::ErrorKind::Unsupported.into())
        }
    }

    impl RxQueue for Hanging {
        fn receive(&mut self, _: &mut Vec<Frame>) {
            drop(self.0.lock());
        }

        fn release(&mut self, _: &[Frame]) {}

        fn descriptor(&self) -> Option<BorrowedFd<'_>> {
            None
        }
    }

    #[test]
    fn a_thread_that_hangs_in_a_driver_is_reported() {
        let (datapath, port) = (Datapath::new(Clock::new()).unwrap(), Hanging::default());
        datapath.add_port("p1", Arc::new(port.clone()), PortSettings::default()).unwrap();
        let (hang, (_stop, stopped)) = (port.0.lock(), mpsc::channel());
        let verdict = watch(&datapath, Duration::from_millis(20), &stopped);
        assert!(verdict.unwrap_err().contains("no progress"));
        drop(hang);
        datapath.shutdown();
    }
}
