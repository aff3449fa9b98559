//! In-band control: hidden flows that keep controllers reachable through the bridge itself, whatever its tables say.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::time::Instant;

use openflow::{Action, Actions, DenseMatch, Field, Match, PortNo};
use packet::MacAddr;

use super::Bridge;
use crate::config::BridgeConfig;

/// Above what OpenFlow can set. Each kind of flow adds its own offset, as in Open vSwitch's `bridge/dump-flows`.
const BASE_PRIORITY: u32 = 180_000;

const IPV4: (Field, u128) = (Field::EthType, 0x0800);
const ARP: (Field, u128) = (Field::EthType, 0x0806);
const IPV6: (Field, u128) = (Field::EthType, 0x86dd);
const TCP: (Field, u128) = (Field::NwProto, 6);
const UDP: (Field, u128) = (Field::NwProto, 17);
const ICMPV6: (Field, u128) = (Field::NwProto, 58);
const ARP_REQUEST: (Field, u128) = (Field::ArpOp, 1);
const ARP_REPLY: (Field, u128) = (Field::ArpOp, 2);
const SOLICITATION: (Field, u128) = (Field::Icmpv6Type, 135);
const ADVERTISEMENT: (Field, u128) = (Field::Icmpv6Type, 136);

fn flow(offset: u32, fields: &[(Field, u128)]) -> (u32, Match) {
    let mut matching = DenseMatch::default();
    for &(field, value) in fields {
        matching.set(field, value);
    }
    (BASE_PRIORITY + offset, matching.compact())
}

/// The connection to one remote, and the address resolution that it needs in both directions.
fn remote_flows(remote: &SocketAddr, local: u128) -> Vec<(u32, Match)> {
    let port = remote.port().into();
    match remote.ip() {
        IpAddr::V4(address) => {
            let address = address.to_bits().into();
            let from_local = (Field::InPort, PortNo::LOCAL.0.into());
            vec![
                flow(0, &[IPV4, UDP, from_local, (Field::EthSrc, local), (Field::UdpSrc, 68), (Field::UdpDst, 67)]),
                flow(1, &[ARP, ARP_REPLY, (Field::EthDst, local)]),
                flow(2, &[ARP, ARP_REQUEST, (Field::EthSrc, local)]),
                flow(5, &[ARP, ARP_REPLY, (Field::ArpTpa, address)]),
                flow(6, &[ARP, ARP_REQUEST, (Field::ArpSpa, address)]),
                flow(7, &[IPV4, TCP, (Field::IpDst, address), (Field::TcpDst, port)]),
                flow(8, &[IPV4, TCP, (Field::IpSrc, address), (Field::TcpSrc, port)]),
            ]
        }
        IpAddr::V6(address) => {
            let address = address.to_bits();
            vec![
                flow(1, &[IPV6, ICMPV6, ADVERTISEMENT, (Field::EthDst, local)]),
                flow(2, &[IPV6, ICMPV6, SOLICITATION, (Field::EthSrc, local)]),
                flow(5, &[IPV6, ICMPV6, ADVERTISEMENT, (Field::Ipv6Dst, address)]),
                flow(6, &[IPV6, ICMPV6, SOLICITATION, (Field::Ipv6Src, address)]),
                flow(7, &[IPV6, TCP, (Field::Ipv6Dst, address), (Field::TcpDst, port)]),
                flow(8, &[IPV6, TCP, (Field::Ipv6Src, address), (Field::TcpSrc, port)]),
            ]
        }
    }
}

/// The address resolution that switches behind this one need for the same next hop.
fn next_hop_flows(hop: &MacAddr) -> [(u32, Match); 2] {
    let hop = hop.to_u64().into();
    [flow(3, &[ARP, ARP_REPLY, (Field::EthDst, hop)]), flow(4, &[ARP, ARP_REQUEST, (Field::EthSrc, hop)])]
}

fn flows(config: &BridgeConfig, next_hops: &[MacAddr]) -> Vec<(u32, Match)> {
    let mut flows = Vec::new();
    let remotes = config.in_band_remotes.iter().filter(|remote| !remote.ip().is_loopback());
    for flow in remotes.flat_map(|remote| remote_flows(remote, config.mac.to_u64().into())) {
        if !flows.contains(&flow) {
            flows.push(flow);
        }
    }
    if !flows.is_empty() {
        flows.extend(next_hops.iter().flat_map(next_hop_flows));
    }
    flows
}

impl Bridge {
    pub fn has_in_band_control(&self) -> bool {
        !self.in_band.is_empty()
    }

    pub fn follow_next_hops(&mut self, next_hop: impl Fn(Ipv4Addr) -> Option<MacAddr>, now: Instant) {
        let of_remote =
            |remote: &SocketAddr| if let IpAddr::V4(remote) = remote.ip() { next_hop(remote) } else { None };
        let mut hops: Vec<MacAddr> = self.config.in_band_remotes.iter().filter_map(of_remote).collect();
        hops.sort_unstable();
        hops.dedup();
        if hops != self.next_hops {
            self.next_hops = hops;
            self.update_in_band(now);
            self.publish_changes(now);
        }
    }

    pub(super) fn update_in_band(&mut self, now: Instant) {
        let (mut wanted, was_on) = (flows(&self.config, &self.next_hops), !self.in_band.is_empty());
        let queue = self.config.in_band_queue.map(Action::SetQueue);
        let actions: Actions = queue.into_iter().chain([Action::output(PortNo::NORMAL)]).collect();
        let mut store = self.store.lock();
        self.in_band.retain(|rule| {
            let same = |(priority, matcher): &(u32, Match)| *priority == rule.priority && *matcher == rule.matcher;
            let kept = wanted.iter().position(same).filter(|_| rule.actions == actions);
            match kept {
                Some(index) => drop(wanted.swap_remove(index)),
                None => store.remove_own(rule),
            }
            kept.is_some()
        });
        for (priority, matcher) in wanted {
            self.in_band.push(store.add_own(matcher, priority, actions.clone(), now.into()));
        }
        drop(store);
        if was_on == self.in_band.is_empty() {
            self.publish_setting(|bridge| bridge.in_band = !was_on);
        }
    }
}
