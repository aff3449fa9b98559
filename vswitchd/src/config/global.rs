//! The Open_vSwitch row's `other_config`: settings of the whole switch.

use std::net::SocketAddr;
use std::time::Duration;

use drivers::dpdk;
use nix::unistd::{SysconfVar, sysconf};
use ofproto::SwitchConfig;
use ovsdb_lite::Row;

use super::keys::{Keys, Warnings};
use crate::process::options::Options;

const MIN_STATISTICS_INTERVAL_MS: u32 = 5000;

const NO_OFFLOAD: &str = "there is no hardware offload";
const NO_REVALIDATORS: &str = "PMD threads handle misses themselves, and nothing is revalidated periodically";
const OWN_BALANCING: &str = "queues are always spread by measured load";
const SHARED_POOLS: &str = "DPDK ports share pools that are sized automatically";
const NO_IPSEC: &str = "there is no IPsec";

/// Keys of OVS's that do nothing here: each with the value that asks for nothing, and the reason.
const WITHOUT_EFFECT: &[(&str, &str, &str)] = &[
    ("hw-offload", "false", NO_OFFLOAD),
    ("n-offload-threads", "1", NO_OFFLOAD),
    ("offload-rebalance", "false", NO_OFFLOAD),
    ("tc-policy", "none", NO_OFFLOAD),
    ("max-revalidator", "", NO_REVALIDATORS),
    ("min-revalidate-pps", "", NO_REVALIDATORS),
    ("n-handler-threads", "", NO_REVALIDATORS),
    ("n-revalidator-threads", "", NO_REVALIDATORS),
    ("pmd-rxq-assign", "cycles", OWN_BALANCING),
    ("pmd-auto-lb-load-threshold", "", OWN_BALANCING),
    ("pmd-auto-lb-improvement-threshold", "", OWN_BALANCING),
    ("pmd-rxq-isolate", "true", "a core with pinned queues serves others only if no other core can"),
    ("pmd-perf-metrics", "false", "pmd-perf-show keeps no histograms"),
    ("per-port-memory", "false", SHARED_POOLS),
    ("shared-mempool-config", "", SHARED_POOLS),
    ("smc-enable", "false", "the exact-match cache grows with the load instead"),
    ("tx-flush-interval", "0", "packets are sent at the end of each burst"),
    ("private_key", "", NO_IPSEC),
    ("certificate", "", NO_IPSEC),
    ("ca_cert", "", NO_IPSEC),
    ("ipsec_skb_mark", "", NO_IPSEC),
];

/// Keys that other parts read, and those that ovn-controller keeps here for itself.
const READ_ELSEWHERE: &[&str] = &["dpdk-", "vhost-", "ovn-", "userspace-tso-enable"];

#[derive(Clone, Debug)]
pub(crate) struct GlobalSettings {
    pub datapath: datapath::Settings,
    pub switch: SwitchConfig,
    pub dpdk: dpdk::Config,
    /// How often queues are spread over the PMD threads afresh.
    pub rebalance_interval: Option<Duration>,
    pub statistics_interval: Duration,
    pub system_statistics: bool,
    pub http_listen: Option<SocketAddr>,
    pub warnings: Warnings,
}

impl GlobalSettings {
    /// Reads the row, or gives the defaults if there is none.
    pub(crate) fn read(root: Option<&Row>, options: &Options) -> Self {
        let other_config = root.map(|root| super::string_map(root, "other_config")).unwrap_or_default();
        let mut warnings = Warnings::default();
        let dpdk = dpdk::Config::parse(&other_config, &options.run_dir).unwrap_or_else(|error| {
            warnings.add(format!("DPDK's settings are ignored: {error}"));
            dpdk::Config::default()
        });
        let mut keys = Keys::new("other_config", other_config, &mut warnings);
        let datapath = read_datapath(&mut keys, options);
        let bundle_idle_timeout =
            keys.number("bundle-idle-timeout", 1..=u32::MAX).map(u64::from).map(Duration::from_secs);
        let switch = SwitchConfig {
            bundle_idle_timeout: bundle_idle_timeout.unwrap_or(SwitchConfig::default().bundle_idle_timeout),
            flow_restore_wait: keys.flag("flow-restore-wait"),
        };
        let minutes = keys.number("pmd-auto-lb-rebal-interval", 0..=20_000).unwrap_or(1_u64).max(1);
        let rebalance_interval = keys.flag("pmd-auto-lb").then(|| Duration::from_secs(minutes * 60));
        let milliseconds = keys.number("stats-update-interval", MIN_STATISTICS_INTERVAL_MS..=u32::MAX);
        let statistics_interval = Duration::from_millis(milliseconds.unwrap_or(MIN_STATISTICS_INTERVAL_MS).into());
        let system_statistics = keys.flag("enable-statistics");
        let http_listen = keys.parsed("http-listen", "like 127.0.0.1:9310 or [::]:9310", |text| text.parse().ok());
        WITHOUT_EFFECT.iter().for_each(|(key, harmless, reason)| keys.without_effect(key, harmless, reason));
        keys.finish(READ_ELSEWHERE);
        Self {
            datapath,
            switch,
            dpdk,
            rebalance_interval,
            statistics_interval,
            system_statistics,
            http_listen,
            warnings,
        }
    }
}

fn read_datapath(keys: &mut Keys, options: &Options) -> datapath::Settings {
    let defaults = datapath::Settings::default();
    let real_cores = || sysconf(SysconfVar::_NPROCESSORS_CONF).ok().flatten().and_then(|count| count.try_into().ok());
    let core_count = options.dummy_numa.as_ref().map(Vec::len).or_else(real_cores).unwrap_or(usize::MAX);
    let expected = format!("a hexadecimal mask of some of the {core_count} cores");
    let [old_name, new_name] = ["pmd-maxsleep", "pmd-sleep-max"].map(|key| {
        keys.parsed(key, "microseconds up to 10000, and any CORE:MICROSECONDS after commas", parse_max_sleep)
    });
    let max_idle = keys.number("max-idle", 500..=u32::MAX).map(u64::from);
    datapath::Settings {
        pmd_cores: keys.parsed("pmd-cpu-mask", &expected, |mask| parse_core_mask(mask, core_count)).unwrap_or_default(),
        flow_limit: keys.number("flow-limit", 0..=datapath::Settings::MAX_FLOW_LIMIT).unwrap_or(defaults.flow_limit),
        max_idle: max_idle.map_or(defaults.max_idle, Duration::from_millis),
        vlan_limit: keys.number("vlan-limit", 0..=u32::MAX).map_or(1, |limit| if limit == 1 { 1 } else { 2 }),
        max_sleep: new_name.or(old_name).unwrap_or(defaults.max_sleep),
        exact_match: keys.number("emc-insert-inv-prob", 0..=u32::MAX) != Some(0),
    }
}

fn parse_max_sleep(text: &str) -> Option<datapath::MaxSleep> {
    let time = |text: &str| text.trim().parse().ok().filter(|&micros| micros <= 10_000).map(Duration::from_micros);
    text.split(',').try_fold(datapath::MaxSleep::default(), |mut sleep, part| {
        match part.split_once(':') {
            Some((core, micros)) => _ = sleep.by_core.insert(core.trim().parse().ok()?, time(micros)?),
            None => sleep.default = time(part)?,
        }
        Some(sleep)
    })
}

/// The cores that a mask of any length names, of those that exist. A mask of zero asks for the default.
fn parse_core_mask(mask: &str, core_count: usize) -> Option<Vec<u32>> {
    let digits = mask.strip_prefix("0x").or(mask.strip_prefix("0X")).unwrap_or(mask);
    let nibbles: Vec<u32> = digits.chars().rev().map(|digit| digit.to_digit(16)).collect::<Option<_>>()?;
    let bits = nibbles.iter().flat_map(|nibble| (0..4).map(move |bit| nibble >> bit & 1 == 1));
    let cores: Vec<u32> = (0..).zip(bits).take(core_count).filter_map(|(core, set)| set.then_some(core)).collect();
    (!cores.is_empty() || nibbles.iter().all(|nibble| *nibble == 0)).then_some(cores)
}

#[cfg(test)]
mod tests {
    use super::parse_core_mask;

    #[test]
    fn a_core_mask_may_be_wider_than_a_word_but_must_name_a_core_that_exists() {
        assert_eq!(parse_core_mask("0x10000000000000006", 128), Some(vec![1, 2, 64]));
        assert_eq!(parse_core_mask("F2", 5), Some(vec![1, 4]));
        assert_eq!(parse_core_mask("0", 2), Some(vec![]));
        assert_eq!([parse_core_mask("4", 2), parse_core_mask("1,2", 2)], [None, None]);
    }
}
