//! Random changes, alone and in bundles that may fail, against a plain list of flows.

use std::collections::BTreeMap;

use openflow::message::BundleCommand;

use crate::bench::{Bench, flow, frame};
use crate::bundles::{add, control};

/// By priority and input port (0 for any): the cookie and the output port.
type Flows = BTreeMap<(u16, u16), (u64, usize)>;

fn random_change(random: &mut fastrand::Rng, flows: &mut Flows) -> String {
    let (port, cookie, output) = (random.u16(0..3), random.u64(0..3), random.usize(2..4));
    // Flows that can overlap never share a priority.
    let priority = random.u16(0..3) * 2 + u16::from(port != 0);
    let matching = if port == 0 { String::new() } else { format!("in_port={port},") };
    let within = |key: &(u16, u16)| port == 0 || key.1 == port;
    match random.u8(0..8) {
        0 => {
            flows.retain(|key, flow| !within(key) || flow.0 != cookie);
            format!("delete {matching}cookie={cookie}/-1")
        }
        1 => {
            flows.remove(&(priority, port));
            format!("delete_strict {matching}priority={priority}")
        }
        2 => {
            flows
                .iter_mut()
                .filter(|(key, flow)| within(key) && flow.0 == cookie)
                .for_each(|(_, flow)| flow.1 = output);
            format!("modify {matching}cookie={cookie}/-1,actions={output}")
        }
        _ => {
            flows.insert((priority, port), (cookie, output));
            format!("add {matching}priority={priority},cookie={cookie},idle_timeout={},actions={output}", cookie * 100)
        }
    }
}

#[test]
fn tables_and_caches_agree_with_a_plain_list() {
    let (mut bench, client) = Bench::managed();
    let (mut random, mut flows) = (fastrand::Rng::with_seed(1), Flows::new());
    for _ in 0..400 {
        let (bundled, fails, mut next) = (random.bool(), random.u8(0..3) == 0, flows.clone());
        for _ in 0..random.u8(1..5) {
            let change = flow(&random_change(&mut random, &mut next));
            bench.send(client, &if bundled { add(change) } else { change });
        }
        if bundled && fails {
            bench.send(client, &add(flow("actions=group:9")));
        } else {
            flows = next;
        }
        if bundled {
            bench.send(client, &control(BundleCommand::CommitRequest));
        }

        let key = |flow: &openflow::FlowStats<'_>| (flow.priority, flow.matching.in_port().map_or(0, |port| port.0));
        let dumped: BTreeMap<_, _> = bench.stats(client).iter().map(|flow| (key(flow), flow.cookie)).collect();
        assert_eq!(dumped, flows.iter().map(|(key, flow)| (*key, flow.0)).collect());
        assert_eq!(bench.switch.usage(bench.bridge).flows, flows.len());
        let winner = flows.iter().rfind(|((_, port), _)| *port <= 1).map(|(_, flow)| flow.1);
        assert_eq!(bench.receive(1, frame(1)), Vec::from_iter(winner));
    }
}
