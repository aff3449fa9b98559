//! How long a silent connection is remembered.

macro_rules! timeouts {
    ($($(#[$doc:meta])* $variant:ident $key:literal $seconds:literal)*) => {
        #[derive(Debug, Clone, Copy, PartialEq, Eq)]
        pub(super) enum Timeout {
            $($(#[$doc])* $variant,)*
        }

        /// In the order of [`Timeout`]: the key in a `CT_Timeout_Policy` row, and the default in seconds.
        const TIMEOUTS: &[(&str, u32)] = &[$(($key, $seconds),)*];
        const DEFAULT: TimeoutPolicy = TimeoutPolicy([$($seconds,)*]);
    };
}

timeouts! {
    TcpSynSent "tcp_syn_sent" 30
    TcpSimultaneousOpen "tcp_syn_sent2" 30
    TcpSynReceived "tcp_syn_recv" 30
    TcpEstablished "tcp_established" 86_400
    /// The most for any state while data waits for its acknowledgement.
    TcpUnacknowledged "tcp_unack" 300
    TcpFinWait "tcp_fin_wait" 900
    TcpCloseWait "tcp_close_wait" 900
    TcpLastAck "tcp_last_ack" 45
    TcpTimeWait "tcp_time_wait" 45
    TcpClose "tcp_close" 30
    UdpFirst "udp_first" 60
    /// Several packets, all in one direction.
    UdpSingle "udp_single" 60
    UdpMultiple "udp_multiple" 30
    /// Answered, and still in use some seconds after it began.
    UdpStream "udp_multiple" 120
    IcmpFirst "icmp_first" 60
    IcmpReply "icmp_reply" 30
}

/// A zone's timeouts. The UDP ones serve every protocol but TCP, SCTP and ICMP.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct TimeoutPolicy([u32; TIMEOUTS.len()]);

impl Default for TimeoutPolicy {
    fn default() -> Self {
        DEFAULT
    }
}

impl TimeoutPolicy {
    pub(super) const DEFAULT: &Self = &DEFAULT;

    /// Returns false if the tracker has no state of that name. Zero stands for the default.
    pub fn set(&mut self, name: &str, seconds: u32) -> bool {
        let mut known = false;
        for (timeout, &(_, default)) in self.0.iter_mut().zip(TIMEOUTS).filter(|(_, (key, _))| *key == name) {
            (*timeout, known) = (if seconds == 0 { default } else { seconds }, true);
        }
        known
    }

    #[inline(always)]
    pub(super) fn seconds(&self, timeout: Timeout) -> u32 {
        self.0[timeout as usize]
    }
}
