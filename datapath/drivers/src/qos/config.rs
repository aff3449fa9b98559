//! A QoS row and its queues, as typed settings.

use std::collections::BTreeMap;

use crate::options::{Options, number};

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

fn rates(settings: &Options) -> Result<Rates, String> {
    let get = |key| number(settings, key, 0..=u64::MAX).map(Option::unwrap_or_default);
    let rates = Rates { cir: get("cir")?, cbs: get("cbs")?, eir: get("eir")?, ebs: get("ebs")? };
    if rates.cir == 0 && rates.eir == 0 || rates.cbs == 0 && rates.ebs == 0 {
        return Err("a policer needs a rate and a burst: set other_config:cir and other_config:cbs".into());
    }
    Ok(rates)
}

fn shaper<'a>(settings: &Options, rows: impl Iterator<Item = (u32, &'a Options)>) -> Result<Shaper, String> {
    let positive = |row, key| Ok::<_, String>(number(row, key, 0..=u64::MAX)?.filter(|&value| value != 0));
    let mut queues = BTreeMap::from([(0, ShapedQueue::default())]);
    for (id, row) in rows {
        if id >= MAX_QUEUES {
            return Err(format!("queue {id} is out of range: the highest is {}", MAX_QUEUES - 1));
        }
        let queue = ShapedQueue {
            min_rate: positive(row, "min-rate")?,
            max_rate: positive(row, "max-rate")?,
            burst: positive(row, "burst")?,
            priority: number(row, "priority", 0..=u32::MAX)?.unwrap_or(0),
        };
        queues.insert(id, queue);
    }
    Ok(Shaper { max_rate: positive(settings, "max-rate")?, queues })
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
        let or = |key, default| number(settings, key, 1..=u32::MAX).map(|value| value.unwrap_or(default));
        Ok(match kind {
            "linux-htb" => Self::Htb(shaper(settings, queues.into_iter())?),
            "linux-hfsc" => Self::Hfsc(shaper(settings, queues.into_iter())?),
            "linux-sfq" => {
                Self::Sfq { perturb: or("perturb", 10)?, quantum: number(settings, "quantum", 1..=u32::MAX)? }
            }
            "linux-codel" => Self::Codel {
                target: or("target", 5000)?,
                limit: or("limit", 10240)?,
                interval: or("interval", 100_000)?,
            },
            "linux-fq_codel" => Self::FqCodel {
                target: or("target", 5000)?,
                limit: or("limit", 10240)?,
                interval: or("interval", 100_000)?,
                flows: or("flows", 1024)?,
                quantum: or("quantum", 1514)?,
            },
            "linux-netem" => Self::Netem {
                latency: number(settings, "latency", 0..=u32::MAX)?.unwrap_or(0),
                limit: or("limit", 1000)?,
                loss: number(settings, "loss", 0..=100)?.unwrap_or(0),
            },
            "linux-noop" => Self::Noop,
            "egress-policer" => Self::EgressPolicer(Rates { eir: 0, ..rates(settings)? }),
            "trtcm-policer" => {
                let port = rates(settings)?;
                let queues = queues.into_iter().map(|(id, row)| Ok((id, rates(row)?)));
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
