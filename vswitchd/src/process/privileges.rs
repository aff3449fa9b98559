//! `--user`, and naming at start whatever privilege is missing.

use std::error::Error;
use std::ffi::CString;
use std::path::Path;

use caps::{CapSet, Capability, CapsHashSet};
use nix::unistd::{Gid, Group, Uid, User, chown, initgroups, setresgid, setresuid};
use problems::{Problem, problem};

/// What the daemon keeps under `--user`. CAP_BPF attaches the filter that hides a member NIC from the host's stack.
const KEPT: [Capability; 5] = [
    Capability::CAP_NET_ADMIN,
    Capability::CAP_NET_RAW,
    Capability::CAP_NET_BIND_SERVICE,
    Capability::CAP_IPC_LOCK,
    Capability::CAP_BPF,
];

/// The user and group to run as.
pub(crate) struct Identity {
    user: User,
    group: Gid,
}

impl Identity {
    /// Looks up `user`, `user:group` or `:group`.
    pub(crate) fn find(spec: &str) -> Result<Self, String> {
        if !Uid::effective().is_root() {
            return Err("only root can use --user".to_owned());
        }
        let (user_name, group_name) = spec.split_once(':').unwrap_or((spec, ""));
        let user = if user_name.is_empty() { User::from_uid(Uid::current()) } else { User::from_name(user_name) };
        let user = user.ok().flatten().ok_or_else(|| format!("--user: no user is named '{user_name}'"))?;
        let group = match group_name {
            "" => user.gid,
            name => {
                Group::from_name(name).ok().flatten().ok_or_else(|| format!("--user: no group is named '{name}'"))?.gid
            }
        };
        Ok(Self { user, group })
    }

    /// Hands over a file or folder that the daemon made while it was still root.
    pub(crate) fn take_ownership(&self, path: &Path) -> Result<(), String> {
        chown(path, Some(self.user.uid), Some(self.group))
            .map_err(|error| format!("cannot give {} to {}: {error}", path.display(), self.user.name))
    }

    /// Switches to this identity. Capabilities belong to threads, so this runs before any other starts.
    pub(crate) fn assume(&self) -> Result<(), String> {
        self.switch().map_err(|error| format!("cannot run as {}: {error}", self.user.name))
    }

    fn switch(&self) -> Result<(), Box<dyn Error>> {
        let permitted = caps::read(None, CapSet::Permitted)?;
        let kept: CapsHashSet = KEPT.into_iter().filter(|capability| permitted.contains(capability)).collect();
        caps::securebits::set_keepcaps(true)?;
        initgroups(&CString::new(self.user.name.as_str())?, self.group)?;
        setresgid(self.group, self.group, self.group)?;
        setresuid(self.user.uid, self.user.uid, self.user.uid)?;
        caps::set(None, CapSet::Effective, &kept)?;
        caps::set(None, CapSet::Permitted, &kept)?;
        Ok(caps::securebits::set_keepcaps(false)?)
    }
}

/// Each thing that real ports will need and not find.
pub(crate) fn missing() -> impl Iterator<Item = Problem> {
    let needs = [(Capability::CAP_NET_ADMIN, "create or configure"), (Capability::CAP_NET_RAW, "send or receive on")];
    let lacking = needs.into_iter().filter(|(need, _)| !caps::has_cap(None, CapSet::Effective, *need).unwrap_or(true));
    let tun = std::fs::File::options().read(true).write(true).open("/dev/net/tun").err().map(|error| {
        problem!("start-up", "cannot open /dev/net/tun ({error}), so bridges will have no local or internal ports")
            .remedy("run `modprobe tun`, or give this user or container access to it; then restart vswitchd")
    });
    lacking
        .map(|(capability, purpose)| {
            problem!("start-up", "{capability} is missing, so the switch cannot {purpose} network devices")
                .remedy("start it as root")
        })
        .chain(tun)
}
