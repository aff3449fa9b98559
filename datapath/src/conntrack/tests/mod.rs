//! The gateway that the tracker's tests send through.

mod batches;
mod helpers;
mod nat;
mod states;
mod threads;

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use packet::protocol::ct_state::*;
use packet::protocol::tcp_flag::{ACK, FIN, RST, SYN};
use packet::put16;

use super::{Connection, Conntrack, Limits, TcpState, TimeoutPolicy};
use crate::engine::testing::*;
use crate::*;

const CLIENT: &str = "10.0.0.1:1000";
const PUBLIC: &str = "192.0.2.100:1000";
const SERVER: &str = "198.51.100.1:21";

/// Port 1 commits with `nat` and port 2 only looks up. The outcome is punted, so that tests see state and bytes.
struct Gateway(Rig);

fn to(side: NatSide, address: &str, ports: Option<(u16, u16)>) -> Option<Nat> {
    let address: IpAddr = address.parse().unwrap();
    Some(Nat { side: Some(side), addresses: Some((address, address)), ports, ..Nat::default() })
}

impl Gateway {
    fn new(nat: Option<Nat>, helper: Option<Helper>) -> Self {
        Self(Rig::new(move |key| {
            let plain = nat.as_ref().map(|_| Nat::default());
            let action = match key.in_port() {
                1 => ConntrackAction { commit: true, nat: nat.clone(), helper, mark: (5, 7), ..Default::default() },
                port => ConntrackAction { commit: port == 3, nat: plain, ..Default::default() },
            };
            let punt = Action::Punt { cookie: Shared(Arc::new(())), class: PuntClass::Controller, max_len: !0 };
            vec![Action::Conntrack(Box::new(action)), punt]
        }))
    }

    fn masquerading(helper: Option<Helper>) -> Self {
        Self::new(to(NatSide::Source, "192.0.2.100", None), helper)
    }

    fn pass_all(&self, port: u32, frame: &[u8]) -> Vec<(u8, Vec<u8>)> {
        self.0.send(port, frame);
        self.0.datapath.take_punts(99).into_iter().map(|punt| (punt.key.ct_state() & !TRACKED, punt.packet)).collect()
    }

    fn pass(&self, port: u32, frame: &[u8]) -> (u8, Vec<u8>) {
        self.pass_all(port, frame).remove(0)
    }

    fn handshake(&self, public: &str) {
        assert_eq!(self.pass(1, &tcp(CLIENT, SERVER, SYN, 99, 0, b"")).0 & !SOURCE_NAT, NEW);
        assert_eq!(
            self.pass(2, &tcp(SERVER, public, SYN | ACK, 499, 100, b"")).0 & !DESTINATION_NAT,
            ESTABLISHED | REPLY
        );
        assert_eq!(self.pass(1, &tcp(CLIENT, SERVER, ACK, 100, 500, b"")).0 & !SOURCE_NAT, ESTABLISHED);
    }

    fn only_connection(&self) -> Connection {
        let mut all = vec![];
        self.conntrack().dump(|each| all.push(each.clone()));
        assert_eq!(all.len(), 1);
        all.remove(0)
    }

    fn conntrack(&self) -> &Conntrack {
        self.0.datapath.conntrack()
    }
}
