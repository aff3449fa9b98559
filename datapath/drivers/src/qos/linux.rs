//! Builds the `linux-*` QoS types from queueing disciplines. Queue N is class `1:N+1`, as in Open vSwitch, under a
//! class that holds the port's own rate.

use std::io;

use zerocopy::{Immutable, IntoBytes};

use super::config::MAX_QUEUES;
use super::{QosConfig, QueueStats, ShapedQueue, Shaper};
use crate::DeviceState;
use crate::netlink::Request;
use crate::netlink::tc::{self, OPTIONS};

const PORT_CLASS: u16 = 0xfffe;
const DEFAULT_CLASS: u16 = 1;
/// In bit/s, for a link that does not know its speed.
const DEFAULT_RATE: u64 = 10_000_000_000;
/// The kernel's schedulers count time in these.
const NANOSECONDS_PER_TICK: u128 = 64;
/// What a frame may add to the MTU, for the smallest burst.
const FRAME_OVERHEAD: u64 = 64;

fn class_of(queue: u32) -> Option<u16> {
    (queue < MAX_QUEUES).then(|| u16::try_from(queue + 1).ok())?
}

/// The socket priority that selects `queue`.
pub(crate) fn priority(queue: u32) -> u32 {
    class_of(queue).filter(|_| queue != 0).map_or(0, tc::handle)
}

fn saturate(value: impl TryInto<u32>) -> u32 {
    value.try_into().unwrap_or(u32::MAX)
}

/// A class's settings in force, in bit/s and bits.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ClassLimits {
    pub min_rate: u64,
    pub max_rate: u64,
    pub burst: u64,
    pub priority: u32,
}

impl Shaper {
    /// The port's rate in force, in bit/s.
    pub fn rate(&self, link: &DeviceState) -> u64 {
        self.max_rate.or(link.speed).unwrap_or(DEFAULT_RATE).max(8)
    }

    /// What `queue` gets on `link`: at least one frame a second, and at most the port's rate.
    pub fn limits(&self, queue: &ShapedQueue, link: &DeviceState) -> ClassLimits {
        let (port_rate, mtu) = (self.rate(link), u64::from(link.mtu));
        let min_rate = queue.min_rate.unwrap_or(0).max(mtu * 8).min(port_rate);
        let max_rate = queue.max_rate.unwrap_or(port_rate).clamp(min_rate, port_rate);
        ClassLimits {
            min_rate,
            max_rate,
            burst: queue.burst.unwrap_or(0).max((mtu + FRAME_OVERHEAD) * 8),
            priority: queue.priority,
        }
    }
}

/// `struct tc_ratespec`.
#[derive(IntoBytes, Immutable)]
#[repr(C)]
struct HtbRate {
    cell_log: u8,
    link_layer: u8,
    overhead_and_alignment: [u16; 2],
    shortest_frame: u16,
    bytes_per_second: u32,
}

fn htb_class(request: Request, limits: ClassLimits, mtu: u32) -> Request {
    const PARAMETERS: u16 = 1;
    const WIDE_RATE: u16 = 6;
    const WIDE_CEILING: u16 = 7;
    const ETHERNET: u8 = 1;
    const LONGEST_QUANTUM: u32 = 200_000;
    let [rate, ceiling] = [limits.min_rate, limits.max_rate].map(|bits| (bits / 8).max(1));
    let spec = |rate: u64| HtbRate {
        cell_log: 0,
        link_layer: ETHERNET,
        overhead_and_alignment: [0; 2],
        shortest_frame: 60,
        bytes_per_second: saturate(rate),
    };
    // A millisecond's worth at the least, or late timers would keep a fast class below its rate.
    let ticks = |rate: u64| {
        saturate(
            u128::from((limits.burst / 8).max(rate / 1000)) * 1_000_000_000 / u128::from(rate) / NANOSECONDS_PER_TICK,
        )
    };
    let quantum = saturate(rate / 10).min(LONGEST_QUANTUM).max(mtu);
    let rest = [ticks(rate), ticks(ceiling), quantum, 0, limits.priority];
    let parameters = [spec(rate).as_bytes(), spec(ceiling).as_bytes(), rest.as_bytes()].concat();
    request.nested(OPTIONS, |options| {
        options
            .attribute(PARAMETERS, &parameters)
            .attribute(WIDE_RATE, rate.as_bytes())
            .attribute(WIDE_CEILING, ceiling.as_bytes())
    })
}

fn hfsc_class(request: Request, limits: ClassLimits, _mtu: u32) -> Request {
    const REAL_TIME: u16 = 1;
    const LINK_SHARE: u16 = 2;
    const UPPER_LIMIT: u16 = 3;
    let [least, most] = [limits.min_rate, limits.max_rate].map(|bits| [0, 0, saturate(bits / 8)]);
    request.nested(OPTIONS, |options| {
        options
            .attribute(REAL_TIME, least.as_bytes())
            .attribute(LINK_SHARE, least.as_bytes())
            .attribute(UPPER_LIMIT, most.as_bytes())
    })
}

type ClassOptions = fn(Request, ClassLimits, u32) -> Request;

fn shaper_of(qos: &QosConfig) -> Option<(&Shaper, ClassOptions)> {
    match qos {
        QosConfig::Htb(shaper) => Some((shaper, htb_class)),
        QosConfig::Hfsc(shaper) => Some((shaper, hfsc_class)),
        _ => None,
    }
}

fn add_root(link: &DeviceState, qos: &QosConfig) -> io::Result<()> {
    let raw = |request: Request, words: &[u32]| request.attribute(OPTIONS, words.as_bytes());
    let numbered = |request: Request, values: &[(u16, u32)]| {
        request
            .nested(OPTIONS, |options| values.iter().fold(options, |options, &(kind, value)| options.u32(kind, value)))
    };
    let kind = qos.type_name().trim_start_matches("linux-");
    let added = tc::add_root(link.ifindex, kind, |request| match *qos {
        QosConfig::Htb(_) => {
            const INITIAL: u16 = 2;
            let (version, rate_to_quantum) = (3, 10);
            let global = [version, rate_to_quantum, u32::from(DEFAULT_CLASS), 0, 0];
            request.nested(OPTIONS, |options| options.attribute(INITIAL, global.as_bytes()))
        }
        QosConfig::Hfsc(_) => request.attribute(OPTIONS, DEFAULT_CLASS.as_bytes()),
        QosConfig::Sfq { perturb, quantum } => raw(request, &[quantum.unwrap_or(link.mtu), perturb, 0, 0, 0]),
        QosConfig::Codel { target, limit, interval } => numbered(request, &[(1, target), (2, limit), (3, interval)]),
        QosConfig::FqCodel { target, limit, interval, flows, quantum } => {
            numbered(request, &[(1, target), (2, limit), (3, interval), (5, flows), (6, quantum)])
        }
        QosConfig::Netem { latency, limit, loss } => {
            let ticks = saturate(u128::from(latency) * 1000 / NANOSECONDS_PER_TICK);
            raw(request, &[ticks, limit, saturate(u64::from(loss) * u64::from(u32::MAX) / 100), 0, 0, 0])
        }
        QosConfig::Noop | QosConfig::EgressPolicer(_) | QosConfig::TrtcmPolicer { .. } => request,
    });
    added.map_err(|error| match error.raw_os_error() {
        Some(libc::ENOENT) => {
            io::Error::other(format!("this kernel lacks the {kind} queueing discipline (module sch_{kind})"))
        }
        _ => error,
    })
}

/// Sets every class of `new`, and deletes those that only `old` has. Classes that stay keep their counters.
fn set_classes(link: &DeviceState, old: Option<&QosConfig>, new: &QosConfig) -> io::Result<()> {
    let Some((shaper, options)) = shaper_of(new) else { return Ok(()) };
    let set = |class, parent, queue: &ShapedQueue| {
        tc::set_class(link.ifindex, class, parent, |request| options(request, shaper.limits(queue, link), link.mtu))
    };
    set(PORT_CLASS, 0, &ShapedQueue { min_rate: Some(u64::MAX), ..ShapedQueue::default() })?;
    for (class, queue) in shaper.queues.iter().filter_map(|(&id, queue)| Some((class_of(id)?, queue))) {
        set(class, PORT_CLASS, queue)?;
    }
    let earlier = old.and_then(shaper_of).into_iter().flat_map(|(shaper, _)| shaper.queues.keys());
    earlier
        .filter(|id| !shaper.queues.contains_key(id))
        .filter_map(|&id| class_of(id))
        .try_for_each(|class| tc::delete_class(link.ifindex, class))
}

/// Changes the interface's discipline from `old` to `new`. After a failure it has the default one.
pub(crate) fn replace(link: &DeviceState, old: Option<&QosConfig>, new: Option<&QosConfig>) -> io::Result<()> {
    let [old, new] = [old, new].map(|qos| qos.filter(|&qos| *qos != QosConfig::Noop));
    let Some(new) = new else { return old.map_or(Ok(()), |_| tc::delete_root(link.ifindex)) };
    let same_shaper = shaper_of(new).is_some() && old.is_some_and(|old| old.type_name() == new.type_name());
    if same_shaper && set_classes(link, old, new).is_ok() {
        return Ok(());
    }
    tc::delete_root(link.ifindex)?;
    add_root(link, new)?;
    set_classes(link, None, new).inspect_err(|_| drop(tc::delete_root(link.ifindex)))
}

pub(crate) fn queue_stats(interface: u32, qos: &QosConfig) -> Vec<QueueStats> {
    let Some((shaper, _)) = shaper_of(qos) else { return Vec::new() };
    let classes = tc::class_stats(interface).unwrap_or_default().into_iter();
    let mut stats: Vec<QueueStats> = classes
        .filter_map(|class| {
            let queue =
                class.handle.checked_sub(tc::handle(DEFAULT_CLASS)).filter(|id| shaper.queues.contains_key(id))?;
            Some(QueueStats { queue, packets: class.packets, bytes: class.bytes, errors: class.drops })
        })
        .collect();
    stats.sort_unstable_by_key(|stats| stats.queue);
    stats
}
