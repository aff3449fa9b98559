//! The hooks that translation calls as a packet enters and leaves a bridge. Each consults a field only
//! where a feature that is turned on needs it.

mod control_frames;
mod mirror;
mod multicast;
mod normal;
mod output;
mod sampling;

use bridging::spanning::{State, Version};
use bridging::vlan::VlanTag;
use openflow::PortNo;
use packet::protocol::{VLAN_PRESENT, ether_type, packet_type};
use packet::{KeyField, MacAddr};

use super::context::{Admission, Context, Credit, CreditTarget, Note};
use super::view::View;
use crate::dependency::DependsOn;

impl View {
    /// Decides whether a packet that enters the bridge goes to the flow tables, and mirrors and samples it.
    pub fn admit(&self, context: &mut dyn Context) -> Admission {
        let number = context.in_port();
        self.depend_on_port(context, number);
        let Some((port, member)) = self.member(number) else { return Admission::Forward };
        if self.intercept_control_frame(context, port, member) {
            return Admission::Stop;
        }
        if let Some(last_data) = &member.last_data {
            context.credit(Credit(CreditTarget::LastData(last_data.0.clone())));
        }
        if self.settings.mirror_ports.contains(&port.key) {
            let name = &port.config.name;
            let text =
                format_args!("dropping packet received on port {name}, which is reserved exclusively for mirroring");
            context.note(Note::Error, text);
            return Admission::Stop;
        }
        self.sample_input(context, number);
        match member.tree_state {
            None | Some(State::Forwarding) => {
                self.mirror(context, port, mirror::Direction::Arriving);
                Admission::Forward
            }
            Some(State::Learning) => {
                context.note(Note::Warning, format_args!("{} in learning state, only learning", self.tree_name()));
                Admission::LearnOnly
            }
            Some(_) => {
                context.note(Note::Warning, format_args!("{} not in forwarding state, dropping", self.tree_name()));
                Admission::Stop
            }
        }
    }

    /// Whether the packet may leave by a port. If so it is sampled.
    pub fn may_output(&self, context: &mut dyn Context, number: PortNo) -> bool {
        if let Some((port, member)) = self.member(number) {
            if member.tree_state.is_some_and(|state| state != State::Forwarding) {
                context
                    .note(Note::Warning, format_args!("{} not in forwarding state, skipping output", self.tree_name()));
                return false;
            }
            if port.config.protected {
                let input = context.in_port();
                self.depend_on_port(context, input);
                if self.by_interface.get(&input).is_some_and(|input| input.config.protected) {
                    context.note(Note::Warning, format_args!("input and output ports are protected, skipping output"));
                    return false;
                }
            }
        }
        self.sample_output(context, number);
        true
    }

    /// Mirrors a packet that has left by a port.
    pub fn after_output(&self, context: &mut dyn Context, number: PortNo) {
        if !self.settings.mirrors.is_empty()
            && let Some(port) = self.by_interface.get(&number)
        {
            self.mirror(context, port, mirror::Direction::Departing);
        }
    }

    /// The DSCP with which a port's queue marks IP packets.
    pub fn queue_dscp(&self, number: PortNo, queue: u32) -> Option<u8> {
        self.by_interface.get(&number)?.config.queue_dscp.get(&queue).copied()
    }

    fn tree_name(&self) -> &'static str {
        if self.settings.config.tree.is_some_and(|tree| tree.version == Version::Rstp) { "RSTP" } else { "STP" }
    }

    fn depend_on_port(&self, context: &mut dyn Context, number: PortNo) {
        context.depend(datapath::DependencyId::from(DependsOn::Port(self.fdb.bridge, number)).into());
    }

    fn depend_on_all_ports(&self, context: &mut dyn Context) {
        context.depend(datapath::DependencyId::from(DependsOn::Ports(self.fdb.bridge)).into());
    }
}

/// Consults a whole field. `T` must be wide enough for it.
fn read<T: TryFrom<u128> + Default>(context: &mut dyn Context, field: KeyField) -> T {
    T::try_from(context.read(field, field.all_ones())).unwrap_or_default()
}

fn read_address(context: &mut dyn Context, field: KeyField) -> MacAddr {
    MacAddr::from_u64(read(context, field))
}

fn is_ethernet(context: &mut dyn Context) -> bool {
    read::<u32>(context, KeyField::PacketType) == packet_type::ETHERNET
}

/// Consults only the group bit of the destination.
fn is_multicast(context: &mut dyn Context) -> bool {
    context.read(KeyField::EthDst, 1 << 40) != 0
}

/// The tag at a depth. Its TPID is not consulted: a tag that stays keeps its own, and one that is
/// replaced becomes 802.1Q.
fn read_tag(context: &mut dyn Context, depth: u8) -> Option<VlanTag> {
    let tci: u16 = read(context, if depth == 0 { KeyField::VlanTci } else { KeyField::InnerVlanTci });
    (tci & VLAN_PRESENT != 0).then_some(VlanTag { tpid: ether_type::VLAN, tci: tci & !VLAN_PRESENT })
}
