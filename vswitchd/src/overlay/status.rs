//! A tunnel's `status` column.

use std::collections::HashMap;
use std::sync::Arc;

use drivers::netlink;
use ofproto::tunnel::{Destination, LocalAddress};
use ovsdb_lite::Datum;

use crate::config::InterfaceType;
use crate::daemon::Daemon;

/// Writes the way out of those of the interfaces that are tunnels. That also readies their routes for the first packet.
pub(crate) fn write_status<'a>(daemon: &mut Daemon, names: impl IntoIterator<Item = &'a String>) {
    let mut carriers = HashMap::<Arc<str>, bool>::new();
    for interface in names.into_iter().filter_map(|name| daemon.interfaces.get(name)) {
        let (InterfaceType::Tunnel(config), Some(uuid)) = (&interface.settings.kind, interface.settings.uuid) else {
            continue;
        };
        let source = if let LocalAddress::Fixed(source) = config.local { Some(source) } else { None };
        let remote = config.remote.filter(|_| interface.attached.is_some());
        let destination = remote.map(|address| Destination { address, source, mark: config.mark.unwrap_or(0) });
        let route = destination.and_then(|destination| daemon.switch.shared().routes().get(&destination));
        let status = route.into_iter().flat_map(|route| {
            let carrier = *carriers.entry(route.device.clone()).or_insert_with(|| {
                let own = daemon.interfaces.get(&route.device).and_then(|each| each.device.as_ref());
                let link = || netlink::link_by_name(&route.device).ok().flatten().is_some_and(|link| link.carrier);
                own.map_or_else(link, |own| own.state.carrier)
            });
            let carrier = if carrier { "up" } else { "down" };
            [("tunnel_egress_iface", route.device.to_string()), ("tunnel_egress_iface_carrier", carrier.to_owned())]
        });
        daemon.database.set("Interface", uuid, "status", Datum::map(status));
    }
}

pub(super) fn write_all(daemon: &mut Daemon) {
    let tunnels = daemon.interfaces.iter().filter(|each| matches!(each.settings.kind, InterfaceType::Tunnel(_)));
    let names: Vec<String> = tunnels.map(|each| each.name.clone()).collect();
    write_status(daemon, &names);
}
