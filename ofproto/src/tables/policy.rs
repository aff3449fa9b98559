//! Each table's settings, from the database and from table-mod: name, size limit, eviction and vacancy events.

use std::collections::BTreeMap;

use openflow::message::{TableDesc, TableMod, TableReason, Vacancy};
use openflow::{Error, FlowRemovedReason, TableId};

use super::eviction::Eviction;
use super::{Store, VISIBLE_TABLES};
use crate::config::TableConfig;
use crate::dependency::DependsOn;

/// Flows in a table that has no `flow_limit`.
const MAX_FLOWS: usize = 16_000_000;
/// Eviction goes by groups ("other"), importance and lifetime, and a controller cannot change that.
const EVICTION_FLAGS: u32 = 0b111;

#[derive(Default)]
pub(crate) struct Policy {
    pub config: TableConfig,
    /// A name from a table-features request, which the database's overrides.
    pub(super) requested_name: Option<String>,
    /// Whether a table-mod has turned eviction on.
    eviction_requested: bool,
    eviction: Option<Eviction>,
    /// The thresholds, and the event that comes next.
    vacancy: Option<(Vacancy, TableReason)>,
}

impl Policy {
    pub fn name(&self) -> Option<&str> {
        self.config.name.as_deref().or(self.requested_name.as_deref())
    }
}

impl Store {
    pub fn policy(&self, table: TableId) -> Option<&Policy> {
        self.policies.get(&table)
    }

    pub(super) fn eviction_mut(&mut self, table: TableId) -> Option<&mut Eviction> {
        self.policies.get_mut(&table)?.eviction.as_mut()
    }

    fn limit(&self, table: TableId) -> usize {
        self.policy(table).and_then(|policy| policy.config.flow_limit).unwrap_or(MAX_FLOWS)
    }

    /// Evicts the next victim, if that frees at least `bytes`.
    fn evict(&mut self, table: TableId, bytes: usize) -> Result<(), Error> {
        let victim =
            self.eviction_mut(table).and_then(Eviction::victim).filter(|victim| victim.memory.bytes() >= bytes);
        self.remove(&*victim.ok_or(Error::OFPFMFC_TABLE_FULL)?, FlowRemovedReason::Eviction);
        Ok(())
    }

    /// Evicts a flow if the table or the memory has no room for one of `bytes`, and the table may.
    pub(super) fn make_room(&mut self, table: TableId, bytes: usize) -> Result<(), Error> {
        match self.has_memory(bytes, 0) {
            true if self.table_len(table) < self.limit(table) => Ok(()),
            true => self.evict(table, 0),
            false => self.evict(table, bytes),
        }
    }

    /// Rebuilds a table's eviction order after a change of settings, and evicts what no longer fits.
    fn apply_policy(&mut self, table: TableId) {
        self.add_effort(self.table_len(table));
        let policy = self.policies.entry(table).or_default();
        let evicts = policy.config.evict || policy.eviction_requested;
        policy.eviction = evicts.then(|| Eviction::new(policy.config.eviction_groups.clone()));
        if let (Some(eviction), Some(flows)) = (&mut policy.eviction, self.tables.flows.get(&table)) {
            flows.classifier.iter().filter(|rule| !rule.is_permanent()).for_each(|rule| eviction.insert(rule));
        }
        while self.table_len(table) > self.limit(table) && self.evict(table, 0).is_ok() {}
    }

    pub fn configure_tables(&mut self, configs: &BTreeMap<TableId, TableConfig>) {
        for table in self.policies.keys().chain(configs.keys()).copied().collect::<Vec<_>>() {
            let (policy, config) = (self.policies.entry(table).or_default(), configs.get(&table).cloned());
            let config = config.unwrap_or_default();
            if policy.config != config {
                let limit = config.flow_limit;
                policy.config = config;
                self.table_mut(table).into_iter().for_each(|flows| flows.limit = limit);
                self.touch(DependsOn::Vacancy(self.bridge, table));
                self.apply_policy(table);
            }
        }
    }

    /// Whether a controller may give a table this name: not if the database gives it another.
    pub fn may_name(&self, table: TableId, name: &str) -> bool {
        let fixed = self.policy(table).and_then(|policy| policy.config.name.as_deref());
        fixed.is_none_or(|fixed| name.is_empty() || fixed == name)
    }

    pub fn name_table(&mut self, table: TableId, name: &str) {
        // To name one table, a controller sends back the names of all. Those from the database stay the database's.
        let policy = self.policies.entry(table).or_default();
        if policy.config.name.as_deref() != Some(name) {
            policy.requested_name = (!name.is_empty()).then(|| name.to_owned());
            self.journal.unsaved = true;
        }
    }

    pub fn table_mod(&mut self, request: &TableMod) -> Result<(), Error> {
        let tables = match request.table {
            TableId::ALL => 0..VISIBLE_TABLES,
            TableId(VISIBLE_TABLES) => return Err(Error::OFPTMFC_EPERM),
            TableId(id) => id..id + 1,
        };
        let thresholds = request.vacancy.flatten();
        if request.eviction_flags.is_some_and(|flags| flags != EVICTION_FLAGS)
            || thresholds.is_some_and(|vacancy| vacancy.down > vacancy.up || vacancy.up > 100)
        {
            return Err(Error::OFPTMFC_BAD_CONFIG);
        }
        for table in tables.map(TableId) {
            if let Some(flows) = request.miss.and_then(|_| self.table_mut(table)) {
                flows.miss = request.miss;
            }
            let free = self.vacancy(table);
            let policy = self.policies.entry(table).or_default();
            if request.vacancy.is_some() {
                let next = |up| if free < up { TableReason::VacancyUp } else { TableReason::VacancyDown };
                // New thresholds for events that are on already leave their alternation as it stands.
                let pending = policy.vacancy.map(|(_, reason)| reason);
                policy.vacancy = thresholds.map(|vacancy| (vacancy, pending.unwrap_or(next(vacancy.up))));
            }
            if let Some(eviction) = request.eviction.filter(|eviction| *eviction != policy.eviction_requested) {
                policy.eviction_requested = eviction;
                self.apply_policy(table);
            }
        }
        self.journal.unsaved = true;
        if request.miss.is_some() {
            self.touch(DependsOn::Bridge(self.bridge));
        }
        Ok(())
    }

    /// The percentage of the table that is free.
    fn vacancy(&self, table: TableId) -> u8 {
        let limit = self.limit(table) as u128;
        let free = limit.saturating_sub(self.table_len(table) as u128);
        (free * 100).checked_div(limit).and_then(|percent| u8::try_from(percent).ok()).unwrap_or(0)
    }

    pub fn table_description(&self, table: TableId) -> TableDesc {
        let policy = self.policy(table);
        let thresholds = policy.and_then(|policy| policy.vacancy);
        TableDesc {
            table,
            eviction: policy.is_some_and(|policy| policy.eviction_requested),
            eviction_flags: Some(EVICTION_FLAGS),
            vacancy: thresholds.map(|(vacancy, _)| Vacancy { current: self.vacancy(table), ..vacancy }),
        }
    }

    /// The thresholds that have been crossed since the last call. The two events of a table alternate.
    pub fn take_vacancy_events(&mut self) -> Vec<(TableReason, TableDesc)> {
        let crossed = |(&table, policy): (&TableId, &Policy)| match policy.vacancy? {
            (vacancy, reason @ TableReason::VacancyDown) if self.vacancy(table) < vacancy.down => Some((reason, table)),
            (vacancy, reason @ TableReason::VacancyUp) if self.vacancy(table) > vacancy.up => Some((reason, table)),
            _ => None,
        };
        let crossings = self.policies.iter().filter_map(crossed);
        let events: Vec<_> = crossings.map(|(reason, table)| (reason, self.table_description(table))).collect();
        for (reason, description) in &events {
            if let Some((_, next)) = self.policies.get_mut(&description.table).and_then(|each| each.vacancy.as_mut()) {
                *next =
                    if *reason == TableReason::VacancyUp { TableReason::VacancyDown } else { TableReason::VacancyUp };
            }
        }
        events
    }
}
