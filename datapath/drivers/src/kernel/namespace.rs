//! Finding and entering another network namespace, which takes CAP_SYS_ADMIN.

use std::fs::{self, File};
use std::io;
use std::os::fd::AsFd;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use nix::sched::{CloneFlags, setns};

const OWN: &str = "/proc/thread-self/ns/net";
/// Where `ip netns`, Podman, CNI runtimes and Docker pin their namespaces.
const MOUNT_DIRECTORIES: [&str; 2] = ["/run/netns", "/run/docker/netns"];

fn entries(directory: impl AsRef<Path>) -> impl Iterator<Item = PathBuf> {
    fs::read_dir(directory).into_iter().flatten().flatten().map(|entry| entry.path())
}

pub(super) fn is_own(inode: u64) -> bool {
    is_at(Path::new(OWN), inode)
}

/// Whether `path` leads to the namespace that has this inode number.
pub(super) fn is_at(path: &Path, inode: u64) -> bool {
    // A link is only read: following a process's descriptor could wait on a dead file server.
    match fs::read_link(path) {
        Ok(target) if path.starts_with("/proc") => target == Path::new(&format!("net:[{inode}]")),
        _ => fs::metadata(path)
            .is_ok_and(|found| found.ino() == inode && fs::metadata(OWN).is_ok_and(|own| own.dev() == found.dev())),
    }
}

/// A mount, a process or a descriptor that keeps the namespace alive.
pub(super) fn find(inode: u64) -> Option<PathBuf> {
    let processes = || entries("/proc");
    let mounts = MOUNT_DIRECTORIES.into_iter().flat_map(entries);
    let residents = processes().map(|process| process.join("ns/net"));
    let descriptors = processes().flat_map(|process| entries(process.join("fd")));
    mounts.chain(residents).chain(descriptors).find(|path| is_at(path, inode))
}

/// Fails if this process may enter no namespace.
pub(super) fn check_privilege() -> io::Result<()> {
    enter(File::open(OWN)?, || Ok(()))
}

/// Runs `work` on a thread inside `namespace`.
pub(super) fn enter<T: Send>(
    namespace: impl AsFd + Send,
    work: impl FnOnce() -> io::Result<T> + Send,
) -> io::Result<T> {
    let inside = move || match setns(namespace, CloneFlags::CLONE_NEWNET) {
        Ok(()) => work(),
        Err(errno) => Err(io::Error::other(format!(
            "it is in another network namespace, and entering that takes CAP_SYS_ADMIN: {}",
            errno.desc()
        ))),
    };
    std::thread::scope(|scope| {
        let thread = std::thread::Builder::new().name("port-helper".into()).spawn_scoped(scope, inside)?;
        thread.join().unwrap_or_else(|_| Err(io::Error::other("a thread failed")))
    })
}
