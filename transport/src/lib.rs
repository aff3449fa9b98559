//! `tcp:`, `ssl:` and `unix:` byte streams for a mio loop, with reconnection and JSON-RPC framing.
//!
//! A daemon uses [`Acceptor`] and [`Link`]; a tool uses [`Listener`] and [`BlockingStream`].

mod acceptor;
mod blocking;
mod connecting;
pub mod dirs;
mod endpoint;
pub mod jsonrpc;
mod link;
mod listener;
mod lookup;
mod reconnect;
mod stream;
mod tls;
mod unix;
pub mod unixctl;

pub use acceptor::{Acceptor, link_to_displace};
pub use blocking::BlockingStream;
pub use connecting::SocketOptions;
pub use endpoint::{Address, Endpoint, EndpointError, OPENFLOW_PORT, OVSDB_PORT};
pub use link::{Link, LinkEvent};
pub use listener::Listener;
pub use lookup::Lookup;
pub use reconnect::{LinkState, LinkStatus, Timers};
pub use stream::Stream;
pub use tls::{Tls, TlsError, TlsFiles, TlsPolicy};
pub use unix::with_short_path;

/// An I/O error's text as C programs print it, without Rust's "(os error N)".
pub fn describe(error: &std::io::Error) -> String {
    let text = error.to_string();
    text.split_once(" (os error ").map_or(text.as_str(), |(plain, _)| plain).to_owned()
}
