//! The Open_vSwitch table's `statistics`: the machine's load, memory and disks, and its switch daemons.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use nix::sys::statvfs::{FsFlags, statvfs};
use nix::unistd::{SysconfVar, sysconf};

use crate::process::Restarts;
use crate::process::options::Options;

/// Leaves out whatever cannot be determined.
pub(super) fn statistics(options: &Options, restarts: Restarts) -> BTreeMap<String, String> {
    let cores = sysconf(SysconfVar::_NPROCESSORS_ONLN).ok().flatten().map(|count| count.to_string());
    let fixed =
        [("cpu", cores), ("load_average", load_average()), ("memory", memory()), ("file_systems", file_systems())];
    let mut found: BTreeMap<_, _> =
        fixed.into_iter().filter_map(|(key, value)| Some((key.to_owned(), value?))).collect();
    for path in fs::read_dir(&options.run_dir).into_iter().flatten().flatten().map(|entry| entry.path()) {
        let Some(name) = path.file_name().and_then(|name| name.to_str()?.strip_suffix(".pid")) else { continue };
        // Our own pidfile is never opened: closing it again would release its lock.
        let usage = if is_same_file(&path, &options.pidfile) {
            process("self", restarts.crashes, Some(restarts.first_start.elapsed().as_millis()))
        } else {
            let pid = File::open(&path).ok().and_then(|file| crate::process::lock_holder(&file));
            pid.and_then(|pid| process(&pid.to_string(), 0, None))
        };
        found.extend(usage.map(|usage| (format!("process_{name}"), usage)));
    }
    found
}

fn is_same_file(a: &Path, b: &Path) -> bool {
    let identity = |path: &Path| path.metadata().ok().map(|metadata| (metadata.dev(), metadata.ino()));
    identity(a) == identity(b)
}

fn load_average() -> Option<String> {
    Some(fs::read_to_string("/proc/loadavg").ok()?.split(' ').take(3).collect::<Vec<_>>().join(","))
}

/// The number after `key:` in a file such as `/proc/meminfo`.
fn kilobytes(text: &str, key: &str) -> Option<u64> {
    text.lines().find_map(|line| line.strip_prefix(key)?.strip_prefix(':')?.split_whitespace().next()?.parse().ok())
}

fn memory() -> Option<String> {
    let text = fs::read_to_string("/proc/meminfo").ok()?;
    let get = |key| kilobytes(&text, key);
    let (total, swap, flushable) = (get("MemTotal")?, get("SwapTotal")?, get("Buffers")? + get("Cached")?);
    let (used, swapped) = (total.saturating_sub(get("MemFree")?), swap.saturating_sub(get("SwapFree")?));
    Some(format!("{total},{used},{flushable},{swap},{swapped}"))
}

fn file_systems() -> Option<String> {
    let describe = |line: &str| {
        let mount_point = line.strip_prefix("/dev/")?.split(' ').nth(1)?.replace("\\040", " ");
        let usage = statvfs(mount_point.as_str()).ok().filter(|usage| !usage.flags().contains(FsFlags::ST_RDONLY))?;
        let size = |blocks| u128::from(blocks) * u128::from(usage.fragment_size()) / 1024;
        let (total, used) = (size(usage.blocks()), size(usage.blocks().saturating_sub(usage.blocks_free())));
        Some(format!("{},{total},{used}", mount_point.replace([' ', ','], "_")))
    };
    let described: Vec<String> = fs::read_to_string("/proc/mounts").ok()?.lines().filter_map(describe).collect();
    (!described.is_empty()).then(|| described.join(" "))
}

/// Size, resident size, CPU time, crashes, time since the first start and time since the last.
fn process(pid: &str, crashes: u32, first_start_ms: Option<u128>) -> Option<String> {
    let read = |path: String| fs::read_to_string(path).ok();
    let (status, stat) = (read(format!("/proc/{pid}/status"))?, read(format!("/proc/{pid}/stat"))?);
    let ticks_per_second = u128::try_from(sysconf(SysconfVar::CLK_TCK).ok()??).ok()?;
    // Fields are numbered as in proc(5); the third is the first after the command's name.
    let fields: Vec<&str> = stat.rsplit_once(") ")?.1.split(' ').collect();
    let milliseconds =
        |field: usize| (fields.get(field - 3)?.parse::<u128>().ok()? * 1000).checked_div(ticks_per_second);
    let uptime = std::time::Duration::from(nix::time::clock_gettime(nix::time::ClockId::CLOCK_BOOTTIME).ok()?);
    let (cpu, running) = (milliseconds(14)? + milliseconds(15)?, uptime.as_millis().saturating_sub(milliseconds(22)?));
    let (size, resident) = (kilobytes(&status, "VmSize")?, kilobytes(&status, "VmRSS")?);
    Some(format!("{size},{resident},{cpu},{crashes},{},{running}", first_start_ms.unwrap_or(running)))
}
