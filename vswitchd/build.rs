//! Packs the daemon's relocations where the C library can read them so. Plain ones are 5% of its resident memory.

use std::env;
use std::process::Command;

fn glibc_version() -> Option<Vec<u32>> {
    let said = String::from_utf8(Command::new("getconf").arg("GNU_LIBC_VERSION").output().ok()?.stdout).ok()?;
    said.trim().strip_prefix("glibc ")?.split('.').map(|part| part.parse().ok()).collect()
}

fn main() {
    println!("cargo::rerun-if-changed=build.rs");
    // Debian 12's linkers for ARM cannot.
    let can_link =
        ["HOST", "TARGET"].iter().all(|name| env::var(name).is_ok_and(|it| it == "x86_64-unknown-linux-gnu"));
    if can_link && glibc_version() >= Some(vec![2, 36]) {
        println!("cargo::rustc-link-arg-bins=-Wl,-z,pack-relative-relocs");
    }
}
