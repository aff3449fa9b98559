//! Connection methods as users write them: `tcp:HOST:PORT`, `pssl:PORT:IP`, `unix:FILE` and so on.

use std::fmt;
use std::path::PathBuf;

/// The port that OpenFlow endpoints use when they name none.
pub const OPENFLOW_PORT: u16 = 6653;
/// The port that database endpoints use when they name none.
pub const OVSDB_PORT: u16 = 6640;

/// Where a socket is.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Address {
    Unix(PathBuf),
    /// `host` is an IP address without brackets, or a name.
    Inet {
        host: String,
        port: u16,
    },
}

/// A place to connect to or to listen on.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Endpoint {
    pub address: Address,
    pub tls: bool,
    /// Whether it is listened on (`ptcp:`, `pssl:`, `punix:`).
    pub passive: bool,
}

/// Text that names no endpoint.
#[derive(Debug, thiserror::Error, PartialEq, Eq)]
pub enum EndpointError {
    #[error("{0}: unknown connection method; use tcp:, ssl: or unix:, or ptcp:, pssl: or punix: to listen")]
    Method(String),
    #[error("{0}: the port must be a number from 0 to 65535, and an IPv6 address goes in [brackets]")]
    Port(String),
    #[error("{0}: the host or file name is missing")]
    Missing(String),
}

impl Endpoint {
    /// Parses `text`. A relative socket file is taken to be in the run directory.
    pub fn parse(text: &str, default_port: u16) -> Result<Self, EndpointError> {
        let (method, rest) = text.split_once(':').ok_or_else(|| EndpointError::Method(text.into()))?;
        let inet = |host: &str, port: &str| {
            let port = if port.is_empty() { Ok(default_port) } else { port.parse() };
            let host = host.trim_start_matches('[').trim_end_matches(']').to_owned();
            Ok(Address::Inet { host, port: port.map_err(|_| EndpointError::Port(text.into()))? })
        };
        let address = match method {
            "unix" | "punix" | "tcp" | "ssl" if rest.is_empty() || rest.starts_with(':') => {
                return Err(EndpointError::Missing(text.into()));
            }
            "unix" | "punix" => Address::Unix(crate::dirs::run_dir().join(rest)),
            "tcp" | "ssl" => match rest.split_once(']') {
                Some((host, port)) => inet(host, port.strip_prefix(':').unwrap_or(port))?,
                None => rest.split_once(':').map_or_else(|| inet(rest, ""), |(host, port)| inet(host, port))?,
            },
            "ptcp" | "pssl" => {
                let (port, host) = rest.split_once(':').unwrap_or((rest, ""));
                inet(if host.is_empty() { "0.0.0.0" } else { host }, port)?
            }
            _ => return Err(EndpointError::Method(text.into())),
        };
        Ok(Self { address, tls: method.ends_with("ssl"), passive: method.starts_with('p') })
    }

    /// The socket file at `path`, to connect to.
    pub fn unix(path: impl Into<PathBuf>) -> Self {
        Self { address: Address::Unix(path.into()), tls: false, passive: false }
    }

    /// The socket file at `path`, to listen on.
    pub fn passive_unix(path: impl Into<PathBuf>) -> Self {
        Self { passive: true, ..Self::unix(path) }
    }

    pub fn is_unix(&self) -> bool {
        matches!(self.address, Address::Unix(_))
    }
}

impl fmt::Display for Endpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let method = if self.tls { "ssl" } else { "tcp" };
        match &self.address {
            Address::Unix(path) => write!(f, "{}unix:{}", if self.passive { "p" } else { "" }, path.display()),
            Address::Inet { host, port } => {
                let host = if host.contains(':') { format!("[{host}]") } else { host.clone() };
                if self.passive { write!(f, "p{method}:{port}:{host}") } else { write!(f, "{method}:{host}:{port}") }
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn defaults_are_filled_in() {
        for (text, full) in [
            ("tcp:10.0.0.1", "tcp:10.0.0.1:6653"),
            ("ssl:[::1]:99", "ssl:[::1]:99"),
            ("tcp:[fe80::1%eth0]", "tcp:[fe80::1%eth0]:6653"),
            ("tcp:controller.example:1", "tcp:controller.example:1"),
            ("ptcp:", "ptcp:6653:0.0.0.0"),
            ("pssl:7:[::]", "pssl:7:[::]"),
            ("punix:/a/b", "punix:/a/b"),
        ] {
            assert_eq!(Endpoint::parse(text, OPENFLOW_PORT).unwrap().to_string(), full);
        }
    }

    #[test]
    fn nonsense_is_refused() {
        for text in ["", "x", "udp:1.2.3.4", "tcp:", "tcp:a:70000", "tcp:::1", "ptcp:x", "unix:"] {
            assert!(Endpoint::parse(text, OPENFLOW_PORT).is_err(), "{text}");
        }
    }
}
