//! Raw bindings to the system's DPDK, through the C shim beside this file. The crate is empty without its `system`
//! feature.
//!
//! Only [`shim_version`] may be called before [`shim_load`] succeeds, and only [`shim_load_drivers`] and
//! [`shim_init`] before that succeeds.
//! An `int` result is negative for an error, and is then usually an `errno` value.
#![cfg(feature = "system")]
#![allow(unsafe_code)]

use std::ffi::{c_char, c_int, c_uint, c_void};

/// The bytes before a fresh mbuf's data.
pub const HEADROOM: u16 = 128;

/// `struct rte_mempool`.
#[repr(C)]
pub struct Mempool([u8; 0]);

/// The start of `struct rte_mbuf`. The shim asserts these offsets when it is compiled.
#[repr(C)]
pub struct Mbuf {
    pub buffer: *mut u8,
    _address: [u8; 16 - size_of::<usize>()],
    pub data_offset: u16,
    pub references: u16,
    pub segments: u16,
    _port: u16,
    pub offload_flags: u64,
    _packet_type: u32,
    pub packet_len: u32,
    pub data_len: u16,
}

impl Mbuf {
    /// Both bits: the transport checksum is unfinished.
    pub const PARTIAL_CHECKSUM: u64 = 0x108;
    /// Either bit: the bytes lie in a buffer that is not the mbuf's own.
    pub const BORROWED: u64 = 3 << 61;
}

/// Work that a device may do for a packet, as bits.
pub mod work {
    pub const TCP_CHECKSUM: u8 = 1;
    pub const UDP_CHECKSUM: u8 = 2;
    pub const TCP4_SEGMENTATION: u8 = 4;
    pub const TCP6_SEGMENTATION: u8 = 8;
}

/// What is left to do for a packet, and where its headers are. With no `work`, the rest is not read.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Offload {
    pub work: u8,
    pub ipv6: bool,
    pub l3: u16,
    pub l4: u16,
    pub payload: u16,
    /// Zero unless it is an aggregate.
    pub segment_size: u16,
}

#[repr(C)]
#[derive(Clone, Copy)]
pub struct Packet {
    pub data: *const u8,
    pub len: u32,
    pub offload: Offload,
}

#[repr(C)]
pub struct PortInfo {
    pub driver: *const c_char,
    /// Negative if unknown.
    pub numa_node: c_int,
    pub max_rx_queues: u16,
    pub max_tx_queues: u16,
    pub mac: [u8; 6],
}

#[repr(C)]
pub struct PortSetup {
    pub pool: *mut Mempool,
    pub mtu: u16,
    pub rx_queues: u16,
    pub tx_queues: u16,
    pub rx_descriptors: u16,
    pub tx_descriptors: u16,
    pub link_interrupt: bool,
    /// Take aggregates and unfinished checksums from the device.
    pub rx_offloads: bool,
    /// Not zero to ask for offloads. It comes back as the [`work`] that the device will do.
    pub tx_offloads: u8,
}

#[repr(C)]
pub struct PortLink {
    /// Zero if unknown.
    pub megabits: u32,
    pub up: bool,
    pub full_duplex: bool,
    pub negotiated: bool,
}

#[repr(C)]
pub struct PortStats {
    pub rx_missed: u64,
    pub rx_errors: u64,
    pub rx_no_buffer: u64,
    pub tx_errors: u64,
}

/// Called on DPDK's vhost thread, with a device number.
#[repr(C)]
pub struct VhostEvents {
    pub connected: extern "C" fn(device: c_int) -> c_int,
    pub disconnected: extern "C" fn(device: c_int),
    pub ring_changed: extern "C" fn(device: c_int, ring: u16, enabled: c_int) -> c_int,
    /// The socket closed, after `disconnected` if the device was running.
    pub hung_up: extern "C" fn(device: c_int),
}

#[repr(C)]
#[derive(Clone, Copy, Debug)]
pub enum Report {
    Lcores,
    LogLevels,
    Heaps,
    Pool,
}

/// Takes a piece of text, which is not NUL-terminated.
pub type Sink = unsafe extern "C" fn(context: *mut c_void, text: *const u8, len: usize);
pub type CounterSink = unsafe extern "C" fn(context: *mut c_void, name: *const c_char, value: u64);

unsafe extern "C" {
    /// Loads DPDK's libraries. Returns null, or the reason for failing.
    pub fn shim_load() -> *const c_char;
    /// Loads the drivers that [`shim_init`] would, which reports any that fail. It touches no device.
    pub fn shim_load_drivers();
    /// `rte_eal_init`, with DPDK's log sent to `log`.
    pub fn shim_init(argc: c_int, argv: *mut *mut c_char, log: Sink) -> c_int;
    /// Year, month and patch level: of the libraries if they are loaded, or else of the headers.
    pub safe fn shim_version(version: &mut [c_uint; 3]);
    /// Gives this thread an lcore, and so a cache in each pool. False if it has one already or none is left.
    pub fn shim_thread_register() -> bool;
    pub fn shim_thread_unregister();
    pub fn shim_log_set_level(pattern: *const c_char, level: u32) -> c_int;
    /// Writes one of DPDK's own reports. Only [`Report::Pool`] reads `pool`.
    pub fn shim_report(report: Report, pool: *mut Mempool, write: Sink, context: *mut c_void);

    /// Null if memory is short. `buffer_len` includes the headroom.
    pub fn shim_pool_create(name: *const c_char, count: c_uint, buffer_len: u16, numa_node: c_int) -> *mut Mempool;
    /// Copies a packet into as long a chain as it needs. Null if the pool is empty.
    pub fn shim_mbuf_from(pool: *mut Mempool, packet: &Packet) -> *mut Mbuf;
    /// Fills `room` bytes from a chain. Returns the segment size of an aggregate, or zero.
    pub fn shim_mbuf_read(mbuf: *const Mbuf, out: *mut u8, room: u32) -> u16;
    /// Gives up one reference to each.
    pub fn shim_mbufs_free(mbufs: *const *mut Mbuf, count: usize);

    /// The number of the first port that `devargs` selects.
    pub fn shim_port_find(devargs: *const c_char) -> c_int;
    pub fn shim_port_by_name(name: *const c_char) -> c_int;
    /// Attaches or creates the device that `devargs` describes.
    pub fn shim_probe(devargs: *const c_char) -> c_int;
    pub fn shim_port_info(port: u16, info: *mut PortInfo) -> c_int;
    /// Configures and starts a port in promiscuous mode. The descriptor counts are adjusted to the device's limits.
    pub fn shim_port_start(port: u16, setup: *mut PortSetup) -> c_int;
    /// Whether the driver has asked for a reset since the last call.
    pub fn shim_port_wants_reset(port: u16) -> bool;
    /// May take seconds, and leaves the port stopped and unconfigured.
    pub fn shim_port_reset(port: u16) -> c_int;
    pub fn shim_port_stop(port: u16) -> c_int;
    /// Closes a stopped port, and detaches its device unless that has other ports.
    pub fn shim_port_remove(port: u16) -> c_int;
    pub fn shim_port_set_mac(port: u16, mac: &[u8; 6]) -> c_int;
    pub fn shim_port_set_link(port: u16, up: bool) -> c_int;
    pub fn shim_port_set_flow_control(port: u16, rx: bool, tx: bool, negotiate: bool) -> c_int;
    pub fn shim_port_link(port: u16) -> PortLink;
    pub fn shim_port_stats(port: u16) -> PortStats;
    /// Passes each of the driver's extended statistics to `each`.
    pub fn shim_port_counters(port: u16, each: CounterSink, context: *mut c_void);
    /// A queue belongs to one thread at a time.
    pub fn shim_rx_burst(port: u16, queue: u16, mbufs: *mut *mut Mbuf, count: u16) -> u16;
    /// Takes over one reference to each mbuf that it accepts.
    pub fn shim_tx_burst(port: u16, queue: u16, mbufs: *mut *mut Mbuf, count: u16) -> u16;
    /// Adapts an mbuf that has offloads to the device, or says that it is beyond the device's limits.
    pub fn shim_tx_prepare(port: u16, queue: u16, mbuf: *mut Mbuf) -> bool;

    /// Starts serving or dialling a vhost-user socket. The first call's `events` hold for all sockets.
    pub fn shim_vhost_open(
        path: *const c_char,
        client: bool,
        iommu: bool,
        postcopy: bool,
        offloads: bool,
        events: &VhostEvents,
    ) -> c_int;
    pub fn shim_vhost_close(path: *const c_char) -> c_int;
    pub fn shim_vhost_path(device: c_int, path: *mut c_char, len: usize) -> c_int;
    /// Even rings lead to the guest and odd ones from it.
    pub fn shim_vhost_rings(device: c_int) -> u16;
    /// Where the guest's rings are. Negative if unknown.
    pub fn shim_vhost_numa_node(device: c_int) -> c_int;
    /// The [`work`] that may be left to the guest.
    pub fn shim_vhost_offloads(device: c_int) -> u8;
    /// Tells the guest that `ring` is polled.
    pub fn shim_vhost_stop_kicks(device: c_int, ring: u16) -> c_int;
    pub fn shim_vhost_receive(device: c_int, ring: u16, pool: *mut Mempool, mbufs: *mut *mut Mbuf, count: u16) -> u16;
    /// Copies up to 32 packets, each under 64 KiB, to the guest. It may write their pseudo-header sums again.
    pub fn shim_vhost_send(device: c_int, ring: u16, packets: *const Packet, count: u16) -> u16;
}
