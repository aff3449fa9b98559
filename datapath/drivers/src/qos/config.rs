//! A QoS row and its queues, as typed settings.

use std::collections::BTreeMap;

use settings::{Setting, qos, queue};

use crate::Options;

/// The queues of `linux-htb` and `linux-hfsc` are numbered below this; a higher number is refused.
pub const MAX_QUEUES: u32 = 61440;

/// A queue of a shaper. Rates are in bit/s and the burst is in bits.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct ShapedQueue {
    pub min_rate: Option<u64>,
    pub max_rate: Option<u64>,
    pub burst: Option<u64>,
    pub priority: u32,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Shaper {
    /// In bit/s. The default is the link's speed.
    pub max_rate: Option<u64>,
    /// Always has queue 0, which takes the traffic of no other.
    pub queues: BTreeMap<u32, ShapedQueue>,
}

/// Committed and excess rates in bytes per second, and their bursts in bytes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Rates {
    pub cir: u64,
    pub cbs: u64,
    pub eir: u64,
    pub ebs: u64,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum QosConfig {
    Htb(Shaper),
    Hfsc(Shaper),
    /// `perturb` is in seconds and `quantum` in bytes.
    Sfq {
        perturb: u32,
        quantum: Option<u32>,
    },
    /// Times are in microseconds and the limit is in packets.
    Codel {
        target: u32,
        limit: u32,
        interval: u32,
    },
    FqCodel {
        target: u32,
        limit: u32,
        interval: u32,
        flows: u32,
        quantum: u32,
    },
    /// `latency` is in microseconds and `loss` in percent.
    Netem {
        latency: u32,
        limit: u32,
        loss: u32,
    },
    /// Leaves the interface's `tc` settings to someone else.
    Noop,
    /// Two buckets, of which only the committed one has a rate (RFC 2697).
    EgressPolicer(Rates),
    /// RFC 4115, for each queue and then for the port. It always has queue 0.
    TrtcmPolicer {
        port: Rates,
        queues: BTreeMap<u32, Rates>,
    },
}

const PORT_RATES: [Setting<u64>; 4] = [qos::CIR, qos::CBS, qos::EIR, qos::EBS];
const QUEUE_RATES: [Setting<u64>; 4] = [queue::CIR, queue::CBS, queue::EIR, queue::EBS];

fn rates(keys: [Setting<u64>; 4], settings: &Options) -> Result<Rates, String> {
    let [cir, cbs, eir, ebs] = keys.map(|key| key.require(settings));
    let rates = Rates { cir: cir?, cbs: cbs?, eir: eir?, ebs: ebs? };
    if rates.cir == 0 && rates.eir == 0 || rates.cbs == 0 && rates.ebs == 0 {
        return Err("a policer needs a rate and a burst: set other_config:cir and other_config:cbs".into());
    }
    Ok(rates)
}

fn shaper<'a>(settings: &Options, rows: impl Iterator<Item = (u32, &'a Options)>) -> Result<Shaper, String> {
    let positive = |row, key: Setting<u64>| key.require(row).map(|value| (value != 0).then_some(value));
    let mut queues = BTreeMap::from([(0, ShapedQueue::default())]);
    for (id, row) in rows {
        if id >= MAX_QUEUES {
            return Err(format!("queue {id} is out of range: the highest is {}", MAX_QUEUES - 1));
        }
        let queue = ShapedQueue {
            min_rate: positive(row, queue::MIN_RATE)?,
            max_rate: positive(row, queue::MAX_RATE)?,
            burst: positive(row, queue::BURST)?,
            priority: queue::PRIORITY.require(row)?,
        };
        queues.insert(id, queue);
    }
    Ok(Shaper { max_rate: positive(settings, qos::MAX_RATE)?, queues })
}

impl QosConfig {
    /// The types that kernel ports take.
    pub const KERNEL_TYPES: &[&str] =
        &["linux-netem", "linux-fq_codel", "linux-codel", "linux-hfsc", "linux-noop", "linux-sfq", "linux-htb"];
    /// The types that DPDK ports take.
    pub const POLICER_TYPES: &[&str] = &["egress-policer", "trtcm-policer"];

    /// Reads a QoS row's `type` and `other_config`, and the `other_config` of each of its queues.
    pub fn parse<'a>(
        kind: &str,
        settings: &Options,
        queues: impl IntoIterator<Item = (u32, &'a Options)>,
    ) -> Result<Self, String> {
        // These defaults depend on the type.
        let or = |key: Setting<Option<u32>>, default| key.require(settings).map(|value| value.unwrap_or(default));
        Ok(match kind {
            "linux-htb" => Self::Htb(shaper(settings, queues.into_iter())?),
            "linux-hfsc" => Self::Hfsc(shaper(settings, queues.into_iter())?),
            "linux-sfq" => {
                Self::Sfq { perturb: qos::PERTURB.require(settings)?, quantum: qos::QUANTUM.require(settings)? }
            }
            "linux-codel" => Self::Codel {
                target: qos::TARGET.require(settings)?,
                limit: or(qos::LIMIT, 10240)?,
                interval: qos::INTERVAL.require(settings)?,
            },
            "linux-fq_codel" => Self::FqCodel {
                target: qos::TARGET.require(settings)?,
                limit: or(qos::LIMIT, 10240)?,
                interval: qos::INTERVAL.require(settings)?,
                flows: qos::FLOWS.require(settings)?,
                quantum: or(qos::QUANTUM, 1514)?,
            },
            "linux-netem" => Self::Netem {
                latency: qos::LATENCY.require(settings)?,
                limit: or(qos::LIMIT, 1000)?,
                loss: qos::LOSS.require(settings)?,
            },
            "linux-noop" => Self::Noop,
            "egress-policer" => Self::EgressPolicer(Rates { eir: 0, ..rates(PORT_RATES, settings)? }),
            "trtcm-policer" => {
                let port = rates(PORT_RATES, settings)?;
                let queues = queues.into_iter().map(|(id, row)| Ok((id, rates(QUEUE_RATES, row)?)));
                let mut queues = queues.collect::<Result<BTreeMap<_, _>, String>>()?;
                queues.entry(0).or_insert(port);
                Self::TrtcmPolicer { port, queues }
            }
            _ => {
                let known = [Self::KERNEL_TYPES, Self::POLICER_TYPES].concat().join(", ");
                return Err(format!("unknown QoS type {kind:?}; the types are {known}"));
            }
        })
    }

    pub fn type_name(&self) -> &'static str {
        match self {
            Self::Htb(_) => "linux-htb",
            Self::Hfsc(_) => "linux-hfsc",
            Self::Sfq { .. } => "linux-sfq",
            Self::Codel { .. } => "linux-codel",
            Self::FqCodel { .. } => "linux-fq_codel",
            Self::Netem { .. } => "linux-netem",
            Self::Noop => "linux-noop",
            Self::EgressPolicer(_) => "egress-policer",
            Self::TrtcmPolicer { .. } => "trtcm-policer",
        }
    }
}
