//! Being a Unix daemon: options, logging, the pidfile, detaching, signals, privileges, limits and the service manager.

mod detach;
pub(crate) mod logging;
pub(crate) mod memory;
pub(crate) mod options;
mod pidfile;
pub(crate) mod privileges;
mod signals;
mod systemd;
mod watchdog;

pub(crate) use detach::{Launcher, Restarts};
pub(crate) use pidfile::{Pidfile, lock_holder};
pub(crate) use signals::Signals;
pub(crate) use systemd::{
    ServiceManager, adopt_service_environment, service_environment, store_descriptor, stored_descriptors,
};
pub(crate) use watchdog::PmdWatchdog;

use nix::sys::resource::{Resource, getrlimit, setrlimit};

/// Makes `OVS_RUNDIR` absolute. Socket names are resolved against it long after a detached daemon has changed directory.
#[allow(unsafe_code)]
pub(crate) fn pin_run_dir(run_dir: &std::path::Path) {
    // SAFETY: this runs at start, before there is another thread to read the environment.
    unsafe { std::env::set_var("OVS_RUNDIR", run_dir) };
}

/// Every port and connection takes a descriptor, and the usual soft limit of 1,024 is too few.
pub(crate) fn raise_descriptor_limit() {
    let raised =
        getrlimit(Resource::RLIMIT_NOFILE).and_then(|(_, hard)| setrlimit(Resource::RLIMIT_NOFILE, hard, hard));
    if let Err(error) = raised {
        log::warn!("cannot raise the limit on open files: {error}");
    }
}
