//! What the ethtool interface says about a NIC, and the features that hide traffic from a switch.
#![allow(unsafe_code)]

use std::io;
use std::os::fd::{AsRawFd, OwnedFd};
use std::sync::OnceLock;

use nix::errno::Errno;
use nix::sys::socket::{self, AddressFamily, SockFlag, SockType};
use zerocopy::IntoBytes;

use crate::netlink::text;
use crate::sys;

const GET_SETTINGS: u32 = 0x01;
const GET_DRIVER: u32 = 0x03;
const GET_STRINGS: u32 = 0x1b;
const GET_STRING_COUNTS: u32 = 0x37;
const GET_FEATURES: u32 = 0x3a;
const SET_FEATURES: u32 = 0x3b;
const GET_CHANNELS: u32 = 0x3c;
const FEATURE_NAMES: u32 = 4;
/// Each string takes 32 bytes.
const STRING_WORDS: usize = 8;

/// Runs the command in `words[0]`. `words` must be as long as the kernel's structure for that command.
fn call(interface: &str, words: &mut [u32]) -> io::Result<()> {
    let socket: OwnedFd = socket::socket(AddressFamily::Unix, SockType::Datagram, SockFlag::SOCK_CLOEXEC, None)?;
    let mut request = sys::interface_request(interface)?;
    request.ifr_ifru.ifru_data = words.as_mut_ptr().cast();
    // SAFETY: the kernel stays within the command's structure, for which each caller below provides room.
    Errno::result(unsafe { libc::ioctl(socket.as_raw_fd(), libc::SIOCETHTOOL as _, &raw mut request) })?;
    Ok(())
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Driver {
    pub name: String,
    pub version: String,
    pub firmware: String,
}

pub(crate) fn driver(interface: &str) -> io::Result<Driver> {
    let mut words = [0; 49];
    words[0] = GET_DRIVER;
    call(interface, &mut words)?;
    let string = |index: usize| text(words[1 + index * STRING_WORDS..][..STRING_WORDS].as_bytes());
    Ok(Driver { name: string(0), version: string(1), firmware: string(2) })
}

/// `struct ethtool_cmd`. The masks hold `SUPPORTED_*` bits.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Settings {
    pub megabits: Option<u32>,
    pub full_duplex: bool,
    pub fiber: bool,
    pub twisted_pair: bool,
    pub negotiated: bool,
    pub supported: u32,
    pub advertised: u32,
    pub peer: u32,
}

pub(crate) fn settings(interface: &str) -> io::Result<Settings> {
    let mut words = [0; 11];
    words[0] = GET_SETTINGS;
    call(interface, &mut words)?;
    let bytes = words.as_bytes();
    let half = |at: usize| u32::from(u16::from_ne_bytes([bytes[at], bytes[at + 1]]));
    let megabits = half(28) << 16 | half(12);
    Ok(Settings {
        megabits: (![0, 0xffff, u32::MAX].contains(&megabits)).then_some(megabits),
        full_duplex: bytes[14] == 1,
        twisted_pair: bytes[15] == 0,
        fiber: bytes[15] == 3,
        negotiated: bytes[18] != 0,
        supported: words[1],
        advertised: words[2],
        peer: words[8],
    })
}

/// How many queues the NIC spreads its frames over.
pub(crate) fn receive_queues(interface: &str) -> io::Result<u32> {
    let mut words = [GET_CHANNELS, 0, 0, 0, 0, 0, 0, 0, 0];
    call(interface, &mut words)?;
    let [.., receive_only, _, _, combined] = words;
    Ok(receive_only.saturating_add(combined))
}

/// The kernel's feature names, by bit. They are the same for every interface.
fn feature_names(interface: &str) -> io::Result<&'static [String]> {
    static NAMES: OnceLock<Vec<String>> = OnceLock::new();
    if let Some(names) = NAMES.get() {
        return Ok(names);
    }
    let [first, second] = zerocopy::transmute!(1_u64 << FEATURE_NAMES);
    let mut counts = [GET_STRING_COUNTS, 0, first, second, 0];
    call(interface, &mut counts)?;
    let mut words = vec![0; 3 + counts[4] as usize * STRING_WORDS];
    words[..3].copy_from_slice(&[GET_STRINGS, FEATURE_NAMES, counts[4]]);
    call(interface, &mut words)?;
    Ok(NAMES.get_or_init(|| words[3..].chunks(STRING_WORDS).map(|name| text(name.as_bytes())).collect()))
}

/// A command for features, with `words_each` words for each 32 of them.
fn feature_command(command: u32, names: &[String], words_each: usize) -> Vec<u32> {
    let blocks = names.len().div_ceil(32);
    let mut words = vec![0; 2 + blocks * words_each];
    words[..2].copy_from_slice(&[command, blocks.try_into().unwrap_or(0)]);
    words
}

/// Those of `features` that are on.
pub(crate) fn active_features(interface: &str, features: &[&'static str]) -> io::Result<Vec<&'static str>> {
    let names = feature_names(interface)?;
    let mut words = feature_command(GET_FEATURES, names, 4);
    call(interface, &mut words)?;
    let active = |bit: usize| words[2 + bit / 32 * 4 + 2] >> (bit % 32) & 1 != 0;
    Ok(features
        .iter()
        .copied()
        .filter(|feature| names.iter().position(|name| name == feature).is_some_and(active))
        .collect())
}

/// Asks for `features` to be on or off. A driver may keep some as they are.
pub(crate) fn set_features(interface: &str, features: &[impl AsRef<str>], on: bool) -> io::Result<()> {
    let names = feature_names(interface)?;
    let mut words = feature_command(SET_FEATURES, names, 2);
    for bit in (0..names.len()).filter(|&bit| features.iter().any(|name| name.as_ref() == names[bit])) {
        words[2 + bit / 32 * 2] |= 1 << (bit % 32);
        words[2 + bit / 32 * 2 + 1] |= u32::from(on) << (bit % 32);
    }
    call(interface, &mut words)
}
