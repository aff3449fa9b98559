//! What actions and instructions are, whatever the version. See ovs-actions(7).

use std::net::IpAddr;

use super::SetField;
use crate::{Field, GroupId, MeterId, PortNo, Subfield, TableId};

/// A flow's instructions, flattened: a meter, the actions to apply, then `ClearActions`, `WriteActions`,
/// `WriteMetadata` and `GotoTable`. Also a plain list of actions. Empty means drop.
pub type Actions = Box<[Action]>;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Action {
    /// `max_len` matters only for [`PortNo::CONTROLLER`].
    Output {
        port: PortNo,
        max_len: u16,
    },
    OutputField {
        source: Subfield,
        max_len: u16,
    },
    OutputTruncated {
        port: PortNo,
        max_len: u32,
    },
    Controller(Box<Controller>),
    Enqueue {
        port: PortNo,
        queue: u32,
    },
    Bundle(Box<Bundle>),
    Group(GroupId),

    /// `set_field`, `load`, and every `mod_*` and `set_*` action that names one field.
    SetField(SetField),
    /// `onf` remembers that it came as the ONF's extension to OpenFlow 1.3.
    Move {
        source: Subfield,
        destination: Subfield,
        onf: bool,
    },
    SetVlanVid(SetVlan),
    SetVlanPcp(SetVlan),
    /// `mod_tp_src`, for TCP, UDP or SCTP. Checking fills in `protocol` from the match.
    SetL4Source {
        port: u16,
        protocol: u8,
    },
    SetL4Destination {
        port: u16,
        protocol: u8,
    },
    /// The controllers to tell of an expired TTL; none means controller 0.
    DecTtl(Box<[u16]>),
    DecMplsTtl,
    DecNshTtl,
    CopyTtlIn,
    CopyTtlOut,
    CheckPacketLarger {
        length: u16,
        destination: Subfield,
    },
    DeleteField(Field),
    SetQueue(u32),
    PopQueue,

    /// The operand of each push, and of `PopMpls`, is an Ethertype.
    PushVlan(u16),
    /// `strip` only selects the name `strip_vlan`.
    PopVlan {
        strip: bool,
    },
    PushMpls(u16),
    PopMpls(u16),
    PushPbb(u16),
    PopPbb,
    Encap(Box<Encap>),
    /// The type of the packet inside, if the header does not say.
    Decap(Option<u32>),

    Conntrack(Box<Conntrack>),
    /// Only among [`Conntrack::actions`].
    Nat(Box<Nat>),
    CtClear,
    Learn(Box<Learn>),
    /// In seconds; zero leaves a timeout alone.
    FinTimeout {
        idle_timeout: u16,
        hard_timeout: u16,
    },

    /// [`PortNo::IN_PORT`] keeps the input port, and no table means the current one.
    Resubmit {
        port: PortNo,
        table: Option<TableId>,
        with_ct_tuple: bool,
    },
    Clone(Actions),
    StackPush(Subfield),
    StackPop(Subfield),
    Exit,
    Multipath(Box<Multipath>),
    /// `clause` counts from 0.
    Conjunction {
        id: u32,
        clause: u8,
        clauses: u8,
    },
    Note(Box<[u8]>),
    Sample(Box<Sample>),
    /// For tests: the packet recirculates here.
    DebugRecirc,
    /// For tests: the flow is not cached, so every packet is translated.
    DebugSlow,

    Meter(MeterId),
    ClearActions,
    WriteActions(Actions),
    WriteMetadata {
        value: u64,
        mask: u64,
    },
    GotoTable(TableId),
}

/// The operand of `mod_vlan_vid` and `mod_vlan_pcp`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct SetVlan {
    pub value: u16,
    /// OpenFlow 1.0 adds a tag to a packet that has none; OpenFlow 1.1 leaves it alone.
    pub push_if_needed: bool,
    /// Checking found that the packet has a tag, so that later versions need no `push_vlan` before it.
    pub has_tag: bool,
}

/// Why a packet goes to a controller.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub enum PacketInReason {
    NoMatch,
    #[default]
    Action,
    InvalidTtl,
    ActionSet,
    Group,
    PacketOut,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Controller {
    pub max_len: u16,
    pub id: u16,
    pub reason: PacketInReason,
    pub userdata: Vec<u8>,
    pub pause: bool,
    pub meter: Option<MeterId>,
}

impl Default for Controller {
    fn default() -> Self {
        Self {
            max_len: u16::MAX,
            id: 0,
            reason: PacketInReason::Action,
            userdata: Vec::new(),
            pause: false,
            meter: None,
        }
    }
}

/// What `bundle` and `multipath` hash.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum HashFields {
    EthSrc,
    SymmetricL4,
    SymmetricL3L4,
    SymmetricL3L4Udp,
    NwSrc,
    NwDst,
    SymmetricL3,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum BundleAlgorithm {
    ActiveBackup,
    HighestRandomWeight,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Bundle {
    pub fields: HashFields,
    pub basis: u16,
    pub algorithm: BundleAlgorithm,
    /// `bundle_load` stores the chosen port here, where `bundle` outputs to it.
    pub destination: Option<Subfield>,
    pub members: Vec<PortNo>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum MultipathAlgorithm {
    ModuloN,
    HashThreshold,
    HighestRandomWeight,
    IterativeHash,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Multipath {
    pub fields: HashFields,
    pub basis: u16,
    pub algorithm: MultipathAlgorithm,
    /// The number of links, less one.
    pub max_link: u16,
    pub argument: u32,
    pub destination: Subfield,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Encap {
    /// Ethernet, or bare NSH or MPLS.
    pub packet_type: u32,
    /// NSH's metadata type, if one was given; the default is 1.
    pub md_type: Option<u8>,
    pub tlvs: Vec<NshTlv>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct NshTlv {
    pub class: u16,
    pub kind: u8,
    pub value: Vec<u8>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Zone {
    Fixed(u16),
    /// 16 bits wide.
    Field(Subfield),
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Conntrack {
    pub commit: bool,
    pub force: bool,
    pub zone: Zone,
    /// Where the tracked packet goes on.
    pub table: Option<TableId>,
    /// The helper's well-known port, or 0.
    pub alg: u16,
    /// `Nat`, and the `SetField`s and `Move`s that write `ct_mark` and `ct_label`.
    pub actions: Actions,
}

impl Conntrack {
    pub const ALG_FTP: u16 = 21;
    pub const ALG_TFTP: u16 = 69;

    pub fn nat(&self) -> Option<&Nat> {
        self.actions.iter().rev().find_map(|action| if let Action::Nat(nat) = action { Some(&**nat) } else { None })
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum NatDirection {
    Source,
    Destination,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Nat {
    /// None for a bare `nat`, which only applies what the connection already has.
    pub direction: Option<NatDirection>,
    /// The first and the last, of one family. None keeps the address: that is the all-zero SNAT, which changes the
    /// port only on a collision.
    pub addresses: Option<(IpAddr, IpAddr)>,
    pub ports: Option<(u16, u16)>,
    pub persistent: bool,
    pub hash: bool,
    pub random: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Learn {
    pub table: TableId,
    pub priority: u16,
    pub cookie: u64,
    pub idle_timeout: u16,
    pub hard_timeout: u16,
    pub fin_idle_timeout: u16,
    pub fin_hard_timeout: u16,
    pub send_flow_removed: bool,
    pub delete_learned: bool,
    /// The most flows with this cookie in the table, or 0 for any number.
    pub limit: u32,
    /// The bit that records whether the limit let the flow in.
    pub result: Option<Subfield>,
    pub specs: Vec<LearnSpec>,
}

/// One part of a learned flow.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum LearnSpec {
    Match { source: LearnSource, destination: Subfield },
    Load { source: LearnSource, destination: Subfield },
    Output(Subfield),
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum LearnSource {
    Field(Subfield),
    /// Big-endian, in as many bytes as the destination needs.
    Value(Vec<u8>),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum SampleDirection {
    Ingress,
    Egress,
}

/// Where a sample's observation domain or point comes from.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum ObservationId {
    Fixed(u32),
    /// Of at most 32 bits.
    Field(Subfield),
}

impl Default for ObservationId {
    fn default() -> Self {
        Self::Fixed(0)
    }
}

impl Sample {
    /// The subfields that it reads.
    pub(crate) fn sources(&self) -> impl Iterator<Item = Subfield> {
        let field = |id| if let ObservationId::Field(source) = id { Some(source) } else { None };
        [self.observation_domain_id, self.observation_point_id].into_iter().filter_map(field)
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Sample {
    /// Out of 65,535.
    pub probability: u16,
    pub collector_set_id: u32,
    pub observation_domain_id: ObservationId,
    pub observation_point_id: ObservationId,
    pub port: Option<PortNo>,
    pub direction: Option<SampleDirection>,
}

impl Action {
    /// Output of the whole packet.
    pub fn output(port: PortNo) -> Self {
        Self::Output { port, max_len: if port == PortNo::CONTROLLER { u16::MAX } else { 0 } }
    }

    /// The actions inside `clone`, `write_actions` or `ct`.
    pub fn nested(&self) -> &[Self] {
        match self {
            Self::Clone(actions) | Self::WriteActions(actions) => actions,
            Self::Conntrack(conntrack) => &conntrack.actions,
            _ => &[],
        }
    }

    /// Whether `write_actions` may hold it.
    pub(crate) fn is_allowed_in_set(&self) -> bool {
        use Action::*;
        !matches!(
            self,
            OutputField { .. }
                | OutputTruncated { .. }
                | Meter(_)
                | Controller(_)
                | Enqueue { .. }
                | Bundle(_)
                | CheckPacketLarger { .. }
                | DeleteField(_)
                | PopQueue
                | Nat(_)
                | Learn(_)
                | FinTimeout { .. }
                | Clone(_)
                | StackPush(_)
                | StackPop(_)
                | Exit
                | Multipath(_)
                | Conjunction { .. }
                | Note(_)
                | Sample(_)
                | DebugRecirc
                | DebugSlow
                | ClearActions
                | WriteActions(_)
                | WriteMetadata { .. }
                | GotoTable(_)
        )
    }

    /// Calls `visit` with each subfield that the action itself reads or writes.
    pub(crate) fn each_subfield(&self, visit: &mut impl FnMut(Subfield)) {
        match self {
            Self::OutputField { source: subfield, .. }
            | Self::CheckPacketLarger { destination: subfield, .. }
            | Self::StackPush(subfield)
            | Self::StackPop(subfield) => visit(*subfield),
            Self::Move { source, destination, .. } => [*source, *destination].into_iter().for_each(visit),
            Self::SetField(set) => visit(set.extent()),
            Self::DeleteField(field) => visit(Subfield { field: *field, offset: 0, bits: 0 }),
            Self::Bundle(bundle) => bundle.destination.into_iter().for_each(visit),
            Self::Sample(sample) => sample.sources().for_each(visit),
            Self::Multipath(multipath) => visit(multipath.destination),
            Self::Conntrack(conntrack) => {
                if let Zone::Field(subfield) = conntrack.zone {
                    visit(subfield);
                }
            }
            Self::Learn(learn) => {
                learn.result.into_iter().for_each(&mut *visit);
                for spec in &learn.specs {
                    match spec {
                        LearnSpec::Output(source) => visit(*source),
                        LearnSpec::Match { source, destination } | LearnSpec::Load { source, destination } => {
                            visit(*destination);
                            if let LearnSource::Field(source) = source {
                                visit(*source);
                            }
                        }
                    }
                }
            }
            _ => {}
        }
    }
}
