use std::time::Instant;

use bridging::bond::{Bond, BondConfig, BondMode, LacpStatus, Verdict};

use crate::{mac, ms};

fn link(bond: &mut Bond<u8>, id: u8, up: bool, now: Instant) {
    bond.set_member(id, &format!("eth{id}"), mac(id.into()), up, now);
    bond.run(now);
}

fn bond(config: BondConfig, lacp: LacpStatus, members: u8, now: Instant) -> Bond<u8> {
    let mut bond = Bond::new(now);
    bond.configure(&config, lacp);
    (1..=members).for_each(|id| link(&mut bond, id, true, now));
    bond.take_announcement();
    bond
}

#[test]
fn the_backup_takes_over_and_the_primary_returns_after_the_delays() {
    let start = Instant::now();
    let config =
        BondConfig { primary: Some("eth2".into()), up_delay: ms(500), down_delay: ms(200), ..BondConfig::default() };
    let mut bond = bond(config, LacpStatus::Off, 2, start);
    assert_eq!((bond.plan().admit(1, false), bond.plan().admit(2, true)), (Verdict::Drop, Verdict::Accept));
    link(&mut bond, 2, false, start);
    assert_eq!((bond.plan().active, bond.next_deadline()), (Some(2), Some(start + ms(200))));
    bond.run(start + ms(200));
    assert_eq!((bond.plan().active, bond.take_announcement()), (Some(1), true));
    link(&mut bond, 2, true, start + ms(1000));
    bond.run(start + ms(1499));
    assert_eq!(bond.plan().active, Some(1));
    bond.run(start + ms(1500));
    assert_eq!((bond.plan().active, bond.next_deadline()), (Some(2), None));
}

#[test]
fn the_only_working_member_skips_its_up_delay() {
    let now = Instant::now();
    let mut bond = bond(BondConfig { up_delay: ms(9000), ..BondConfig::default() }, LacpStatus::Off, 2, now);
    link(&mut bond, 1, false, now);
    link(&mut bond, 2, false, now);
    assert_eq!(bond.plan().active, None);
    link(&mut bond, 2, true, now);
    assert_eq!(bond.plan().active, Some(2));
}

#[test]
fn a_failure_moves_only_the_failed_members_buckets() {
    let now = Instant::now();
    let mut bond =
        bond(BondConfig { mode: BondMode::BalanceTcp, ..BondConfig::default() }, LacpStatus::Negotiated, 4, now);
    let before = bond.plan().buckets;
    assert!((1..=4).all(|id| before.iter().filter(|owner| **owner == id).count() == 15));
    link(&mut bond, 3, false, now);
    assert!(before.iter().zip(bond.plan().buckets).all(|(old, new)| new != 3 && (*old == 3 || *old == new)));
    assert!(!bond.take_announcement());
}

#[test]
fn rebalancing_splits_busy_sources_and_then_rests() {
    let start = Instant::now();
    let config = BondConfig { mode: BondMode::BalanceSlb, rebalance_interval: Some(ms(1000)), ..BondConfig::default() };
    let mut bond = bond(config, LacpStatus::Off, 2, start);
    let mut placements = Vec::new();
    for bucket in 0..4 {
        bond.migrate(bucket, "eth1").unwrap();
    }
    for second in 1..=3 {
        (0..4).for_each(|bucket| bond.add_load(bucket, 5_000_000));
        bond.run(start + ms(1000 * second));
        placements.push(bond.plan().buckets[..4].to_vec());
    }
    assert_eq!(placements[0].iter().filter(|owner| **owner == 2).count(), 2);
    assert_eq!(placements[0], placements[2]);
}

#[test]
fn conversations_that_crowd_one_member_are_rebalanced() {
    let start = Instant::now();
    let config = BondConfig { mode: BondMode::BalanceTcp, rebalance_interval: Some(ms(1000)), ..BondConfig::default() };
    let mut bond = bond(config, LacpStatus::Negotiated, 2, start);
    let before = bond.plan().buckets;
    let crowded: Vec<u8> = (0..60).filter(|&bucket| before[usize::from(bucket)] == 1).take(2).collect();
    crowded.iter().for_each(|&bucket| bond.add_load(bucket, 5_000_000));
    bond.run(start + ms(1000));
    let after = bond.plan().buckets;
    assert_ne!(after[usize::from(crowded[0])], after[usize::from(crowded[1])]);
    assert_eq!(before.iter().zip(after).filter(|(old, new)| *old != new).count(), 1);
}

#[test]
fn slb_takes_multicast_on_the_active_member_alone() {
    let plan =
        bond(BondConfig { mode: BondMode::BalanceSlb, ..BondConfig::default() }, LacpStatus::Off, 2, Instant::now())
            .plan();
    assert_eq!(
        [plan.admit(1, true), plan.admit(2, false), plan.admit(2, true)],
        [Verdict::DropIfReflected, Verdict::DropIfReflected, Verdict::Drop]
    );
}

#[test]
fn without_a_partner_a_bond_stops_unless_it_may_fall_back() {
    let mode = |fallback_to_active_backup, lacp| {
        let config = BondConfig { mode: BondMode::BalanceTcp, fallback_to_active_backup, ..BondConfig::default() };
        bond(config, lacp, 2, Instant::now()).plan().mode
    };
    assert_eq!(mode(false, LacpStatus::Configured), None);
    assert_eq!(mode(false, LacpStatus::Off), None);
    assert_eq!(mode(true, LacpStatus::Configured), Some(BondMode::ActiveBackup));
}
