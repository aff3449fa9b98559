//! A machine cabled to a switch.

use std::io::{Read, Write};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, TcpListener, TcpStream};
use std::ops::Deref;

use crate::{Namespace, PATIENCE, RawSocket};

/// Host N has `eth0` with 10.0.0.N/24 and 02:00:00:00:00:NN, cabled to `pN` beside the switch. It dereferences to
/// its [`Namespace`], which runs commands.
pub struct Host {
    pub ip: String,
    pub mac: String,
    /// The name of the cable's other end.
    pub port: String,
    namespace: Namespace,
    switch: Namespace,
}

impl Deref for Host {
    type Target = Namespace;

    fn deref(&self) -> &Namespace {
        &self.namespace
    }
}

impl Host {
    /// A host whose cable ends in `switch`, on no bridge yet.
    pub fn new(number: u8, switch: &Namespace) -> Self {
        let host = Self {
            ip: format!("10.0.0.{number}"),
            mac: format!("02:00:00:00:00:{number:02x}"),
            port: format!("p{number}"),
            namespace: Namespace::new(),
            switch: switch.clone(),
        };
        host.plug();
        host
    }

    /// Makes the cable, as plugging in a USB adapter would.
    pub fn plug(&self) {
        let Self { ip, mac, port, .. } = self;
        self.switch.sh(&format!("ip link add {port} up type veth peer name eth0 address {mac} netns {}", self.path()));
        self.sh(&format!("ip addr add {ip}/24 dev eth0; ip link set eth0 up"));
        self.switch.await_carrier(port);
    }

    pub fn unplug(&self) {
        self.switch.sh(&format!("ip link del {}", self.port));
    }

    /// Makes the host send finished frames, which OVS, DPDK and AF_XDP ports need.
    pub fn disable_offloads(&self) {
        self.sh("ethtool -K eth0 tx off txvlan off");
    }

    /// Sends and collects raw frames on `eth0`.
    pub fn tap(&self) -> RawSocket {
        self.raw_socket("eth0")
    }

    /// Sends a megabyte over TCP to `server` and checks that it arrives whole.
    pub fn transfer(&self, server: &Self) {
        self.transfer_to(server, &server.ip, 1 << 20);
    }

    /// Sends `size` bytes over TCP to `address`, which must lead to `server`, and checks that they arrive whole.
    /// Returns the client's address as the server saw it.
    pub fn transfer_to(&self, server: &Namespace, address: &str, size: usize) -> String {
        let address: IpAddr = address.parse().expect("an IP address");
        let any = if address.is_ipv4() { IpAddr::from(Ipv4Addr::UNSPECIFIED) } else { Ipv6Addr::UNSPECIFIED.into() };
        let listener = server.enter(|| TcpListener::bind((any, 0))).expect("listening");
        let target = SocketAddr::new(address, listener.local_addr().expect("a bound socket").port());
        let mut sender = self.enter(|| TcpStream::connect_timeout(&target, PATIENCE)).expect("connecting over TCP");
        let (mut receiver, client) = listener.accept().expect("accepting");
        sender.set_write_timeout(Some(PATIENCE)).expect("a valid timeout");
        receiver.set_read_timeout(Some(PATIENCE)).expect("a valid timeout");
        let payload: Vec<u8> = (0_u32..).flat_map(|n| n.wrapping_mul(0x9e37_79b9).to_be_bytes()).take(size).collect();
        let mut received = vec![0; size];
        std::thread::scope(|scope| {
            scope.spawn(|| sender.write_all(&payload).expect("sending over TCP"));
            receiver.read_exact(&mut received).expect("receiving over TCP");
        });
        assert!(received == payload, "TCP data was damaged");
        client.ip().to_string()
    }
}
