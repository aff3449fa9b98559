//! The NORMAL action: a learning switch with VLANs.

use bridging::bond::Verdict;
use bridging::is_reserved_address;
use bridging::mac_table::Station;
use bridging::vlan::{Membership, Refusal, VlanConfig};
use openflow::PortNo;
use packet::protocol::ether_type;
use packet::{KeyField, MacAddr};

use super::{is_ethernet, read, read_address, read_tag};
use crate::l2::PortKey;
use crate::l2::context::{Context, Credit, CreditTarget, Note};
use crate::l2::view::{PortView, View};

/// A frame that NORMAL has accepted.
#[derive(Clone, Copy)]
pub(super) struct Frame {
    /// `None` for a frame from a controller.
    pub input: Option<PortKey>,
    pub membership: Membership,
}

impl View {
    pub fn normal(&self, context: &mut dyn Context) {
        if !is_ethernet(context) {
            return context.note(Note::Warning, format_args!("not an Ethernet frame, dropping"));
        }
        let number = context.in_port();
        self.depend_on_port(context, number);
        let input = self.by_interface.get(&number).map(|port| &**port);
        if input.is_none() && number != PortNo::NONE && number != PortNo::CONTROLLER {
            context.note(Note::Error, format_args!("received packet on unknown port {}", number.0));
            return context.note(Note::Warning, format_args!("no input bundle, dropping"));
        }
        if input.is_some_and(|port| self.settings.mirror_ports.contains(&port.key)) {
            return context.note(Note::Warning, format_args!("input port is mirror output port, dropping"));
        }
        let Some(membership) = classify(context, input) else { return };
        let destination = read_address(context, KeyField::EthDst);
        if let Some(port) = input {
            if !self.settings.config.forward_bpdu && is_reserved_address(destination) {
                return context.note(Note::Detail, format_args!("packet has reserved destination MAC, dropping"));
            }
            let source = Station { vlan: membership.vlan, address: read_address(context, KeyField::EthSrc) };
            let announces = self.settings.has_slb_bond && is_gratuitous_arp(context, destination);
            if announces {
                // Each one locks its station for a time, or is judged by such a lock.
                context.uncacheable();
            }
            if !self.bond_admits(context, port, number, source, destination, announces) {
                return context.note(Note::Detail, format_args!("bonding refused admissibility, dropping"));
            }
            self.learn(context, port, source, announces);
        }
        let frame = Frame { input: input.map(|port| port.key), membership };
        if !destination.is_multicast() {
            self.forward_unicast(context, frame, Station { vlan: membership.vlan, address: destination });
        } else if destination.is_broadcast() || !self.forward_snooped(context, frame) {
            self.flood_unknown(context, frame);
        }
    }

    fn bond_admits(
        &self,
        context: &mut dyn Context,
        port: &PortView,
        member: PortNo,
        source: Station,
        destination: MacAddr,
        announces: bool,
    ) -> bool {
        match port.bond.as_ref().map_or(Verdict::Accept, |(plan, _)| plan.admit(member, destination.is_multicast())) {
            Verdict::Accept => true,
            Verdict::Drop => false,
            Verdict::DropIfReflected => {
                context.depend(self.fdb.destination(source).into());
                let entry = self.fdb.stations.lock().get(source).copied();
                // Only a gratuitous ARP, and not the echo of one of ours, moves a station onto the bond.
                entry.is_none_or(|entry| entry.port == port.key || (announces && !entry.is_locked(context.now())))
            }
        }
    }

    fn learn(&self, context: &mut dyn Context, port: &PortView, source: Station, announces: bool) {
        if source.address.is_multicast() || self.settings.config.flood_vlans.contains(&source.vlan) {
            return;
        }
        context.depend(self.fdb.source(source).into());
        if !context.may_learn() {
            return;
        }
        if self.fdb.learn(source, port.key, context.now()) {
            let (Station { vlan, address }, name) = (source, &port.config.name);
            context.note(Note::Detail, format_args!("learned that {address} is on port {name} in VLAN {vlan}"));
        }
        if announces && port.bond.is_none() {
            self.fdb.stations.lock().lock(source, context.now());
        }
        context.credit(Credit(CreditTarget::Station(self.fdb.clone(), source, port.key)));
    }

    fn forward_unicast(&self, context: &mut dyn Context, frame: Frame, destination: Station) {
        context.depend(self.fdb.destination(destination).into());
        let entry = self.fdb.stations.lock().get(destination).copied();
        let learned = entry.filter(|_| !self.settings.config.flood_vlans.contains(&destination.vlan));
        match learned.and_then(|entry| self.ports.get(&entry.port)) {
            Some(port) if frame.input == Some(port.key) => {
                context.note(Note::Detail, format_args!("learned port is input port, dropping"));
            }
            Some(port) if !self.settings.mirror_ports.contains(&port.key) => {
                context.note(Note::Detail, format_args!("forwarding to learned port"));
                self.output(context, port, frame.membership, None);
            }
            _ => self.flood_unknown(context, frame),
        }
    }

    fn flood_unknown(&self, context: &mut dyn Context, frame: Frame) {
        context.note(Note::Detail, format_args!("no learned MAC for destination, flooding"));
        self.flood(context, frame);
    }

    pub(super) fn flood(&self, context: &mut dyn Context, frame: Frame) {
        for port in self.other_ports(context, frame) {
            if port.members.iter().all(|member| context.floods(member.number)) {
                self.output(context, port, frame.membership, None);
            }
        }
    }

    /// The ports in the frame's VLAN, other than its input and the mirrors' outputs.
    pub(super) fn other_ports<'a>(
        &'a self,
        context: &mut dyn Context,
        frame: Frame,
    ) -> impl Iterator<Item = &'a PortView> + use<'a> {
        self.depend_on_all_ports(context);
        self.ports.values().map(|port| &**port).filter(move |port| {
            frame.input != Some(port.key)
                && port.config.vlans.carries(frame.membership.vlan)
                && !self.settings.mirror_ports.contains(&port.key)
        })
    }
}

/// Places the frame in a VLAN, or explains why its port refuses it.
fn classify(context: &mut dyn Context, input: Option<&PortView>) -> Option<Membership> {
    let tag = read_tag(context, 0);
    let Some(port) = input else { return VlanConfig::default().ingress(tag).ok() };
    let refusal = match port.config.vlans.ingress(tag) {
        Ok(membership) => return Some(membership),
        Err(refusal) => refusal,
    };
    let (name, own) = (&port.config.name, port.config.vlans.tag);
    match refusal {
        Refusal::TaggedOnAccessPort(vlan) => context.note(
            Note::Error,
            format_args!(
                "dropping VLAN {vlan} tagged packet received on port {name} configured as VLAN {own} access port"
            ),
        ),
        Refusal::NotTrunked(vlan) => context.note(
            Note::Error,
            format_args!("dropping VLAN {vlan} packet received on port {name} not configured for trunking VLAN {vlan}"),
        ),
        Refusal::NotACustomerVlan(vlan) => context.note(
            Note::Error,
            format_args!("dropping VLAN {vlan} packet received on dot1q-tunnel port {name} that excludes this VLAN"),
        ),
    }
    context.note(Note::Warning, format_args!("disallowed VLAN VID for this input port, dropping"));
    None
}

fn is_gratuitous_arp(context: &mut dyn Context, destination: MacAddr) -> bool {
    const REQUEST: u8 = 1;
    const REPLY: u8 = 2;
    destination.is_broadcast()
        && read::<u16>(context, KeyField::EthType) == ether_type::ARP
        && match read(context, KeyField::IpProtocol) {
            REQUEST => read::<u32>(context, KeyField::Ipv4Src) == read::<u32>(context, KeyField::Ipv4Dst),
            opcode => opcode == REPLY,
        }
}
