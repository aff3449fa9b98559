//! The process's memory: how much there is, locking it, and handing freed memory back to the kernel.

use std::path::Path;
use std::time::{Duration, Instant};

use nix::sys::mman::{MlockAllFlags, mlockall};
use nix::sys::resource::{Resource, getrlimit};
use problems::{Problem, problem};

/// Fewer flows than this leave too little free memory to bother with.
const MANY_FLOWS: usize = 5000;
/// How long deleted flows are given to be freed, which happens once the PMD threads have let go of them.
const GRACE: Duration = Duration::from_millis(500);

/// Says when to trim the heap: after most of a large number of flows have been deleted.
#[derive(Default)]
pub(crate) struct HeapTrimmer {
    peak: usize,
    due: Option<Instant>,
}

impl HeapTrimmer {
    /// Whether it is time for [`release_unused`], now that there are this many `flows`.
    pub(crate) fn is_due(&mut self, flows: usize, now: Instant) -> bool {
        self.peak = self.peak.max(flows);
        if self.peak >= MANY_FLOWS && flows < self.peak / 2 {
            (self.peak, self.due) = (flows, Some(now + GRACE));
        }
        self.due.take_if(|due| *due <= now).is_some()
    }

    pub(crate) fn deadline(&self) -> Option<Instant> {
        self.due
    }
}

/// Gives the budget two thirds of the memory. The rest is for the program, its caches, and the allocator's waste.
pub(crate) fn set_budget() {
    resources::MEMORY.set_limit(usize::try_from(ceiling() / 3 * 2).unwrap_or(usize::MAX));
}

/// The most memory that this process could use, in bytes: the machine's, unless a limit on the process is lower.
fn ceiling() -> u64 {
    let machine = nix::sys::sysinfo::sysinfo().map(|info| info.ram_total()).ok();
    let limits = [Resource::RLIMIT_AS, Resource::RLIMIT_DATA].map(|resource| getrlimit(resource).ok());
    #[allow(clippy::useless_conversion, reason = "a limit has 32 bits on ARMv7")]
    let limits = limits.into_iter().flatten().map(|(soft, _)| u64::from(soft));
    let group = std::fs::read_to_string("/proc/self/cgroup").ok();
    let group = group.and_then(|membership| group_limit(Path::new("/sys/fs/cgroup"), &membership));
    limits.chain(machine).chain(group).fold(usize::MAX as u64, u64::min)
}

/// The lowest `memory.max` of a version 2 control group and those above it.
fn group_limit(root: &Path, membership: &str) -> Option<u64> {
    let group = Path::new(membership.lines().find_map(|line| line.strip_prefix("0::/"))?);
    let limit = |group| std::fs::read_to_string(root.join(group).join("memory.max")).ok()?.trim().parse().ok();
    group.ancestors().filter_map(limit).min()
}

pub(crate) fn lock_all() -> Result<(), Problem> {
    mlockall(MlockAllFlags::MCL_CURRENT | MlockAllFlags::MCL_FUTURE)
        .map_err(|error| problem!("start-up", "mlockall failed: {error}").error())
}

/// Returns free pages in the middle of the heap, which glibc otherwise keeps for good after a burst of work.
#[allow(unsafe_code)]
pub(crate) fn release_unused() {
    // SAFETY: malloc_trim takes the allocator's own locks and touches only free memory.
    #[cfg(target_env = "gnu")]
    unsafe {
        libc::malloc_trim(0);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_parent_groups_limit_counts() {
        let root = std::env::temp_dir().join(format!("turnout-{}-cgroup", std::process::id()));
        std::fs::create_dir_all(root.join("system.slice/turnout.service")).unwrap();
        std::fs::write(root.join("system.slice/memory.max"), "4096\n").unwrap();
        std::fs::write(root.join("system.slice/turnout.service/memory.max"), "max\n").unwrap();
        assert_eq!(group_limit(&root, "0::/system.slice/turnout.service\n"), Some(4096));
        assert_eq!(group_limit(&root, "0::/\n"), None);
        std::fs::remove_dir_all(root).unwrap();
    }
}
