//! A bridge with dummy ports 1 to 3, and the controller's end of a session.

use std::sync::Arc;
use std::time::{Duration, Instant};

use datapath::{Clock, Datapath, PortId, PortSettings};
use drivers::dummy::Dummy;
use drivers::{Device, DummyMode, Options, PortConfig, PortKind};
use ofproto::{
    BridgeConfig, BridgeId, ControllerConfig, Event, FailMode, InterfaceConfig, InterfaceKind, LinkState, Peer,
    SessionId, Switch,
};
use openflow::message::{GroupMod, Header, Hello, Message, MeterCommand, MeterMod, Reply, Request, split_messages};
use openflow::{Error, FlowMod, FlowStats, FlowStatsRequest, MacAddr, Names, PortNo, Protocol, Style, Version};

pub const TARGET: &str = "tcp:192.0.2.1:6653";

pub struct Bench {
    pub switch: Switch,
    pub bridge: BridgeId,
    pub config: BridgeConfig,
    pub events: Vec<Event>,
    devices: Vec<(PortId, Arc<Device>)>,
}

#[derive(Clone, Copy)]
pub struct Client {
    pub id: SessionId,
    pub protocol: Protocol,
}

pub fn flow(text: &str) -> Message {
    Message::FlowMod(FlowMod::parse(text, None, &Names::default()).unwrap().0)
}

pub fn group(text: &str) -> Message {
    Message::GroupMod(GroupMod::parse(text, None, &Names::default()).unwrap().0)
}

pub fn meter(command: MeterCommand, text: &str) -> Message {
    Message::MeterMod(MeterMod::parse(text, command).unwrap())
}

pub fn dump_request() -> Message {
    Message::Request(Request::Flows { filter: FlowStatsRequest::default(), nxm: false })
}

/// A 60-byte frame from 02:00:00:00:00:`source`.
pub fn frame(source: u8) -> Vec<u8> {
    let mut frame = vec![2, 0, 0, 0, 0, 0xff, 2, 0, 0, 0, 0, source, 0x88, 0xb5];
    frame.resize(60, 0);
    frame
}

pub fn link(number: u16) -> LinkState {
    LinkState {
        mac: MacAddr::from_u64(0x0200_0000_0100 + u64::from(number)),
        admin_up: true,
        carrier: true,
        ..LinkState::default()
    }
}

pub fn with_controller(fail_mode: FailMode) -> BridgeConfig {
    let controllers = vec![ControllerConfig { target: TARGET.to_owned(), ..ControllerConfig::default() }];
    BridgeConfig { fail_mode, controllers, ..BridgeConfig::default() }
}

impl Bench {
    pub fn new(config: BridgeConfig) -> Self {
        let clock = Clock::new();
        clock.stop();
        let now = clock.now();
        let mut switch = Switch::new(Datapath::new(clock).unwrap());
        let bridge = switch.add_bridge("br0", config.clone(), now);
        let mut devices = Vec::new();
        for number in 1..=3 {
            let name = format!("p{number}");
            let kind = PortKind::parse("dummy", &Options::new(), DummyMode::Available).unwrap();
            let device = drivers::open(&PortConfig { name: name.clone(), kind, ..PortConfig::default() }).unwrap();
            let port = switch.datapath().add_port(&name, device.clone(), PortSettings::default()).unwrap();
            switch.l2_mut("br0").unwrap().set_port(ofproto::l2::PortConfig::single(&name));
            let interface = InterfaceConfig { name, number: PortNo(number), kind: InterfaceKind::Device(port) };
            switch.set_interface(bridge, interface, link(number), now);
            devices.push((port, device));
        }
        let mut bench = Self { switch, bridge, config, events: Vec::new(), devices };
        bench.run();
        bench
    }

    /// A secure bridge with an OpenFlow 1.5 client on its management socket.
    pub fn managed() -> (Self, Client) {
        let mut bench = Self::new(BridgeConfig { fail_mode: FailMode::Secure, ..BridgeConfig::default() });
        let client = bench.connect(Peer::Management, Version::Of15);
        (bench, client)
    }

    /// A secure bridge whose primary controller is never probed.
    pub fn controlled() -> Self {
        let mut config = with_controller(FailMode::Secure);
        config.controllers[0].inactivity_probe = None;
        Self::new(config)
    }

    pub fn now(&self) -> Instant {
        self.switch.datapath().clock().now()
    }

    pub fn reconfigure(&mut self, change: impl FnOnce(&mut BridgeConfig)) {
        change(&mut self.config);
        self.switch.configure_bridge(self.bridge, self.config.clone(), self.now());
        self.run();
    }

    /// Runs until nothing is due.
    pub fn run(&mut self) {
        for _ in 0..100_000 {
            self.switch.run(self.now());
            self.events.extend(std::iter::from_fn(|| self.switch.poll_event()));
            if self.switch.next_deadline().is_none_or(|deadline| deadline > self.now()) {
                return;
            }
        }
        panic!("the switch never comes to rest");
    }

    /// Lets time pass, running the switch only when it asks.
    pub fn pass(&mut self, milliseconds: u64) {
        let end = self.now() + Duration::from_millis(milliseconds);
        while let Some(deadline) = self.switch.next_deadline().filter(|deadline| *deadline <= end) {
            self.switch.datapath().clock().warp(deadline.saturating_duration_since(self.now()));
            self.run();
        }
        self.switch.datapath().clock().warp(end - self.now());
    }

    /// A session whose peer has not said hello.
    pub fn open(&mut self, peer: Peer, version: Version) -> Client {
        let id = self.switch.open_session(self.bridge, peer, "test", self.now()).unwrap();
        Client { id, protocol: Protocol::standard(version) }
    }

    pub fn connect(&mut self, peer: Peer, version: Version) -> Client {
        let client = self.open(peer, version);
        let replies = self.ask(client, &Message::Hello(Hello::new([version])));
        assert!(matches!(replies[..], [Message::Hello(_)]), "{replies:?}");
        client
    }

    pub fn controller(&mut self, version: Version) -> Client {
        self.connect(Peer::Controller(TARGET.to_owned()), version)
    }

    pub fn write(&mut self, client: Client, bytes: &[u8]) {
        self.switch.session_input(client.id, bytes, self.now());
    }

    pub fn send(&mut self, client: Client, message: &Message) {
        self.write(client, &message.to_bytes(client.protocol, 7).unwrap());
    }

    /// All that the switch has to say.
    pub fn read(&mut self, client: Client) -> Vec<Message> {
        let mut messages = Vec::new();
        loop {
            self.run();
            let output = self.switch.session_output(client.id);
            if output.is_empty() {
                return messages;
            }
            messages.extend(decode(output, client.protocol));
            self.switch.session_sent(client.id, output.len(), self.now());
        }
    }

    pub fn ask(&mut self, client: Client, message: &Message) -> Vec<Message> {
        self.send(client, message);
        self.read(client)
    }

    /// The errors that a message draws.
    pub fn errors(&mut self, client: Client, message: &Message) -> Vec<Error> {
        errors(&self.ask(client, message), client)
    }

    #[track_caller]
    pub fn accept(&mut self, client: Client, message: &Message) {
        assert_eq!(self.errors(client, message), []);
    }

    #[track_caller]
    pub fn flows(&mut self, client: Client, flows: &[&str]) {
        for text in flows {
            self.accept(client, &flow(text));
        }
    }

    pub fn stats(&mut self, client: Client) -> Vec<FlowStats<'static>> {
        let flows = |message| match message {
            Message::Reply { body: Reply::Flows { flows, .. }, .. } => flows,
            _ => Vec::new(),
        };
        self.ask(client, &dump_request()).into_iter().flat_map(flows).collect()
    }

    /// The flows as `dump-flows --no-stats` prints them.
    pub fn dump(&mut self, client: Client) -> Vec<String> {
        let line = |flow: &FlowStats<'_>| {
            let mut line = String::new();
            flow.print(&mut line, Style::default(), false);
            line.trim().to_owned()
        };
        self.stats(client).iter().map(line).collect()
    }

    /// Puts a frame into a port, and says which ports sent something.
    pub fn receive(&mut self, port: usize, frame: Vec<u8>) -> Vec<usize> {
        let outputs = self.forward(port, frame);
        self.run();
        outputs
    }

    /// Likewise, without a turn for the control thread.
    pub fn forward(&self, port: usize, frame: Vec<u8>) -> Vec<usize> {
        let datapath = self.switch.datapath();
        let sent = || self.devices.iter().map(|(port, _)| datapath.port_counters(*port).tx.packets).collect::<Vec<_>>();
        let (before, (id, device)) = (sent(), &self.devices[port - 1]);
        assert!(Dummy::of(device).unwrap().inject(0, frame));
        datapath.poll_port(*id);
        (1..).zip(before.into_iter().zip(sent())).filter(|(_, (old, new))| old != new).map(|(port, _)| port).collect()
    }

    /// Why the switch ended a session, if it has, and its last words.
    pub fn ended(&self, client: Client) -> Option<(&str, Vec<Message>)> {
        self.events.iter().find_map(|event| match event {
            Event::SessionEnded { session, reason, last_output } if *session == client.id => {
                Some((reason.as_str(), decode(last_output, client.protocol)))
            }
            _ => None,
        })
    }
}

impl Drop for Bench {
    fn drop(&mut self) {
        self.switch.datapath().shutdown();
    }
}

pub fn decode(bytes: &[u8], protocol: Protocol) -> Vec<Message> {
    assert_eq!(split_messages(bytes).map(|each| Header::peek(each).unwrap().length).sum::<usize>(), bytes.len());
    split_messages(bytes).map(|message| Message::decode(message, protocol).unwrap()).collect()
}

pub fn errors(messages: &[Message], client: Client) -> Vec<Error> {
    let error = |message: &Message| match message {
        Message::Error(error) => error.known(client.protocol.version()),
        _ => None,
    };
    messages.iter().filter_map(error).collect()
}
