//! Child processes that cannot hang a test or outlive it.

use std::io::{Read, Write};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::mpsc;
use std::time::{Duration, Instant};

use nix::sys::signal::{Signal, kill};
use nix::sys::wait::{Id, WaitPidFlag, WaitStatus, waitid};
use nix::unistd::Pid;

use crate::{PATIENCE, wait_for};

/// How a finished command went.
#[derive(Clone, Debug)]
pub struct Outcome {
    pub command: String,
    /// `None` if a signal ended it.
    pub code: Option<i32>,
    pub stdout: String,
    pub stderr: String,
}

impl Outcome {
    /// Runs `command` to its end with `input` on its standard input.
    #[track_caller]
    pub fn of(mut command: Command, input: &[u8]) -> Self {
        let description = format!("{:?} {:?}", command.get_program(), command.get_args().collect::<Vec<_>>());
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
        let mut process = Process::spawn(command);
        let (mut stdin, input) = (process.child.stdin.take().expect("piped"), input.to_vec());
        // A command may well exit without reading its input.
        std::thread::spawn(move || drop(stdin.write_all(&input)));
        let stdout = read_in_background(process.child.stdout.take().expect("piped"));
        let stderr = read_in_background(process.child.stderr.take().expect("piped"));
        let (Ok(stdout), Ok(stderr)) = (stdout.recv_timeout(2 * PATIENCE), stderr.recv_timeout(PATIENCE)) else {
            panic!("{description} did not finish");
        };
        Self { command: description, code: process.wait().code(), stdout, stderr }
    }

    pub fn succeeded(&self) -> bool {
        self.code == Some(0)
    }

    /// The standard output of a command that must have succeeded.
    #[track_caller]
    pub fn success(self) -> String {
        assert!(self.succeeded(), "{} ended with {:?}: {}{}", self.command, self.code, self.stderr, self.stdout);
        self.stdout
    }

    /// The standard error of a command that must have failed.
    #[track_caller]
    pub fn failure(self) -> String {
        assert!(!self.succeeded(), "{} should have failed: {}", self.command, self.stdout);
        self.stderr
    }
}

fn read_in_background(mut pipe: impl Read + Send + 'static) -> mpsc::Receiver<String> {
    let (sender, receiver) = mpsc::channel();
    std::thread::spawn(move || {
        let mut bytes = Vec::new();
        pipe.read_to_end(&mut bytes).expect("reading a pipe");
        drop(sender.send(String::from_utf8_lossy(&bytes).into_owned()));
    });
    receiver
}

/// A running program, killed on drop.
pub struct Process {
    pub child: Child,
}

impl Process {
    #[track_caller]
    pub fn spawn(mut command: Command) -> Self {
        match command.spawn() {
            Ok(child) => Self { child },
            Err(error) => {
                panic!("cannot run {:?} (scripts/test installs what tests need): {error}", command.get_program())
            }
        }
    }

    pub fn id(&self) -> u32 {
        self.child.id()
    }

    pub(crate) fn is_alive(&mut self) -> bool {
        matches!(self.child.try_wait(), Ok(None))
    }

    /// With `SIGSTOP` it returns once every thread has stopped.
    pub fn signal(&mut self, signal: Signal) {
        if !self.is_alive() {
            return;
        }
        let pid = Pid::from_raw(self.id().cast_signed());
        kill(pid, signal).expect("signalling a child");
        if signal == Signal::SIGSTOP {
            // Threads stop one by one, and the parent is told after the last.
            let flags = WaitPidFlag::WSTOPPED | WaitPidFlag::WEXITED | WaitPidFlag::WNOWAIT | WaitPidFlag::WNOHANG;
            wait_for("a child to stop", || waitid(Id::Pid(pid), flags).expect("a child") != WaitStatus::StillAlive);
        }
    }

    #[track_caller]
    pub fn wait(&mut self) -> ExitStatus {
        let deadline = Instant::now() + PATIENCE;
        loop {
            if let Some(status) = self.child.try_wait().expect("waiting for a child") {
                return status;
            }
            assert!(Instant::now() < deadline, "process {} did not exit", self.id());
            std::thread::sleep(Duration::from_millis(1));
        }
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        drop(self.child.kill());
        drop(self.child.wait());
    }
}
