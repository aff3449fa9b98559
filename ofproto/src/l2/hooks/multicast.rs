//! Forwards IP multicast to the ports that snooping has found to want it (RFC 4541).

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use bridging::snooping::{Audience, MessageKind};
use packet::KeyField;
use packet::protocol::{ether_type, ip_protocol};

use super::normal::Frame;
use super::read;
use crate::l2::PortKey;
use crate::l2::context::{Context, Note, Punt, Reason};
use crate::l2::view::View;

const ALL_NODES: Ipv6Addr = Ipv6Addr::new(0xff02, 0, 0, 0, 0, 0, 0, 1);

impl View {
    /// Forwards a multicast frame, or returns false if snooping has nothing to say of it.
    pub(super) fn forward_snooped(&self, context: &mut dyn Context, frame: Frame) -> bool {
        let Some(config) = &self.settings.config.snooping else { return false };
        let (ipv6, membership_protocol) = match read(context, KeyField::EthType) {
            ether_type::IPV4 => (false, ip_protocol::IGMP),
            ether_type::IPV6 => (true, ip_protocol::ICMPV6),
            _ => return false,
        };
        if read::<u8>(context, KeyField::IpProtocol) == membership_protocol {
            let kind = MessageKind::of(ipv6, read(context, KeyField::L4Src));
            if kind.is_some() || !ipv6 {
                self.forward_membership_message(context, frame, kind);
                return true;
            }
        }
        let group = match ipv6 {
            true => IpAddr::from(Ipv6Addr::from_bits(read(context, KeyField::Ipv6Dst))),
            false => IpAddr::from(Ipv4Addr::from_bits(read(context, KeyField::Ipv4Dst))),
        };
        let link_local = match group {
            IpAddr::V4(group) => matches!(group.octets(), [224, 0, 0, _]),
            IpAddr::V6(group) => group == ALL_NODES,
        };
        if link_local || !group.is_multicast() {
            context.note(Note::Detail, format_args!("RFC4541: section 2.1.2, item 2, flooding"));
            self.flood(context, frame);
            return true;
        }
        let listeners = self.audience(context, frame, Some(group));
        if listeners.is_empty() && config.flood_unregistered {
            context.note(Note::Detail, format_args!("unregistered multicast, flooding"));
            self.flood(context, frame);
        } else {
            self.forward_to_audience(context, frame, &listeners, false);
        }
        true
    }

    /// Queries go everywhere. Reports go only towards routers, or other hosts would withhold their own.
    fn forward_membership_message(&self, context: &mut dyn Context, frame: Frame, kind: Option<MessageKind>) {
        if let Some(input) = frame.input.filter(|_| kind.is_some()) {
            context.punt(Punt(Reason::Membership(input, frame.membership.vlan)), u32::MAX);
        }
        if kind == Some(MessageKind::Report) {
            self.forward_to_audience(context, frame, &[], true);
        } else {
            context.note(Note::Detail, format_args!("multicast traffic, flooding"));
            self.flood(context, frame);
        }
    }

    fn forward_to_audience(&self, context: &mut dyn Context, frame: Frame, listeners: &[PortKey], is_report: bool) {
        let routers = self.audience(context, frame, None);
        for port in self.other_ports(context, frame) {
            let why = if listeners.binary_search(&port.key).is_ok() {
                "mcast group port"
            } else if routers.binary_search(&port.key).is_ok() {
                "mcast router port"
            } else if if is_report { port.config.flood_reports } else { port.config.flood_multicast } {
                "mcast flood port"
            } else {
                continue;
            };
            context.note(Note::Detail, format_args!("forwarding to {why}"));
            self.output(context, port, frame.membership, None);
        }
    }

    /// A group's listeners, or without a group the routers, in order.
    fn audience(&self, context: &mut dyn Context, frame: Frame, group: Option<IpAddr>) -> Vec<PortKey> {
        let audience = Audience { vlan: frame.membership.vlan, group };
        context.depend(self.fdb.audience(audience).into());
        self.fdb.groups.lock().ports(audience).collect()
    }
}
