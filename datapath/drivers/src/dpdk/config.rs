//! DPDK's settings: the daemon's, from `Open_vSwitch.other_config`, and each device's.

use std::path::{Component, Path, PathBuf};

use packet::MacAddr;
use settings::{Setting, options, switch};

use crate::Options;

type TextSetting = Setting<Option<String>>;

/// Database keys, the EAL option that each becomes, and the options in `dpdk-extra` that take its place.
const EAL_OPTIONS: &[(TextSetting, &str, &[&str])] = &[
    (switch::DPDK_LCORE_MASK, "-c", &["-c", "-l", "--lcores"]),
    (switch::DPDK_HUGEPAGE_DIR, "--huge-dir", &["--huge-dir"]),
    (switch::DPDK_SOCKET_MEM, "--socket-mem", &["--socket-mem", "-m"]),
    (switch::DPDK_ALLOC_MEM, "-m", &["--socket-mem", "-m"]),
    (switch::DPDK_SOCKET_LIMIT, "--socket-limit", &["--socket-limit"]),
];

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Config {
    /// `dpdk-init` is `true` or `try`.
    pub enabled: bool,
    /// For `rte_eal_init`, without the program's name.
    pub arguments: Vec<String>,
    /// Where `dpdkvhostuser` ports make their sockets.
    pub vhost_folder: PathBuf,
    pub vhost_iommu: bool,
    pub vhost_postcopy: bool,
    /// `userspace-tso-enable`: guests and devices may take and hand over aggregates and unfinished checksums.
    pub offloads: bool,
    /// `dpdk-rx-burst`: the most frames taken from a queue at a time, if not the datapath's own limit.
    pub rx_burst: Option<u16>,
}

impl Config {
    pub fn parse(other_config: &Options, run_folder: &Path) -> Result<Self, String> {
        let enabled = switch::DPDK_INIT.require(other_config)? != "false";
        let subfolder = switch::VHOST_SOCK_DIR.get(other_config);
        let subfolder = Path::new(subfolder.trim_start_matches('/'));
        if subfolder.components().any(|part| part == Component::ParentDir) {
            return Err(format!("vhost-sock-dir={} leaves the run folder", subfolder.display()));
        }
        let mut config = Self {
            enabled,
            arguments: split_words(&switch::DPDK_EXTRA.get(other_config)),
            vhost_folder: run_folder.join(subfolder),
            vhost_iommu: switch::VHOST_IOMMU_SUPPORT.require(other_config)?,
            vhost_postcopy: switch::VHOST_POSTCOPY_SUPPORT.require(other_config)?,
            offloads: switch::USERSPACE_TSO_ENABLE.require(other_config)?,
            rx_burst: switch::DPDK_RX_BURST.require(other_config)?,
        };
        for (key, option, rivals) in EAL_OPTIONS {
            if let Some(value) = key.get(other_config).filter(|_| !config.has_any(rivals)) {
                config.arguments.extend([(*option).to_owned(), value]);
            }
        }
        // Leave no files behind, and let several daemons run side by side.
        if !config.has_any(&[
            "--in-memory",
            "--legacy-mem",
            "--no-huge",
            "--huge-dir",
            "--huge-unlink",
            "--file-prefix",
        ]) {
            config.arguments.push("--in-memory".into());
        }
        Ok(config)
    }

    /// The memory that DPDK takes as it starts, and fails without.
    #[cfg(any(feature = "dpdk", test))]
    pub(super) fn megabytes_at_start(&self) -> u64 {
        let mut words = self.arguments.iter().flat_map(|argument| argument.splitn(2, '='));
        let sizes = words.find(|word| matches!(*word, "--socket-mem" | "-m")).and_then(|_| words.next());
        sizes.unwrap_or_default().split(',').filter_map(|size| size.parse().ok()).fold(0, u64::saturating_add)
    }

    /// Whether the arguments have one of these options, with or without a value attached.
    pub(super) fn has_any(&self, options: &[&str]) -> bool {
        let is = |argument: &str, option: &str| {
            argument
                .strip_prefix(option)
                .is_some_and(|rest| rest.is_empty() || rest.starts_with('=') || option.len() == 2)
        };
        self.arguments.iter().any(|argument| options.iter().any(|option| is(argument, option)))
    }
}

/// Splits at white space outside double quotes.
fn split_words(text: &str) -> Vec<String> {
    let mut quoted = false;
    let words = text.split(|c: char| {
        quoted ^= c == '"';
        c.is_whitespace() && !quoted
    });
    words.filter(|word| !word.is_empty()).map(|word| word.replace('"', "")).collect()
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct EthernetSettings {
    pub devargs: String,
    pub rx_queues: u16,
    pub rx_descriptors: u16,
    pub tx_descriptors: u16,
    pub vf_mac: Option<MacAddr>,
    pub link_interrupt: bool,
    /// Whether to obey pause frames, send them and negotiate them, if any of that is set.
    pub flow_control: Option<[bool; 3]>,
}

impl EthernetSettings {
    pub(crate) fn parse(options: &Options, rx_queues: u16) -> Result<Self, String> {
        let devargs = Some(options::DPDK_DEVARGS.get(options)).filter(|devargs| !devargs.is_empty());
        let flow_control = [
            options::RX_FLOW_CTRL.require(options)?,
            options::TX_FLOW_CTRL.require(options)?,
            options::FLOW_CTRL_AUTONEG.require(options)?,
        ];
        Ok(Self {
            devargs: devargs.ok_or("a dpdk port needs options:dpdk-devargs, such as 0000:01:00.0 or net_null0")?,
            rx_queues,
            rx_descriptors: options::N_RXQ_DESC.require(options)?,
            tx_descriptors: options::N_TXQ_DESC.require(options)?,
            vf_mac: options::DPDK_VF_MAC.require(options)?,
            link_interrupt: options::DPDK_LSC_INTERRUPT.require(options)?,
            flow_control: flow_control.iter().any(Option::is_some).then(|| flow_control.map(Option::unwrap_or_default)),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(pairs: &[(&str, &str)]) -> Result<Config, String> {
        Config::parse(&pairs.iter().map(|&(key, value)| (key.into(), value.into())).collect(), Path::new("/run"))
    }

    #[test]
    fn dpdk_extra_wins_over_the_keys_that_it_repeats() {
        let pairs = [("dpdk-extra", "-l0  --vdev \"a b\""), ("dpdk-lcore-mask", "0x2"), ("dpdk-socket-mem", "1024,0")];
        assert_eq!(parse(&pairs).unwrap().arguments, ["-l0", "--vdev", "a b", "--socket-mem", "1024,0", "--in-memory"]);
        assert_eq!(parse(&[("dpdk-extra", "--socket-mem=1024,512")]).unwrap().megabytes_at_start(), 1536);
    }

    #[test]
    fn vhost_sockets_stay_under_the_run_folder() {
        assert_eq!(parse(&[("vhost-sock-dir", "/vm")]).unwrap().vhost_folder, Path::new("/run/vm"));
        assert!(parse(&[("vhost-sock-dir", "vm/../..")]).is_err());
    }
}
