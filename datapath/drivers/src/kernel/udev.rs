//! Lets udev name a new NIC first: before Linux 6.2 an interface that is up cannot be renamed.

use std::collections::BTreeMap;
use std::path::Path;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::netlink::Link;

const RUN_DIRECTORY: &str = "/run/udev";
/// After this long a NIC is taken as it is. udev may not watch this network namespace at all.
const PATIENCE: Duration = Duration::from_secs(20);

/// When each NIC was first waited for, by index.
static WAITING: Mutex<BTreeMap<u32, Instant>> = Mutex::new(BTreeMap::new());

/// Whether udev has yet to finish with `link`.
pub(crate) fn is_pending(link: &Link) -> bool {
    let mut waiting = WAITING.lock();
    waiting.retain(|_, since| since.elapsed() < 2 * PATIENCE);
    // Whoever makes a virtual device names it.
    let may_be_renamed = !link.up && link.kind.is_none();
    may_be_renamed
        && is_unfinished(Path::new(RUN_DIRECTORY), link.index)
        && waiting.entry(link.index).or_insert_with(Instant::now).elapsed() < PATIENCE
}

/// udev writes a device's entry once its rules have run, and marks one that it has written earlier.
fn is_unfinished(directory: &Path, index: u32) -> bool {
    let is_marked = |entry: String| entry.contains("E:ID_RENAMING=") || entry.contains("E:ID_PROCESSING=");
    directory.join("control").exists()
        && std::fs::read_to_string(directory.join(format!("data/n{index}"))).map_or(true, is_marked)
}

#[cfg(test)]
#[test]
fn a_nic_waits_only_while_a_running_udev_has_not_finished_its_entry() {
    let directory = std::env::temp_dir().join(format!("turnout-udev-{}", std::process::id()));
    std::fs::create_dir_all(directory.join("data")).unwrap();
    assert!(!is_unfinished(&directory, 7));
    for (file, text, unfinished) in
        [("control", "", true), ("data/n7", "I:5\nE:ID_RENAMING=1\n", true), ("data/n7", "I:5\nE:ID_BUS=usb\n", false)]
    {
        std::fs::write(directory.join(file), text).unwrap();
        assert_eq!(is_unfinished(&directory, 7), unfinished, "{text}");
    }
    std::fs::remove_dir_all(directory).unwrap();
}
