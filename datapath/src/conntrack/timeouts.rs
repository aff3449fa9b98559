//! How long a silent connection is remembered.

use crate::clock::Nanos;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Timeout {
    TcpSynSent,
    TcpSynReceived,
    TcpEstablished,
    TcpFinWait,
    TcpTimeWait,
    TcpClose,
    UdpFirst,
    /// Several packets, all in one direction.
    UdpSingle,
    UdpMultiple,
    IcmpFirst,
    IcmpReply,
}

/// In the order of [`Timeout`]: the key in a `CT_Timeout_Policy` row, and the default in seconds.
const TIMEOUTS: [(&str, u32); 11] = [
    ("tcp_syn_sent", 30),
    ("tcp_syn_recv", 30),
    ("tcp_established", 24 * 3600),
    ("tcp_fin_wait", 15 * 60),
    ("tcp_time_wait", 45),
    ("tcp_close", 30),
    ("udp_first", 60),
    ("udp_single", 60),
    ("udp_multiple", 30),
    ("icmp_first", 60),
    ("icmp_reply", 30),
];

/// A zone's timeouts. The UDP ones serve every protocol but TCP and ICMP.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct TimeoutPolicy([u32; TIMEOUTS.len()]);

impl Default for TimeoutPolicy {
    fn default() -> Self {
        Self(TIMEOUTS.map(|(_, seconds)| seconds))
    }
}

impl TimeoutPolicy {
    /// Returns false if the tracker has no state of that name. Zero stands for the default.
    pub fn set(&mut self, name: &str, seconds: u32) -> bool {
        let found = TIMEOUTS.iter().position(|&(each, _)| each == name);
        found.inspect(|&index| self.0[index] = if seconds == 0 { TIMEOUTS[index].1 } else { seconds });
        found.is_some()
    }

    #[inline(always)]
    pub(super) fn duration(policy: Option<&Self>, timeout: Timeout) -> Nanos {
        u64::from(policy.map_or(TIMEOUTS[timeout as usize].1, |policy| policy.0[timeout as usize])) * 1_000_000_000
    }
}
