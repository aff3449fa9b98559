//! Finding or attaching the device that `dpdk-devargs` names, and keeping it to one interface.
#![allow(unsafe_code)]

use std::collections::BTreeSet;
use std::mem::MaybeUninit;

use dpdk_sys as ffi;
use parking_lot::Mutex;

use crate::dpdk::runtime::{Running, c_string, checked};

/// The DPDK port numbers that are open.
static IN_USE: Mutex<BTreeSet<u16>> = Mutex::new(BTreeSet::new());

fn find(_: Running, devargs: &str) -> Result<Option<u16>, String> {
    let (whole, name) = (c_string(devargs)?, c_string(devargs.split(',').next().unwrap_or_default())?);
    let selects_port = devargs.contains("representor=") || devargs.starts_with("class=");
    // SAFETY: DPDK is running, and only reads the strings.
    let number = unsafe {
        let by_name = if selects_port { -1 } else { ffi::shim_port_by_name(name.as_ptr()) };
        if by_name >= 0 { by_name } else { ffi::shim_port_find(whole.as_ptr()) }
    };
    Ok(number.try_into().ok())
}

pub(in crate::dpdk) fn detach(running: Running, devargs: &str) -> Result<(), String> {
    let number = find(running, devargs)?.ok_or_else(|| format!("Device '{devargs}' not found in DPDK"))?;
    if IN_USE.lock().contains(&number) {
        return Err(format!("Device '{devargs}' is being used by an interface. Remove it before detaching"));
    }
    // SAFETY: the port exists and nothing uses it.
    checked(|| unsafe { ffi::shim_port_remove(number) }).map(drop)
}

/// The sole use of a DPDK port, which is stopped on drop.
pub(super) struct Claim {
    pub number: u16,
    /// A device that was attached for this port is detached after it.
    attached: bool,
}

impl Claim {
    pub(super) fn take(running: Running, devargs: &str) -> Result<Self, String> {
        let mut in_use = IN_USE.lock();
        let (number, attached) = if let Some(number) = find(running, devargs)? {
            (number, false)
        } else {
            let text = c_string(devargs)?;
            // SAFETY: DPDK is running, and copies the string.
            checked(|| unsafe { ffi::shim_probe(text.as_ptr()) })?;
            (find(running, devargs)?.ok_or("it is not an Ethernet device")?, true)
        };
        in_use.insert(number).then(|| Self { number, attached }).ok_or_else(|| "another interface uses it".into())
    }

    pub(super) fn info(&self) -> Result<ffi::PortInfo, String> {
        let mut info = MaybeUninit::uninit();
        // SAFETY: the port exists, and success means that `info` is filled in.
        checked(|| unsafe { ffi::shim_port_info(self.number, info.as_mut_ptr()) })
            .map(|_| unsafe { info.assume_init() })
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        let mut in_use = IN_USE.lock();
        // SAFETY: the port exists, and its queues have gone.
        unsafe {
            ffi::shim_port_wants_reset(self.number);
            ffi::shim_port_stop(self.number);
            if self.attached {
                ffi::shim_port_remove(self.number);
            }
        }
        in_use.remove(&self.number);
    }
}
