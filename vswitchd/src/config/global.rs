//! The Open_vSwitch row's `other_config`: settings of the whole switch.

use std::net::SocketAddr;
use std::time::Duration;

use drivers::dpdk;
use nix::unistd::{SysconfVar, sysconf};
use ofproto::SwitchConfig;
use ovsdb_lite::Row;
use settings::{Map, switch};

use super::Warnings;
use crate::process::options::Options;

#[derive(Clone, Debug)]
pub(crate) struct GlobalSettings {
    pub datapath: datapath::Settings,
    pub switch: SwitchConfig,
    pub dpdk: dpdk::Config,
    /// How often queues are rebalanced over the PMD threads.
    pub rebalance_interval: Option<Duration>,
    pub statistics_interval: Duration,
    pub system_statistics: bool,
    pub http_listen: Option<SocketAddr>,
    pub warnings: Warnings,
}

impl GlobalSettings {
    /// Reads the row, or gives the defaults if there is none.
    pub(crate) fn read(root: Option<&Row>, options: &Options) -> Self {
        let keys = &root.map(|root| super::string_map(root, "other_config")).unwrap_or_default();
        let mut warnings = Warnings::default();
        let dpdk = dpdk::Config::parse(keys, &options.run_dir).unwrap_or_else(|error| {
            warnings.add(format!("DPDK's settings are ignored: {error}"));
            dpdk::Config::default()
        });
        let minutes = switch::PMD_AUTO_LB_REBAL_INTERVAL.get(keys).max(1);
        Self {
            datapath: read_datapath(keys, options, &mut warnings),
            switch: SwitchConfig {
                bundle_idle_timeout: Duration::from_secs(switch::BUNDLE_IDLE_TIMEOUT.get(keys)),
                flow_restore_wait: switch::FLOW_RESTORE_WAIT.get(keys),
            },
            dpdk,
            rebalance_interval: switch::PMD_AUTO_LB.get(keys).then(|| Duration::from_secs(minutes * 60)),
            statistics_interval: Duration::from_millis(switch::STATS_UPDATE_INTERVAL.get(keys)),
            system_statistics: switch::ENABLE_STATISTICS.get(keys),
            http_listen: switch::HTTP_LISTEN.get(keys),
            warnings,
        }
    }
}

fn read_datapath(keys: &Map, options: &Options, warnings: &mut Warnings) -> datapath::Settings {
    let real_cores = || sysconf(SysconfVar::_NPROCESSORS_CONF).ok().flatten().and_then(|count| count.try_into().ok());
    let core_count = options.dummy_numa.as_ref().map(Vec::len).or_else(real_cores).unwrap_or(usize::MAX);
    let mask = switch::PMD_CPU_MASK.get(keys);
    let pmd_cores = parse_core_mask(mask.trim(), core_count).unwrap_or_else(|| {
        let expected = format!("a hexadecimal mask of some of the {core_count} cores");
        warnings.add(format!("other_config:pmd-cpu-mask={mask:?} is ignored; it must be {expected}"));
        Vec::new()
    });
    let sleep = switch::PMD_SLEEP_MAX.get(keys).or(switch::PMD_MAXSLEEP.get(keys)).unwrap_or_default();
    datapath::Settings {
        pmd_cores,
        flow_limit: switch::FLOW_LIMIT.get(keys).min(datapath::Settings::MAX_FLOW_LIMIT),
        max_idle: Duration::from_millis(switch::MAX_IDLE.get(keys)),
        vlan_limit: if switch::VLAN_LIMIT.get(keys) == 1 { 1 } else { 2 },
        max_sleep: datapath::MaxSleep { default: sleep.default, by_core: sleep.by_core.into_iter().collect() },
        exact_match: switch::EMC_INSERT_INV_PROB.get(keys) != 0,
    }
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
