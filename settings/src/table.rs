//! Every key that the switch knows.
//!
//! A row is `CONSTANT: Type = "key", syntax`, and then any of: `default(text)`, without which the type is an `Option`;
//! `on(types)`, the types of interface or QoS that have the key; `needs(feature)`; and `strict()`, if a bad value
//! stops the interface or QoS and is not just ignored. The keys under `unused` are known, and never read.

use std::marker::PhantomData;
use std::net::{Ipv4Addr, SocketAddr};
use std::path::PathBuf;

use packet::MacAddr;

use crate::check::Column;
use crate::key::Feature::{Bond, Cfm, Dot1qTunnel, Lacp, Rstp, Snooping, Stp};
use crate::key::Syntax::{self, Checked, Choice, Clamped, Flag, NoEffect, Number, Parsed, Silent, SilentPrefix, Text};
use crate::key::{Key, Setting};
use crate::value::{Affinity, DatapathId, SleepTimes, Value, parse_number};

/// Makes a module for each column, with a constant for each key that is read, and `COLUMN`.
macro_rules! table {
    ($(
        $(#[$doc:meta])*
        $module:ident = $table:ident.$column:ident {
            $($name:ident: $kind:ty = $key:literal, $syntax:expr $(, $method:ident($($argument:expr)?))*;)*
        }
        $(, unused { $([$($unused:literal),+] => $why:expr;)* })?
    )*) => {
        $($(#[$doc])* pub mod $module {
            use super::*;

            $(pub const $name: Setting<$kind> = Setting(
                Key::new($key, $syntax, |text| <$kind as Value>::parse(text).is_some())$(.$method($($argument)?))*,
                PhantomData,
            );)*

            pub static COLUMN: Column = Column {
                table: stringify!($table),
                name: stringify!($column),
                keys: &[$($name.0,)* $($($(Key::new($unused, $why, |_| true),)+)*)?],
            };
        })*

        pub(crate) static COLUMNS: &[&Column] = &[$(&$module::COLUMN),*];

        #[test]
        fn every_setting_has_a_default_or_can_be_unset() {
            $($(assert!($module::$name.0.default.is_some() || <$kind as Value>::unset().is_some(), $key);)*)*
        }
    };
}

const U16: u64 = u16::MAX as u64;
const U32: u64 = u32::MAX as u64;
const AMOUNT: Syntax = Number(0, u64::MAX);
const DESCRIPTORS: Syntax = Checked("a power of two up to 4096", |text| {
    parse_number(text).is_some_and(|count: u16| count.is_power_of_two() && count <= 4096)
});
const SLEEP_TIMES: Syntax = Parsed("microseconds up to 10000, and any CORE:MICROSECONDS after commas");
const MAC: Syntax = Parsed("an Ethernet address");
const NONZERO_MAC: Syntax =
    Checked("a nonzero Ethernet address", |text| text.parse().is_ok_and(|mac: MacAddr| !mac.is_zero()));
const UNICAST_MAC: Syntax = Checked("a unicast Ethernet address", |text| {
    text.parse().is_ok_and(|mac: MacAddr| !mac.is_zero() && !mac.is_multicast())
});

const DPDK: &[&str] = &["dpdk"];
const DUMMIES: &[&str] = &["dummy", "dummy-internal", "dummy-pmd"];
const MULTIQUEUE: &[&str] = &["system", "afxdp", "dpdk", "dpdkvhostuser", "dpdkvhostuserclient", "dummy", "dummy-pmd"];
/// The interface types that are tunnels.
pub const TUNNELS: &[&str] = &["bareudp", "erspan", "geneve", "gre", "gtpu", "ip6erspan", "ip6gre", "srv6", "vxlan"];
const KEYED_TUNNELS: &[&str] = &["erspan", "geneve", "gre", "gtpu", "ip6erspan", "ip6gre", "vxlan"];
const ERSPANS: &[&str] = &["erspan", "ip6erspan"];
const SHAPERS: &[&str] = &["linux-htb", "linux-hfsc"];
const CODELS: &[&str] = &["linux-codel", "linux-fq_codel"];
const POLICERS: &[&str] = &["egress-policer", "trtcm-policer"];
const TRTCM: &[&str] = &["trtcm-policer"];

fn is_ccm_vlan(text: &str) -> bool {
    text == "random" || parse_number(text).is_some_and(|vid: u16| (1..=4095).contains(&vid))
}

fn is_tos(text: &str) -> bool {
    text == "inherit" || parse_number(text).is_some_and(|tos: u8| tos.is_multiple_of(4))
}

fn is_ttl(text: &str) -> bool {
    text == "inherit" || parse_number(text).is_some_and(|ttl: u8| ttl != 0)
}

table! {
    /// Settings of the whole switch.
    switch = Open_vSwitch.other_config {
        // Its reader checks it against the cores that there are.
        PMD_CPU_MASK: String = "pmd-cpu-mask", Text, default("0");
        PMD_MAXSLEEP: Option<SleepTimes> = "pmd-maxsleep", SLEEP_TIMES;
        PMD_SLEEP_MAX: Option<SleepTimes> = "pmd-sleep-max", SLEEP_TIMES;
        PMD_AUTO_LB: bool = "pmd-auto-lb", Flag, default("false");
        PMD_AUTO_LB_REBAL_INTERVAL: u64 = "pmd-auto-lb-rebal-interval", Number(0, 20_000), default("1");
        FLOW_LIMIT: usize = "flow-limit", Number(0, 1 << 24), default("200000");
        MAX_IDLE: u64 = "max-idle", Number(500, U32), default("10000");
        VLAN_LIMIT: u32 = "vlan-limit", Number(0, U32), default("1");
        EMC_INSERT_INV_PROB: u32 = "emc-insert-inv-prob", Number(0, U32), default("100");
        BUNDLE_IDLE_TIMEOUT: u64 = "bundle-idle-timeout", Number(1, U32), default("10");
        FLOW_RESTORE_WAIT: bool = "flow-restore-wait", Flag, default("false");
        STATS_UPDATE_INTERVAL: u64 = "stats-update-interval", Number(5000, U32), default("5000");
        ENABLE_STATISTICS: bool = "enable-statistics", Flag, default("false");
        HTTP_LISTEN: Option<SocketAddr> = "http-listen", Parsed("like 127.0.0.1:9310 or [::]:9310");
        DPDK_INIT: String = "dpdk-init", Choice(&["true", "false", "try"]), default("false"), strict();
        DPDK_EXTRA: String = "dpdk-extra", Text, default("");
        DPDK_LCORE_MASK: Option<String> = "dpdk-lcore-mask", Text;
        DPDK_HUGEPAGE_DIR: Option<String> = "dpdk-hugepage-dir", Text;
        DPDK_SOCKET_MEM: Option<String> = "dpdk-socket-mem", Text;
        DPDK_ALLOC_MEM: Option<String> = "dpdk-alloc-mem", Text;
        DPDK_SOCKET_LIMIT: Option<String> = "dpdk-socket-limit", Text;
        DPDK_RX_BURST: Option<u16> = "dpdk-rx-burst", Number(32, 256), strict();
        VHOST_SOCK_DIR: String = "vhost-sock-dir", Text, default("");
        VHOST_IOMMU_SUPPORT: bool = "vhost-iommu-support", Flag, default("false"), strict();
        VHOST_POSTCOPY_SUPPORT: bool = "vhost-postcopy-support", Flag, default("false"), strict();
        USERSPACE_TSO_ENABLE: bool = "userspace-tso-enable", Flag, default("false"), strict();
    }, unused {
        ["hw-offload", "offload-rebalance"] => NoEffect("false", "there is no hardware offload");
        ["pmd-perf-metrics"] => NoEffect("false", "pmd-perf-show keeps no histograms");
        ["ipsec_skb_mark"] => NoEffect("", "a tunnel with IPsec never sends in clear, and others are not checked");
        // These are for ovs-monitor-ipsec.
        ["private_key", "certificate", "ca_cert"] => Silent;
        // These tune threads, caches and pools that this switch lacks, or sizes by itself.
        ["max-revalidator", "min-revalidate-pps", "n-handler-threads", "n-revalidator-threads", "smc-enable"] => Silent;
        ["n-offload-threads", "offloaded-stats-delay", "tc-policy", "explicit-sampled-drops"] => Silent;
        ["pmd-rxq-assign", "pmd-rxq-isolate", "pmd-auto-lb-load-threshold", "pmd-auto-lb-improvement-threshold"] => Silent;
        ["per-port-memory", "shared-mempool-config", "tx-flush-interval"] => Silent;
        // ovn-controller's own.
        ["ovn-"] => SilentPrefix;
    }

    /// A bridge's identity, MAC table, spanning tree and multicast snooping.
    bridge = Bridge.other_config {
        HWADDR: Option<MacAddr> = "hwaddr", UNICAST_MAC;
        DATAPATH_ID: Option<DatapathId> = "datapath-id", Parsed("16 hexadecimal digits, or 0x and fewer, not all zero");
        DP_DESC: Option<String> = "dp-desc", Text;
        DP_SN: Option<String> = "dp-sn", Text;
        PERSIST_FLOWS: bool = "persist-flows", Flag, default("false");
        DISABLE_IN_BAND: bool = "disable-in-band", Flag, default("false");
        IN_BAND_QUEUE: Option<u32> = "in-band-queue", Number(0, U32);
        CONTROLLER_QUEUE_SIZE: Option<usize> = "controller-queue-size", Number(1, 512);
        FORWARD_BPDU: bool = "forward-bpdu", Flag, default("false");
        MAC_AGING_TIME: u64 = "mac-aging-time", Clamped(15, 3600), default("300");
        MAC_TABLE_SIZE: usize = "mac-table-size", Clamped(10, 1_000_000), default("8192");
        MCAST_SNOOPING_AGING_TIME: u64 = "mcast-snooping-aging-time",
            Clamped(15, 3600), default("300"), needs(Snooping);
        MCAST_SNOOPING_TABLE_SIZE: usize = "mcast-snooping-table-size",
            Clamped(10, 1_000_000), default("2048"), needs(Snooping);
        // Neutron sets this whether or not it turns snooping on.
        MCAST_SNOOPING_DISABLE_FLOOD_UNREGISTERED: bool = "mcast-snooping-disable-flood-unregistered",
            Flag, default("false");
        STP_SYSTEM_ID: Option<MacAddr> = "stp-system-id", NONZERO_MAC, needs(Stp);
        STP_PRIORITY: u16 = "stp-priority", Number(0, U16), default("32768"), needs(Stp);
        STP_HELLO_TIME: u8 = "stp-hello-time", Number(1, 10), default("2"), needs(Stp);
        STP_MAX_AGE: u8 = "stp-max-age", Number(6, 40), default("20"), needs(Stp);
        STP_FORWARD_DELAY: u8 = "stp-forward-delay", Number(4, 30), default("15"), needs(Stp);
        RSTP_ADDRESS: Option<MacAddr> = "rstp-address", NONZERO_MAC, needs(Rstp);
        RSTP_PRIORITY: u16 = "rstp-priority", Number(0, 61_440), default("32768"), needs(Rstp);
        RSTP_AGEING_TIME: u64 = "rstp-ageing-time", Number(10, 1_000_000), default("300"), needs(Rstp);
        RSTP_MAX_AGE: u8 = "rstp-max-age", Number(6, 40), default("20"), needs(Rstp);
        RSTP_FORWARD_DELAY: u8 = "rstp-forward-delay", Number(4, 30), default("15"), needs(Rstp);
        RSTP_TRANSMIT_HOLD_COUNT: u8 = "rstp-transmit-hold-count", Number(1, 10), default("6"), needs(Rstp);
        RSTP_FORCE_PROTOCOL_VERSION: u8 = "rstp-force-protocol-version", Choice(&["0", "2"]), default("2"), needs(Rstp);
    }

    /// A port's VLAN tags, bond, LACP, spanning tree and multicast snooping.
    port = Port.other_config {
        QINQ_ETHTYPE: String = "qinq-ethtype", Choice(&["802.1ad", "802.1q"]), default("802.1ad"), needs(Dot1qTunnel);
        // Databases from before OVS 2.12 have true and false here.
        PRIORITY_TAGS: String = "priority-tags",
            Choice(&["never", "if-nonzero", "always", "false", "true"]), default("never");
        BOND_HASH_BASIS: u32 = "bond-hash-basis", Number(0, U32), default("0"), needs(Bond);
        BOND_PRIMARY: Option<String> = "bond-primary", Text, needs(Bond);
        BOND_REBALANCE_INTERVAL: u64 = "bond-rebalance-interval", Number(0, U32), default("10000"), needs(Bond);
        ALL_MEMBERS_ACTIVE: bool = "all-members-active", Flag, default("false"), needs(Bond);
        LACP_FALLBACK_AB: bool = "lacp-fallback-ab", Flag, default("false"), needs(Lacp);
        LACP_TIME: String = "lacp-time", Choice(&["fast", "slow"]), default("slow"), needs(Lacp);
        LACP_SYSTEM_ID: Option<MacAddr> = "lacp-system-id", NONZERO_MAC, needs(Lacp);
        LACP_SYSTEM_PRIORITY: Option<u16> = "lacp-system-priority", Number(1, U16), needs(Lacp);
        STP_ENABLE: bool = "stp-enable", Flag, default("true");
        STP_PORT_NUM: Option<u16> = "stp-port-num", Number(1, 255);
        STP_PORT_PRIORITY: u8 = "stp-port-priority", Number(0, 255), default("128");
        STP_PATH_COST: Option<u32> = "stp-path-cost", Number(0, U16);
        RSTP_ENABLE: bool = "rstp-enable", Flag, default("true");
        RSTP_PORT_NUM: Option<u16> = "rstp-port-num", Number(1, 4095);
        RSTP_PORT_PRIORITY: u8 = "rstp-port-priority", Number(0, 240), default("128");
        RSTP_PATH_COST: Option<u32> = "rstp-path-cost", Number(1, 200_000_000);
        RSTP_PORT_ADMIN_EDGE: bool = "rstp-port-admin-edge", Flag, default("false");
        RSTP_PORT_AUTO_EDGE: bool = "rstp-port-auto-edge", Flag, default("true");
        RSTP_PORT_MCHECK: bool = "rstp-port-mcheck", Flag, default("false");
        MCAST_SNOOPING_FLOOD: bool = "mcast-snooping-flood", Flag, default("false");
        MCAST_SNOOPING_FLOOD_REPORTS: bool = "mcast-snooping-flood-reports", Flag, default("false");
    }, unused {
        ["bond-detect-mode"] => NoEffect("carrier", "a member follows its carrier; for more, use BFD or LACP");
        // The interval matters only with `miimon`, and `balance-tcp` never recirculates.
        ["bond-miimon-interval", "lb-output-action"] => Silent;
        // For the service's start-up script.
        ["transient"] => Silent;
        // Neutron's own.
        ["net_uuid", "network_type", "physical_network", "segmentation_id", "tag"] => Silent;
    }

    /// An interface's receive queues, LACP and CFM.
    interface = Interface.other_config {
        PMD_RXQ_AFFINITY: Affinity = "pmd-rxq-affinity", Parsed("a list of QUEUE:CORE pairs");
        LACP_PORT_ID: Option<u16> = "lacp-port-id", Number(1, U16);
        LACP_PORT_PRIORITY: Option<u16> = "lacp-port-priority", Number(1, U16);
        LACP_AGGREGATION_KEY: Option<u16> = "lacp-aggregation-key", Number(1, U16);
        CFM_INTERVAL: u32 = "cfm_interval", Number(1, U32), default("1000"), needs(Cfm);
        CFM_EXTENDED: bool = "cfm_extended", Flag, default("false"), needs(Cfm);
        CFM_DEMAND: bool = "cfm_demand", Flag, default("false"), needs(Cfm);
        CFM_OPSTATE: String = "cfm_opstate", Choice(&["up", "down"]), default("up"), needs(Cfm);
        CFM_CCM_VLAN: Option<String> = "cfm_ccm_vlan",
            Checked("random or a number from 1 to 4095", is_ccm_vlan), needs(Cfm);
        CFM_CCM_PCP: u8 = "cfm_ccm_pcp", Number(0, 7), default("0"), needs(Cfm);
    }, unused {
        ["emc-enable", "tx-steering"] => Silent;
    }

    /// What each type of interface is told.
    options = Interface.options {
        N_RXQ: u16 = "n_rxq", Number(0, 256), default("0"), on(MULTIQUEUE), strict();
        MATCH_MAC: Option<MacAddr> = "match-mac", MAC, on(&["system", "afxdp"]), strict();
        EXACT_FRAMES: bool = "exact-frames", Flag, default("false"), on(&["system"]), strict();
        JOIN_SEGMENTS: bool = "join-segments", Flag, default("true"), on(&["system"]), strict();
        XDP_MODE: String = "xdp-mode",
            Choice(&["best-effort", "native-with-zerocopy", "native", "generic"]),
            default("best-effort"), on(&["afxdp"]), strict();
        DPDK_DEVARGS: String = "dpdk-devargs", Text, default(""), on(DPDK);
        N_RXQ_DESC: u16 = "n_rxq_desc", DESCRIPTORS, default("2048"), on(DPDK), strict();
        N_TXQ_DESC: u16 = "n_txq_desc", DESCRIPTORS, default("2048"), on(DPDK), strict();
        DPDK_VF_MAC: Option<MacAddr> = "dpdk-vf-mac", MAC, on(DPDK), strict();
        DPDK_LSC_INTERRUPT: bool = "dpdk-lsc-interrupt", Flag, default("false"), on(DPDK), strict();
        RX_FLOW_CTRL: Option<bool> = "rx-flow-ctrl", Flag, on(DPDK), strict();
        TX_FLOW_CTRL: Option<bool> = "tx-flow-ctrl", Flag, on(DPDK), strict();
        FLOW_CTRL_AUTONEG: Option<bool> = "flow-ctrl-autoneg", Flag, on(DPDK), strict();
        VHOST_SERVER_PATH: Option<PathBuf> = "vhost-server-path", Text, on(&["dpdkvhostuserclient"]);
        IFINDEX: u32 = "ifindex", Number(0, U32), default("0"), on(DUMMIES), strict();
        PCAP: Option<PathBuf> = "pcap", Text, on(DUMMIES);
        RXQ_PCAP: Option<PathBuf> = "rxq_pcap", Text, on(DUMMIES);
        TX_PCAP: Option<PathBuf> = "tx_pcap", Text, on(DUMMIES);
        STREAM: Option<String> = "stream", Text, on(DUMMIES);
        PSTREAM: Option<String> = "pstream", Text, on(DUMMIES);
        PEER: Option<String> = "peer", Text, on(&["patch"]);
        // The tunnels' reader words the errors of those that are text here, as OVS does.
        REMOTE_IP: Option<String> = "remote_ip", Text, on(TUNNELS);
        LOCAL_IP: Option<String> = "local_ip", Text, on(TUNNELS);
        KEY: Option<String> = "key", Text, on(KEYED_TUNNELS);
        IN_KEY: Option<String> = "in_key", Text, on(KEYED_TUNNELS);
        OUT_KEY: Option<String> = "out_key", Text, on(KEYED_TUNNELS);
        PACKET_TYPE: Option<String> = "packet_type", Text, on(TUNNELS);
        EXTS: String = "exts", Text, default(""), on(&["vxlan"]);
        ERSPAN_VER: String = "erspan_ver", Text, default("1"), on(ERSPANS);
        ERSPAN_IDX: String = "erspan_idx", Text, default("0"), on(ERSPANS);
        ERSPAN_DIR: String = "erspan_dir", Text, default("0"), on(ERSPANS);
        ERSPAN_HWID: String = "erspan_hwid", Text, default("0"), on(ERSPANS);
        PAYLOAD_TYPE: Option<String> = "payload_type", Text, on(&["bareudp"]);
        SRV6_SEGS: Option<String> = "srv6_segs", Text, on(&["srv6"]);
        SRV6_FLOWLABEL: String = "srv6_flowlabel", Choice(&["copy", "zero", "compute"]), default("copy"), on(&["srv6"]);
        DST_PORT: Option<u16> = "dst_port", Number(1, U16), on(&["bareudp", "geneve", "gtpu", "vxlan"]), strict();
        TOS: String = "tos", Checked("inherit or a multiple of 4 up to 252", is_tos), default("0"), on(TUNNELS);
        TTL: String = "ttl", Checked("inherit or a number from 1 to 255", is_ttl), default("64"), on(TUNNELS);
        DF_DEFAULT: bool = "df_default", Flag, default("true"), on(TUNNELS);
        CSUM: Option<bool> = "csum", Flag, on(&["bareudp", "geneve", "gre", "gtpu", "ip6gre", "vxlan"]);
        SEQ: bool = "seq", Flag, default("false"), on(&["gre", "ip6gre"]);
        EGRESS_PKT_MARK: Option<u32> = "egress_pkt_mark", Number(0, U32), on(TUNNELS);
        // These ask for IPsec.
        PSK: Option<String> = "psk", Text, on(TUNNELS);
        REMOTE_CERT: Option<String> = "remote_cert", Text, on(TUNNELS);
        REMOTE_NAME: Option<String> = "remote_name", Text, on(TUNNELS);
    }, unused {
        ["rx-steering"] => NoEffect("rss", "frames are spread over the queues by RSS alone");
        ["use-need-wakeup", "tx-retries-max"] => Silent;
        // These are for ovs-monitor-ipsec.
        ["ipsec_"] => SilentPrefix;
    }

    /// Intervals are in milliseconds. The wire has 32 bits of microseconds.
    bfd = Interface.bfd {
        ENABLE: bool = "enable", Flag, default("false");
        MIN_RX: u64 = "min_rx", Number(1, 4_294_967), default("1000");
        MIN_TX: u64 = "min_tx", Number(1, 4_294_967), default("100");
        DECAY_MIN_RX: u64 = "decay_min_rx", Number(0, 4_294_967), default("0");
        MULT: u8 = "mult", Number(1, 255), default("3");
        FORWARDING_IF_RX: bool = "forwarding_if_rx", Flag, default("false");
        CPATH_DOWN: bool = "cpath_down", Flag, default("false");
        CHECK_TNL_KEY: bool = "check_tnl_key", Flag, default("false");
        OAM: bool = "oam", Flag, default("false");
        BFD_LOCAL_SRC_MAC: Option<MacAddr> = "bfd_local_src_mac", NONZERO_MAC;
        BFD_LOCAL_DST_MAC: MacAddr = "bfd_local_dst_mac", NONZERO_MAC, default("00:23:20:00:00:01");
        BFD_REMOTE_DST_MAC: Option<MacAddr> = "bfd_remote_dst_mac", NONZERO_MAC;
        BFD_SRC_IP: Option<Ipv4Addr> = "bfd_src_ip", Parsed("an IPv4 address");
        BFD_DST_IP: Ipv4Addr = "bfd_dst_ip", Parsed("an IPv4 address"), default("169.254.1.0");
    }

    lldp = Interface.lldp {
        ENABLE: bool = "enable", Flag, default("false");
    }

    /// Shapers count in bits, and policers in bytes. Times are in microseconds, but `perturb` is in seconds.
    qos = QoS.other_config {
        MAX_RATE: u64 = "max-rate", AMOUNT, default("0"), on(SHAPERS), strict();
        CIR: u64 = "cir", AMOUNT, default("0"), on(POLICERS), strict();
        CBS: u64 = "cbs", AMOUNT, default("0"), on(POLICERS), strict();
        EIR: u64 = "eir", AMOUNT, default("0"), on(TRTCM), strict();
        EBS: u64 = "ebs", AMOUNT, default("0"), on(POLICERS), strict();
        PERTURB: u32 = "perturb", Number(1, U32), default("10"), on(&["linux-sfq"]), strict();
        QUANTUM: Option<u32> = "quantum", Number(1, U32), on(&["linux-sfq", "linux-fq_codel"]), strict();
        TARGET: u32 = "target", Number(1, U32), default("5000"), on(CODELS), strict();
        INTERVAL: u32 = "interval", Number(1, U32), default("100000"), on(CODELS), strict();
        LIMIT: Option<u32> = "limit", Number(1, U32), on(&["linux-codel", "linux-fq_codel", "linux-netem"]), strict();
        FLOWS: u32 = "flows", Number(1, U32), default("1024"), on(&["linux-fq_codel"]), strict();
        LATENCY: u32 = "latency", Number(0, U32), default("0"), on(&["linux-netem"]), strict();
        LOSS: u32 = "loss", Number(0, 100), default("0"), on(&["linux-netem"]), strict();
    }

    /// In the units of the QoS row. A shaper's rate or burst of zero is not set.
    queue = Queue.other_config {
        MIN_RATE: u64 = "min-rate", AMOUNT, default("0"), on(SHAPERS), strict();
        MAX_RATE: u64 = "max-rate", AMOUNT, default("0"), on(SHAPERS), strict();
        BURST: u64 = "burst", AMOUNT, default("0"), on(&["linux-htb"]), strict();
        PRIORITY: u32 = "priority", Number(0, U32), default("0"), on(&["linux-htb"]), strict();
        CIR: u64 = "cir", AMOUNT, default("0"), on(TRTCM), strict();
        CBS: u64 = "cbs", AMOUNT, default("0"), on(TRTCM), strict();
        EIR: u64 = "eir", AMOUNT, default("0"), on(TRTCM), strict();
        EBS: u64 = "ebs", AMOUNT, default("0"), on(TRTCM), strict();
    }

    /// The default is network control, the class of RFC 4594 section 3.2.
    controller = Controller.other_config {
        DSCP: u8 = "dscp", Number(0, 63), default("48");
    }

    /// As for a controller.
    manager = Manager.other_config {
        DSCP: u8 = "dscp", Number(0, 63), default("48");
    }

    /// What is sampled, and how the exporter names itself.
    ipfix = IPFIX.other_config {
        ENABLE_INPUT_SAMPLING: bool = "enable-input-sampling", Flag, default("true");
        ENABLE_OUTPUT_SAMPLING: bool = "enable-output-sampling", Flag, default("true");
        ENABLE_TUNNEL_SAMPLING: bool = "enable-tunnel-sampling", Flag, default("true");
        VIRTUAL_OBS_ID: Option<String> = "virtual_obs_id", Checked("at most 254 bytes", |id| id.len() <= 254);
    }
}
