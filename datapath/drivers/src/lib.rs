//! Port drivers. [`open`] turns a [`PortConfig`] into a [`Device`], which the datapath moves packets through and the
//! control thread asks about links, addresses and queues.

mod af_packet;
mod af_xdp;
mod device;
pub mod dpdk;
pub mod dummy;
pub mod host_tunnel;
mod kernel;
pub mod netlink;
mod port_types;
mod qos;
mod scratch;
mod sys;
mod tap;

use std::io;
use std::sync::Arc;

pub use device::{Device, DeviceState, LinkModes};
pub use kernel::restart::{keep_interfaces, keep_state_in};
pub use kernel::stall::{Reception, stall_alarm};
pub use port_types::{Backend, DummyMode, PortConfig, PortKind, SystemSettings, XdpMode, types};
pub use qos::{ClassLimits, QosConfig, QueueStats, Rates, ShapedQueue, Shaper};
pub use settings::Map as Options;

use device::Driver;
use port_types::open_device;

/// Why a port cannot be opened. Its text is meant for the Interface's `error` column.
#[derive(Debug, thiserror::Error)]
pub enum OpenError {
    /// Try again when an interface appears that [`PortConfig::wants`].
    #[error("could not open network device {0} (No such device)")]
    Absent(String),
    /// Try again shortly: nothing will announce that it has become possible.
    #[error("{0}")]
    NotYet(String),
    /// DPDK has not started, or cannot reach the device yet. Try again now and then.
    #[error("{0}")]
    NoDpdk(String),
    /// The type or an option is wrong.
    #[error("{0}")]
    Invalid(String),
    #[error("{0}")]
    Failed(String),
}

/// Opens a port and brings its NIC up. Dropping the device gives the NIC back as it was, or deletes the TAP.
pub fn open(config: &PortConfig) -> Result<Arc<Device>, OpenError> {
    open_device(config).map(Arc::new)
}

/// Puts a new device in the place of `old`, whose options have changed or which has stalled. The datapath must have
/// let go of it.
pub fn reopen(old: Arc<Device>, config: &PortConfig) -> Result<Arc<Device>, OpenError> {
    Device::replace(old, || open_device(config))
}

fn explain(name: &str, error: &io::Error) -> OpenError {
    let Some(errno) = error.raw_os_error().map(nix::errno::Errno::from_raw) else {
        let kind = if error.kind() == io::ErrorKind::WouldBlock { OpenError::NotYet } else { OpenError::Failed };
        return kind(format!("could not open network device {name} ({error})"));
    };
    let remedy = match errno {
        nix::errno::Errno::ENODEV => return OpenError::Absent(name.to_owned()),
        nix::errno::Errno::EPERM | nix::errno::Errno::EACCES => "; run as root, or with CAP_NET_ADMIN and CAP_NET_RAW",
        nix::errno::Errno::EMFILE => "; raise the limit on open files",
        _ => "",
    };
    OpenError::Failed(format!("could not open network device {name} ({}){remedy}", errno.desc()))
}

/// Waits for the sockets of dropped devices, which close side by side on other threads. Call it last before exiting:
/// the kernel would close them one at a time.
pub fn finish() {
    kernel::background::wait_for_releases();
}
