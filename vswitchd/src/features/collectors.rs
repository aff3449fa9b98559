//! The UDP sockets that carry exported flows.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};

use ofproto::export::{Collectors, Delivery};
use ovsdb_lite::Row;

use crate::config::Complaints;

/// The sockets are not connected, so an absent collector's ICMP errors cannot fail a later datagram.
pub(super) struct UdpCollectors(Vec<(UdpSocket, SocketAddr)>);

impl UdpCollectors {
    /// Opens a socket for each of the row's usable `targets`.
    pub(super) fn open(row: &Row, default_port: u16, complaints: &mut Complaints) -> Self {
        let open = |text: &str| {
            let target =
                parse_target(text, default_port).ok_or("it must be a numeric address, as in 192.0.2.1:4739")?;
            Ok::<_, String>((socket_for(target).map_err(|error| error.to_string())?, target))
        };
        let sockets = row.strings("targets").filter_map(|text| {
            open(text)
                .map_err(|why| complaints.add(format!("{} target {text:?} is ignored: {why}", row.table().name)))
                .ok()
        });
        Self(sockets.collect())
    }

    /// The address from which the first collector is reached. Nothing is sent to find it.
    pub(super) fn local_address(&self) -> Option<IpAddr> {
        let target = self.0.first()?.1;
        let probe = socket_for(target).ok()?;
        probe.connect(target).ok()?;
        probe.local_addr().ok().map(|address| address.ip())
    }
}

impl Collectors for UdpCollectors {
    fn send(&mut self, datagram: &[u8]) -> Delivery {
        let mut delivery = Delivery::default();
        for (socket, target) in &self.0 {
            match socket.send_to(datagram, target) {
                Ok(_) => delivery.sent += 1,
                Err(error) => {
                    delivery.failed += 1;
                    log::warn!("cannot send to the collector {target}: {error}");
                }
            }
        }
        delivery
    }
}

fn socket_for(target: SocketAddr) -> std::io::Result<UdpSocket> {
    let any = if target.is_ipv4() { IpAddr::from(Ipv4Addr::UNSPECIFIED) } else { Ipv6Addr::UNSPECIFIED.into() };
    let socket = UdpSocket::bind((any, 0))?;
    socket.set_nonblocking(true)?;
    Ok(socket)
}

fn parse_target(text: &str, default_port: u16) -> Option<SocketAddr> {
    let text = text.trim();
    let without_port =
        || Some(SocketAddr::new(text.trim_start_matches('[').trim_end_matches(']').parse().ok()?, default_port));
    text.parse().ok().or_else(without_port).filter(|target: &SocketAddr| target.port() != 0)
}

#[cfg(test)]
mod tests {
    use super::parse_target;

    #[test]
    fn a_target_is_a_numeric_address_with_an_optional_port() {
        let parse = |text| parse_target(text, 6343).map(|target| target.to_string());
        assert_eq!(parse("127.0.0.1:9").as_deref(), Some("127.0.0.1:9"));
        assert_eq!(parse("127.0.0.1").as_deref(), Some("127.0.0.1:6343"));
        assert_eq!(parse("[::1]:9").as_deref(), Some("[::1]:9"));
        assert_eq!(parse("[::1]").as_deref(), Some("[::1]:6343"));
        assert_eq!([parse("localhost:9"), parse("127.0.0.1:0"), parse("")], [None, None, None]);
    }
}
