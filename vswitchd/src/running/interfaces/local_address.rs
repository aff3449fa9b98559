//! The Controller table's `local_ip`, `local_netmask` and `local_gateway`, applied to a bridge's local port.

use std::io;

use drivers::netlink::{self, Request};

use crate::config::LocalAddress;

/// Brings the device up, gives it the address, and adds a default route through the gateway.
pub(super) fn apply(ifindex: u32, address: &LocalAddress) -> io::Result<()> {
    netlink::set_link_up(ifindex, true)?;
    let family = u8::try_from(libc::AF_INET).map_err(io::Error::other)?;
    // struct ifaddrmsg, then struct rtmsg; see rtnetlink(7).
    let body = [[family, address.prefix_len, 0, libc::RT_SCOPE_UNIVERSE], ifindex.to_ne_bytes()];
    let request = Request::new(libc::RTM_NEWADDR, libc::NLM_F_CREATE | libc::NLM_F_REPLACE, body.as_flattened());
    send(request.attribute(libc::IFA_LOCAL, &address.ip.octets()))?;
    let Some(gateway) = address.gateway else { return Ok(()) };
    let body = [
        [family, 0, 0, 0],
        [libc::RT_TABLE_MAIN, libc::RTPROT_BOOT, libc::RT_SCOPE_UNIVERSE, libc::RTN_UNICAST],
        [0; 4],
    ];
    let request = Request::new(libc::RTM_NEWROUTE, libc::NLM_F_CREATE, body.as_flattened());
    send(request.attribute(libc::RTA_GATEWAY, &gateway.octets()).u32(libc::RTA_OIF, ifindex))
}

fn send(request: Request) -> io::Result<()> {
    match netlink::route_request(request, |_| None::<()>) {
        Err(error) if error.kind() != io::ErrorKind::AlreadyExists => Err(error),
        _ => Ok(()),
    }
}
