//! One OpenFlow table of 10,000 routes.

use std::net::Ipv4Addr;
use std::sync::Arc;

use criterion::Criterion;
use ofproto::classifier::{Classified, Classifier, Clause, Observer};
use openflow::{Flow, FlowMod, Match, PortNo};

use crate::codec::parsed;
use crate::parser::udp;

#[derive(Clone)]
struct Rule(Arc<FlowMod>);

impl Classified for Rule {
    fn matcher(&self) -> &Match {
        &self.0.matching
    }

    fn priority(&self) -> u32 {
        self.0.priority.into()
    }

    fn clauses(&self) -> impl Iterator<Item = Clause> {
        std::iter::empty()
    }
}

struct Consulted([u64; 4]);

impl Observer for Consulted {
    fn known(&self, word: usize) -> u64 {
        self.0.get(word).copied().unwrap_or(!0)
    }

    fn consult(&mut self, word: usize, bits: u64) {
        if let Some(known) = self.0.get_mut(word) {
            *known |= bits;
        }
    }
}

pub fn classify(criterion: &mut Criterion) {
    let mut random = fastrand::Rng::with_seed(1);
    let addresses: Vec<u32> = (0..10_000).map(|_| random.u32(..)).collect();
    let route = |&address: &u32| {
        let len = 16 + address % 7 * 2;
        let network = Ipv4Addr::from_bits(address & u32::MAX << (32 - len));
        Rule(Arc::new(parsed(&format!("priority={len},ip,nw_dst={network}/{len},actions=1"))))
    };
    let (rules, mut table): (Vec<Rule>, _) = (addresses.iter().map(route).collect(), Classifier::default());
    rules.iter().for_each(|rule| _ = table.insert(rule.clone()));

    let flows: Vec<Flow> =
        addresses[..500].iter().map(|&address| Flow::new(packet::parse(&udp(address)).0, PortNo::LOCAL)).collect();
    let (mut flows, mut rules) = (flows.iter().cycle(), rules.iter().cycle());
    criterion.bench_function("classifier/lookup", |bencher| {
        bencher.iter(|| flows.next().map(|flow| table.lookup(flow, &mut Consulted([0; 4])).floor));
    });
    criterion.bench_function("classifier/change_a_snapshot", |bencher| {
        bencher.iter(|| rules.next().map(|rule| table.clone().insert(rule.clone())));
    });
}
