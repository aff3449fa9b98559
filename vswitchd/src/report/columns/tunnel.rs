//! A tunnel's `status` column.

use std::collections::HashMap;
use std::sync::Arc;

use drivers::netlink;
use ofproto::tunnel::{Destination, LocalAddress};
use ovsdb_lite::{Database, Datum};

use crate::config::InterfaceType;
use crate::running::Running;

/// Writes the egress interface of each named tunnel. That also caches its route before the first packet.
pub(super) fn write<'a>(database: &mut Database, running: &Running, names: impl IntoIterator<Item = &'a String>) {
    let mut carriers = HashMap::<Arc<str>, bool>::new();
    for interface in names.into_iter().filter_map(|name| running.interfaces.get(name)) {
        let (InterfaceType::Tunnel(config), Some(uuid)) = (&interface.settings.kind, interface.settings.uuid) else {
            continue;
        };
        let source = if let LocalAddress::Fixed(source) = config.local { Some(source) } else { None };
        let remote = config.remote.filter(|_| interface.attached.is_some());
        let destination = remote.map(|address| Destination { address, source, mark: config.mark.unwrap_or(0) });
        let route = destination.and_then(|destination| running.switch.shared().routes().get(&destination));
        let status = route.into_iter().flat_map(|route| {
            let carrier = *carriers.entry(route.device.clone()).or_insert_with(|| {
                let own = running.interfaces.get(&route.device).and_then(|each| each.device.as_ref());
                let link = || netlink::link_by_name(&route.device).ok().flatten().is_some_and(|link| link.carrier);
                own.map_or_else(link, |own| own.state.carrier)
            });
            let carrier = if carrier { "up" } else { "down" };
            [("tunnel_egress_iface", route.device.to_string()), ("tunnel_egress_iface_carrier", carrier.to_owned())]
        });
        database.set("Interface", uuid, "status", Datum::map(status));
    }
}

pub(super) fn write_all(database: &mut Database, running: &Running) {
    let tunnels = running.interfaces.iter().filter(|each| matches!(each.settings.kind, InterfaceType::Tunnel(_)));
    let names: Vec<String> = tunnels.map(|each| each.name.clone()).collect();
    write(database, running, &names);
}
