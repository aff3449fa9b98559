//! `vsctl doctor`: the daemon's current problems and the usual mistakes around it, each with its remedy.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use serde_json::{Value, json};

use super::command_line::Invocation;
use super::context::{Context, Output};
use super::problems::{self, Problem};
use super::transaction::Record;
use crate::common::unixctl::{self, SWITCH_DAEMON};
use crate::common::{Error, Result};

/// Port numbers from here up are reserved ones, such as LOCAL.
const FIRST_RESERVED_PORT: i64 = 0xff00;

struct Doctor<'c, 'a> {
    context: &'c mut Context<'a>,
    /// The daemon and this machine's addresses, if the switch runs here.
    daemon: Option<unixctl::Client>,
    addresses: Vec<(String, IpAddr)>,
    uses_dpdk: bool,
    findings: Vec<Problem>,
}

/// What a bridge's interfaces add up to.
#[derive(Default)]
struct Members {
    numbers: BTreeSet<i64>,
    by_mtu: BTreeMap<i64, Vec<String>>,
}

pub(super) fn examine(context: &mut Context<'_>, _: &Invocation) -> Result<Output> {
    let mut doctor = Doctor { context, daemon: None, addresses: Vec::new(), uses_dpdk: false, findings: Vec::new() };
    doctor.check_switch()?;
    let findings = doctor.findings;
    let lines = |found: &Problem| {
        let remedy = found.remedy.as_ref().map(|remedy| format!(" remedy: {remedy}\n"));
        format!("problem: {}\n{}", found.problem, remedy.unwrap_or_default())
    };
    let mut text: String = findings.iter().map(lines).collect();
    if findings.is_empty() {
        text += "No problems found.\n";
    } else {
        context.verdict = Err(Error::exit(1));
    }
    if !context.transaction.server.is_local {
        text += "Addresses, flows, hugepages and the daemon's own list of problems can be checked only on the switch's own machine.\n";
    }
    let json =
        findings.iter().map(|found| json!({"check": found.check, "problem": found.problem, "remedy": found.remedy.as_deref().unwrap_or_default()}));
    Ok(Output::Text { text, json: json.collect::<Value>() })
}

impl Doctor<'_, '_> {
    fn report(&mut self, check: &'static str, problem: String, remedy: impl Into<String>) {
        self.findings.push(Problem { check: check.to_owned(), problem, remedy: Some(remedy.into()) });
    }

    fn check_switch(&mut self) -> Result<()> {
        if !self.context.transaction.server.has_daemon()? {
            // Without the daemon every status column is stale.
            self.report("no-daemon", "the database is up, but no vswitchd is using it".into(), "start vswitchd");
            return Ok(());
        }
        let (root, is_local) = (self.context.root, self.context.transaction.server.is_local);
        if is_local {
            self.addresses = host_addresses();
            match unixctl::Client::connect(SWITCH_DAEMON, self.context.options) {
                Ok(daemon) => self.daemon = Some(daemon),
                Err(error) => {
                    let cause = error.to_string().lines().next().unwrap_or_default().to_owned();
                    self.report(
                        "no-control-socket",
                        format!("flows were not checked: {cause}"),
                        "set OVS_RUNDIR to the daemon's run directory",
                    );
                }
            }
        }
        let bridges = self.context.transaction.children(root, "bridges")?;
        self.context.sorted_by(bridges, "name")?.into_iter().try_for_each(|bridge| self.check_bridge(bridge))?;

        let mut setting =
            |key| self.context.transaction.option(root, "other_config", key).map(Option::unwrap_or_default);
        let (is_enabled, extra) = (matches!(setting("dpdk-init")?.as_str(), "true" | "try"), setting("dpdk-extra")?);
        if self.uses_dpdk && !is_enabled {
            self.report(
                "dpdk-off",
                "there are DPDK ports, but DPDK is not enabled".into(),
                "vsctl set Open_vSwitch . other_config:dpdk-init=true",
            );
        }
        if is_local && (self.uses_dpdk || is_enabled) && !extra.contains("--no-huge") && !has_hugepages() {
            self.report(
                "no-hugepages",
                "DPDK needs hugepages, and none are reserved".into(),
                "sysctl -w vm.nr_hugepages=1024, then restart vswitchd",
            );
        }
        // This comes last, since it leaves the connection answering in JSON.
        if let Some(mut daemon) = self.daemon.take() {
            let listed = problems::fetch(&mut daemon, &[])?;
            // `check_interface` has looked at the addresses as they are now.
            self.findings.extend(listed.into_iter().filter(|listed| listed.check != "address-on-member"));
        }
        Ok(())
    }

    fn check_bridge(&mut self, bridge: Record) -> Result<()> {
        let (name, mut members, mut interfaces) =
            (self.context.transaction.string(bridge, "name")?, Members::default(), Vec::new());
        for port in self.context.transaction.children(bridge, "ports")? {
            interfaces.extend(self.context.transaction.children(port, "interfaces")?);
        }
        for interface in self.context.sorted_by(interfaces, "name")? {
            self.check_interface(&name, interface, &mut members)?;
        }
        if let (2.., Some((largest, _))) = (members.by_mtu.len(), members.by_mtu.last_key_value()) {
            let sizes: Vec<_> =
                members.by_mtu.iter().map(|(mtu, names)| format!("{mtu} on {}", names.join(", "))).collect();
            let problem = format!(
                "bridge {name} has ports of different MTUs ({}), so large frames are dropped",
                sizes.join("; ")
            );
            self.report(
                "mtu-mismatch",
                problem,
                format!("give them one MTU: vsctl set Interface NAME mtu_request={largest}"),
            );
        }
        let is_controlled = self.check_controllers(&name, bridge)?;
        self.check_flows(&name, bridge, &members, is_controlled)
    }

    fn check_interface(&mut self, bridge: &str, interface: Record, members: &mut Members) -> Result<()> {
        let [name, kind, error, admin, link] = ["name", "type", "error", "admin_state", "link_state"]
            .map(|column| self.context.transaction.string(interface, column));
        let (name, kind, error) = (name?, kind?, error?);
        let is_kernel_nic = matches!(kind.as_str(), "" | "system" | "afxdp" | "afxdp-nonpmd");
        self.uses_dpdk |= kind.starts_with("dpdk");
        members.numbers.extend(self.context.transaction.integer(interface, "ofport")?.filter(|_| error.is_empty()));
        if !error.is_empty() {
            let remedy = if is_kernel_nic && error.contains("No such device") {
                format!(
                    "plug it in, or compare the name with `ip link`; to forget it: vsctl --with-iface del-port {name}"
                )
            } else if error.contains("another program has") {
                "stop that program, which may be another switch daemon, or choose another name".to_owned()
            } else {
                format!("correct its type and options, which this shows: vsctl list Interface {name}")
            };
            self.report("missing-interface", format!("interface {name} on {bridge} is not attached: {error}"), remedy);
            return Ok(());
        }
        if !is_kernel_nic && kind != "dpdk" {
            return Ok(());
        }
        if admin? == "down" {
            let remedy = if is_kernel_nic {
                format!("ip link set {name} up")
            } else {
                format!("ofctl mod-port {bridge} {name} up")
            };
            self.report("interface-down", format!("interface {name} on {bridge} is down"), remedy);
        } else if link? == "down" {
            self.report(
                "no-carrier",
                format!("interface {name} on {bridge} has no carrier"),
                "check its cable, and that the other end is up",
            );
        }
        if let Some(mtu) = self.context.transaction.integer(interface, "mtu")? {
            members.by_mtu.entry(mtu).or_default().push(name.clone());
        }
        if let Some((_, address)) = self.addresses.iter().find(|(device, _)| is_kernel_nic && *device == name) {
            let problem =
                format!("{name} has the address {address}, which does not work while it is a port of {bridge}");
            let remedy = format!(
                "move it to the bridge: ip addr flush dev {name}; ip addr add {address}/PREFIX dev {bridge}; ip link set {bridge} up"
            );
            self.report("address-on-member", problem, remedy);
        }
        Ok(())
    }

    /// Says whether a controller is connected.
    fn check_controllers(&mut self, name: &str, bridge: Record) -> Result<bool> {
        let mut is_controlled = false;
        for controller in self.context.transaction.children(bridge, "controller")? {
            let target = self.context.transaction.string(controller, "target")?;
            if self.context.transaction.boolean(controller, "is_connected")? {
                is_controlled = true;
            } else if !target.starts_with('p') {
                let cause = self.context.transaction.option(controller, "status", "last_error")?;
                let problem = format!(
                    "bridge {name} cannot reach its controller {target} ({})",
                    cause.as_deref().unwrap_or("no answer yet")
                );
                let remedy = format!(
                    "start the controller, and check the route and firewall to it; if it is gone for good: vsctl del-controller {name}"
                );
                self.report("controller-unreachable", problem, remedy);
            }
        }
        Ok(is_controlled)
    }

    fn check_flows(&mut self, name: &str, bridge: Record, members: &Members, is_controlled: bool) -> Result<()> {
        let Some(daemon) = &mut self.daemon else { return Ok(()) };
        let Ok(dump) = daemon.call("bridge/dump-flows", &[name.to_owned()])? else {
            self.report(
                "bridge-missing",
                format!("the daemon has not created bridge {name}"),
                format!("check its name and datapath_type: vsctl list Bridge {name}"),
            );
            return Ok(());
        };
        let flows: Vec<_> = dump.lines().filter(|flow| !is_hidden(flow)).collect();
        if flows.is_empty() && self.context.transaction.string(bridge, "fail_mode")? == "secure" {
            let remedy = format!(
                "add flows, as in: ofctl add-flow {name} actions=normal; or: vsctl set-fail-mode {name} standalone"
            );
            self.report(
                "no-flows",
                format!("bridge {name} is secure and has no flows, so it forwards nothing"),
                remedy,
            );
        }
        let is_saved = self
            .context
            .transaction
            .option(bridge, "other_config", "persist-flows")?
            .is_some_and(|value| value == "true");
        let count = flows.iter().filter(|flow| !flow.ends_with("priority=0,actions=NORMAL")).count();
        if count > 0 && !is_saved && !is_controlled {
            let problem = format!("bridge {name} has {count} flow(s) that a restart would lose");
            self.report("unsaved-flows", problem, format!("vsctl set Bridge {name} other_config:persist-flows=true"));
        }
        self.check_named_ports(name, "flows", &flows, members);
        match crate::ofctl::groups_as_text(name, self.context.options) {
            Ok(groups) => self.check_named_ports(name, "groups", &[&groups], members),
            Err(error) => self.report(
                "no-control-socket",
                format!("groups on {name} were not checked: {}", error.to_string().lines().next().unwrap_or_default()),
                format!("see what this says: ofctl dump-groups {name}"),
            ),
        }
        Ok(())
    }

    fn check_named_ports(&mut self, bridge: &str, what: &str, texts: &[&str], members: &Members) {
        let named: BTreeSet<_> = texts.iter().flat_map(|text| named_ports(text)).collect();
        for number in named.difference(&members.numbers) {
            self.report(
                "flow-names-missing-port",
                format!("{what} on {bridge} use port {number}, which it does not have"),
                format!("correct the {what}, or give an interface that number: vsctl set Interface NAME ofport_request={number}"),
            );
        }
    }
}

/// The number after each `label` in a flow's text.
fn numbers_after<'a>(flow: &'a str, label: &'a str) -> impl Iterator<Item = i64> {
    flow.split(label).skip(1).filter_map(|rest| rest.split(|c: char| !c.is_ascii_alphanumeric()).next()?.parse().ok())
}

/// Whether the daemon made the flow for its own use.
fn is_hidden(flow: &str) -> bool {
    flow.starts_with("table_id=254") || numbers_after(flow, "priority=").any(|priority| priority > i64::from(u16::MAX))
}

fn named_ports(flow: &str) -> impl Iterator<Item = i64> {
    let numbers = ["in_port=", "output:", "output(port=", "enqueue:", "watch_port:"]
        .into_iter()
        .flat_map(move |label| numbers_after(flow, label));
    numbers.filter(|number| (1..FIRST_RESERVED_PORT).contains(number))
}

/// Each device's addresses, apart from the link-local ones that Linux makes up.
fn host_addresses() -> Vec<(String, IpAddr)> {
    let entry = |entry: nix::ifaddrs::InterfaceAddress| {
        let address = entry.address?;
        let v6 = address.as_sockaddr_in6().map(|v6| v6.ip()).filter(|ip| !ip.is_unicast_link_local()).map(IpAddr::from);
        Some((entry.interface_name, address.as_sockaddr_in().map(|v4| v4.ip().into()).or(v6)?))
    };
    nix::ifaddrs::getifaddrs().into_iter().flatten().filter_map(entry).collect()
}

fn has_hugepages() -> bool {
    let mut sizes = std::fs::read_dir("/sys/kernel/mm/hugepages").into_iter().flatten().flatten();
    sizes.any(|size| std::fs::read_to_string(size.path().join("nr_hugepages")).is_ok_and(|count| count.trim() != "0"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ports_are_read_from_matches_and_actions() {
        let flow = "duration=3s, n_packets=0, n_bytes=0, priority=5,in_port=1,actions=output:22,enqueue:3:9,output:NXM_NX_REG0[],LOCAL";
        assert_eq!(named_ports(flow).collect::<Vec<_>>(), [1, 22, 3]);
        assert!(!is_hidden(flow));
        assert!(is_hidden("duration=3s, n_packets=0, n_bytes=0, priority=180000,udp,in_port=LOCAL,actions=NORMAL"));
    }
}
