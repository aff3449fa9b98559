//! Mirror rows.

use std::collections::BTreeSet;

use bridging::vlan::VlanFilter;
use ofproto::l2::{MirrorConfig, MirrorOutput};
use openflow::Match;
use openflow::text::Names;
use ovsdb_lite::{Atom, Database, Row, Uuid};
use packet::VlanId;

use super::Warnings;
use super::{integer, vlans};

/// A bridge's mirrors, without those that cannot run.
pub(crate) fn read_all(database: &Database, bridge: &Row, warnings: &mut Warnings) -> Vec<MirrorConfig> {
    let rows = bridge.references("mirrors").filter_map(|uuid| database.row("Mirror", uuid));
    let mirrors = rows.filter_map(|row| {
        read(database, bridge, row)
            .map_err(|why| warnings.add_as("mirror", format!("mirror {:?} is off: {why}", row.string("name"))))
            .ok()
    });
    mirrors.collect()
}

fn read(database: &Database, bridge: &Row, row: &Row) -> Result<MirrorConfig, String> {
    let name = |uuid: Uuid| database.row("Port", uuid).map(|port| port.string("name").to_owned());
    let names = |column| row.references(column).filter_map(name).collect::<BTreeSet<_>>();
    let output = match (row.reference("output_port"), integer(row, "output_vlan").and_then(VlanId::new)) {
        (Some(port), None) if bridge.get("ports").contains(&Atom::Uuid(port)) => {
            MirrorOutput::Port(name(port).unwrap_or_default())
        }
        (Some(_), None) => return Err("its output_port is on another bridge".into()),
        (None, Some(vlan)) => MirrorOutput::Vlan(vlan),
        _ => return Err("it needs exactly one of output_port and output_vlan".into()),
    };
    let filter = match row.string("filter").trim() {
        "" => None,
        text => Some(Match::parse(text, Names::none()).map_err(|error| format!("its filter is wrong: {error}"))?),
    };
    Ok(MirrorConfig {
        id: row.uuid().as_u128(),
        select_all: row.boolean("select_all"),
        sources: names("select_src_port"),
        destinations: names("select_dst_port"),
        vlans: VlanFilter(vlans(row, "select_vlan")),
        filter,
        output,
        snap_length: integer(row, "snaplen"),
    })
}
