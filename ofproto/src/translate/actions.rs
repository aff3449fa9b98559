//! What each action does, or which module knows.

use datapath::{DropReason, Shared};
use openflow::action::{Encap, SetVlan};
use openflow::{Action, Field, MeterId, Prerequisite};
use packet::KeyField;
use packet::protocol::{VLAN_PRESENT, ether_type, ip_protocol, mpls, packet_type};

use super::lookup::EnteredBy;
use super::run::{Run, note};
use super::working::Working;
use crate::dependency::DependsOn;

impl Working<'_> {
    /// Whether `action` waits for a recirculation to parse the headers. Outputs and groups decide for themselves.
    #[inline]
    pub(super) fn hides(&self, action: &Action) -> bool {
        let is_link_layer = |field: Field| matches!(field.prerequisite(), Prerequisite::None | Prerequisite::Ethernet);
        self.is_opaque()
            && (self.link_is_opaque()
                || match action {
                    Action::SetField(set) => !is_link_layer(set.field()),
                    Action::Output { .. }
                    | Action::OutputField { .. }
                    | Action::OutputTruncated { .. }
                    | Action::Group(_)
                    | Action::Enqueue { .. }
                    | Action::Controller(_)
                    | Action::SetQueue(_)
                    | Action::PopQueue
                    | Action::SetVlanVid(_)
                    | Action::SetVlanPcp(_)
                    | Action::PopVlan { .. } => false,
                    _ => true,
                })
    }
}

/// The TLVs of NSH metadata type 2, each padded to a word (RFC 8300, 2.5.1).
fn nsh_context(encap: &Encap) -> Vec<u8> {
    let mut context = Vec::new();
    for tlv in &encap.tlvs {
        context.extend(tlv.class.to_be_bytes());
        context.extend([tlv.kind, u8::try_from(tlv.value.len()).unwrap_or(u8::MAX)]);
        context.extend(&tlv.value);
        context.resize(context.len().next_multiple_of(4), 0);
    }
    context
}

impl<'a> Run<'a> {
    pub fn perform(&mut self, action: &'a Action) {
        if self.trace.is_some() {
            self.note_action(action);
        }
        match action {
            &Action::Output { port, max_len } => self.output(port, max_len),
            &Action::OutputField { source, max_len } => self.output_field(source, max_len),
            &Action::OutputTruncated { port, max_len } => self.output_truncated(port, max_len),
            Action::Controller(controller) => self.controller(controller),
            &Action::Enqueue { port, queue } => self.enqueue(port, queue),
            Action::Bundle(bundle) => self.bundle(bundle),
            &Action::Group(group) => self.group(action, group),

            Action::SetField(set) => self.set_field(set),
            &Action::Move { source, destination, .. } => self.move_field(source, destination),
            &Action::SetVlanVid(set) => self.set_vlan(set, set.value, 0x0fff),
            &Action::SetVlanPcp(set) => self.set_vlan(set, set.value << 13, 0xe000),
            &Action::SetL4Source { port, .. } => self.set_port(KeyField::L4Src, port),
            &Action::SetL4Destination { port, .. } => self.set_port(KeyField::L4Dst, port),
            Action::DecTtl(controllers) => self.decrement_ip_ttl(controllers),
            Action::DecMplsTtl => self.decrement_ttl(Prerequisite::Mpls, KeyField::Mpls0, "MPLS"),
            Action::DecNshTtl => self.decrement_ttl(Prerequisite::Nsh, KeyField::NshTtl, "NSH"),
            Action::CopyTtlIn => self.packet.copy_ttl_in(),
            Action::CopyTtlOut => self.packet.copy_ttl_out(),
            &Action::CheckPacketLarger { length, destination } => self.check_length(length, destination),
            &Action::DeleteField(field) => self.in_bridge.bridge.tlv_table.delete(self.packet.pipeline_mut(), field),
            &Action::SetQueue(queue) => self.packet.write(KeyField::Priority, queue.into()),
            Action::PopQueue => {
                self.packet.write(KeyField::Priority, 0);
                note!(self, Detail, "queue = 0");
            }

            &Action::PushVlan(tpid) => self.packet.push_vlan(tpid, 0),
            Action::PopVlan { .. } => self.packet.pop_vlan(),
            &Action::PushMpls(kind) => self.change_headers(|packet| packet.push_mpls(kind)),
            &Action::PopMpls(kind) => self.packet.pop_mpls(kind),
            Action::PushPbb(_) => self.packet.push_pbb(),
            Action::PopPbb => self.packet.pop_pbb(),
            Action::Encap(encap) => self.encap(encap),
            &Action::Decap(inner) => self.change_headers(|packet| packet.decap(inner)),

            Action::Conntrack(conntrack) => self.conntrack(conntrack),
            Action::CtClear => self.clear_conntrack(),
            Action::Learn(learn) => self.learn(learn),
            &Action::FinTimeout { idle_timeout, hard_timeout } => self.fin_timeout(idle_timeout, hard_timeout),

            &Action::Resubmit { port, table, with_ct_tuple } => self.resubmit(port, table, with_ct_tuple),
            &Action::GotoTable(table) => self.enter_table(table, EnteredBy::Instruction),
            Action::Clone(actions) => self.clone_packet(actions),
            &Action::StackPush(source) => self.stack_push(source),
            &Action::StackPop(destination) => self.stack_pop(destination),
            Action::Exit => self.exit(),
            Action::Multipath(multipath) => self.multipath(multipath),
            Action::Sample(sample) => self.sample(sample),
            Action::DebugRecirc => {
                self.packet.commit();
                self.recirculate();
            }
            Action::DebugSlow => self.packet.out.uncacheable = true,
            &Action::Meter(meter) => self.meter(meter),
            Action::ClearActions => self.clear_actions(),
            Action::WriteActions(actions) => self.write_actions(actions),
            &Action::WriteMetadata { value, mask } => {
                let flow = self.packet.pipeline_mut();
                flow.set_metadata(flow.metadata() & !mask | value & mask);
            }
            // The first belongs to `ct`, the second to the classifier, the third to the controller.
            Action::Nat(_) | Action::Conjunction { .. } | Action::Note(_) => {}
        }
    }

    #[cold]
    pub fn note_action(&mut self, action: &Action) {
        if self.trace.is_some() {
            let text = self.styled(|out, style| action.print(out, style));
            note!(self, Action, "{text}");
        }
    }

    fn exit(&mut self) {
        self.exited = true;
        self.stop_branch();
    }

    /// The clone starts with an empty action set, and runs what its own flows write there.
    fn clone_packet(&mut self, actions: &'a [Action]) {
        let mut checkpoint = self.packet.checkpoint();
        self.spend_bytes(self.stack.bytes());
        let saved = (self.stack.clone(), std::mem::take(&mut self.action_set));
        self.branch(true, |run| {
            run.push(actions, run.scope);
            run.run_pipeline();
        });
        (self.stack, self.action_set) = saved;
        self.packet.restore(&mut checkpoint);
        if self.exited {
            self.stop_branch();
        }
    }

    fn set_vlan(&mut self, set: SetVlan, value: u16, mask: u16) {
        if self.holds(Prerequisite::Ethernet) && (self.packet.has_vlan() || set.push_if_needed) {
            self.packet.write_bits(KeyField::VlanTci, (value | VLAN_PRESENT).into(), (mask | VLAN_PRESENT).into());
        }
    }

    fn set_port(&mut self, field: KeyField, port: u16) {
        let has_ports = |protocol| matches!(protocol, ip_protocol::TCP | ip_protocol::UDP | ip_protocol::SCTP);
        if self.transport().is_some_and(has_ports) {
            self.packet.write(field, port.into());
        }
    }

    fn decrement_ip_ttl(&mut self, controllers: &[u16]) {
        let kind = self.packet.eth_type();
        if ether_type::is_ip(kind) && !self.packet.decrement_ttl() {
            note!(self, Warning, "IPv{} decrement TTL exception", if kind == ether_type::IPV4 { 4 } else { 6 });
            self.expire(if controllers.is_empty() { &[0] } else { controllers });
        }
    }

    /// For a TTL in the low byte of `field`.
    fn decrement_ttl(&mut self, header: Prerequisite, field: KeyField, name: &str) {
        if !self.holds(header) {
            return;
        }
        match self.packet.read_bits(field, mpls::TTL.into()) {
            ttl @ 2.. => self.packet.write_bits(field, ttl - 1, mpls::TTL.into()),
            _ => {
                note!(self, Warning, "{name} decrement TTL exception");
                self.expire(&[0]);
            }
        }
    }

    fn change_headers(&mut self, change: impl FnOnce(&mut Working<'a>) -> Result<(), DropReason>) {
        if let Err(reason) = change(&mut self.packet) {
            note!(self, Error, "dropping the packet because {}", reason.description());
            self.fail(reason);
        }
    }

    fn encap(&mut self, encap: &Encap) {
        self.spend_steps(encap.tlvs.len());
        let is = |kind| encap.packet_type == packet_type::bare(kind);
        self.change_headers(|packet| match encap.packet_type {
            packet_type::ETHERNET => packet.encap_ethernet(),
            _ if is(ether_type::NSH) => packet.encap_nsh(encap.md_type.unwrap_or(1), &nsh_context(encap)),
            _ if is(ether_type::MPLS) => packet.encap_mpls(ether_type::MPLS),
            _ if is(ether_type::MPLS_MULTICAST) => packet.encap_mpls(ether_type::MPLS_MULTICAST),
            _ => Err(DropReason::UnsupportedPacketType),
        });
    }

    /// The datapath action for a meter, if the meter exists.
    pub fn meter_action(&mut self, id: MeterId) -> Option<datapath::Action> {
        self.depend(DependsOn::Meter(self.in_bridge.bridge.id, id));
        let meter = self.in_bridge.bridge.tables.meters.get(&id)?;
        Some(datapath::Action::Meter(Shared(meter.limiter.clone())))
    }

    fn meter(&mut self, id: MeterId) {
        if let Some(action) = self.meter_action(id) {
            self.packet.commit();
            self.packet.emit_change(action);
            // A band may change the DSCP.
            self.packet.mark_uncertain();
        }
    }
}
