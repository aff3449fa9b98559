//! Which messages go where: log modules, destinations, and the `-v` and `vlog/set` syntax.

use std::fmt::Write;

/// Severity, most severe first. A destination takes messages up to its level.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Level {
    Off,
    Emergency,
    Error,
    Warning,
    Info,
    Debug,
}

impl Level {
    const ALL: [Self; 6] = [Self::Off, Self::Emergency, Self::Error, Self::Warning, Self::Info, Self::Debug];

    pub(super) fn name(self) -> &'static str {
        ["OFF", "EMER", "ERR", "WARN", "INFO", "DBG"][self as usize]
    }

    /// The severity of RFC 5424, section 6.2.1.
    pub(super) fn syslog_severity(self) -> u8 {
        [0, 1, 3, 4, 5, 7][self as usize]
    }
}

impl From<log::Level> for Level {
    fn from(level: log::Level) -> Self {
        match level {
            log::Level::Error => Self::Error,
            log::Level::Warn => Self::Warning,
            log::Level::Info => Self::Info,
            log::Level::Debug | log::Level::Trace => Self::Debug,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Destination {
    Console,
    Syslog,
    File,
}

impl Destination {
    pub(super) const ALL: [Self; 3] = [Self::Console, Self::Syslog, Self::File];

    pub(super) fn name(self) -> &'static str {
        ["CONSOLE", "SYSLOG", "FILE"][self as usize]
    }

    pub(super) fn parse(word: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|destination| destination.name().eq_ignore_ascii_case(word))
    }
}

/// A log module: its name, the Rust paths that log under it, and how the names of OVS's finer modules begin.
struct ModuleInfo {
    name: &'static str,
    paths: &'static [&'static str],
    aliases: &'static [&'static str],
}

const fn module(name: &'static str, paths: &'static [&'static str], aliases: &'static [&'static str]) -> ModuleInfo {
    ModuleInfo { name, paths, aliases }
}

/// The last module takes whatever no other claims.
const MODULES: [ModuleInfo; 16] = [
    module("bridge", &["vswitchd::config", "vswitchd::running"], &["system_stats"]),
    module(
        "bridging",
        &["bridging", "ofproto::l2", "vswitchd::running::layer2"],
        &["bfd", "bond", "cfm", "lacp", "lldp", "mcast", "rstp", "stp", "ovs_lldp"],
    ),
    module(
        "connmgr",
        &["ofproto::bridge", "ofproto::requests", "ofproto::session"],
        &["bundle", "fail_open", "in_band", "ofmonitor", "vconn"],
    ),
    module("conntrack", &["datapath::conntrack"], &["conntrack_", "ct_dpif", "ipf"]),
    module("dpdk", &["drivers::dpdk"], &["netdev_dpdk"]),
    module("dpif_netdev", &["datapath", "vswitchd::commands::dpctl"], &["dpctl", "dpif", "odp_", "pmd_perf"]),
    module("export", &["flow_export", "vswitchd::running::flow_export"], &["collectors", "ipfix", "netflow", "sflow"]),
    module("jsonrpc", &["transport::jsonrpc"], &[]),
    module("netdev", &["drivers"], &["netdev_", "netlink", "tc", "userspace_tso"]),
    module("ofproto", &["ofproto", "openflow"], &["ofproto_", "ofp_", "nx_match", "meta_flow", "flow"]),
    module("ovsdb", &["ovsdb_lite"], &["ovsdb_", "lockfile"]),
    module("rconn", &["vswitchd::running::connections"], &["reconnect"]),
    module("stream", &["transport", "rustls"], &["stream_", "socket_util", "dns_resolve"]),
    module(
        "tunnel",
        &["datapath::tunnel", "ofproto::tunnel", "vswitchd::running::underlay"],
        &["native_tnl", "ovs_router", "route_table"],
    ),
    module("unixctl", &["transport::unixctl", "vswitchd::commands"], &[]),
    module(
        "vswitchd",
        &[],
        &["backtrace", "coverage", "daemon", "fatal_signal", "memory", "ovs_", "poll_loop", "timeval", "util", "vlog"],
    ),
];

/// An index into the table of modules.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Module(usize);

impl Module {
    pub(super) const COUNT: usize = MODULES.len();

    /// The module whose path is the longest prefix of a `log` target.
    pub(super) fn of_target(target: &str) -> Self {
        let claims = MODULES.iter().enumerate().flat_map(|(index, module)| {
            module.paths.iter().filter(|path| target.starts_with(**path)).map(move |path| (path.len(), index))
        });
        Self(claims.max().map_or(Self::COUNT - 1, |(_, index)| index))
    }

    pub(super) fn parse(word: &str) -> Option<Self> {
        let word = word.to_ascii_lowercase();
        let exact = MODULES.iter().position(|module| module.name == word);
        let alias = || MODULES.iter().position(|module| module.aliases.iter().any(|alias| word.starts_with(alias)));
        exact.or_else(alias).map(Self)
    }

    pub(super) fn name(self) -> &'static str {
        MODULES[self.0].name
    }

    pub(super) fn index(self) -> usize {
        self.0
    }
}

/// The level of each module at each destination.
#[derive(Clone, Debug)]
pub(super) struct Levels([[Level; 3]; Module::COUNT]);

impl Levels {
    pub(super) const fn new() -> Self {
        Self([[Level::Info; 3]; Module::COUNT])
    }

    pub(super) fn get(&self, module: Module, destination: Destination) -> Level {
        self.0[module.0][destination as usize]
    }

    /// The most talkative level anywhere.
    pub(super) fn highest(&self) -> Level {
        self.0.iter().flatten().copied().max().unwrap_or(Level::Off)
    }

    /// Applies up to one module, one destination and one level, separated by spaces, commas or colons.
    pub(super) fn set(&mut self, spec: &str) -> Result<(), String> {
        fn once<T>(slot: &mut Option<T>, value: T, kind: &str) -> Result<(), String> {
            slot.replace(value).map_or(Ok(()), |_| Err(format!("cannot specify multiple {kind}s")))
        }
        let (mut module, mut destination, mut level) = (None, None, None);
        for word in spec.split([' ', ',', ':', '\t']).filter(|word| !word.is_empty()) {
            if let Some(found) = Destination::parse(word) {
                once(&mut destination, found, "destination")?;
            } else if let Some(found) = Level::ALL.into_iter().find(|level| level.name().eq_ignore_ascii_case(word)) {
                once(&mut level, found, "level")?;
            } else if let Some(found) = Module::parse(word) {
                once(&mut module, found, "module")?;
            } else if !word.eq_ignore_ascii_case("any") {
                return Err(format!("no destination, level, or module \"{word}\""));
            }
        }
        for index in (0..Module::COUNT).filter(|index| module.is_none_or(|module| module.0 == *index)) {
            for each in Destination::ALL.into_iter().filter(|each| destination.is_none_or(|only| only == *each)) {
                self.0[index][each as usize] = level.unwrap_or(Level::Debug);
            }
        }
        Ok(())
    }

    /// The text of `vlog/list`.
    pub(super) fn list(&self, unlimited: &[bool; Module::COUNT]) -> String {
        let mut text = format!("{0:17}console    syslog    file\n{0:17}-------    ------    ------\n", "");
        for ((module, levels), unlimited) in MODULES.iter().zip(self.0).zip(unlimited) {
            let [console, syslog, file] = levels.map(Level::name);
            let note = if *unlimited { "    (rate limiting disabled)" } else { "" };
            let _ = writeln!(text, "{:16}  {console:>4}       {syslog:>4}       {file:>4}{note}", module.name);
        }
        text
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_spec_changes_only_what_it_names() {
        let mut levels = Levels::new();
        levels.set("console:EMER").unwrap();
        levels.set("netdev_linux,file").unwrap();
        let netdev = Module::of_target("drivers::tap");
        assert_eq!(netdev.name(), "netdev");
        assert_eq!(Destination::ALL.map(|to| levels.get(netdev, to)), [Level::Emergency, Level::Info, Level::Debug]);
        assert_eq!(levels.get(Module::of_target("datapath::pmd"), Destination::File), Level::Info);
    }

    #[test]
    fn a_bad_spec_is_refused_in_the_words_of_ovs() {
        assert_eq!(Levels::new().set("foo").unwrap_err(), "no destination, level, or module \"foo\"");
        assert_eq!(Levels::new().set("dbg:info").unwrap_err(), "cannot specify multiple levels");
    }
}
