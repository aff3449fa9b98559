//! Loads and starts DPDK, and opens its ports.
#![allow(unsafe_code)]

use std::cell::Cell;
use std::ffi::{CStr, CString, c_char, c_void};
use std::sync::OnceLock;

use dpdk_sys as ffi;
use nix::errno::Errno;
use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
use nix::unistd::Pid;
use parking_lot::Mutex;

use super::ethernet::{self, Ethernet};
use super::pool::Pool;
use super::vhost::Vhost;
use super::{Config, EthernetSettings, Report, VhostRole, host};
use crate::{Driver, OpenError};

/// The settings that DPDK runs with, once it does.
static RUNNING: OnceLock<Config> = OnceLock::new();
static FAILURE: Mutex<Option<Failure>> = Mutex::new(None);
/// DPDK's functions return only a number, and log the reason.
static LAST_LOGGED: Mutex<Vec<String>> = Mutex::new(Vec::new());
const LINES_KEPT: usize = 3;

thread_local! {
    /// This thread is in a call whose lines become an error, and which may be tried again every few seconds.
    static IS_CHECKED: Cell<bool> = const { Cell::new(false) };
}

struct Failure {
    reason: String,
    /// DPDK can be started only once in a process.
    is_final: bool,
}

/// Proof that DPDK is running.
#[derive(Clone, Copy)]
pub(super) struct Running(pub &'static Config);

fn running() -> Result<Running, String> {
    RUNNING.get().map(Running).ok_or_else(|| match &*FAILURE.lock() {
        Some(failure) => failure.reason.clone(),
        None if resources::inheritance::is_on_loan() => "it opens once the running daemon has let go of DPDK".into(),
        None => "DPDK is not started; run `vsctl set Open_vSwitch . other_config:dpdk-init=true`".into(),
    })
}

/// # Safety
///
/// `text` must point to `len` bytes.
unsafe extern "C" fn log_text(_context: *mut c_void, text: *const u8, len: usize) {
    // SAFETY: the caller's promise.
    let text = String::from_utf8_lossy(unsafe { std::slice::from_raw_parts(text, len) });
    for line in text.lines().map(str::trim).filter(|line| !line.is_empty()) {
        log::log!(if IS_CHECKED.get() && is_initialized() { log::Level::Debug } else { log::Level::Info }, "{line}");
        let mut lines = LAST_LOGGED.lock();
        if lines.len() == LINES_KEPT {
            lines.remove(0);
        }
        lines.push(line.to_owned());
    }
}

fn with_remedy(reason: String) -> String {
    let is_forbidden = [Errno::EPERM, Errno::EACCES, Errno::EROFS].iter().any(|errno| reason.contains(errno.desc()));
    if is_forbidden { reason + "; run as root, and under systemd install turnout-dpdk" } else { reason }
}

/// Runs a DPDK call. If its result is negative, the error has what DPDK logged meanwhile.
pub(super) fn checked(call: impl FnOnce() -> i32) -> Result<i32, String> {
    LAST_LOGGED.lock().clear();
    IS_CHECKED.set(true);
    let result = call();
    IS_CHECKED.set(false);
    match &LAST_LOGGED.lock()[..] {
        _ if result >= 0 => Ok(result),
        [] => Err(with_remedy(Errno::from_raw(result.saturating_neg()).desc().into())),
        lines => Err(with_remedy(lines.join("; "))),
    }
}

pub(super) fn c_string(text: impl Into<Vec<u8>>) -> Result<CString, String> {
    CString::new(text).map_err(|_| "a DPDK setting contains a NUL byte".into())
}

/// The steps that can be tried again.
fn prepare(config: &Config) -> Result<(), String> {
    host::check_hugepages(config)?;
    host::load_vfio();
    load()
}

fn load() -> Result<(), String> {
    // SAFETY: the result is null or a string that lasts until the next dynamic-loading call on this thread.
    match unsafe { ffi::shim_load().as_ref().map(|reason| CStr::from_ptr(reason).to_string_lossy()) } {
        Some(reason) => Err(format!("{reason}; install the turnout-dpdk package, or DPDK itself")),
        None => Ok(()),
    }
}

/// Does the part of [`init`] that another process's DPDK does not stand in the way of.
pub fn preload() -> Result<(), String> {
    // SAFETY: the libraries are loaded.
    load().map(|()| unsafe { ffi::shim_load_drivers() })
}

fn start(config: &Config) -> Result<(), String> {
    let this_thread = Pid::from_raw(0);
    let affinity = sched_getaffinity(this_thread).map_err(|error| error.to_string())?;
    let mut arguments = vec!["vswitchd".to_owned()];
    arguments.extend(config.arguments.iter().cloned());
    if !config.has_any(&["-c", "-l", "--lcores"]) {
        // One lcore, so that DPDK starts no workers of its own.
        let core = (0..CpuSet::count()).find(|&core| affinity.is_set(core) == Ok(true)).unwrap_or(0);
        arguments.push(format!("--lcores=0@{core}"));
    }
    if !config.has_any(&["--telemetry", "--no-telemetry"]) {
        arguments.push("--no-telemetry".into());
    }
    log::info!("EAL arguments: {}", arguments.join(" "));
    let count = arguments.len().try_into().map_err(|_| "too many arguments")?;
    // DPDK keeps pointers into the arguments.
    let pointers = arguments.into_iter().map(|argument| c_string(argument).map(CString::into_raw));
    let pointers: Vec<*mut c_char> = pointers.chain([Ok(std::ptr::null_mut())]).collect::<Result<_, _>>()?;
    // SAFETY: the libraries are loaded, and the arguments are `count` strings that are never freed.
    let outcome = checked(|| unsafe { ffi::shim_init(count, pointers.leak().as_mut_ptr(), log_text) });
    // DPDK pins the thread that starts it, and PMD threads would inherit that.
    sched_setaffinity(this_thread, &affinity).map_err(|error| error.to_string())?;
    outcome.map(drop)
}

/// Starts DPDK, unless it runs already. Missing hugepages or libraries may be put right and this called again.
pub fn init(config: &Config) -> Result<(), String> {
    if RUNNING.get().is_some() {
        return Ok(());
    }
    let mut failure = FAILURE.lock();
    if failure.as_ref().is_none_or(|failure| !failure.is_final) {
        let describe = |is_final: bool| {
            let remedy = if is_final { "; correct the settings and restart vswitchd" } else { "" };
            move |reason| Failure { reason: format!("DPDK could not start: {reason}{remedy}"), is_final }
        };
        *failure = prepare(config).map_err(describe(false)).and_then(|()| start(config).map_err(describe(true))).err();
    }
    match &*failure {
        Some(failure) => Err(failure.reason.clone()),
        None => RUNNING.set(config.clone()).map_err(|_| "DPDK was started twice".into()),
    }
}

pub fn is_initialized() -> bool {
    RUNNING.get().is_some()
}

/// For the `dpdk_version` column.
pub fn version() -> Option<String> {
    let mut version = [0; 3];
    ffi::shim_version(&mut version);
    let [year, month, patch] = version;
    Some(format!("DPDK {year}.{month:02}.{patch}"))
}

pub fn report(report: Report) -> Result<String, String> {
    /// `context` must point to a `Vec<u8>`, and `text` to `len` bytes.
    unsafe extern "C" fn append(context: *mut c_void, text: *const u8, len: usize) {
        // SAFETY: the caller's promise.
        unsafe { (*context.cast::<Vec<u8>>()).extend_from_slice(std::slice::from_raw_parts(text, len)) };
    }
    running()?;
    let (report, pools) = match report {
        Report::Lcores => (ffi::Report::Lcores, vec![std::ptr::null_mut()]),
        Report::LogLevels => (ffi::Report::LogLevels, vec![std::ptr::null_mut()]),
        Report::Heaps => (ffi::Report::Heaps, vec![std::ptr::null_mut()]),
        Report::Pools => (ffi::Report::Pool, Pool::all().into_iter().map(Pool::raw).collect()),
    };
    let mut text = Vec::<u8>::new();
    for pool in pools {
        // SAFETY: DPDK is running, a report on a pool has one, and `append` gets what it needs.
        unsafe { ffi::shim_report(report, pool, append, (&raw mut text).cast()) };
    }
    Ok(String::from_utf8_lossy(&text).into_owned())
}

/// Sets the level, from 1 (emergency) to 8 (debug), of the log types that match a glob pattern.
pub fn set_log_level(pattern: &str, level: u32) -> Result<(), String> {
    running()?;
    let pattern = c_string(pattern)?;
    // SAFETY: DPDK is running, and copies the pattern.
    checked(|| unsafe { ffi::shim_log_set_level(pattern.as_ptr(), level) }).map(drop)
}

/// Lets go of a device that no port uses.
pub fn detach(devargs: &str) -> Result<(), String> {
    ethernet::detach(running()?, devargs)
}

pub(crate) fn open_ethernet(settings: &EthernetSettings, mtu: Option<u32>) -> Result<Box<dyn Driver>, OpenError> {
    let port = Ethernet::open(running().map_err(OpenError::NoDpdk)?, settings, mtu);
    let failed = |reason| {
        let reason = host::why_unusable(host::PCI_DEVICES.as_ref(), &settings.devargs).unwrap_or(reason);
        OpenError::NoDpdk(format!("Error attaching device '{}' to DPDK: {reason}", settings.devargs))
    };
    Ok(Box::new(port.map_err(failed)?))
}

pub(crate) fn open_vhost(name: &str, role: VhostRole<'_>, rx_queues: u16) -> Result<Box<dyn Driver>, OpenError> {
    let port = running().and_then(|running| Vhost::open(running, name, role, rx_queues));
    Ok(Box::new(port.map_err(OpenError::NoDpdk)?))
}
