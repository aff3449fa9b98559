//! Aborts the daemon when a PMD thread stalls, so that it is restarted and forwards again.
//!
//! It runs on a thread of its own because the control thread may itself be waiting for the stalled one.

use std::io;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender};
use std::thread::JoinHandle;
use std::time::Duration;

use datapath::Datapath;

/// How often the threads are checked, and how long one is given to finish a round of work.
const TIMEOUT: Duration = Duration::from_secs(10);

pub(crate) struct PmdWatchdog {
    stop: Sender<()>,
    thread: JoinHandle<()>,
}

impl PmdWatchdog {
    pub(crate) fn start(datapath: Datapath) -> io::Result<Self> {
        Self::with_timeout(datapath, TIMEOUT)
    }

    fn with_timeout(datapath: Datapath, timeout: Duration) -> io::Result<Self> {
        let (stop, stopped) = mpsc::channel();
        let run = move || {
            watch(&datapath, timeout, &stopped).unwrap_or_else(|reason| crate::process::logging::abort(&reason))
        };
        Ok(Self { stop, thread: std::thread::Builder::new().name("health".to_owned()).spawn(run)? })
    }

    pub(crate) fn stop(self) {
        drop(self.stop);
        let _ = self.thread.join();
    }
}

/// Returns when `stopped` is closed, or with what has gone wrong.
fn watch(datapath: &Datapath, timeout: Duration, stopped: &Receiver<()>) -> Result<(), String> {
    while stopped.recv_timeout(timeout) == Err(RecvTimeoutError::Timeout) {
        // Asked twice, as the first wait may have been spent with the whole process suspended.
        datapath.check_health(timeout).or_else(|_| datapath.check_health(timeout))?;
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use std::os::fd::BorrowedFd;
    use std::os::unix::process::ExitStatusExt;
    use std::process::Command;
    use std::sync::Arc;
    use std::sync::atomic::{AtomicBool, Ordering};

    use datapath::{Clock, Frame, Port, PortSettings, RxQueue, TxQueue};

    use super::*;
    use crate::process::logging::{self, LogOptions};

    /// Set in the copy of the test program that is to abort.
    const CHILD: &str = "TURNOUT_WATCHDOG_CHILD";

    /// A driver that runs `fault` once it is broken.
    #[derive(Clone)]
    struct Faulty {
        is_broken: Arc<AtomicBool>,
        fault: fn(),
    }

    impl Port for Faulty {
        fn kind(&self) -> &'static str {
            "faulty"
        }

        fn open_rx(&self) -> io::Result<Vec<Box<dyn RxQueue>>> {
            Ok(vec![Box::new(self.clone())])
        }

        fn open_tx(&self) -> io::Result<Box<dyn TxQueue>> {
            Err(io::ErrorKind::Unsupported.into())
        }
    }

    impl RxQueue for Faulty {
        fn receive(&mut self, _: &mut Vec<Frame>) {
            if self.is_broken.load(Ordering::Relaxed) {
                (self.fault)();
            }
        }

        fn release(&mut self, _: &[Frame]) {}

        fn descriptor(&self) -> Option<BorrowedFd<'_>> {
            None
        }
    }

    /// Runs the calling test again in a process of its own, whose PMD thread meets `fault`. Gives its `EMER` line.
    fn fatal_message(timeout: Duration, fault: fn()) -> String {
        if std::env::var_os(CHILD).is_some() {
            nix::sys::resource::setrlimit(nix::sys::resource::Resource::RLIMIT_CORE, 0, 0).unwrap();
            logging::start("vswitchd", &LogOptions::default()).unwrap();
            let (datapath, port) = (Datapath::new(Clock::new()).unwrap(), Faulty { is_broken: Arc::default(), fault });
            datapath.add_port("p1", Arc::new(port.clone()), PortSettings::default()).unwrap();
            port.is_broken.store(true, Ordering::Relaxed);
            let _check = PmdWatchdog::with_timeout(datapath, timeout).unwrap();
            std::thread::sleep(Duration::from_secs(30));
            std::process::exit(0);
        }
        let mut child = Command::new(std::env::current_exe().unwrap());
        child.args(["--exact", "--nocapture", std::thread::current().name().unwrap()]);
        let output = child.envs([(CHILD, "1"), ("OVS_SYSLOG_METHOD", "null")]).output().unwrap();
        assert_eq!(output.status.signal(), Some(libc::SIGABRT), "{output:?}");
        String::from_utf8_lossy(&output.stderr).split_once("|EMER|").expect("an EMER line").1.to_owned()
    }

    #[test]
    fn a_thread_that_hangs_aborts_the_process() {
        let message = fatal_message(Duration::from_millis(200), || std::thread::sleep(Duration::MAX));
        assert!(message.contains("has made no progress"));
    }

    #[test]
    fn a_thread_that_panics_aborts_the_process() {
        assert!(fatal_message(TIMEOUT, || panic!("a fault in the driver")).contains("a fault in the driver"));
    }
}
