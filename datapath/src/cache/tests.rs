use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use smallvec::smallvec;

use super::*;
use crate::{Account, Action, Dependency, DependencyId, Invalidation, PmdStats, Usage, WordMatch};

const TABLE: DependencyId = DependencyId { owner: 1, kind: 0, detail: 0 };
const SECOND: Nanos = 1_000_000_000;

fn cache(limit: usize) -> Cache {
    Cache::new(Clock::new(), limit, true)
}

fn to(address: u32) -> FlowKey {
    let mut key = FlowKey::ZERO;
    key.set_ipv4_dst(address.into());
    key
}

fn translation(mask: &FlowKey, output: u32) -> Translation {
    let dependencies = vec![Dependency { on: TABLE, priority: 10 }];
    Translation {
        actions: vec![Action::Output(PortId(output))],
        mask: mask.clone(),
        dependencies,
        ..Default::default()
    }
}

fn install(cache: &mut Cache, port: u32, key: &FlowKey, mask: &FlowKey) -> Option<FlowId> {
    let flow = cache.install(RootKey::received(PortId(port)), key, &mut translation(mask, 1), 0);
    cache.reap(0);
    flow
}

fn find(cache: &mut Cache, port: u32, key: &FlowKey) -> Option<FlowId> {
    look_up(cache, port, std::slice::from_ref(key), &mut PmdStats::default()).pop()
}

/// The megaflows that counted a packet, in the order of their numbers.
fn look_up(cache: &mut Cache, port: u32, keys: &[FlowKey], stats: &mut PmdStats) -> Vec<FlowId> {
    let Some(root) = cache.root(RootKey::received(PortId(port))) else { return vec![] };
    cache.numbers().for_each(|flow| cache.credit(flow, 0));
    let (batch, mut found) = (Batch { root, len: keys.len(), packet: |at| (&keys[at], 60), now: 0 }, [0; BATCH]);
    cache.lookup(&batch, &mut found, stats);
    let counted: Vec<FlowId> = cache.numbers().filter(|&flow| cache.flows.hot[flow].traffic.packets == 1).collect();
    assert_eq!(counted.len(), found[..keys.len()].iter().filter(|&&program| program != NO_PROGRAM).count());
    counted
}

fn rule(priority: u16, address: u32, mask: u32) -> Invalidation {
    let tests = smallvec![WordMatch { word: KeyField::Ipv4Dst.word(), value: address.into(), mask: mask.into() }];
    Invalidation::Rule { on: TABLE, priority, tests }
}

/// Overlapping masks with no order among them are the worst that a slow path can produce.
#[test]
fn a_lookup_finds_a_megaflow_exactly_when_a_cached_one_matches() {
    for seed in 0..30 {
        let mut random = fastrand::Rng::with_seed(seed);
        let random_key = |random: &mut fastrand::Rng| {
            let mut key = FlowKey::ZERO;
            [0, 2, 3, 9].into_iter().for_each(|word| key.words[word] = random.u64(..32));
            key
        };
        let masks: Vec<FlowKey> = (0..random.usize(1..40)).map(|_| random_key(&mut random)).collect();
        let mut cache = cache(1000);
        for _ in 0..400 {
            let key = random_key(&mut random);
            let dump: Vec<FlowDump> = cache.dump(cache.numbers(), (0, false), 0).collect();
            let matches = |flow: &FlowDump| {
                (0..FlowKey::WORDS)
                    .all(|word| word == 5 || (key.words[word] ^ flow.key.words[word]) & flow.mask.words[word] == 0)
            };
            match find(&mut cache, 1, &key) {
                Some(flow) => {
                    assert!(matches(&cache.dump(flow..flow + 1, (0, false), 0).next().unwrap()));
                    if random.u8(..4) == 0 {
                        assert!(cache.delete(RootKey::received(PortId(1)), &key, 0));
                        assert_eq!(cache.len(), dump.len() - 1);
                    }
                }
                None => {
                    assert!(!dump.iter().any(matches));
                    install(&mut cache, 1, &key, &masks[random.usize(..masks.len())]);
                }
            }
        }
    }
}

#[test]
fn a_deep_tree_brings_in_the_exact_match_cache_which_forgets_removed_flows() {
    let (mut cache, mut stats) = (cache(1000), PmdStats::default());
    let keys: Vec<FlowKey> = (0..16).map(|bit| to(1 << 31 >> bit)).collect();
    let flows: Vec<_> = (0..16).map(|bit| install(&mut cache, 1, &keys[bit], &to(!0 << (31 - bit))).unwrap()).collect();
    for _ in 0..600 {
        assert_eq!(look_up(&mut cache, 1, &keys, &mut stats), flows);
    }
    assert!(stats.exact_hits > 4000);
    cache.invalidate([rule(10, 1 << 20, !0)], 0);
    assert_eq!(find(&mut cache, 1, &keys[11]), None);
    assert_eq!(cache.len(), 15);
}

#[test]
fn a_rule_drops_only_megaflows_that_it_overlaps_and_outranks() {
    let mut cache = cache(1000);
    (0..100).for_each(|net| _ = install(&mut cache, 1, &to(net << 8), &to(0xffff_ff00)));
    cache.invalidate(
        [rule(9, 0, 0), rule(10, 200 << 8, !0), Invalidation::Dependents(DependencyId { detail: 1, ..TABLE })],
        0,
    );
    assert_eq!(cache.len(), 100);
    cache.invalidate([rule(10, 7 << 8 | 5, !0), rule(11, 8 << 8, 0xffff_fe00)], 0);
    assert_eq!(
        [6, 7, 8, 9, 10].map(|net| find(&mut cache, 1, &to(net << 8)).is_some()),
        [true, false, false, false, true]
    );
    cache.invalidate([Invalidation::Dependents(TABLE)], 0);
    assert_eq!(cache.len(), 0);
}

#[test]
fn a_rule_cannot_be_ruled_out_by_rewritten_bits() {
    let mut cache = cache(10);
    let mut rewriting = Translation { rewritten: to(!0), ..translation(&to(!0), 1) };
    cache.install(RootKey::received(PortId(1)), &to(1), &mut rewriting, 0);
    cache.invalidate([rule(10, 2, !0)], 0);
    assert_eq!(cache.len(), 0);
}

#[test]
fn a_flooding_port_fills_the_cache_but_makes_way_for_another() {
    let mut cache = cache(100);
    assert_eq!((0..500).filter_map(|host| install(&mut cache, 1, &to(host), &to(!0))).count(), 100);
    assert_eq!((0..20).filter_map(|host| install(&mut cache, 2, &to(host), &to(!0))).count(), 20);
    (500..900).for_each(|host| _ = install(&mut cache, 1, &to(host), &to(!0)));
    assert!((0..20).all(|host| find(&mut cache, 2, &to(host)).is_some()));
    assert_eq!(cache.len(), 100);
}

#[test]
fn traffic_is_credited_once_and_idle_megaflows_expire() {
    struct Bytes(Arc<AtomicU64>);
    impl Account for Bytes {
        fn credit(&mut self, usage: &Usage) {
            self.0.fetch_add(usage.bytes, Relaxed);
        }
    }
    let (mut cache, bytes) = (cache(10), Arc::new(AtomicU64::new(0)));
    let mut counted = Translation { account: Some(Box::new(Bytes(bytes.clone()))), ..translation(&to(!0), 1) };
    let flow = cache.install(RootKey::received(PortId(1)), &to(1), &mut counted, 0).unwrap();
    cache.hit(flow, 1, 60, millis(5 * SECOND));
    cache.sweep(cache.numbers(), 14 * SECOND, Some(Duration::from_secs(10)));
    assert_eq!((cache.len(), bytes.load(Relaxed)), (1, 60));
    cache.sweep(cache.numbers(), 16 * SECOND, Some(Duration::from_secs(10)));
    assert_eq!((cache.len(), bytes.load(Relaxed), Arc::strong_count(&bytes)), (0, 60, 1));
}
