//! What one run of the daemon leaves for the next, so that a restart disturbs no interface: a small record for each
//! NIC that it changed and each TAP that went into a container, and those TAPs' descriptors.

use std::collections::BTreeMap;
use std::fs;
use std::os::fd::{BorrowedFd, OwnedFd};
use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{LazyLock, OnceLock};

use parking_lot::Mutex;

/// Has a service manager keep a descriptor under a name, or with `None` close it.
type StoreDescriptor = fn(&str, Option<BorrowedFd<'_>>);

struct Store {
    directory: PathBuf,
    inherited: Mutex<BTreeMap<String, OwnedFd>>,
    store: StoreDescriptor,
}

static STORE: OnceLock<Store> = OnceLock::new();
static KEEPING: AtomicBool = AtomicBool::new(false);
static BOOT: LazyLock<String> =
    LazyLock::new(|| fs::read_to_string("/proc/sys/kernel/random/boot_id").unwrap_or_default().trim().to_owned());

/// Says where records go, which mean nothing after a reboot, and passes on the descriptors that the last run stored.
/// Call it before the first port opens; without it nothing is left for the next run.
pub fn keep_state_in(directory: &Path, inherited: BTreeMap<String, OwnedFd>, store: StoreDescriptor) {
    STORE.get_or_init(|| Store { directory: directory.to_owned(), inherited: Mutex::new(inherited), store });
}

/// From now on a dropped device leaves its TAP in the kernel and its NIC as it is, for the next run of the daemon.
pub fn keep_interfaces() {
    KEEPING.store(true, Ordering::Relaxed);
}

pub(super) fn is_keeping() -> bool {
    KEEPING.load(Ordering::Relaxed) || resources::inheritance::is_on_loan()
}

pub(super) fn inherited_descriptor(name: &str) -> Option<OwnedFd> {
    STORE.get()?.inherited.lock().remove(name)
}

pub(super) fn store_descriptor(name: &str, descriptor: Option<BorrowedFd<'_>>) {
    STORE.get().inspect(|store| (store.store)(name, descriptor));
}

/// Lines of `key=value`. A reader skips the keys that it does not know.
#[derive(Clone, Default, PartialEq)]
pub(super) struct Record(BTreeMap<String, String>);

impl Record {
    /// `name` is a relative path.
    pub(super) fn read(name: &str) -> Option<Self> {
        let text = fs::read_to_string(STORE.get()?.directory.join(name)).ok()?;
        let pairs = text.lines().filter_map(|line| line.split_once('='));
        let record = Self(pairs.map(|(key, value)| (key.to_owned(), value.to_owned())).collect());
        (record.0.get("boot") == Some(&BOOT)).then_some(record)
    }

    pub(super) fn get<T: FromStr>(&self, key: &str) -> Option<T> {
        self.0.get(key)?.parse().ok()
    }

    pub(super) fn with(mut self, key: &str, value: impl ToString) -> Self {
        self.0.insert(key.to_owned(), value.to_string());
        self
    }

    pub(super) fn write(&self, name: &str) {
        let Some(store) = STORE.get() else { return };
        let (path, draft) = (store.directory.join(name), store.directory.join("interface.tmp"));
        let lines: String = self.0.iter().map(|(key, value)| format!("{key}={value}\n")).collect();
        let written = (path.parent().map_or(Ok(()), fs::create_dir_all))
            .and_then(|()| fs::write(&draft, format!("boot={}\n{lines}", *BOOT)))
            .and_then(|()| fs::rename(&draft, &path));
        if let Err(error) = written {
            log::warn!("cannot write {} ({error}), so a restart will not know that interface", path.display());
        }
    }

    pub(super) fn remove(name: &str) {
        // Most interfaces have no record.
        let _ = STORE.get().map(|store| fs::remove_file(store.directory.join(name)));
    }
}
