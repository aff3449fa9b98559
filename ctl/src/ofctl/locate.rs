//! From the name of a switch to its socket.

use std::io::ErrorKind;
use std::os::unix::fs::FileTypeExt;
use std::path::{Path, PathBuf};

use transport::{Endpoint, OPENFLOW_PORT};

use crate::bail;
use crate::common::{Connection, Result, did_you_mean};

/// The socket of a bridge, or any endpoint. `suffix` is `mgmt` or `snoop`.
pub fn locate(target: &str, suffix: &str) -> Result<Endpoint> {
    if target.contains(':') {
        // As with any file argument, a relative path starts in the current directory.
        return match target.strip_prefix("unix:").map(Path::new).filter(|path| path.exists()) {
            Some(path) => Ok(Endpoint::unix(std::path::absolute(path)?)),
            None => Ok(Endpoint::parse(target, OPENFLOW_PORT)?),
        };
    }
    let directory = transport::dirs::run_dir();
    let socket = |bridge: &str| directory.join(format!("{bridge}.{suffix}"));
    let bridge = target.split_once('@').map_or(target, |(_, name)| name);
    for path in [PathBuf::from(target), socket(target), socket(bridge)] {
        match std::fs::metadata(&path) {
            Ok(metadata) if metadata.file_type().is_socket() => return Ok(Endpoint::unix(std::path::absolute(path)?)),
            Err(error) if error.kind() == ErrorKind::PermissionDenied && path.starts_with(&directory) => {
                bail!("{}: {}{}", path.display(), transport::describe(&error), Connection::remedy(&error));
            }
            _ => {}
        }
    }
    let files = std::fs::read_dir(&directory).into_iter().flatten().flatten();
    let mut bridges: Vec<_> =
        files.filter_map(|file| Some(file.file_name().to_str()?.strip_suffix(".mgmt")?.to_owned())).collect();
    bridges.sort();
    let advice = match did_you_mean(target, &bridges) {
        _ if bridges.is_empty() => format!("\nThere is no bridge in {}. Is vswitchd running?", directory.display()),
        hint if hint.is_empty() => format!("\nThe bridges are: {}", bridges.join(", ")),
        hint => hint,
    };
    bail!("{target} is not a bridge or a socket{advice}")
}
