use bridging::vlan::{PriorityTags, Refusal, VlanConfig, VlanFilter, VlanMode, VlanTag};

use crate::vlan;

fn port(mode: VlanMode, tag: u16, list: &[u16]) -> VlanConfig {
    let filter = VlanFilter(list.iter().copied().map(vlan).collect());
    VlanConfig { mode, tag: vlan(tag), trunks: filter.clone(), customer_vlans: filter, ..VlanConfig::default() }
}

fn c(tci: u16) -> VlanTag {
    VlanTag { tpid: 0x8100, tci }
}

/// The tags with which a frame leaves `to`, the outermost first.
fn cross(from: &VlanConfig, tags: &[VlanTag], to: &VlanConfig) -> Option<Vec<VlanTag>> {
    let frame = from.ingress(tags.first().copied()).ok()?;
    let retag = to.egress(frame, |depth| tags.get(usize::from(depth)).copied())?;
    Some(retag.push.into_iter().chain(tags[retag.pop.into()..].iter().copied()).collect())
}

#[test]
fn access_ports_carry_one_vlan_untagged() {
    let (access, trunk) = (port(VlanMode::Access, 10, &[]), VlanConfig::default());
    assert_eq!(cross(&access, &[], &trunk), Some(vec![c(10)]));
    assert_eq!(cross(&access, &[c(0xa000)], &trunk), Some(vec![c(0xa00a)]));
    assert_eq!(cross(&trunk, &[c(10)], &access), Some(vec![]));
    assert_eq!(cross(&trunk, &[c(10), c(20)], &access), None);
    assert_eq!(cross(&trunk, &[c(11)], &access), None);
    assert_eq!(access.ingress(Some(c(10))), Err(Refusal::TaggedOnAccessPort(vlan(10))));
}

#[test]
fn trunks_carry_only_their_vlans() {
    let (some, all) = (port(VlanMode::Trunk, 0, &[5]), VlanConfig::default());
    assert_eq!(cross(&some, &[c(0x2005)], &all), Some(vec![c(0x2005)]));
    assert_eq!(cross(&all, &[], &some), None);
    assert_eq!(some.ingress(Some(c(6))), Err(Refusal::NotTrunked(vlan(6))));
}

#[test]
fn the_native_vlan_is_always_trunked() {
    let (tagged, untagged) = (port(VlanMode::NativeTagged, 7, &[5]), port(VlanMode::NativeUntagged, 7, &[5]));
    assert_eq!(cross(&untagged, &[], &tagged), Some(vec![c(7)]));
    assert_eq!(cross(&tagged, &[c(7)], &untagged), Some(vec![]));
    assert_eq!(cross(&tagged, &[c(5)], &untagged), Some(vec![c(5)]));
    assert_eq!(cross(&tagged, &[c(6)], &untagged), None);
    assert_eq!(cross(&VlanConfig::default(), &[], &port(VlanMode::NativeTagged, 7, &[])), None);
}

#[test]
fn a_tunnel_port_wraps_its_customers_vlans() {
    let (tunnel, trunk) = (port(VlanMode::Dot1qTunnel, 100, &[5]), VlanConfig::default());
    let service = VlanTag { tpid: 0x88a8, tci: 100 };
    assert_eq!(cross(&tunnel, &[c(5)], &trunk), Some(vec![service, c(5)]));
    assert_eq!(cross(&trunk, &[service, c(5)], &tunnel), Some(vec![c(5)]));
    assert_eq!(cross(&tunnel, &[c(5)], &tunnel), Some(vec![c(5)]));
    assert_eq!(cross(&trunk, &[service, c(6)], &tunnel), None);
    assert_eq!(cross(&tunnel, &[], &trunk), None);
    let dot1q = VlanConfig { service_tag_is_dot1q: true, ..tunnel };
    assert_eq!(cross(&dot1q, &[c(5)], &trunk), Some(vec![c(100), c(5)]));
}

#[test]
fn priority_tags_leave_as_they_do_from_ovs() {
    use PriorityTags::{Always, IfNonzero, Never};
    let trunk = VlanConfig::default();
    for (mode, priority_tags, arriving, leaving) in [
        (VlanMode::Trunk, Never, vec![c(0xa000)], vec![c(0xa000)]),
        (VlanMode::Trunk, IfNonzero, vec![c(0)], vec![]),
        (VlanMode::Trunk, Always, vec![c(0)], vec![c(0)]),
        (VlanMode::Trunk, Always, vec![], vec![]),
        (VlanMode::Access, Never, vec![c(0xa00a)], vec![]),
        (VlanMode::Access, IfNonzero, vec![c(0xa00a)], vec![c(0xa000)]),
        (VlanMode::Access, Always, vec![c(10)], vec![]),
        (VlanMode::NativeUntagged, IfNonzero, vec![c(0xa00a)], vec![c(0xa000)]),
        (VlanMode::Dot1qTunnel, IfNonzero, vec![c(0xa00a)], vec![c(0xa000)]),
    ] {
        let output = VlanConfig { priority_tags, ..port(mode, 10, &[]) };
        assert_eq!(cross(&trunk, &arriving, &output), Some(leaving), "{mode:?} {priority_tags:?} {arriving:?}");
    }
}
