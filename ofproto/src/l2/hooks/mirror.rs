//! Copies selected packets to a port or a VLAN, once for each destination.

use bridging::is_reserved_address;
use bridging::vlan::{Membership, VlanConfig};
use packet::KeyField;

use super::normal::Frame;
use super::{is_ethernet, read_address, read_tag};
use crate::l2::config::MirrorOutput;
use crate::l2::context::{Context, Credit, CreditTarget, Note};
use crate::l2::view::{MirrorView, PortView, View};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Direction {
    Arriving,
    Departing,
}

impl View {
    pub(super) fn mirror(&self, context: &mut dyn Context, port: &PortView, direction: Direction) {
        for (index, mirror) in self.settings.mirrors.iter().enumerate() {
            let config = &mirror.config;
            let selected = if direction == Direction::Arriving { &config.sources } else { &config.destinations };
            if context.progress().mirrored & (1 << index) != 0
                || !(config.select_all || selected.contains(&port.config.name))
            {
                continue;
            }
            let Some(frame) = membership(context, port) else { return };
            if config.vlans.allows(frame.vlan) && config.filter.as_ref().is_none_or(|filter| context.matches(filter)) {
                context.progress().mirrored |= mirror.same_output;
                self.send_copy(context, mirror, frame);
            }
        }
    }

    fn send_copy(&self, context: &mut dyn Context, mirror: &MirrorView, frame: Membership) {
        // No frame is longer than the largest length.
        let snap_length = mirror.config.snap_length.filter(|&len| len != u16::MAX);
        match &mirror.config.output {
            MirrorOutput::Port(name) => {
                let Some(port) = mirror.port.and_then(|key| self.ports.get(&key)) else { return };
                if let Some(first) = port.members.first().filter(|_| port.members.iter().all(|member| !member.carrier))
                {
                    // A kernel would take each copy, at full cost, only to drop it.
                    self.depend_on_port(context, first.number);
                    return context.note(Note::Detail, format_args!("mirror port {name} has no link, skipping copy"));
                }
                context.note(Note::Detail, format_args!("mirroring to port {name}"));
                self.output(context, port, frame, snap_length);
            }
            MirrorOutput::Vlan(vlan) => {
                if *vlan == frame.vlan || is_reserved_address(read_address(context, KeyField::EthDst)) {
                    return;
                }
                context.note(Note::Detail, format_args!("mirroring to VLAN {vlan}"));
                let membership = frame.moved_to(*vlan);
                for port in self.other_ports(context, Frame { input: None, membership }) {
                    self.output(context, port, membership, snap_length);
                }
            }
        }
        context.credit(Credit(CreditTarget::Mirror(mirror.counters.0.clone())));
    }
}

/// The VLAN that a frame is in as it crosses a port. Flows can carry a frame that NORMAL would refuse
/// there; it counts as in the VLAN that its tag names.
fn membership(context: &mut dyn Context, port: &PortView) -> Option<Membership> {
    if !is_ethernet(context) {
        return None;
    }
    let tag = read_tag(context, 0);
    port.config.vlans.ingress(tag).or_else(|_| VlanConfig::default().ingress(tag)).ok()
}
