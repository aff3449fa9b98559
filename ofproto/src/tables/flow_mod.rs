//! Adding, modifying and deleting flows (OpenFlow 1.5.1, 6.4).

use std::sync::Arc;

use openflow::{
    Action, Actions, Error, FlowFlags, FlowMod, FlowModCommand, FlowRemovedReason, GroupId, Match, PortNo, TableId,
    Version, action,
};

use super::{Change, Filter, Rule, Store, VISIBLE_TABLES};
use crate::counters::Counters;
use crate::time::Moment;

impl Store {
    /// Completes a decoded request, with the checks that do not depend on the flows, groups and meters.
    pub fn prepare(&self, request: &mut FlowMod, version: Version) -> Result<(), Error> {
        request.check(version, TableId::ALL.0, &self.tlv_table)?;
        if request.table.0 == VISIBLE_TABLES {
            return Err(Error::OFPBRC_EPERM);
        }
        if request.buffer_id.is_some() && !request.command.is_delete() {
            return Err(Error::OFPBRC_BUFFER_UNKNOWN);
        }
        Ok(())
    }

    /// Carries out a prepared request. Success may take its match and actions; failure changes nothing.
    pub fn flow_mod(&mut self, request: &mut FlowMod, now: Moment) -> Result<(), Error> {
        if request.command.is_delete() {
            for rule in self.select(&filter(request)) {
                self.remove(&rule, FlowRemovedReason::Delete);
            }
            return Ok(());
        }
        if request.command != FlowModCommand::Add {
            let rules = self.select(&Filter { out_port: PortNo::ANY, out_group: GroupId::ANY, ..filter(request) });
            if !rules.is_empty() {
                self.check_actions(&request.actions)?;
                self.allow_copies(&rules, &request.actions)?;
                rules.iter().for_each(|rule| _ = self.modify(rule, request, now));
            }
            if !rules.is_empty() || !request.adds_if_missing() {
                return Ok(());
            }
        }
        self.check_actions(&request.actions)?;
        if request.flags.contains(FlowFlags::CHECK_OVERLAP) && self.overlaps(request) {
            return Err(Error::OFPFMFC_OVERLAP);
        }
        self.add(request, None, now).map(drop)
    }

    /// A modification gives each flow a copy of its actions, and the flows as they were stay until that is published.
    fn allow_copies(&self, rules: &[Arc<Rule>], actions: &[Action]) -> Result<(), Error> {
        let each = action::footprint(actions);
        let bytes =
            rules.iter().fold(0, |sum: usize, rule| sum.saturating_add(Rule::footprint(&rule.matcher, &[]) + each));
        if !self.has_memory(bytes, if let [only] = rules { only.memory.bytes() } else { 0 }) {
            return Err(Error::OFPFMFC_TABLE_FULL);
        }
        self.add_effort((bytes - bytes / rules.len()) / 64);
        Ok(())
    }

    fn overlaps(&self, request: &FlowMod) -> bool {
        let (matching, priority) = (&request.matching, request.priority.into());
        let flows = self.classifier(table_to_add_to(request));
        flows.is_some_and(|flows| {
            flows.find(matching, priority).is_none() && flows.overlaps(matching, priority, &self.effort)
        })
    }

    /// Whether the groups, meters and tunnel options that the actions name exist.
    pub fn check_actions(&self, actions: &[Action]) -> Result<(), Error> {
        let mut result = self.check_options(action::tunnel_options_used(actions));
        action::walk(actions, &mut |action| {
            if matches!(action, Action::Group(group) if !self.tables.groups.contains_key(group)) {
                result = result.and(Err(Error::OFPBAC_BAD_OUT_GROUP));
            } else if matches!(action, Action::Meter(meter) if !self.tables.meters.contains_key(meter)) {
                result = result.and(Err(Error::OFPMMFC_INVALID_METER));
            }
        });
        result
    }

    /// A flow that is new starts with `counters`, if those are given.
    pub(super) fn add(
        &mut self,
        request: &mut FlowMod,
        counters: Option<Arc<Counters>>,
        now: Moment,
    ) -> Result<Arc<Rule>, Error> {
        let table = table_to_add_to(request);
        let old = self.find(table, &request.matching, request.priority.into());
        let bytes = Rule::footprint(&request.matching, &request.actions);
        if old.is_some_and(|old| !self.has_memory(bytes, old.memory.bytes())) {
            return Err(Error::OFPFMFC_TABLE_FULL);
        }
        let old = old.map(|old| (old.cookie, old.counters_after(request)));
        if old.is_none() {
            self.make_room(table, bytes)?;
        }
        let mut rule = Rule::requested(self.take_serial(), table, request, now);
        if let Some((cookie, counters)) = old {
            // All ones is reserved (OpenFlow 1.3.5, 7.3.4.1), and Open vSwitch takes it to mean "unchanged".
            (rule.cookie, rule.counters) = (if rule.cookie == u64::MAX { cookie } else { rule.cookie }, counters);
        } else if let Some(counters) = counters {
            rule.counters = counters;
        }
        Ok(self.insert(rule))
    }

    pub(super) fn take_serial(&mut self) -> u64 {
        self.next_serial += 1;
        self.next_serial - 1
    }

    pub(super) fn insert(&mut self, rule: Rule) -> Arc<Rule> {
        let new = Arc::new(rule);
        let old = self.link(&new);
        self.record(Change::Added { old, new: new.clone() });
        new
    }

    pub(super) fn modify(&mut self, old: &Arc<Rule>, request: &FlowMod, now: Moment) -> Arc<Rule> {
        let new = Arc::new(old.modified_by(request, now));
        self.link(&new);
        self.record(Change::Modified { old: old.clone(), new: new.clone() });
        new
    }

    /// Adds a flow of the switch's own to table 0, whatever the table's limit.
    pub fn add_own(&mut self, matcher: Match, priority: u32, actions: Actions, now: Moment) -> Arc<Rule> {
        let serial = self.take_serial();
        self.insert(Rule::new(serial, matcher, priority, actions, now))
    }

    pub fn remove_own(&mut self, rule: &Rule) {
        self.remove(rule, FlowRemovedReason::Delete);
    }
}

pub(super) fn table_to_add_to(request: &FlowMod) -> TableId {
    if request.table == TableId::ALL { TableId(0) } else { request.table }
}

fn filter(request: &FlowMod) -> Filter<'_> {
    let FlowMod { table, ref matching, cookie, cookie_mask, out_port, out_group, .. } = *request;
    let strict = request.command.is_strict().then_some(request.priority);
    Filter { table, matching, strict, cookie, cookie_mask, out_port, out_group }
}
