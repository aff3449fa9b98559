//! Which flows a modification, a deletion, a dump or a monitor refers to.

use std::borrow::Cow;
use std::sync::Arc;

use openflow::{Error, FlowStatsRequest, GroupId, Match, PortNo, TableId, action};

use super::{Rule, Store};

/// A description of some flows. It never includes hidden ones.
pub(crate) struct Filter<'a> {
    pub table: TableId,
    /// Bound to the bridge's TLV table.
    pub matching: &'a Match,
    /// With a priority, the match must be equal. Without, it may be more specific.
    pub strict: Option<u16>,
    pub cookie: u64,
    pub cookie_mask: u64,
    pub out_port: PortNo,
    pub out_group: GroupId,
}

impl<'a> Filter<'a> {
    pub fn new(table: TableId, matching: &'a Match) -> Self {
        Self {
            table,
            matching,
            strict: None,
            cookie: 0,
            cookie_mask: 0,
            out_port: PortNo::ANY,
            out_group: GroupId::ANY,
        }
    }

    pub fn accepts(&self, rule: &Rule) -> bool {
        (self.table == TableId::ALL || self.table == rule.table)
            && match self.strict {
                Some(priority) => rule.priority == u32::from(priority) && rule.matcher == *self.matching,
                None => self.matching.covers(&rule.matcher),
            }
            && self.accepts_found(rule)
    }

    /// The tests that a search of a classifier leaves open.
    fn accepts_found(&self, rule: &Rule) -> bool {
        !rule.is_hidden()
            && (rule.cookie ^ self.cookie) & self.cookie_mask == 0
            && (self.out_port == PortNo::ANY || action::outputs_to_port(&rule.actions, self.out_port))
            && (self.out_group == GroupId::ANY || action::outputs_to_group(&rule.actions, self.out_group))
    }
}

impl Store {
    /// `matching` with its tunnel options in their places.
    pub fn bound<'a>(&self, matching: &'a Match) -> Result<Cow<'a, Match>, Error> {
        let mut matching = Cow::Borrowed(matching);
        if !matching.options().is_empty() {
            matching.to_mut().bind(&self.tlv_table)?;
        }
        Ok(matching)
    }

    pub fn select(&self, filter: &Filter<'_>) -> Vec<Arc<Rule>> {
        if filter.strict.is_none() && filter.cookie_mask == u64::MAX && filter.cookie != 0 {
            let found = self.indexes.by_cookie.get(filter.cookie).inspect(|_| self.add_effort(1));
            return found.filter(|rule| filter.accepts(rule)).cloned().collect();
        }
        let ids = if filter.table == TableId::ALL { TableId(0)..=TableId::MAX } else { filter.table..=filter.table };
        let classifiers = self.tables.flows.range(ids).map(|(_, table)| &table.classifier);
        let mut rules = Vec::new();
        for classifier in classifiers.filter(|classifier| !classifier.is_empty()) {
            let wanted = |rule: &&Arc<Rule>| filter.accepts_found(rule);
            match filter.strict {
                Some(priority) => {
                    rules.extend(classifier.find(filter.matching, priority.into()).filter(wanted).cloned())
                }
                None => rules.extend(classifier.within(filter.matching, &self.effort).filter(wanted).cloned()),
            }
        }
        rules
    }

    /// The flows that any of the filters selects, oldest first; or all flows, if finding those would take longer.
    pub fn select_at_least<'a>(&self, filters: impl Iterator<Item = Filter<'a>>) -> Vec<Arc<Rule>> {
        let (mut rules, limit) = (Vec::new(), self.effort.get().saturating_add(self.flows));
        for filter in filters {
            if self.effort.get() >= limit {
                rules = self.select(&Filter::new(TableId::ALL, &Match::default()));
                break;
            }
            rules.append(&mut self.select(&filter));
        }
        rules.sort_by_cached_key(|rule| rule.serial);
        rules.dedup_by(|a, b| Arc::ptr_eq(a, b));
        rules
    }

    /// The flows that a dump or an aggregate request asks for.
    pub fn select_for(&self, request: &FlowStatsRequest) -> Result<Vec<Arc<Rule>>, Error> {
        let FlowStatsRequest { table, cookie, cookie_mask, out_port, out_group, .. } = *request;
        let matching = &*self.bound(&request.matching)?;
        Ok(self.select(&Filter { table, matching, strict: None, cookie, cookie_mask, out_port, out_group }))
    }
}
