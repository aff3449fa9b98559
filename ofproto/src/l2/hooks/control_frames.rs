//! Picks out the frames that belong to the switch's own protocols.

use bridging::bfd::{self, BfdConfig};
use bridging::cfm::{self, CfmConfig};
use bridging::{lacp, lldp, spanning};
use packet::KeyField;
use packet::protocol::{ether_type, fragment, ip_protocol};

use super::{is_multicast, read, read_address};
use crate::l2::context::{Context, Note, Protocol, Punt, Reason};
use crate::l2::view::{MemberView, PortView, View};

impl View {
    /// Sends a control frame to the control thread, and returns whether this was one.
    pub(super) fn intercept_control_frame(
        &self,
        context: &mut dyn Context,
        port: &PortView,
        member: &MemberView,
    ) -> bool {
        let interface = port.interface(member);
        let protocol = if interface.cfm.as_ref().is_some_and(|config| is_cfm(context, config)) {
            Protocol::Cfm
        } else if interface.bfd.as_ref().is_some_and(|config| is_bfd(context, config)) {
            Protocol::Bfd
        } else if port.config.lacp.is_some() && read::<u16>(context, KeyField::EthType) == lacp::ETHERTYPE {
            Protocol::Lacp
        } else if self.settings.config.tree.is_some()
            && is_multicast(context)
            && read_address(context, KeyField::EthDst) == spanning::BPDU_ADDRESS
        {
            Protocol::SpanningTree
        } else if interface.lldp.is_some() && read::<u16>(context, KeyField::EthType) == lldp::ETHERTYPE {
            Protocol::Lldp
        } else {
            return false;
        };
        context.note(Note::Detail, format_args!("{protocol} frame, handled by the switch"));
        context.punt(Punt(Reason::Control(member.number, protocol)), u32::MAX);
        true
    }
}

fn is_cfm(context: &mut dyn Context, config: &CfmConfig) -> bool {
    read::<u16>(context, KeyField::EthType) == cfm::ETHERTYPE
        && read_address(context, KeyField::EthDst) == config.address()
        && (!config.check_tunnel_key || read::<u64>(context, KeyField::TunnelId) == 0)
}

fn is_bfd(context: &mut dyn Context, config: &BfdConfig) -> bool {
    // Neighbours with default settings do not agree on link-local addresses, so those are not compared.
    let own_ip = config.source_ip.filter(|address| !address.is_link_local());
    read::<u16>(context, KeyField::EthType) == ether_type::IPV4
        && read::<u8>(context, KeyField::IpProtocol) == ip_protocol::UDP
        && context.read(KeyField::IpFragment, fragment::LATER.into()) == 0
        && is_destination_port(context, bfd::UDP_PORT)
        && config.expected_mac.is_none_or(|address| read_address(context, KeyField::EthDst) == address)
        && own_ip.is_none_or(|address| read::<u32>(context, KeyField::Ipv4Dst) == address.to_bits())
        && (!config.check_tunnel_key || read::<u64>(context, KeyField::TunnelId) == 0)
}

/// Consults the port a nibble at a time, so that other traffic keeps wide megaflows.
fn is_destination_port(context: &mut dyn Context, port: u16) -> bool {
    [0xf000, 0xff00, 0xfff0, 0xffff]
        .into_iter()
        .all(|mask| context.read(KeyField::L4Dst, mask) == u128::from(port) & mask)
}
