//! QoS and Queue rows.

use std::collections::BTreeMap;

use drivers::QosConfig;
use ovsdb_lite::{Database, Row};

use super::{Warnings, integer, string_map};

fn queues<'a>(database: &'a Database, qos: &'a Row) -> impl Iterator<Item = (u32, &'a Row)> {
    qos.numbered_references("queues").filter_map(|(id, uuid)| Some((id.try_into().ok()?, database.row("Queue", uuid)?)))
}

pub(crate) fn dscp_marks(database: &Database, qos: &Row) -> BTreeMap<u32, u8> {
    queues(database, qos).filter_map(|(id, queue)| Some((id, integer(queue, "dscp")?))).collect()
}

pub(crate) fn read(database: &Database, qos: &Row, warnings: &mut Warnings) -> Result<QosConfig, String> {
    let (kind, keys) = (qos.string("type"), string_map(qos, "other_config"));
    let queues: Vec<_> = queues(database, qos).map(|(id, queue)| (id, string_map(queue, "other_config"))).collect();
    let config = QosConfig::parse(kind, &keys, queues.iter().map(|(id, keys)| (*id, keys)))?;
    warnings.check_type(&settings::qos::COLUMN, &keys, kind, "QoS ");
    for (id, keys) in &queues {
        warnings.check_type(&settings::queue::COLUMN, keys, kind, format_args!("queue {id} "));
    }
    Ok(config)
}
