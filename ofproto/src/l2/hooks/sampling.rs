//! Feeds the exporters: NetFlow through megaflows' counters, the others through sampled packets.

use std::net::Ipv4Addr;
use std::sync::Arc;

use datapath::PortId;
use flow_export::{Conversation, IpfixPoint};
use openflow::PortNo;
use packet::KeyField;
use packet::protocol::{ether_type, ip_protocol};

use super::read;
use crate::l2::context::{Context, Credit, CreditTarget, LocalSample, Note, Punt, Reason, SampleAction};
use crate::l2::exporters::Outputs;
use crate::l2::view::View;

impl View {
    /// The `sample` action.
    pub fn sample(&self, context: &mut dyn Context, action: SampleAction) {
        let (set, sampling) = (action.collector_set, &self.settings.sampling);
        let (is_exported, group) = (sampling.collector_sets.contains(&set), sampling.local_groups.get(&set));
        if !is_exported && group.is_none() {
            return context.note(Note::Warning, format_args!("no collector set {set} on this bridge, skipping sample"));
        }
        let probability = u32::from(action.probability) * 0x1_0001;
        let point = IpfixPoint {
            collector_set: Some(set),
            domain: action.domain,
            point: action.point,
            probability,
            input: context.in_port(),
            output: action.port.filter(|_| action.egress != Some(false)),
            egress: action.egress.unwrap_or(action.port.is_some_and(|port| port != context.in_port())),
        };
        let Some(&group) = group else { return self.punt_to_ipfix(context, point) };
        let sample = LocalSample { action, group, input: self.device(point.input) };
        context.punt(Punt(Reason::Local(sample, is_exported.then(|| Box::new(self.for_ipfix(point))))), probability);
    }

    fn device(&self, number: PortNo) -> Option<PortId> {
        self.member(number)?.1.datapath_port
    }

    fn for_ipfix(&self, point: IpfixPoint) -> Punt {
        Punt(Reason::Ipfix(point, point.output.and_then(|number| self.device(number))))
    }

    fn punt_to_ipfix(&self, context: &mut dyn Context, point: IpfixPoint) {
        context.punt(self.for_ipfix(point), point.probability);
    }

    pub(super) fn sample_input(&self, context: &mut dyn Context, input: PortNo) {
        let sampling = &self.settings.sampling;
        if let Some(sflow) = sampling.sflow {
            let (outputs, header_length) = (outputs(context), sflow.header_length);
            let tci = context.peek(KeyField::VlanTci).try_into().unwrap_or(0);
            context.punt(Punt(Reason::Sflow { input, outputs, header_length, tci }), sflow.probability);
        }
        if let Some(point) = sampling.ipfix_input {
            self.punt_to_ipfix(context, IpfixPoint { input, ..point });
        }
        if let Some(table) = &sampling.netflow
            && let Some(conversation) = conversation(context, input)
        {
            let outputs = outputs(context);
            context.credit(Credit(CreditTarget::Netflow(table.0.clone(), Box::new(conversation), outputs)));
        }
    }

    pub(super) fn sample_output(&self, context: &mut dyn Context, output: PortNo) {
        if let Some(outputs) = &context.egress().0 {
            outputs.add(output, self.member(output).map_or(0, |(_, member)| member.ifindex));
        }
        if let Some(point) = self.settings.sampling.ipfix_output {
            let point = IpfixPoint { input: context.in_port(), output: Some(output), ..point };
            self.punt_to_ipfix(context, point);
        }
    }
}

/// The record of where the packet goes, which the rest of the translation fills in.
fn outputs(context: &mut dyn Context) -> Arc<Outputs> {
    context.egress().0.get_or_insert_default().clone()
}

/// Consults all that a NetFlow v5 record reports, so that the megaflow carries one conversation.
fn conversation(context: &mut dyn Context, input: PortNo) -> Option<Conversation> {
    if read::<u16>(context, KeyField::EthType) != ether_type::IPV4 {
        return None;
    }
    let protocol = read(context, KeyField::IpProtocol);
    let (source_port, destination_port): (u16, u16) = (read(context, KeyField::L4Src), read(context, KeyField::L4Dst));
    Some(Conversation {
        input,
        source: Ipv4Addr::from_bits(read(context, KeyField::Ipv4Src)),
        destination: Ipv4Addr::from_bits(read(context, KeyField::Ipv4Dst)),
        protocol,
        // By convention ICMP's type and code share the destination port.
        ports: match protocol {
            ip_protocol::ICMP | ip_protocol::IGMP => (0, source_port << 8 | destination_port),
            _ => (source_port, destination_port),
        },
        tos: context.read(KeyField::IpTos, 0xfc).to_le_bytes()[0],
        tcp_flags: if protocol == ip_protocol::TCP {
            context.read(KeyField::TcpFlags, 0xff).to_le_bytes()[0]
        } else {
            0
        },
    })
}
