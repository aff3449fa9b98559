//! Two bridges joined by a patch port, on a real datapath.
//!
//! The first has ports 1 to 4, of which 4 has no carrier; the second has 5 and 6. Both call the patch port 10.

use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use datapath::{
    Clock, Datapath, Frame, PortId, PortSettings, Refused, RxQueue, Settings, Translation, TxQueue, notation,
};
use drivers::dummy::Dummy;
use drivers::{Device, DummyMode, Options, PortConfig, PortKind};
use openflow::action::parse_actions;
use openflow::message::{self, Bucket, GroupCommand, GroupMod, GroupType};
use openflow::{Flow, FlowMod, GroupId, Names, PortNo, TlvTable};
use parking_lot::Mutex;

use crate::tables::Store;
use crate::translate::{PacketIn, Punted, Start};
use crate::{BridgeConfig, BridgeId, FailMode, InterfaceConfig, InterfaceKind, LinkState, Switch};

pub const PORTS: [&[u16]; 2] = [&[1, 2, 3, 4], &[5, 6]];
pub const DEAD: u16 = 4;
pub const PATCH: u16 = 10;

/// Frames with the ports that they left by.
pub type Sent = Vec<(u16, Vec<u8>)>;

/// A dummy port that keeps what it sends.
#[derive(Clone)]
struct Recorder {
    number: u16,
    dummy: Arc<Device>,
    sent: Arc<Mutex<Sent>>,
}

impl datapath::Port for Recorder {
    fn kind(&self) -> &'static str {
        "recorder"
    }

    fn open_rx(&self) -> io::Result<Vec<Box<dyn RxQueue>>> {
        self.dummy.open_rx()
    }

    fn open_tx(&self) -> io::Result<Box<dyn TxQueue>> {
        Ok(Box::new(self.clone()))
    }
}

impl TxQueue for Recorder {
    fn send(&mut self, frames: &[Frame], picks: &[u32], _: &mut Refused<'_>) {
        self.sent.lock().extend(picks.iter().map(|&pick| (self.number, frames[pick as usize].bytes().to_vec())));
    }
}

pub struct Rig {
    pub switch: Switch,
    pub bridges: [BridgeId; 2],
    dummies: Vec<Arc<Device>>,
    sent: Arc<Mutex<Sent>>,
}

pub fn flow(text: &str) -> Flow {
    Flow::parse(text, Names::none(), &TlvTable::new()).unwrap()
}

/// A frame with the fields that `text` gives.
pub fn frame(text: &str) -> Vec<u8> {
    notation::compose_with(&flow(text).key, &[0xab; 24])
}

pub fn flow_mod(text: &str) -> FlowMod {
    let (matching, actions) = text.split_once("actions=").unwrap_or((text, "drop"));
    let placeholder = if text.starts_with("delete") { "" } else { "actions=drop" };
    let (mut request, _) = FlowMod::parse(&format!("{matching}{placeholder}"), None, Names::none()).expect(text);
    // Actions are not checked against the match, so that tests can reach those that do not apply to a packet.
    request.actions = openflow::action::parse_instructions(actions, Names::none()).expect(text);
    request
}

/// A group of `buckets`: for each, its weight or watched port, and its actions.
pub fn group(id: u32, kind: GroupType, buckets: &[(u16, &str)]) -> message::Group {
    let bucket = |(id, &(number, actions)): (u32, &(u16, &str))| Bucket {
        id,
        weight: if kind == GroupType::Select { number } else { 0 },
        watch_port: (kind == GroupType::FastFailover).then_some(PortNo(number)),
        watch_group: None,
        actions: parse_actions(actions, Names::none()).expect(actions),
    };
    message::Group { id: GroupId(id), kind, buckets: (0..).zip(buckets).map(bucket).collect(), ..Default::default() }
}

impl Rig {
    pub fn new() -> Self {
        let datapath = Datapath::new(Clock::new()).unwrap();
        // Tests count upcalls, so no megaflow may expire however slow the machine is.
        datapath.configure(Settings { vlan_limit: 2, max_idle: Duration::MAX, ..Settings::default() });
        let (mut switch, now, sent) = (Switch::new(datapath.clone()), Instant::now(), Arc::default());
        let config = BridgeConfig { fail_mode: FailMode::Secure, ..BridgeConfig::default() };
        let bridges = ["br0", "br1"].map(|name| switch.add_bridge(name, config.clone(), now));
        let mut dummies = Vec::new();
        for (index, numbers) in PORTS.into_iter().enumerate() {
            let mut add = |name, number, kind| {
                let link = LinkState { admin_up: true, carrier: number != DEAD, ..LinkState::default() };
                switch.set_interface(bridges[index], InterfaceConfig { name, kind, number: PortNo(number) }, link, now);
            };
            for &number in numbers {
                let name = format!("p{number}");
                let kind = PortKind::parse("system", &Options::default(), DummyMode::Override).unwrap();
                let dummy = drivers::open(&PortConfig { name: name.clone(), kind, ..PortConfig::default() }).unwrap();
                dummies.push(Arc::clone(&dummy));
                let recorder = Arc::new(Recorder { number, dummy, sent: Arc::clone(&sent) });
                let device = datapath.add_port(&name, recorder, PortSettings::default()).unwrap();
                assert_eq!(device, PortId(number.into()));
                add(name, number, InterfaceKind::Device(device));
            }
            add(format!("patch{index}"), PATCH, InterfaceKind::Patch { peer: format!("patch{}", 1 - index) });
        }
        switch.run(now);
        Rig { switch, bridges, dummies, sent }
    }

    /// With these flows in the first bridge.
    pub fn with(flows: &[&str]) -> Self {
        let rig = Self::new();
        flows.iter().for_each(|flow| rig.flow(0, flow));
        rig
    }

    pub fn change(&self, bridge: usize, change: impl FnOnce(&mut Store)) {
        let shared = self.switch.shared();
        let store = Arc::clone(&shared.snapshot().bridges[&self.bridges[bridge]].store);
        let mut store = store.lock();
        change(&mut store);
        shared.publish(&mut store);
    }

    /// `text` is as in a file for `ofctl add-flows`.
    pub fn flow(&self, bridge: usize, text: &str) {
        self.change(bridge, |store| store.flow_mod(&mut flow_mod(text), Instant::now().into()).expect(text));
    }

    pub fn group(&self, bridge: usize, group: message::Group) {
        let request = GroupMod { command: GroupCommand::AddOrModify, group };
        self.change(bridge, |store| store.group_mod(&request, Instant::now().into()).unwrap());
    }

    /// What comes out, sorted, when `port` receives a frame.
    pub fn receive(&self, port: u16, frame: &[u8]) -> Sent {
        self.receive_burst(port, [frame])
    }

    pub fn receive_burst<'a>(&self, port: u16, frames: impl IntoIterator<Item = &'a [u8]>) -> Sent {
        let dummy = Dummy::of(&self.dummies[usize::from(port) - 1]).unwrap();
        frames.into_iter().for_each(|frame| assert!(dummy.inject(0, frame.to_vec())));
        self.switch.datapath().poll_port(PortId(port.into()));
        self.sent()
    }

    pub fn sent(&self) -> Sent {
        let mut sent = std::mem::take(&mut *self.sent.lock());
        sent.sort();
        sent
    }

    /// The ports by which a frame into port 1 leaves.
    pub fn ports(&self, fields: &str) -> Vec<u16> {
        self.receive(1, &frame(fields)).into_iter().map(|(port, _)| port).collect()
    }

    pub fn packet_ins(&self) -> Vec<PacketIn> {
        let punts = self.switch.datapath().take_punts(usize::MAX).into_iter();
        let packet_in = |punt| match self.switch.translator().punted(punt)? {
            Punted::Controller(packet_in) => Some(*packet_in),
            Punted::L2 { .. } => None,
        };
        punts.filter_map(packet_in).collect()
    }

    /// The megaflow for a frame into port 1.
    pub fn translate(&self, fields: &str) -> Translation {
        let (mut key, _) = packet::parse(&frame(fields));
        key.set_in_port(1);
        let mut translation = Translation::default();
        self.switch.translator().run(Start::Received, &key, Instant::now(), None, &mut translation);
        translation
    }

    /// The packets and bytes of each flow of a bridge, by table and priority.
    pub fn counts(&self, bridge: usize) -> Vec<((u8, u32), (u64, u64))> {
        self.switch.datapath().sync_counters();
        let snapshot = self.switch.shared().snapshot();
        let rules =
            snapshot.bridges[&self.bridges[bridge]].tables.flows.values().flat_map(|table| table.classifier.iter());
        let mut counts: Vec<_> = rules
            .map(|rule| ((rule.table.0, rule.priority), (rule.counters.packets(), rule.counters.bytes())))
            .collect();
        counts.sort_unstable();
        counts
    }

    pub fn upcalls(&self) -> u64 {
        self.switch.datapath().totals().upcalls
    }
}

impl Drop for Rig {
    fn drop(&mut self) {
        self.switch.datapath().shutdown();
    }
}
