//! Checks actions against the match of their flow, following how each changes the packet's headers.

use packet::protocol::{VLAN_PRESENT, ether_type, ip_protocol, packet_type};

use super::{Action, Conntrack, Learn, LearnSource, LearnSpec, SetField, SetVlan, Spelling, Zone};
use crate::field::Layers;
use crate::{DenseMatch, Error, Field, Match, MeterId, PortNo, Prerequisite, Subfield, TableId, TlvTable, Version};

/// What is wrong with an action, for the wire and for people.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Fault {
    pub error: Error,
    /// Of the outermost action at fault.
    pub index: usize,
    /// Continues a sentence that starts with the action's name.
    pub reason: &'static str,
    /// What the match lacks, if that is the trouble.
    pub needs: Option<Prerequisite>,
}

impl Fault {
    pub fn new(error: Error, reason: &'static str) -> Self {
        Self { error, index: 0, reason, needs: None }
    }

    fn lacking(prerequisite: Prerequisite) -> Self {
        Self { needs: Some(prerequisite), ..Self::new(Error::OFPBAC_MATCH_INCONSISTENT, "lacks its prerequisite") }
    }
}

/// Checks actions as a switch does before it accepts them. Whether groups and meters exist is not its concern.
#[derive(Clone, Copy, Debug)]
pub struct Checker<'a> {
    /// OpenFlow 1.0 allows some actions on packets that they might not apply to.
    pub version: Version,
    /// The flow's table, or [`TableId::ALL`].
    pub table: TableId,
    /// How many tables there are, hidden ones included: 255 in OVS, which lets a flow go to table 254.
    pub tables: u8,
    /// If given, the `tun_metadata` fields in use must be mapped.
    pub tlv: Option<&'a TlvTable>,
}

impl Checker<'_> {
    /// Also records in the actions what the match tells about them, which encoding for other versions needs.
    pub fn check(&self, actions: &mut [Action], matching: &Match) -> Result<(), Error> {
        if let Some(table) = self.tlv {
            check_unmatched(actions, table)?;
        }
        match find_fault(actions, matching, self.table, self.tables).map_err(|fault| fault.error)? {
            Some(inconsistency) if self.version > Version::Of10 => Err(inconsistency.error),
            _ => Ok(()),
        }
    }
}

/// The check for actions that have no match, such as a bucket's: the `tun_metadata` fields in use are mapped.
pub fn check_unmatched(actions: &[Action], table: &TlvTable) -> Result<(), Error> {
    let mut result = Ok(());
    super::walk(actions, &mut |action| {
        action.each_subfield(&mut |subfield| match table.mapping(subfield.field) {
            None if subfield.field.tunnel_option().is_some() => result = Err(Error::NXFMFC_INVALID_TLV_FIELD),
            Some(mapping) if subfield.offset + subfield.bits > u16::from(mapping.length) * 8 => {
                result = Err(Error::OFPBAC_BAD_SET_LEN);
            }
            _ => {}
        });
    });
    result
}

/// The other check for a bucket's actions: each output is to a port that can be one.
pub fn check_ports(actions: &[Action]) -> Result<(), Error> {
    actions.iter().try_for_each(|action| match action {
        Action::Output { port, .. } | Action::OutputTruncated { port, .. } => {
            output_port(*port).map_err(|fault| fault.error)
        }
        _ => check_ports(action.nested()),
    })
}

/// An error in any version, or else the first inconsistency, which only OpenFlow 1.0 allows.
pub(crate) fn find_fault(
    actions: &mut [Action],
    matching: &Match,
    table: TableId,
    tables: u8,
) -> Result<Option<Fault>, Fault> {
    let mut walk = Walk { layers: matching.layers(), table, tables, index: 0, inconsistency: None };
    for (index, action) in actions.iter_mut().enumerate() {
        walk.index = index;
        walk.action(action).map_err(|fault| Fault { index, ..fault })?;
    }
    Ok(walk.inconsistency)
}

#[derive(Clone, Copy)]
struct Walk {
    layers: Layers,
    table: TableId,
    tables: u8,
    index: usize,
    inconsistency: Option<Fault>,
}

fn require(layers: &Layers, prerequisite: Prerequisite) -> Result<(), Fault> {
    if layers.satisfy(prerequisite) { Ok(()) } else { Err(Fault::lacking(prerequisite)) }
}

fn readable(layers: &Layers, subfield: Subfield) -> Result<(), Fault> {
    if subfield.field.header(Version::Of10, false).is_none() {
        return Err(Fault::new(
            Error::OFPBMC_BAD_FIELD,
            "uses a field that actions cannot name: for a tag use vlan_tci",
        ));
    }
    require(layers, subfield.field.prerequisite())
}

fn writable(layers: &Layers, subfield: Subfield) -> Result<(), Fault> {
    readable(layers, subfield)?;
    if subfield.field.is_writable() {
        Ok(())
    } else {
        Err(Fault::new(Error::OFPBAC_BAD_SET_ARGUMENT, "writes a read-only field"))
    }
}

fn output_port(port: PortNo) -> Result<(), Fault> {
    if !port.is_reserved() || (PortNo::IN_PORT..=PortNo::LOCAL).contains(&port) { Ok(()) } else { Err(bad_port()) }
}

fn bad_port() -> Fault {
    Fault::new(Error::OFPBAC_BAD_OUT_PORT, "cannot use that port: use a port below 65280, in_port or local")
}

impl Walk {
    /// Notes an inconsistency unless the prerequisite holds.
    fn expect(&mut self, prerequisite: Prerequisite) {
        if self.inconsistency.is_none() && !self.layers.satisfy(prerequisite) {
            self.inconsistency = Some(Fault { index: self.index, ..Fault::lacking(prerequisite) });
        }
    }

    /// The headers are afterwards as they were before.
    fn nested(&mut self, actions: &mut [Action]) -> Result<(), Fault> {
        let layers = self.layers;
        actions.iter_mut().try_for_each(|action| self.action(action))?;
        self.layers = layers;
        Ok(())
    }

    fn action(&mut self, action: &mut Action) -> Result<(), Fault> {
        let layers = &self.layers;
        match action {
            Action::Output { port, .. } | Action::OutputTruncated { port, .. } => output_port(*port)?,
            Action::Enqueue { port, .. } if port.is_reserved() && !matches!(*port, PortNo::IN_PORT | PortNo::LOCAL) => {
                return Err(bad_port());
            }
            Action::OutputField { source, .. } | Action::StackPush(source) => readable(layers, *source)?,
            Action::StackPop(destination) | Action::CheckPacketLarger { destination, .. } => {
                writable(layers, *destination)?
            }
            Action::Sample(sample) => sample.sources().try_for_each(|source| readable(layers, source))?,
            Action::Multipath(multipath) => writable(layers, multipath.destination)?,
            Action::Move { source, destination, .. } => {
                readable(layers, *source).and(writable(layers, *destination))?
            }
            Action::Bundle(bundle) => {
                bundle.destination.map_or(Ok(()), |destination| writable(layers, destination))?;
                for &member in bundle.members.iter().filter(|&&member| member != PortNo::NONE) {
                    if member == PortNo::CONTROLLER { Err(bad_port()) } else { output_port(member) }?;
                }
            }
            Action::SetField(set) => self.set_field(set)?,
            Action::SetL4Source { protocol, .. } | Action::SetL4Destination { protocol, .. } => {
                *protocol = layers.ip_protocol;
                if !layers.satisfy(Prerequisite::Udp) && !layers.satisfy(Prerequisite::Sctp) {
                    self.expect(Prerequisite::Tcp);
                }
            }
            Action::DecTtl(_) => self.expect(Prerequisite::Ip),
            Action::DecMplsTtl => self.expect(Prerequisite::Mpls),
            Action::DecNshTtl => self.expect(Prerequisite::Nsh),
            Action::FinTimeout { .. } if layers.ip_protocol != ip_protocol::TCP => self.expect(Prerequisite::Tcp),
            Action::Resubmit { with_ct_tuple: true, .. } => require(layers, Prerequisite::Connection)?,
            Action::Learn(learn) => check_learn(learn, layers)?,
            Action::Conntrack(conntrack) => {
                check_conntrack(conntrack, layers)?;
                self.nested(&mut conntrack.actions)?;
            }
            Action::Nat(nat) => match nat.addresses {
                Some((first, _)) => {
                    require(layers, if first.is_ipv4() { Prerequisite::Ipv4 } else { Prerequisite::Ipv6 })?
                }
                None => require(layers, Prerequisite::Ip)?,
            },
            Action::Clone(actions) => self.nested(actions)?,
            // Nobody can tell what the packet will be when the set runs, so inconsistencies are let through.
            Action::WriteActions(actions) => { *self }.nested(actions)?,
            Action::Meter(meter) if meter.0 == 0 || *meter > MeterId::MAX => {
                return Err(Fault::new(
                    Error::OFPMMFC_INVALID_METER,
                    "is out of range: use a meter from 1 to 4294901760",
                ));
            }
            Action::GotoTable(table) if self.table != TableId::ALL && *table <= self.table => {
                let reason = "must go to a later table than the flow's own: use resubmit to go back";
                return Err(Fault::new(Error::OFPBIC_BAD_TABLE_ID, reason));
            }
            Action::GotoTable(table) if table.0 >= self.tables => {
                return Err(Fault::new(Error::OFPBIC_BAD_TABLE_ID, "goes to a table that does not exist"));
            }
            _ => self.change_headers(action)?,
        }
        Ok(())
    }

    fn set_field(&mut self, set: &SetField) -> Result<(), Fault> {
        let field = set.field();
        match set.spelling() {
            Spelling::Dedicated if field.prerequisite() == Prerequisite::Ethernet => {}
            Spelling::Dedicated => self.expect(field.prerequisite()),
            _ if field == Field::VlanVid => require(&self.layers, Prerequisite::Vlan)?,
            _ => writable(&self.layers, field.into())?,
        }
        // As in OVS, a write that leaves the present bit alone counts as clearing it.
        if field == Field::VlanTci {
            self.layers.vlans = if set.value() & u128::from(VLAN_PRESENT) == 0 { 0 } else { self.layers.vlans.max(1) };
        }
        Ok(())
    }

    fn change_headers(&mut self, action: &mut Action) -> Result<(), Fault> {
        match action {
            Action::SetVlanVid(SetVlan { push_if_needed, has_tag, .. })
            | Action::SetVlanPcp(SetVlan { push_if_needed, has_tag, .. }) => {
                *has_tag = self.layers.vlans > 0;
                if !*push_if_needed {
                    self.expect(Prerequisite::Vlan);
                }
                self.layers.vlans = self.layers.vlans.max(1);
            }
            Action::PushVlan(_) if self.layers.vlans >= packet::MAX_VLANS => {
                return Err(Fault::new(Error::OFPBAC_BAD_TAG, "makes a third tag: a flow can handle two"));
            }
            Action::PushVlan(_) => self.layers.vlans += 1,
            Action::PopVlan { .. } => {
                self.expect(Prerequisite::Vlan);
                self.layers.vlans = self.layers.vlans.saturating_sub(1);
            }
            Action::PushMpls(kind) | Action::PushPbb(kind) => {
                self.expect(Prerequisite::Ethernet);
                (self.layers.ether_type, self.layers.ip_protocol) = (*kind, 0);
                if *kind == ether_type::PBB {
                    self.layers.vlans = 0;
                }
            }
            Action::PopMpls(kind) => {
                self.expect(Prerequisite::Ethernet);
                self.expect(Prerequisite::Mpls);
                self.layers.ether_type = *kind;
            }
            Action::PopPbb => {
                self.expect(Prerequisite::Pbb);
                (self.layers.ether_type, self.layers.vlans) = (ether_type::NONE, 0);
            }
            Action::Encap(encap) => {
                self.layers.packet_type = encap.packet_type;
                if encap.packet_type != packet_type::ETHERNET {
                    (self.layers.ether_type, self.layers.ip_protocol) = ((encap.packet_type & 0xffff) as u16, 0);
                }
            }
            Action::Decap(_) if self.layers.satisfy(Prerequisite::Ethernet) => {
                self.layers.packet_type = packet_type::bare(self.layers.ether_type);
            }
            // What is inside is known only once the packet is there.
            Action::Decap(_) => (self.layers.packet_type, self.layers.ether_type) = (u32::MAX, ether_type::NONE),
            _ => {}
        }
        Ok(())
    }
}

fn check_conntrack(conntrack: &Conntrack, layers: &Layers) -> Result<(), Fault> {
    require(layers, Prerequisite::Ip)?;
    match conntrack.alg {
        Conntrack::ALG_FTP if layers.ip_protocol != ip_protocol::TCP => return Err(Fault::lacking(Prerequisite::Tcp)),
        Conntrack::ALG_TFTP if layers.ip_protocol != ip_protocol::UDP => return Err(Fault::lacking(Prerequisite::Udp)),
        _ => {}
    }
    if conntrack.commit && layers.invalid_connection {
        return Err(Fault::new(
            Error::OFPBAC_MATCH_INCONSISTENT,
            "commits a connection that the match says is invalid",
        ));
    }
    if let Zone::Field(zone) = conntrack.zone { readable(layers, zone) } else { Ok(()) }
}

/// Sources must exist in the packet, and destinations in the flow that is learned.
fn check_learn(learn: &Learn, layers: &Layers) -> Result<(), Fault> {
    let mut learned = DenseMatch::default();
    let in_learned = |fault: Fault| match fault.needs {
        Some(_) => {
            Fault::new(fault.error, "makes a flow that lacks a prerequisite: put dl_type=... and nw_proto=... first")
        }
        None => fault,
    };
    for spec in &learn.specs {
        match spec {
            LearnSpec::Output(source) => readable(layers, *source)?,
            LearnSpec::Match { source, destination } | LearnSpec::Load { source, destination } => {
                if let LearnSource::Field(source) = source {
                    readable(layers, *source)?;
                }
                if matches!(spec, LearnSpec::Load { .. }) {
                    writable(&learned.layers(), *destination).map_err(in_learned)?;
                    continue;
                }
                readable(&learned.layers(), *destination).map_err(in_learned)?;
                if matches!(source, LearnSource::Value(_)) {
                    source.each_chunk(*destination, &mut |_| 0, |chunk, value| _ = learned.set_subfield(chunk, value));
                }
            }
        }
    }
    learn.result.map_or(Ok(()), |result| writable(layers, result))
}
