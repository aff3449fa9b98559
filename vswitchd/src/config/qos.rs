//! QoS and Queue rows.

use std::collections::BTreeMap;

use drivers::{Options, QosConfig};
use ovsdb_lite::{Database, Row};

use super::integer;

fn queues<'a>(database: &'a Database, qos: &'a Row) -> impl Iterator<Item = (u32, &'a Row)> {
    qos.numbered_references("queues").filter_map(|(id, uuid)| Some((id.try_into().ok()?, database.row("Queue", uuid)?)))
}

pub(crate) fn dscp_marks(database: &Database, qos: &Row) -> BTreeMap<u32, u8> {
    queues(database, qos).filter_map(|(id, queue)| Some((id, integer(queue, "dscp")?))).collect()
}

pub(crate) fn read(database: &Database, qos: &Row) -> Result<QosConfig, String> {
    let options = |row: &Row| {
        row.options("other_config").map(|(key, value)| (key.to_owned(), value.to_owned())).collect::<Options>()
    };
    let queues: Vec<_> = queues(database, qos).map(|(id, queue)| (id, options(queue))).collect();
    QosConfig::parse(qos.string("type"), &options(qos), queues.iter().map(|(id, options)| (*id, options)))
}
