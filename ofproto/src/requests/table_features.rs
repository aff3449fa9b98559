//! Table features and table statistics. Of a table's features, a controller can change only the name.

use std::collections::BTreeMap;

use openflow::message::{Reply, Role, TableFeatures, TableFeaturesCommand, TableMiss, TableStats};
use openflow::{Error, TableId};

use super::{Request, capabilities};
use crate::tables::{Store, VISIBLE_TABLES};

/// The size that a table without a limit reports, as in Open vSwitch. It holds more.
const NOMINAL_SIZE: u32 = 1_000_000;
/// Tables described at a time. Each takes a few kilobytes.
const TABLES_PER_PART: usize = 12;

fn features(store: &Store, table: TableId) -> TableFeatures {
    let policy = store.policy(table);
    let limit = policy.and_then(|policy| policy.config.flow_limit).and_then(|limit| u32::try_from(limit).ok());
    TableFeatures {
        table,
        command: TableFeaturesCommand::Replace,
        name: policy.and_then(|policy| policy.name()).unwrap_or_default().to_owned(),
        metadata_match: u64::MAX,
        metadata_write: u64::MAX,
        miss: Some(store.tables().flows.get(&table).and_then(|table| table.miss).unwrap_or(TableMiss::Controller)),
        supports_eviction: Some(true),
        supports_vacancy_events: Some(true),
        max_entries: limit.map_or(NOMINAL_SIZE, |limit| limit.min(NOMINAL_SIZE)),
        next_tables: (table.0 + 1..VISIBLE_TABLES).collect(),
        miss_next_tables: None,
        capabilities: Some(capabilities::of_table(table.0 + 1 == VISIBLE_TABLES)),
    }
}

/// Whether a table can be as a controller asks: it does everything, so only more room than it has is refused.
fn check(store: &Store, wanted: &TableFeatures) -> Result<(), Error> {
    if wanted.table.0 >= VISIBLE_TABLES {
        Err(Error::OFPTFFC_BAD_TABLE)
    } else if wanted.command == TableFeaturesCommand::Disable || !store.may_name(wanted.table, &wanted.name) {
        Err(Error::OFPTFFC_EPERM)
    } else if wanted.max_entries > features(store, wanted.table).max_entries {
        Err(Error::OFPTFFC_BAD_MAX_ENT)
    } else {
        Ok(())
    }
}

impl Request<'_> {
    pub(super) fn table_stats(&self) -> Vec<(TableFeatures, TableStats)> {
        self.bridge.shared.datapath().sync_counters();
        let (hidden, store) = (self.bridge.hidden_flows(), self.bridge.store.lock());
        let visible = store.tables().flows.range(..TableId(VISIBLE_TABLES));
        visible
            .map(|(&id, table)| {
                let active = table.classifier.len() - if id.0 == 0 { hidden } else { 0 };
                let (active, matched) = (u32::try_from(active).unwrap_or(u32::MAX), table.matched.packets());
                (features(&store, id), TableStats { active, lookups: matched + table.missed.packets(), matched })
            })
            .collect()
    }

    pub(super) fn table_features(&mut self, wanted: Vec<TableFeatures>) -> Result<(), Error> {
        let (xid, store) = (self.xid, self.bridge.store.clone());
        let session = self.session();
        let mut names = BTreeMap::new();
        for table in wanted {
            if session.role == Role::Secondary {
                return Err(Error::OFPBRC_IS_SECONDARY);
            }
            check(&store.lock(), &table)?;
            if names.insert(table.table, table.name).is_some() {
                return Err(Error::NXTFFC_DUP_TABLE);
            }
        }
        names.iter().for_each(|(table, name)| store.lock().name_table(*table, name));
        session.stream_reply_by(TABLES_PER_PART, xid, (0..VISIBLE_TABLES).collect(), move |ids, _| {
            let store = store.lock();
            Reply::TableFeatures(ids.into_iter().map(|id| features(&store, TableId(id))).collect())
        });
        Ok(())
    }
}
