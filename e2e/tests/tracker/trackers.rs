//! A Linux router and a switch, each of which writes its tracker's verdict into a packet's DSCP.

use std::time::Duration;

use e2e::{Namespace, RawSocket, Switch, wait_for};

use crate::wire::{Packet, RECEIVER};

pub const NEW: u8 = 1;
pub const INVALID: u8 = 6;
/// Each verdict's name, and its match in nftables and in OpenFlow. Its number is its place here, from one.
const VERDICTS: [(&str, &str, &str); 6] = [
    ("new", "ct state new", "+new"),
    ("est", "ct state established ct direction original", "+est-rpl"),
    ("est+rpl", "ct state established ct direction reply", "+est+rpl"),
    ("rel", "ct state related ct direction original", "+rel-rpl"),
    ("rel+rpl", "ct state related ct direction reply", "+rel+rpl"),
    ("inv", "ct state invalid,untracked", "+inv"),
];

pub fn name(verdict: u8) -> &'static str {
    usize::from(verdict).checked_sub(1).and_then(|at| VERDICTS.get(at)).map_or("none", |verdict| verdict.0)
}

/// Sends packets in bursts of `burst_len`, and reads their verdicts as they come out.
fn verdicts(input: &RawSocket, output: &RawSocket, packets: &[Packet], burst_len: usize) -> Vec<u8> {
    let mut verdicts = Vec::new();
    for burst in packets.chunks(burst_len) {
        burst.iter().for_each(|packet| input.send(&packet.frame));
        for packet in burst {
            let frame = std::iter::from_fn(|| output.receive(Duration::from_secs(20)))
                .find(|frame| frame[..6] == RECEIVER)
                .unwrap_or_else(|| panic!("{} did not come out", packet.text));
            assert_eq!(frame[26..], packet.frame[26..], "packets came out in another order");
            verdicts.push(if frame[14] >> 4 == 4 { frame[15] >> 2 } else { frame[14] << 4 >> 2 | frame[15] >> 6 });
        }
    }
    verdicts
}

pub struct Trackers {
    linux_input: RawSocket,
    linux_output: RawSocket,
    /// To a port whose `ct` action commits, and to one that commits in a second action, as firewalls do.
    one_pass: RawSocket,
    two_passes: RawSocket,
    output: RawSocket,
    _hosts: (Switch, Namespace, Namespace),
}

impl Trackers {
    pub fn start() -> Self {
        let (switch, router, outside) =
            (Switch::builder().flag("--enable-dummy").start(), Namespace::new(), Namespace::new());
        let rules = VERDICTS.iter().zip(1..).flat_map(|(verdict, number)| {
            ["ip", "ip6"].map(|family| format!("{} {family} dscp set {number};", verdict.1))
        });
        for name in ["rx", "tx"] {
            router.cable(name, &outside, &format!("linux-{name}"));
        }
        router.sh(&format!(
            "ip link set rx address 02:00:00:00:00:0b
             sysctl -qw net.ipv4.ip_forward=1 net.ipv6.conf.all.forwarding=1 net.ipv6.conf.all.disable_ipv6=0
             sysctl -qw net.ipv4.conf.all.rp_filter=0 net.ipv4.conf.rx.rp_filter=0
             ip addr add 192.0.2.1/24 dev tx; ip addr add 198.51.100.1/24 dev rx
             for hop in 192.0.2.2 fe80::2; do
                 ip neigh add $hop lladdr 02:00:00:00:00:0b dev tx; ip route add default via $hop dev tx
             done
             nft 'table inet test {{ chain verdicts {{ type filter hook forward priority 0; {} }}; }}'
             for timeout in /proc/sys/net/netfilter/nf_conntrack_*p_timeout*; do echo 600 >$timeout; done",
            rules.collect::<String>()
        ));
        switch.add_bridge("br0", "fail_mode=secure");
        for (number, name) in (1..).zip(["one-pass", "two-passes", "out"]) {
            switch.namespace().cable(name, &outside, name);
            switch.vsctl(&format!("add-port br0 {name} -- set interface {name} ofport_request={number}"));
        }
        let mut flows = Vec::new();
        for ip in ["ip", "ipv6"] {
            flows.push(format!("in_port=1,{ip},actions=ct(commit,table=2)"));
            flows.push(format!("in_port=2,{ip},actions=ct(table=1)"));
            flows.push(format!("table=1,{ip},ct_state=+trk-inv,actions=ct(commit,table=2)"));
            flows.push(format!("table=1,{ip},ct_state=+trk+inv,actions=resubmit(,2)"));
            flows.extend(VERDICTS.iter().zip(1..).map(|(verdict, number)| {
                format!("table=2,{ip},ct_state=+trk{},actions=mod_nw_tos:{},3", verdict.2, number << 2)
            }));
        }
        switch.add_flows("br0", &flows.iter().map(String::as_str).collect::<Vec<_>>());
        wait_for("the links", || !switch.ofctl("show br0").split("LOCAL").next().unwrap().contains("LINK_DOWN"));
        switch.appctl("time/stop");
        let [linux_input, linux_output, one_pass, two_passes, output] =
            ["linux-rx", "linux-tx", "one-pass", "two-passes", "out"].map(|name| outside.raw_socket(name));
        Self { linux_input, linux_output, one_pass, two_passes, output, _hosts: (switch, router, outside) }
    }

    /// Linux's verdicts, and ours.
    pub fn judge(&self, packets: &[Packet], in_one_pass: bool) -> (Vec<u8>, Vec<u8>) {
        let (input, burst_len) = if in_one_pass { (&self.one_pass, packets.len()) } else { (&self.two_passes, 1) };
        (verdicts(&self.linux_input, &self.linux_output, packets, 1), verdicts(input, &self.output, packets, burst_len))
    }
}
