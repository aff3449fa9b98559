//! The caches are invisible: for random rules, packets and rule changes, the datapath sends and
//! counts exactly what the reference interpreter does.
//!
//! Fields take few values, a bit or two apart, so that a megaflow that is too wide or outlives a
//! change soon meets a packet that shows it.

use fastrand::Rng;
use openflow::message::GroupType;

use super::reference::{CONTROLLER, Reference};
use super::rig::{DEAD, PATCH, PORTS, Rig, flow_mod, frame, group};

const TABLES: u8 = 4;
const LEARNED_TABLE: u8 = 9;
const GROUPS: u32 = 3;

const MACS: [&str; 3] = ["02:00:00:00:00:01", "02:00:00:00:00:03", "02:80:00:00:00:01"];
const IPV4: [&str; 4] = ["10.0.0.1", "10.0.0.2", "10.0.1.1", "10.128.0.1"];
const IPV6: [&str; 3] = ["fd00::1", "fd00::3", "fd00:1::1"];
const L4_PORTS: [&str; 3] = ["80", "81", "4176"];

struct Generator {
    rng: Rng,
    /// Recirculation changes byte counts and when a flow is learned, and an expired TTL or `exit`
    /// reaches differently across it. So a run has either those or this.
    recirculates: bool,
    priorities: Vec<u16>,
}

impl Generator {
    fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.rng.usize(..choices.len())]
    }

    fn chance(&mut self, percent: u8) -> bool {
        self.rng.u8(..100) < percent
    }

    fn frame(&mut self) -> Vec<u8> {
        let kind = self.pick(&["tcp", "tcp", "udp", "udp", "tcp6", "arp"]);
        let mut text = format!("{kind},dl_src={},dl_dst={}", self.pick(&MACS), self.pick(&MACS));
        text += &match kind {
            "arp" => format!(",arp_op=1,arp_spa={}", self.pick(&IPV4)),
            "tcp6" => format!(",ipv6_dst={}", self.pick(&IPV6)),
            _ => format!(",nw_src={},nw_dst={}", self.pick(&IPV4), self.pick(&IPV4)),
        };
        if kind != "arp" {
            let ttl =
                if self.recirculates { self.pick(&[127, 128, 255]) } else { self.pick(&[1, 2, 3, 4, 64, 65, 65]) };
            let (source, destination, tos) = (self.pick(&L4_PORTS), self.pick(&L4_PORTS), self.pick(&[0, 0, 8]));
            text += &format!(",nw_ttl={ttl},tp_src={source},tp_dst={destination},nw_tos={tos}");
        }
        let mut bytes = frame(&text);
        if matches!(kind, "tcp" | "udp") && self.chance(15) {
            bytes[20..22].copy_from_slice(&self.pick(&[[0x20, 0], [0, 3]]));
        }
        for _ in 0..self.pick(&[0, 0, 0, 1, 1, 2]) {
            bytes.splice(12..12, [0x81, 0, self.pick(&[0, 0, 0x60, 0x10]), self.pick(&[5, 7])]);
        }
        bytes
    }

    fn test(&mut self, bridge: usize, kind: &str) -> String {
        match (self.rng.u8(..12), kind) {
            (0, _) => format!("in_port={}", self.pick(&[PORTS[bridge][0], PORTS[bridge][1], PATCH])),
            (1, _) => format!("dl_src={}", self.pick(&MACS)),
            (2, _) => format!("dl_dst={}{}", self.pick(&MACS), self.pick(&["", "/00:ff:00:00:00:00"])),
            (3, _) => {
                format!("vlan_tci={}", self.pick(&["0x1005/0x1fff", "0x1000/0x1000", "0x7000/0xf000", "0/0x1000"]))
            }
            (4 | 5, "ip" | "tcp" | "udp") => format!("nw_dst={}/{}", self.pick(&IPV4), self.pick(&[9, 24, 32])),
            (6, "ip" | "tcp" | "udp") => format!("nw_src={}/{}", self.pick(&IPV4), self.pick(&[9, 24, 32])),
            (7, "ip" | "tcp" | "udp") => format!("nw_ttl={}", self.pick(&[1, 2, 63, 64, 127])),
            (4..=6, "tcp6") => format!("ipv6_dst={}/{}", self.pick(&IPV6), self.pick(&[32, 127, 128])),
            (8 | 9, "tcp" | "udp" | "tcp6") => format!("tp_dst={}", self.pick(&["0", "80", "81", "80/0xfffe", "4176"])),
            _ => format!("{}={}/1", self.pick(&["reg0", "metadata", "pkt_mark"]), self.rng.u8(..2)),
        }
    }

    fn output(&mut self, bridge: usize, groups: u32) -> String {
        match self.rng.u8(..12) {
            0 | 1 if groups > 0 => format!("group:{}", self.rng.u32(..groups)),
            // What comes back over the patch port leaves at once, so nothing loops.
            2 | 3 => format!("output:{PATCH}"),
            4 => self.pick(&["in_port", "flood", "output:controller"]).to_owned(),
            _ => format!("output:{}", self.pick(PORTS[bridge])),
        }
    }

    /// An action that an action set can hold.
    fn rewrite(&mut self) -> String {
        match self.rng.u8(..11) {
            0 => format!("set_field:{}->eth_src", self.pick(&MACS)),
            1 => format!("load:{}->eth_dst[0..1]", self.rng.u8(..4)),
            2 => format!("set_field:{}->{}", self.pick(&IPV4), self.pick(&["ip_src", "ip_dst", "arp_spa"])),
            3 => format!("set_field:{}->ipv6_dst", self.pick(&IPV6)),
            4 => format!("set_field:{}->{}", self.pick(&L4_PORTS), self.pick(&["tcp_dst", "udp_dst"])),
            5 => format!("mod_vlan_vid:{}", self.pick(&[5, 7])),
            6 => "pop_vlan".to_owned(),
            7 | 8 => "dec_ttl".to_owned(),
            9 => self
                .pick(&["mod_nw_ttl:127", "load:1->nw_ttl[6]", "set_field:2->ip_dscp", "set_field:3->vlan_pcp"])
                .to_owned(),
            _ => format!("load:{}->{}[0]", self.rng.u8(..2), self.pick(&["reg0", "pkt_mark"])),
        }
    }

    fn action_set(&mut self, bridge: usize, groups: u32) -> String {
        let mut actions: Vec<_> = (0..self.rng.u8(..3)).map(|_| self.rewrite()).collect();
        actions.push(self.output(bridge, groups));
        self.rng.shuffle(&mut actions);
        actions.join(",")
    }

    fn action(&mut self, bridge: usize, table: u8) -> String {
        let port = self.pick(PORTS[bridge]);
        let sources =
            ["eth_src[0..1]", "ip_dst[0..1]", "tcp_dst[0..1]", "nw_ttl[0..1]", "vlan_tci[0..1]", "reg0[0..1]"];
        let (source, target) = (self.pick(&sources), self.pick(&["eth_dst[0..1]", "ip_src[0..1]", "reg0[0..1]"]));
        match self.rng.u8(..24) {
            0 => format!("move:{source}->{target}"),
            1 => self.pick(&[&format!("push:{source}"), &format!("pop:{target}")]).clone(),
            2 => format!("move:{source}->reg1[0..1],output:reg1[0..15]"),
            3 => format!("push_vlan:0x88a8,output:{port},pop_vlan"),
            4 => format!("output(port={port},max_len=30)"),
            5 => format!("clone({})", self.actions(bridge, table)),
            6 => format!("clone({})", self.action_set(bridge, GROUPS)),
            7..=9 if table + 1 < TABLES => {
                format!("resubmit({},{})", self.pick(&["", "", "2"]), self.rng.u8(table + 1..TABLES))
            }
            10 if self.recirculates => format!("check_pkt_larger({})->reg0[0]", self.pick(&[66, 78, 82])),
            10 if self.chance(30) => "exit".to_owned(),
            11 if !self.recirculates => {
                let (priority, key) = self.pick(&[(1, "eth_dst=eth_src"), (2, "eth_src[0..1],vlan_tci")]);
                let does = self.pick(&["output:in_port", "load:eth_dst[1]->reg0[0]"]);
                format!("learn(table={LEARNED_TABLE},priority={priority},{key},{does})")
            }
            12 if !self.recirculates => format!("resubmit(,{LEARNED_TABLE})"),
            13..=17 => self.output(bridge, GROUPS),
            _ => self.rewrite(),
        }
    }

    fn actions(&mut self, bridge: usize, table: u8) -> String {
        (0..self.rng.u8(1..4)).map(|_| self.action(bridge, table)).collect::<Vec<_>>().join(",")
    }

    /// A flow's table, priority and match, and the action that its match allows it to start with.
    fn head(&mut self, bridge: usize, table: u8) -> Head {
        let (kind, first) = match self.rng.u8(..12) {
            0 => ("vlan_tci=0/0x1000", "push_vlan:0x8100,"),
            1 if self.recirculates => ("ip", "push_mpls:0x8847,"),
            2 | 3 if self.recirculates => ("mpls", "pop_mpls:0x0800,"),
            _ => (self.pick(&["", "", "ip", "tcp", "udp", "tcp6"]), ""),
        };
        let mut tests = vec![kind.to_owned()];
        for _ in 0..self.rng.u8(..3) {
            let test = self.test(bridge, kind);
            let name = |test: &String| test.split('=').next().map(str::to_owned);
            if tests.iter().all(|other| name(other) != name(&test)) {
                tests.push(test);
            }
        }
        let text = format!("table={table},priority={},{}", self.priorities.pop().unwrap(), tests.join(","));
        Head { bridge, table, text, first }
    }

    fn flow(&mut self, &Head { bridge, table, ref text, first }: &Head) -> String {
        let mut parts = vec![self.actions(bridge, table)];
        parts.extend(self.chance(8).then(|| "clear_actions".to_owned()));
        parts.extend(self.chance(25).then(|| format!("write_actions({})", self.action_set(bridge, GROUPS))));
        parts.extend(self.chance(20).then(|| format!("write_metadata:{}/1", self.rng.u8(..2))));
        parts.extend((table + 1 < TABLES && self.chance(60)).then(|| format!("goto_table:{}", table + 1)));
        format!("{text},actions={first}{}", parts.join(","))
    }
}

struct Head {
    bridge: usize,
    table: u8,
    text: String,
    first: &'static str,
}

struct Trial {
    generator: Generator,
    rig: Rig,
    reference: Reference,
    heads: Vec<Head>,
    history: Vec<String>,
}

impl Trial {
    fn flow_mod(&mut self, bridge: usize, text: String) {
        self.rig.flow(bridge, &text);
        self.reference.flow_mod(bridge, flow_mod(&text));
        self.history.push(format!("br{bridge} {text}"));
    }

    fn add_flow(&mut self, bridge: usize, table: u8) {
        let head = self.generator.head(bridge, table);
        let text = self.generator.flow(&head);
        self.flow_mod(bridge, text);
        self.heads.push(head);
    }

    fn set_group(&mut self, bridge: usize, id: u32) {
        let generator = &mut self.generator;
        let kind = generator.pick(&[GroupType::All, GroupType::FastFailover]);
        let buckets = [DEAD, PORTS[bridge][0]].map(|watched| (watched, generator.action_set(bridge, id)));
        let definition = group(id, kind, &buckets.each_ref().map(|(watched, actions)| (*watched, actions.as_str())));
        self.rig.group(bridge, definition.clone());
        self.reference.groups[bridge].insert(definition.id, definition);
        self.history.push(format!("br{bridge} group {id} {kind:?} {buckets:?}"));
    }

    fn change(&mut self) {
        let rng = &mut self.generator.rng;
        let (bridge, table, id, index) =
            (rng.usize(..2), rng.u8(..TABLES), rng.u32(..GROUPS), rng.usize(..self.heads.len()));
        match rng.u8(..6) {
            0 => self.set_group(bridge, id),
            1 | 2 => self.add_flow(bridge, table),
            3 => {
                let text = self.generator.flow(&self.heads[index]);
                self.flow_mod(self.heads[index].bridge, format!("modify_strict {text}"));
            }
            _ => {
                let head = self.heads.swap_remove(index);
                self.flow_mod(head.bridge, format!("delete_strict {}", head.text));
            }
        }
    }

    fn send(&mut self, port: u16, frame: &[u8]) -> usize {
        let mut sent = self.rig.receive(port, frame);
        sent.extend(self.rig.packet_ins().into_iter().map(|packet_in| (CONTROLLER, packet_in.message.packet)));
        sent.sort();
        let expected = self.reference.receive(port, frame);
        assert!(
            sent == expected,
            "{}\ninto {port}: {frame:02x?}\nsent {sent:02x?}\nnot  {expected:02x?}",
            self.history.join("\n")
        );
        sent.len()
    }
}

/// Returns the packets sent in, the upcalls that they made, and the frames that came out.
fn run_trial(seed: u64) -> [usize; 3] {
    let mut generator =
        Generator { rng: Rng::with_seed(seed), recirculates: seed.is_multiple_of(3), priorities: (10..900).collect() };
    generator.rng.shuffle(&mut generator.priorities);
    let history = vec![format!("seed {seed}")];
    let mut trial = Trial { generator, rig: Rig::new(), reference: Reference::default(), heads: Vec::new(), history };
    trial.flow_mod(0, format!("table=0,priority=999,in_port={PATCH},actions=3"));
    for bridge in 0..2 {
        (0..GROUPS).for_each(|id| trial.set_group(bridge, id));
        (0..TABLES * [5, 2][bridge]).for_each(|index| trial.add_flow(bridge, index % TABLES));
    }
    let frames: Vec<_> = (0..40).map(|_| (trial.generator.pick(&[1, 1, 2, 5]), trial.generator.frame())).collect();
    let (mut received, mut sent) = (0, 0);
    for _ in 0..8 {
        for _ in 0..frames.len() {
            let (port, frame) = &frames[trial.generator.rng.usize(..frames.len())];
            (received, sent) = (received + 1, sent + trial.send(*port, frame));
        }
        trial.change();
    }
    for bridge in 0..2 {
        let [counted, expected] = [trial.rig.counts(bridge), trial.reference.counts(bridge)].map(|mut counts| {
            counts.iter_mut().filter(|_| trial.generator.recirculates).for_each(|(_, (_, bytes))| *bytes = 0);
            counts
        });
        assert_eq!(counted, expected, "{}", trial.history.join("\n"));
    }
    [received, trial.rig.upcalls().try_into().unwrap(), sent]
}

/// `TURNOUT_TRIALS` asks for a longer run.
#[test]
fn the_cached_datapath_equals_a_naive_interpreter() {
    let trials = std::env::var("TURNOUT_TRIALS").map_or(40, |count| count.parse().unwrap());
    let add = |a: [usize; 3], b: [usize; 3]| std::array::from_fn(|index| a[index] + b[index]);
    let [received, upcalls, sent] = (0..trials).map(run_trial).fold([0; 3], add);
    assert!(sent > received, "only {sent} frames for {received} packets, so little was compared");
    assert!(upcalls < received / 2, "{upcalls} upcalls for {received} packets, so the caches were hardly used");
}
