//! `--detach` and `--monitor`. Both fork, so they run before the first thread starts.

use std::fs::File;
use std::io::{self, PipeWriter, Read, Write};
use std::time::{Duration, Instant};

use nix::sys::signal::{Signal, kill};
use nix::sys::wait::{WaitPidFlag, WaitStatus, waitpid};
use nix::unistd::{ForkResult, Pid, dup2_stderr, dup2_stdin, dup2_stdout, setsid};

/// The signals that mean a programming error, after which the monitor starts the daemon again.
const CRASHES: [Signal; 9] = [
    Signal::SIGABRT,
    Signal::SIGALRM,
    Signal::SIGBUS,
    Signal::SIGFPE,
    Signal::SIGILL,
    Signal::SIGPIPE,
    Signal::SIGSEGV,
    Signal::SIGXCPU,
    Signal::SIGXFSZ,
];
/// The least time between restarts. A daemon that crashes sooner waits out the rest.
const RESTART_INTERVAL: Duration = Duration::from_secs(10);

/// The link to whoever started the daemon, who is kept waiting until it is ready.
pub(crate) struct Launcher {
    waiting_parent: Option<PipeWriter>,
    chdir: bool,
    /// Whether its output goes to a service manager's journal, and so is worth keeping.
    pub keeps_output: bool,
    pub restarts: Restarts,
}

#[derive(Clone, Copy)]
pub(crate) struct Restarts {
    /// How often the monitor has restarted the daemon.
    pub crashes: u32,
    /// When the first daemon started.
    pub first_start: Instant,
}

impl Launcher {
    /// Returns only in the process that is to be the daemon.
    pub(crate) fn start(detach: bool, monitor: bool, chdir: bool) -> io::Result<Self> {
        let waiting_parent = if detach { Some(fork_from_terminal()?) } else { None };
        let mut launcher = Self {
            waiting_parent,
            chdir,
            keeps_output: false,
            restarts: Restarts { crashes: 0, first_start: Instant::now() },
        };
        if monitor {
            launcher.monitor()?;
        }
        Ok(launcher)
    }

    /// Lets the parent exit. Until now errors could still reach its terminal.
    pub(crate) fn announce_ready(&mut self) {
        if let Some(mut parent) = self.waiting_parent.take() {
            self.leave_terminal();
            let _ = parent.write_all(b"\n");
        }
    }

    fn leave_terminal(&self) {
        if self.chdir {
            let _ = std::env::set_current_dir("/");
        }
        if !self.keeps_output
            && let Ok(null) = File::options().read(true).write(true).open("/dev/null")
        {
            let _ = dup2_stdin(&null).and(dup2_stdout(&null)).and(dup2_stderr(&null));
        }
    }

    fn monitor(&mut self) -> io::Result<()> {
        let mut last_restart: Option<Instant> = None;
        loop {
            let mut signals = super::signals::handled();
            signals.add(Signal::SIGCHLD);
            signals.thread_block()?;
            let Some(child) = fork()? else { return Ok(()) };
            if self.waiting_parent.take().is_some() {
                self.leave_terminal();
            }
            let status = loop {
                match signals.wait()? {
                    Signal::SIGCHLD => match waitpid(child, Some(WaitPidFlag::WNOHANG))? {
                        WaitStatus::StillAlive => {}
                        status => break status,
                    },
                    signal => drop(kill(child, signal)),
                }
            };
            match status {
                WaitStatus::Signaled(_, signal, _) if CRASHES.contains(&signal) => {
                    self.restarts.crashes += 1;
                    log::error!("{} crashes: pid {child} died ({signal}), restarting", self.restarts.crashes);
                }
                status => std::process::exit(exit_code(status)),
            }
            signals.thread_unblock()?;
            std::thread::sleep(last_restart.map_or(Duration::ZERO, |at| RESTART_INTERVAL.saturating_sub(at.elapsed())));
            last_restart = Some(Instant::now());
        }
    }
}

/// Forks. The parent exits when the child writes to the returned pipe, or fails if the child dies first.
fn fork_from_terminal() -> io::Result<PipeWriter> {
    let (mut reader, writer) = io::pipe()?;
    let Some(child) = fork()? else {
        setsid()?;
        // This is a reload by systemd, which lets a new main process stop in its own time only if that is its child.
        if std::env::var_os("MAINPID").is_some() && fork()?.is_some() {
            std::process::exit(0);
        }
        return Ok(writer);
    };
    drop(writer);
    let ready = reader.read_exact(&mut [0]).is_ok();
    std::process::exit(if ready { 0 } else { waitpid(child, None).map_or(1, exit_code).max(1) })
}

/// The child's pid in the parent, `None` in the child.
#[allow(unsafe_code)]
fn fork() -> io::Result<Option<Pid>> {
    // SAFETY: the process has a single thread, so the child inherits no lock that another holds.
    Ok(match unsafe { nix::unistd::fork() }? {
        ForkResult::Parent { child } => Some(child),
        ForkResult::Child => None,
    })
}

fn exit_code(status: WaitStatus) -> i32 {
    match status {
        WaitStatus::Exited(_, code) => code,
        WaitStatus::Signaled(_, signal, _) => 128 + signal as i32,
        _ => 1,
    }
}
