//! A bridge of dummy ports that reports where each frame went.

use std::ops::Deref;

use e2e::Switch;

pub const BROADCAST: &str = "ffffffffffff";

pub fn station(number: u32) -> String {
    format!("0200{number:08x}")
}

/// A frame that no host would answer, with the VLAN `tags` in hexadecimal.
pub fn frame(source: u32, destination: &str, tags: &str) -> String {
    format!("{destination}{}{tags}88b5{}", station(source), "00".repeat(46))
}

/// An IPv4 frame from 10.0.0.1, in hexadecimal.
pub fn ipv4(destination_mac: &str, destination_ip: &str, protocol: u8, payload: &str) -> String {
    let header =
        checksummed(&format!("4500{:04x}0000000001{protocol:02x}____0a000001{destination_ip}", 20 + payload.len() / 2));
    format!("{destination_mac}{}0800{header}{payload}", station(1))
}

/// Replaces `____` with the Internet checksum of the rest.
pub fn checksummed(text: &str) -> String {
    let bytes = e2e::hex(&text.replace('_', "0"));
    let sum: u32 = bytes.chunks(2).map(|pair| u32::from(pair[0]) << 8 | u32::from(pair[1])).sum();
    text.replace("____", &format!("{:04x}", 0xffff - sum % 0xffff))
}

pub struct Sandbox {
    switch: Switch,
    ports: u16,
}

impl Deref for Sandbox {
    type Target = Switch;

    fn deref(&self) -> &Switch {
        &self.switch
    }
}

impl Sandbox {
    pub fn new(ports: u16, settings: &str) -> Self {
        let switch = Switch::sandbox();
        switch.appctl("time/stop");
        switch.add_bridge("br0", settings);
        (1..=ports).for_each(|number| switch.add_dummy(number, "br0"));
        Self { switch, ports }
    }

    /// Packets and bytes sent by each of p1, p2 and so on.
    fn sent(&self) -> Vec<(usize, usize)> {
        let text = self.ofctl("dump-ports br0");
        let of_port = |number: u16| {
            let sent = text.split(&format!("port {number:2}:")).nth(1).and_then(|rest| rest.split("tx pkts=").nth(1));
            let mut numbers =
                sent.unwrap_or("").split(|c: char| !c.is_ascii_digit()).filter_map(|digits| digits.parse().ok());
            (numbers.next().unwrap_or(0), numbers.next().unwrap_or(0))
        };
        (1..=self.ports).map(of_port).collect()
    }

    /// Receives a frame on a port, and lists the port and length of each copy that left.
    pub fn lengths(&self, port: u16, frame: &str) -> Vec<(u16, usize)> {
        let before = self.sent();
        self.appctl(&format!("netdev-dummy/receive p{port} {frame}"));
        let grown = self.sent().into_iter().zip(before).map(|(after, before)| (after.0 - before.0, after.1 - before.1));
        (1..)
            .zip(grown)
            .flat_map(|(port, (packets, bytes))| (0..packets).map(move |_| (port, bytes / packets)))
            .collect()
    }

    /// Receives a frame on a port, and lists the port of each copy that left.
    pub fn outputs(&self, port: u16, frame: &str) -> Vec<u16> {
        self.lengths(port, frame).into_iter().map(|(port, _)| port).collect()
    }

    pub fn warp(&self, seconds: u32) {
        self.appctl(&format!("time/warp {} 1000", seconds * 1000));
    }
}
