//! Sends a frame out of a port: tags it for the port's VLAN mode and picks a bond's member.

use bridging::bond::{self, BondMode};
use bridging::vlan::Membership;
use packet::KeyField;
use packet::protocol::{ether_type, fragment};

use super::{read, read_address, read_tag};
use crate::l2::context::{Context, Credit, CreditTarget, Note};
use crate::l2::view::{PortView, View};

impl View {
    pub(super) fn output(&self, context: &mut dyn Context, port: &PortView, frame: Membership, max_len: Option<u16>) {
        let Some(first) = port.members.first() else { return self.depend_on_all_ports(context) };
        self.depend_on_port(context, first.number);
        let (vlans, tag_at) = (&port.config.vlans, |depth| read_tag(context, depth));
        let is_mirror_port = self.settings.mirror_ports.contains(&port.key);
        let retag = if is_mirror_port { vlans.egress_in_any_vlan(frame, tag_at) } else { vlans.egress(frame, tag_at) };
        let Some(retag) = retag else { return };
        let Some((plan, loads)) = &port.bond else { return context.output(first.number, retag, max_len) };

        let pick = |context: &mut dyn Context, hash: u8| {
            let bucket = usize::from(hash).checked_rem(plan.buckets.len())?;
            context.credit(Credit(CreditTarget::Bucket(loads.0.clone(), bucket)));
            Some(plan.buckets[bucket])
        };
        let member = match (plan.mode, plan.active) {
            (Some(BondMode::ActiveBackup), active) => active,
            (Some(BondMode::BalanceSlb), _) => {
                let bucket = bond::source_bucket(read_address(context, KeyField::EthSrc), frame.vlan, plan.basis);
                pick(context, bucket)
            }
            (Some(BondMode::BalanceTcp), Some(active)) => {
                // The datapath can pick the member unless a hook needs to see the frame as it leaves.
                let unobserved = self.settings.mirrors.is_empty() && !self.settings.sampling.watches_outputs();
                if unobserved && max_len.is_none() {
                    if !self.may_output(context, active) {
                        return;
                    }
                    if context.output_by_hash(&plan.buckets, plan.basis, loads, retag) {
                        return;
                    }
                }
                let bucket = conversation_bucket(context, plan.basis);
                pick(context, bucket)
            }
            _ => None,
        };
        match member {
            Some(member) => context.output(member, retag, max_len),
            None => context
                .note(Note::Warning, format_args!("bond {} has no usable member, skipping output", port.config.name)),
        }
    }
}

/// Hashes addresses, protocol and ports. Fragments go without ports, so that they stay together.
fn conversation_bucket(context: &mut dyn Context, basis: u32) -> u8 {
    let addresses = match read(context, KeyField::EthType) {
        ether_type::IPV4 => [KeyField::Ipv4Src, KeyField::Ipv4Dst],
        ether_type::IPV6 => [KeyField::Ipv6Src, KeyField::Ipv6Dst],
        _ => return bond::bucket(basis, [KeyField::EthSrc, KeyField::EthDst].map(|field| read(context, field))),
    };
    let whole = context.read(KeyField::IpFragment, fragment::ANY.into()) == 0;
    let ports = [KeyField::L4Src, KeyField::L4Dst].into_iter().filter(|_| whole);
    let values =
        addresses.into_iter().chain([KeyField::IpProtocol]).chain(ports).map(|field| read::<u128>(context, field));
    bond::bucket(
        basis,
        values.flat_map(|value| [value >> 64, value & u128::from(u64::MAX)]).filter_map(|half| half.try_into().ok()),
    )
}
