//! Which VLAN a frame belongs to when it enters a port, and how it is tagged when it leaves one.

use std::collections::BTreeSet;

use packet::VlanId;

const TPID_CUSTOMER: u16 = 0x8100;
const TPID_SERVICE: u16 = 0x88a8;
const PCP_BITS: u16 = 0xe000;

/// An 802.1Q or 802.1ad header as it is on the wire.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct VlanTag {
    pub tpid: u16,
    pub tci: u16,
}

impl VlanTag {
    /// The VLAN that a tag names; an untagged frame is in VLAN 0.
    fn vlan(tag: Option<Self>) -> VlanId {
        VlanId::from_tci(tag.map_or(0, |tag| tag.tci))
    }
}

/// How to change a frame's tags for one output: remove `pop` of them, then add `push`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Retag {
    pub pop: u8,
    pub push: Option<VlanTag>,
}

/// A choice of VLANs in which, as in the database, naming none means all.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct VlanFilter(pub BTreeSet<VlanId>);

impl VlanFilter {
    pub fn allows(&self, vlan: VlanId) -> bool {
        self.0.is_empty() || self.0.contains(&vlan)
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum VlanMode {
    #[default]
    Trunk,
    Access,
    NativeTagged,
    NativeUntagged,
    Dot1qTunnel,
}

/// When a frame that needs no VLAN tag leaves with a tag for its priority alone.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum PriorityTags {
    #[default]
    Never,
    IfNonzero,
    Always,
}

/// One port's VLAN settings. The default trunks every VLAN.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct VlanConfig {
    pub mode: VlanMode,
    /// The access, native or service VLAN.
    pub tag: VlanId,
    pub trunks: VlanFilter,
    pub customer_vlans: VlanFilter,
    /// Whether a tunnel port's service tag is 802.1Q rather than 802.1ad.
    pub service_tag_is_dot1q: bool,
    pub priority_tags: PriorityTags,
}

/// A frame inside the bridge: its VLAN, and what is needed to tag it again.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Membership {
    pub vlan: VlanId,
    /// The frame's outer tag, if that stands for `vlan` and is not a customer's.
    own_tag: Option<VlanTag>,
    tpid: u16,
    /// The priority bits of the outer tag, whosever it is.
    priority: u16,
}

impl Membership {
    /// The same frame in another VLAN, as a mirror sends it.
    pub fn moved_to(self, vlan: VlanId) -> Self {
        Self { vlan, ..self }
    }

    /// An untagged frame that the switch itself makes.
    pub fn untagged(vlan: VlanId) -> Self {
        Self { vlan, own_tag: None, tpid: TPID_CUSTOMER, priority: 0 }
    }
}

/// Why a port does not take a frame.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Refusal {
    TaggedOnAccessPort(VlanId),
    NotTrunked(VlanId),
    NotACustomerVlan(VlanId),
}

impl VlanConfig {
    /// Places a frame whose outer tag is `outer` in a VLAN.
    pub fn ingress(&self, outer: Option<VlanTag>) -> Result<Membership, Refusal> {
        let named = VlanTag::vlan(outer);
        let untagged = named.get() == 0;
        let priority = outer.map_or(0, |tag| tag.tci & PCP_BITS);
        let within =
            |vlan| Membership { vlan, priority, own_tag: outer, tpid: outer.map_or(TPID_CUSTOMER, |tag| tag.tpid) };
        match self.mode {
            VlanMode::Access | VlanMode::NativeTagged | VlanMode::NativeUntagged if untagged => Ok(within(self.tag)),
            VlanMode::Access => Err(Refusal::TaggedOnAccessPort(named)),
            VlanMode::Dot1qTunnel if self.customer_vlans.allows(named) => {
                let tpid = if self.service_tag_is_dot1q { TPID_CUSTOMER } else { TPID_SERVICE };
                Ok(Membership { vlan: self.tag, own_tag: None, tpid, priority })
            }
            VlanMode::Dot1qTunnel => Err(Refusal::NotACustomerVlan(named)),
            _ if self.carries(named) => Ok(within(named)),
            _ => Err(Refusal::NotTrunked(named)),
        }
    }

    pub fn carries(&self, vlan: VlanId) -> bool {
        match self.mode {
            VlanMode::Access | VlanMode::Dot1qTunnel => vlan == self.tag,
            VlanMode::Trunk => self.trunks.allows(vlan),
            // An untagged frame on these ports is in the native VLAN, so VLAN 0 has no way across them.
            VlanMode::NativeTagged | VlanMode::NativeUntagged => {
                vlan == self.tag || (vlan != VlanId::NONE && self.trunks.allows(vlan))
            }
        }
    }

    /// How the frame leaves this port, or `None` if the port does not carry it. `tag_at` reads the
    /// frame's tag at a depth, and is called only when the answer depends on it.
    pub fn egress(&self, frame: Membership, tag_at: impl FnOnce(u8) -> Option<VlanTag>) -> Option<Retag> {
        self.carries(frame.vlan).then(|| self.egress_in_any_vlan(frame, tag_at))?
    }

    /// As [`Self::egress`] for a mirror's output port, which gets its copies whatever VLANs it carries.
    pub fn egress_in_any_vlan(&self, frame: Membership, tag_at: impl FnOnce(u8) -> Option<VlanTag>) -> Option<Retag> {
        let mut pop = u8::from(frame.own_tag.is_some());
        let wants_priority = self.priority_tags != PriorityTags::Never;
        // A service tag takes on its customer's priority only for a port that asks for priorities.
        let priority = if frame.own_tag.is_some() || wants_priority { frame.priority } else { 0 };
        let priority_tagged = wants_priority && priority != 0;
        let (vid, tagged) = match self.mode {
            VlanMode::Access => {
                // A frame of some customer's VLAN within this one is not for this port.
                let customer = tag_at(pop);
                if VlanTag::vlan(customer) != VlanId::NONE {
                    return None;
                }
                pop += u8::from(customer.is_some());
                (0, priority_tagged)
            }
            VlanMode::Dot1qTunnel if self.customer_vlans.0.is_empty() && !priority_tagged => (0, false),
            VlanMode::Dot1qTunnel => {
                let customer = tag_at(pop);
                if !self.customer_vlans.allows(VlanTag::vlan(customer)) {
                    return None;
                }
                (0, priority_tagged && customer.is_none())
            }
            VlanMode::NativeUntagged if frame.vlan == self.tag => (0, priority_tagged),
            // As in OVS, though not in its manual, a trunk keeps a nonzero priority tag whatever the setting.
            _ => {
                let retained = self.priority_tags == PriorityTags::Always && frame.own_tag.is_some();
                (frame.vlan.get(), frame.vlan.get() != 0 || priority != 0 || retained)
            }
        };
        let tci = priority | vid;
        let push = tagged.then_some(VlanTag { tpid: frame.tpid, tci });
        Some(if pop == 1 && push.is_some() && push == frame.own_tag { Retag::default() } else { Retag { pop, push } })
    }
}
