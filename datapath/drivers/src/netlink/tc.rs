//! Queueing disciplines and their classes, as tc(8) manages them.

use std::io;

use super::message::{Attributes, Request, u32_at, u64_at};
use super::socket::route_request;

/// The size of `struct tcmsg`.
const BODY_LEN: usize = 20;
const ROOT: u32 = u32::MAX;
/// Where filters hang in both `ingress` and `clsact`.
const INGRESS: u32 = 0xffff_fff2;
const KIND: u16 = 1;
/// The attribute that holds a discipline's or class's own settings.
pub(crate) const OPTIONS: u16 = 2;
const STATISTICS: u16 = 7;
const STATISTICS_BASIC: u16 = 1;
const STATISTICS_QUEUE: u16 = 3;
const STATISTICS_PACKETS_64: u16 = 8;

/// Class `1:minor`. Minor 0 is the root discipline itself.
pub(crate) const fn handle(minor: u16) -> u32 {
    1 << 16 | minor as u32
}

fn request(kind: u16, flags: i32, interface: u32, handle: u32, parent: u32) -> Request {
    Request::new(kind, flags, [0, interface, handle, parent, 0].map(u32::to_ne_bytes).as_flattened())
}

fn change(request: Request) -> io::Result<()> {
    route_request(request, |_| None::<()>).map(drop)
}

/// Puts the interface's default discipline back.
pub(crate) fn delete_root(interface: u32) -> io::Result<()> {
    match change(request(libc::RTM_DELQDISC, 0, interface, 0, ROOT)) {
        // It has the default already.
        Err(error) if matches!(error.raw_os_error(), Some(libc::ENOENT | libc::EINVAL)) => Ok(()),
        outcome => outcome,
    }
}

/// Replaces the default discipline with `1:`. It fails with `ENOENT` if the kernel has no such `kind`.
pub(crate) fn add_root(interface: u32, kind: &str, options: impl FnOnce(Request) -> Request) -> io::Result<()> {
    let flags = libc::NLM_F_CREATE | libc::NLM_F_EXCL;
    change(options(request(libc::RTM_NEWQDISC, flags, interface, handle(0), ROOT).text(KIND, kind)))
}

/// Adds or changes class `1:minor`.
pub(crate) fn set_class(
    interface: u32,
    minor: u16,
    parent: u16,
    options: impl FnOnce(Request) -> Request,
) -> io::Result<()> {
    change(options(request(libc::RTM_NEWTCLASS, libc::NLM_F_CREATE, interface, handle(minor), handle(parent))))
}

pub(crate) fn delete_class(interface: u32, minor: u16) -> io::Result<()> {
    change(request(libc::RTM_DELTCLASS, 0, interface, handle(minor), 0))
}

/// What the interface's discipline has dropped since it was made.
pub(crate) fn root_drops(interface: u32) -> io::Result<u64> {
    let drops = route_request(request(libc::RTM_GETQDISC, libc::NLM_F_ECHO, interface, 0, ROOT), |message| {
        u32_at(Attributes(message.attributes(BODY_LEN).get(STATISTICS)?).get(STATISTICS_QUEUE)?, 8)
    })?;
    Ok(drops.first().copied().unwrap_or(0).into())
}

pub(crate) fn has_ingress_filter(interface: u32) -> io::Result<bool> {
    let filters = route_request(request(libc::RTM_GETTFILTER, libc::NLM_F_DUMP, interface, 0, INGRESS), |_| Some(()))?;
    Ok(!filters.is_empty())
}

pub(crate) struct ClassStats {
    pub handle: u32,
    pub packets: u64,
    pub bytes: u64,
    pub drops: u64,
}

pub(crate) fn class_stats(interface: u32) -> io::Result<Vec<ClassStats>> {
    route_request(request(libc::RTM_GETTCLASS, libc::NLM_F_DUMP, interface, 0, 0), |message| {
        let statistics = Attributes(message.attributes(BODY_LEN).get(STATISTICS)?);
        let basic = statistics.get(STATISTICS_BASIC)?;
        let wide_count = statistics.get(STATISTICS_PACKETS_64).and_then(|value| u64_at(value, 0));
        Some(ClassStats {
            handle: u32_at(message.payload, 8)?,
            bytes: u64_at(basic, 0)?,
            packets: wide_count.or(u32_at(basic, 8).map(u64::from))?,
            drops: u32_at(statistics.get(STATISTICS_QUEUE)?, 8)?.into(),
        })
    })
}
