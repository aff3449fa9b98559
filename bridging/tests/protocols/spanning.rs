use std::collections::{BTreeSet, VecDeque};
use std::time::Instant;

use bridging::spanning::{Link, Output, Role, SpanningTree, State, TreeConfig, TreePortConfig, Version};
use proptest::prelude::*;

use crate::{hex, mac, ms, seeded};

/// Sent by Open vSwitch 3.1 from port 2 of a root bridge.
pub const STP_FROM_OVS: &str = "0180c2000000 4a71799ff56e 0026 424203 0000 00 00 00 8000aa5500000003 00000000 8000aa5500000003 8002 0000 1400 0200 0f00";
pub const RSTP_FROM_OVS: &str = "0180c2000000 4a71799ff56e 0027 424203 0000 02 02 0e 8000aa5500000003 00000000 8000aa5500000003 8002 0000 1400 0200 0f00 00";

pub fn link(up: bool) -> Link {
    Link { name: "eth".into(), address: "4a:71:79:9f:f5:6e".parse().unwrap(), up, speed: 1_000_000_000 }
}

/// Bridges joined by cables. Cable `n` has the ports `2n` and `2n + 1`; bridge 0 is the best.
struct Network {
    bridges: Vec<SpanningTree<usize>>,
    /// The bridge that each port is on.
    ends: Vec<usize>,
    /// The cables that carry nothing.
    cut: BTreeSet<usize>,
    flushed: BTreeSet<usize>,
    now: Instant,
}

impl Network {
    fn new(versions: &[Version], cables: &[(usize, usize)]) -> Self {
        let now = Instant::now();
        let bridges =
            (1..).zip(versions).map(|(n, version)| SpanningTree::new(TreeConfig::new(*version), mac(n), now)).collect();
        let ends = cables.iter().flat_map(|(a, b)| [*a, *b]).collect();
        let mut network = Self { bridges, ends, cut: BTreeSet::new(), flushed: BTreeSet::new(), now };
        (0..cables.len()).for_each(|cable| network.plug(cable, true));
        network
    }

    fn plug(&mut self, cable: usize, up: bool) {
        self.cut.retain(|each| *each != cable);
        self.cut.extend((!up).then_some(cable));
        for port in [2 * cable, 2 * cable + 1] {
            self.bridges[self.ends[port]].set_port(port, TreePortConfig::default(), link(up), self.now).unwrap();
        }
    }

    /// Runs each bridge only when it has news or a deadline, and checks for loops after every step.
    fn run(&mut self, seconds: u64) {
        let end = self.now + ms(1000 * seconds);
        let mut due: VecDeque<_> = (0..self.bridges.len()).map(|bridge| (bridge, None::<(usize, Vec<u8>)>)).collect();
        loop {
            while let Some((index, frame)) = due.pop_front() {
                let bridge = &mut self.bridges[index];
                if let Some((port, frame)) = frame {
                    bridge.receive(port, &frame, self.now).unwrap();
                }
                bridge.run(self.now);
                assert!(bridge.next_deadline().is_none_or(|deadline| deadline > self.now));
                while let Some(output) = bridge.poll_output() {
                    match output {
                        Output::Send(port, frame) if !self.cut.contains(&(port / 2)) => {
                            due.push_back((self.ends[port ^ 1], Some((port ^ 1, frame))));
                        }
                        Output::Flush(_) => self.flushed.extend([index]),
                        _ => {}
                    }
                }
                self.islands(|cable| self.forwards(cable), true);
            }
            let deadlines =
                self.bridges.iter().enumerate().filter_map(|(index, bridge)| Some((bridge.next_deadline()?, index)));
            let Some((when, index)) = deadlines.min().filter(|(when, _)| *when <= end) else { break };
            self.now = when;
            due.push_back((index, None));
        }
        self.now = end;
    }

    fn role_and_state(&self, port: usize) -> (Role, State) {
        let role_and_state = self.bridges[self.ends[port]].port_status(port).unwrap().role_and_state;
        (role_and_state.role, role_and_state.state)
    }

    fn forwards(&self, cable: usize) -> bool {
        !self.cut.contains(&cable)
            && [2 * cable, 2 * cable + 1].iter().all(|port| self.role_and_state(*port).1 == State::Forwarding)
    }

    /// For each bridge, the least bridge that it reaches over the chosen cables.
    fn islands(&self, chosen: impl Fn(usize) -> bool, forbid_loops: bool) -> Vec<usize> {
        let mut islands: Vec<usize> = (0..self.bridges.len()).collect();
        for cable in (0..self.ends.len() / 2).filter(|cable| chosen(*cable)) {
            let (a, b) = (islands[self.ends[2 * cable]], islands[self.ends[2 * cable + 1]]);
            assert!(!forbid_loops || a != b, "cable {cable} closes a loop");
            islands.iter_mut().filter(|island| **island == a.max(b)).for_each(|island| *island = a.min(b));
        }
        islands
    }

    fn spans(&self) -> bool {
        self.islands(|cable| self.forwards(cable), true) == self.islands(|cable| !self.cut.contains(&cable), false)
    }
}

const TRIANGLE: [(usize, usize); 3] = [(0, 1), (0, 2), (1, 2)];

#[test]
fn the_first_bpdu_is_the_same_as_ovs_sends() {
    for (version, expected) in [(Version::Stp, STP_FROM_OVS), (Version::Rstp, RSTP_FROM_OVS)] {
        let now = Instant::now();
        let mut tree = SpanningTree::new(TreeConfig::new(version), "aa:55:00:00:00:03".parse().unwrap(), now);
        tree.set_port(1, TreePortConfig { number: Some(2), ..TreePortConfig::default() }, link(true), now).unwrap();
        tree.run(now);
        let mut expected = hex(expected);
        expected.resize(60, 0);
        assert_eq!(std::iter::from_fn(|| tree.poll_output()).last(), Some(Output::Send(1, expected)));
    }
}

#[test]
fn stp_listens_learns_and_blocks_the_worse_end() {
    let mut network = Network::new(&[Version::Stp; 3], &TRIANGLE);
    for (seconds, state) in [(14, State::Listening), (15, State::Learning), (2, State::Forwarding)] {
        network.run(seconds);
        assert_eq!(network.role_and_state(1), (Role::Root, state));
        assert_eq!(network.role_and_state(5), (Role::Alternate, State::Blocking));
    }
    assert_eq!(network.bridges[2].status().root.cost, 4);
}

#[test]
fn stp_routes_round_a_silent_link_and_tells_everyone() {
    let mut network = Network::new(&[Version::Stp; 3], &TRIANGLE);
    network.run(100);
    network.flushed.clear();
    network.run(100);
    assert_eq!(network.flushed.len(), 0);
    network.cut.insert(1);
    network.run(53);
    assert_eq!((network.role_and_state(5), network.flushed.len()), ((Role::Root, State::Forwarding), 3));
}

#[test]
fn rstp_converges_and_fails_over_without_timers() {
    let mut network = Network::new(&[Version::Rstp; 3], &TRIANGLE);
    network.run(0);
    assert!(network.spans());
    assert_eq!(network.role_and_state(5), (Role::Alternate, State::Blocking));
    for (cable, up) in [(1, false), (1, true), (0, false), (0, true)] {
        network.run(10);
        network.flushed.clear();
        network.plug(cable, up);
        network.run(0);
        assert!(network.spans() && !network.flushed.is_empty(), "cable {cable}, up {up}");
    }
}

#[test]
fn a_port_with_no_bridge_behind_it_becomes_an_edge_in_three_seconds() {
    let mut network = Network::new(&[Version::Rstp; 2], &[(0, 1)]);
    network.cut.insert(0);
    network.run(2);
    assert_eq!(network.role_and_state(0).1, State::Blocking);
    network.run(1);
    assert_eq!((network.role_and_state(0).1, network.flushed.len()), (State::Forwarding, 0));
}

#[test]
fn a_cable_between_two_ports_of_one_bridge_is_blocked() {
    for (version, role) in [(Version::Stp, Role::Alternate), (Version::Rstp, Role::Backup)] {
        let mut network = Network::new(&[version], &[(0, 0)]);
        network.run(100);
        assert_eq!(
            [network.role_and_state(0), network.role_and_state(1)],
            [(Role::Designated, State::Forwarding), (role, State::Blocking)]
        );
    }
}

#[test]
fn a_configured_port_number_displaces_an_automatic_one() {
    let mut network = Network::new(&[Version::Stp], &[(0, 0)]);
    let tree = &mut network.bridges[0];
    tree.set_port(
        9,
        TreePortConfig { number: Some(1), priority: 0x10, ..TreePortConfig::default() },
        link(true),
        network.now,
    )
    .unwrap();
    assert_eq!([0, 1, 9].map(|port| tree.port_status(port).unwrap().id), [0x8003, 0x8002, 0x1001]);
}

#[test]
fn a_torus_of_nine_blocks_ten_ports() {
    let cables: Vec<_> = (0..9).flat_map(|n| [(n, n / 3 * 3 + (n + 1) % 3), (n, (n + 3) % 9)]).collect();
    for version in [Version::Stp, Version::Rstp] {
        let mut network = Network::new(&[version; 9], &cables);
        network.run(35);
        assert!(network.spans());
        assert_eq!((0..36).filter(|port| network.role_and_state(*port).1 == State::Blocking).count(), 10);
    }
}

proptest! {
    #![proptest_config(seeded(60))]

    /// A ring keeps the root reachable through one failure: when it is not, RSTP is known to count to
    /// infinity, and may loop meanwhile.
    #[test]
    fn any_network_becomes_a_tree_and_never_loops(
        rapid in prop::collection::vec(prop::bool::weighted(0.6), 6),
        uniform in any::<bool>(),
        chords in prop::collection::vec((0..6usize, 0..6usize), 0..6),
        failures in prop::collection::vec(0..12usize, 3),
    ) {
        let version = |n: usize| if rapid[if uniform { 0 } else { n }] { Version::Rstp } else { Version::Stp };
        let cables: Vec<_> = (0..6).map(|n| (n, (n + 1) % 6)).chain(chords).collect();
        let mut network = Network::new(&(0..6).map(version).collect::<Vec<_>>(), &cables);
        network.run(60);
        prop_assert!(network.spans());
        for (cable, up) in failures.into_iter().flat_map(|cable| [(cable % cables.len(), false), (cable % cables.len(), true)]) {
            network.plug(cable, up);
            network.run(80);
            prop_assert!(network.spans());
        }
    }
}
