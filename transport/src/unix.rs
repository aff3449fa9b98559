//! Unix sockets whose path is longer than a socket address can hold.

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::path::Path;

/// The size of `sun_path`, less its terminator.
const MAX_SOCKET_PATH: usize = 107;

/// Calls `act` with `path`, or with a short name for the same file.
pub fn with_short_path<T>(path: &Path, act: impl FnOnce(&Path) -> io::Result<T>) -> io::Result<T> {
    match (path.parent(), path.file_name()) {
        (Some(parent), Some(name)) if path.as_os_str().len() > MAX_SOCKET_PATH => {
            let directory = File::open(parent)?;
            act(&Path::new(&format!("/proc/self/fd/{}", directory.as_raw_fd())).join(name))
        }
        _ => act(path),
    }
}
