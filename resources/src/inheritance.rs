//! Descriptors that pass from a daemon to the one that relieves it.
//!
//! Whatever owns one makes an [`Offer`] of it under a name, and tries to [`claim`] that name before it opens its own.

use std::collections::{BTreeMap, VecDeque};
use std::io;
use std::os::fd::{AsFd, AsRawFd, OwnedFd, RawFd};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Mutex, MutexGuard, PoisonError};

struct Registry {
    /// By the revision that added each.
    offered: BTreeMap<u64, (String, RawFd)>,
    revision: u64,
    inherited: BTreeMap<String, VecDeque<OwnedFd>>,
}

static REGISTRY: Mutex<Registry> =
    Mutex::new(Registry { offered: BTreeMap::new(), revision: 0, inherited: BTreeMap::new() });
static ON_LOAN: AtomicBool = AtomicBool::new(false);

fn registry() -> MutexGuard<'static, Registry> {
    REGISTRY.lock().unwrap_or_else(PoisonError::into_inner)
}

/// While it lives, a successor gets the descriptor. It must go when that closes.
#[derive(Debug)]
pub struct Offer(u64);

impl Offer {
    pub fn new(name: &str, descriptor: impl AsFd) -> Self {
        let registry = &mut *registry();
        registry.revision += 1;
        registry.offered.insert(registry.revision, (name.to_owned(), descriptor.as_fd().as_raw_fd()));
        Self(registry.revision)
    }
}

impl Drop for Offer {
    fn drop(&mut self) {
        let mut registry = registry();
        registry.revision += 1;
        registry.offered.remove(&self.0);
    }
}

/// All that is on offer, oldest first.
pub fn offered() -> Vec<(String, RawFd)> {
    registry().offered.values().cloned().collect()
}

/// It changes whenever [`offered`] does.
pub fn revision() -> u64 {
    registry().revision
}

/// Takes in what a predecessor has offered, [on loan](is_on_loan).
pub fn borrow(descriptors: impl IntoIterator<Item = (String, OwnedFd)>) {
    ON_LOAN.store(true, Relaxed);
    let inherited = &mut registry().inherited;
    descriptors.into_iter().for_each(|(name, descriptor)| inherited.entry(name).or_default().push_back(descriptor));
}

/// Whether the predecessor is still in charge. Then nothing that it uses may be changed, consumed or cleaned up.
pub fn is_on_loan() -> bool {
    ON_LOAN.load(Relaxed)
}

pub fn end_loan() {
    ON_LOAN.store(false, Relaxed);
}

pub fn claim(name: &str) -> Option<OwnedFd> {
    registry().inherited.get_mut(name)?.pop_front()
}

/// The inherited descriptor or else a new one, on offer in its turn.
pub fn claim_or(name: &str, open: impl FnOnce() -> io::Result<OwnedFd>) -> io::Result<(OwnedFd, Offer)> {
    let descriptor = claim(name).map_or_else(open, Ok)?;
    let offer = Offer::new(name, &descriptor);
    Ok((descriptor, offer))
}

/// Closes all that nothing has claimed, and gives their names.
pub fn close_unclaimed() -> Vec<String> {
    let inherited = std::mem::take(&mut registry().inherited);
    inherited.into_iter().filter(|(_, left)| !left.is_empty()).map(|(name, _)| name).collect()
}
