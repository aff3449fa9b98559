//! Running `monitor` and `snoop` as daemons: detaching, restarting, the pid file and dropping privileges.
//!
//! The tool detaches by starting itself again, not by forking, so the copy needs no state from its parent.

use std::fs::File;
use std::io::{Read, Write};
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::time::Duration;

use nix::fcntl::{FcntlArg, fcntl};
use nix::libc;
use nix::unistd::{self, Group, User};

use crate::bail;
use crate::common::{Error, Result, program_name, warn};

/// Tells a copy of the tool what it is: the `supervisor`, or the `worker`.
const ROLE_VARIABLE: &str = "TURNOUT_OFCTL_ROLE";
const CRASHES: [i32; 7] =
    [libc::SIGABRT, libc::SIGBUS, libc::SIGFPE, libc::SIGILL, libc::SIGSEGV, libc::SIGXCPU, libc::SIGXFSZ];
const RESTART_DELAY: Duration = Duration::from_secs(1);

#[derive(Debug)]
pub struct DaemonOptions {
    pub detach: bool,
    pub supervise: bool,
    pub change_directory: bool,
    /// Empty for the default name.
    pub pid_file: Option<String>,
    pub overwrite_pid_file: bool,
    pub control_socket: Option<String>,
    pub user: Option<String>,
}

/// A locked pid file, removed on drop.
pub struct PidFile {
    path: PathBuf,
    _lock: File,
}

impl Drop for PidFile {
    fn drop(&mut self) {
        // A stale file is harmless, since it is the lock that counts.
        let _ = std::fs::remove_file(&self.path);
    }
}

fn copy_of_self(role: &str) -> Result<Command> {
    let (mut command, mut arguments) = (Command::new(std::env::current_exe()?), std::env::args_os());
    command.arg0(arguments.next().unwrap_or_default()).args(arguments).env(ROLE_VARIABLE, role);
    Ok(command)
}

fn exit_as(status: std::process::ExitStatus) -> Error {
    Error::exit(status.code().and_then(|code| u8::try_from(code).ok()).unwrap_or(1))
}

impl DaemonOptions {
    /// Returns only in the process that is to do the work. The others end with their child's status.
    pub fn spawn(&self) -> Result<()> {
        let role = std::env::var(ROLE_VARIABLE).ok();
        if self.detach && role.is_none() {
            let role = if self.supervise { "supervisor" } else { "worker" };
            let mut child = copy_of_self(role)?.stdin(Stdio::null()).stdout(Stdio::piped()).spawn()?;
            let ready = child.stdout.take().is_some_and(|mut pipe| pipe.read_exact(&mut [0]).is_ok());
            return Err(if ready { Error::exit(0) } else { exit_as(child.wait()?) });
        }
        if self.detach {
            // This fails only in a process that leads its session already.
            let _ = unistd::setsid();
        }
        while self.supervise && role.as_deref() != Some("worker") {
            let status = copy_of_self("worker")?.status()?;
            if !status.signal().is_some_and(|signal| CRASHES.contains(&signal)) {
                return Err(exit_as(status));
            }
            warn(&format!("crashed ({status}); starting again"));
            std::thread::sleep(RESTART_DELAY);
        }
        Ok(())
    }

    pub fn write_pid_file(&self) -> Result<Option<PidFile>> {
        let Some(name) = &self.pid_file else { return Ok(None) };
        let name = if name.is_empty() { format!("{}.pid", program_name()) } else { name.clone() };
        let path = std::path::absolute(transport::dirs::run_dir().join(name))?;
        let failed = |error| Error::io(path.display(), &error);
        if self.overwrite_pid_file && path.exists() {
            std::fs::remove_file(&path).map_err(failed)?;
        }
        let mut file = File::options().write(true).create(true).truncate(false).open(&path).map_err(failed)?;
        let (l_type, l_whence) = (libc::F_WRLCK.try_into()?, libc::SEEK_SET.try_into()?);
        if fcntl(&file, FcntlArg::F_SETLK(&libc::flock { l_type, l_whence, l_start: 0, l_len: 0, l_pid: 0 })).is_err() {
            bail!("{}: already running; stop that process, or use --overwrite-pidfile", path.display());
        }
        file.set_len(0).and_then(|()| writeln!(file, "{}", std::process::id())).map_err(failed)?;
        Ok(Some(PidFile { path, _lock: file }))
    }

    /// Drops privileges, and lets a waiting parent exit. Standard error stays open, for the messages.
    pub fn finish_starting(&self) -> Result<()> {
        if let Some(user) = &self.user {
            become_user(user)?;
        }
        if self.detach {
            if self.change_directory {
                std::env::set_current_dir("/")?;
            }
            // After a restart nobody reads this.
            let _ = unistd::write(std::io::stdout(), b"\n");
            unistd::dup2_stdout(File::options().write(true).open("/dev/null")?)?;
        }
        Ok(())
    }
}

fn become_user(text: &str) -> Result<()> {
    let (user, group) = text.split_once(':').unwrap_or((text, ""));
    let user = if user.is_empty() { User::from_uid(unistd::getuid())? } else { User::from_name(user)? };
    let Some(user) = user else { bail!("--user {text}: there is no such user") };
    let group = if group.is_empty() { Some(user.gid) } else { Group::from_name(group)?.map(|group| group.gid) };
    let Some(group) = group else { bail!("--user {text}: there is no such group") };
    let changed =
        unistd::setgroups(&[group]).and_then(|()| unistd::setgid(group)).and_then(|()| unistd::setuid(user.uid));
    changed.map_err(|error| Error::new(format!("--user {text}: {}: only root can change user", error.desc())))
}
