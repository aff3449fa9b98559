//! Anonymous network namespaces. One ends, with its interfaces, when its last handle and process have gone.

use std::ffi::OsStr;
use std::fs::File;
use std::os::fd::AsRawFd;
use std::os::unix::process::CommandExt;
use std::process::Command;
use std::sync::Arc;

use nix::sched::{CloneFlags, setns, unshare};
use nix::sys::prctl;
use nix::sys::signal::Signal;

use crate::{Outcome, Process, RawSocket, wait_for};

#[derive(Clone)]
pub struct Namespace(Arc<File>);

impl Default for Namespace {
    fn default() -> Self {
        Self::new()
    }
}

impl Namespace {
    /// A namespace with loopback up and IPv6 off on new interfaces, so that they send nothing unasked.
    pub fn new() -> Self {
        let create = || {
            unshare(CloneFlags::CLONE_NEWNET).expect("this test makes network namespaces: run it as root");
            std::fs::write("/proc/sys/net/ipv6/conf/default/disable_ipv6", "1").expect("turning IPv6 off");
            File::open("/proc/thread-self/ns/net").expect("opening the new namespace")
        };
        let namespace = Self(Arc::new(std::thread::spawn(create).join().expect("making a namespace")));
        namespace.sh("ip link set lo up");
        namespace
    }

    /// A name that `ip link ... netns` accepts.
    pub fn path(&self) -> String {
        format!("/proc/{}/fd/{}", std::process::id(), self.0.as_raw_fd())
    }

    /// Runs `work` on a thread inside the namespace. Sockets that it opens stay there.
    pub fn enter<T: Send>(&self, work: impl FnOnce() -> T + Send) -> T {
        let inside = || {
            setns(&self.0, CloneFlags::CLONE_NEWNET).expect("entering a namespace");
            work()
        };
        std::thread::scope(|scope| scope.spawn(inside).join()).unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    }

    /// A command that runs inside the namespace and is killed when the thread that started it ends.
    #[allow(unsafe_code)]
    pub fn command(&self, program: impl AsRef<OsStr>) -> Command {
        let (mut command, namespace) = (Command::new(program), self.0.clone());
        let enter = move || {
            setns(&namespace, CloneFlags::CLONE_NEWNET)?;
            Ok(prctl::set_pdeathsig(Signal::SIGKILL)?)
        };
        // SAFETY: the closure makes two system calls and neither allocates nor locks.
        unsafe { command.pre_exec(enter) };
        command
    }

    /// Runs a shell script, which stops at its first failing command.
    #[track_caller]
    pub fn try_sh(&self, script: &str) -> Outcome {
        let mut command = self.command("sh");
        command.args(["-ec", script]);
        Outcome::of(command, b"")
    }

    /// The output of a shell script that must succeed.
    #[track_caller]
    pub fn sh(&self, script: &str) -> String {
        self.try_sh(script).success()
    }

    /// Starts one shell command in the background.
    #[track_caller]
    pub fn spawn(&self, line: &str) -> Process {
        let mut command = self.command("sh");
        command.args(["-c", &format!("exec {line}")]);
        Process::spawn(command)
    }

    /// Joins this namespace to `other` (which may be the same) with a veth pair, both ends up.
    #[track_caller]
    pub fn cable(&self, near_end: &str, other: &Self, far_end: &str) {
        self.sh(&format!("ip link add name {near_end} up type veth peer name {far_end} netns {}", other.path()));
        other.sh(&format!("ip link set dev {far_end} up"));
        self.await_carrier(near_end);
    }

    /// The end of a cable that came up first drops what it is given until the kernel has got round to its carrier.
    #[track_caller]
    pub(crate) fn await_carrier(&self, interface: &str) {
        wait_for("the carrier", || self.sh(&format!("ip link show dev {interface}")).contains("state UP"));
    }

    /// Sends and collects raw frames on an interface.
    pub fn raw_socket(&self, interface: &str) -> RawSocket {
        self.enter(|| RawSocket::open(interface))
    }

    /// Whether one ping to `ip` is answered within a second. A loaded machine can miss that, so wait for a yes.
    pub fn reaches(&self, ip: &str) -> bool {
        let outcome = self.try_sh(&format!("ping -n -c1 -W1 {ip}"));
        assert_ne!(outcome.code, Some(127), "this test needs ping");
        outcome.succeeded()
    }
}
