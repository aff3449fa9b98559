//! Looking the packet up in a flow table, and what happens after a miss.

use datapath::{Dependency, DropReason};
use openflow::message::{FragmentMode, PortConfig, TableMiss};
use openflow::{Field, PortNo, TableId};
use packet::KeyField;
use packet::protocol::{ct_state, ether_type, fragment};
use smallvec::SmallVec;

use super::recording::Source;
use super::run::{MAX_LOOKUPS, Origin, Run, Scope, note};
use super::working::Place;
use crate::dependency::{DependsOn, dependency_priority};
use crate::tables::{Rule, Table, VISIBLE_TABLES};

/// Fields that a lookup sees with other values than the packet's.
type FieldOverrides = SmallVec<[(Place, u128); 2]>;

/// How the packet comes to a table.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum EnteredBy {
    /// At the start of the pipeline or by `goto_table`. The table's miss behaviour applies.
    Instruction,
    /// By output to `TABLE`, which is the same but can loop.
    Output,
    /// A miss does nothing.
    Resubmit,
}

impl<'a> Run<'a> {
    #[inline]
    pub fn enter_table(&mut self, table: TableId, entered_by: EnteredBy) {
        self.enter_with_overrides(table, entered_by, &mut FieldOverrides::new());
    }

    pub fn resubmit(&mut self, port: PortNo, table: Option<TableId>, with_ct_tuple: bool) {
        let mut overrides = FieldOverrides::new();
        if port != PortNo::IN_PORT {
            overrides.push((Field::InPort.into(), port.0.into()));
        }
        if with_ct_tuple && !self.swap_ct_tuple(&mut overrides) {
            note!(self, Error, "resubmit(ct) with non-tracked or non-IP packet!");
            return;
        }
        self.enter_with_overrides(table.unwrap_or(self.scope.origin.table), EnteredBy::Resubmit, &mut overrides);
    }

    /// Exchanges the packet's 5-tuple with its connection's original one, if it has a connection.
    fn swap_ct_tuple(&mut self, overrides: &mut FieldOverrides) -> bool {
        use KeyField::*;
        let addresses = match self.packet.eth_type() {
            ether_type::IPV4 => [(Ipv4Src, CtIpv4Src), (Ipv4Dst, CtIpv4Dst)],
            ether_type::IPV6 => [(Ipv6Src, CtIpv6Src), (Ipv6Dst, CtIpv6Dst)],
            _ => return false,
        };
        if self.packet.read_as::<u8>(CtState) & (ct_state::TRACKED | ct_state::INVALID) != ct_state::TRACKED {
            return false;
        }
        for (own, original) in
            addresses.into_iter().chain([(IpProtocol, CtProtocol), (L4Src, CtL4Src), (L4Dst, CtL4Dst)])
        {
            overrides.push((own.into(), self.packet.read(original)));
            overrides.push((original.into(), self.packet.read(own)));
        }
        true
    }

    fn enter_with_overrides(&mut self, mut id: TableId, entered_by: EnteredBy, overrides: &mut FieldOverrides) {
        self.lookups += 1;
        if self.lookups > MAX_LOOKUPS {
            note!(self, Error, "over {MAX_LOOKUPS} resubmit actions");
            self.fail(DropReason::TooManyResubmits);
        }
        if !self.may_descend() {
            return;
        }
        let bridge = self.in_bridge.bridge;
        let goes_back = entered_by != EnteredBy::Instruction && id <= self.scope.origin.table;
        let mut scope = Scope { depth: self.scope.depth + u8::from(goes_back), ..self.scope.nested() };
        if self.packet.peek::<u8>(KeyField::IpFragment) != 0 && bridge.fragments != FragmentMode::NxMatch {
            self.packet.read_bits(KeyField::IpFragment, fragment::ANY.into());
            overrides.extend([KeyField::L4Src, KeyField::L4Dst].map(|port| (port.into(), 0)));
        }
        while let Some(table) = bridge.tables.flows.get(&id) {
            let rule = self.look_up(id, table, overrides);
            let is_table_miss = rule.is_some_and(|rule| rule.priority == 0 && rule.matcher.is_any());
            let cookie = rule.map(|rule| rule.cookie);
            scope.origin = Origin { table: id, cookie, is_table_miss, is_bucket: false, ..scope.origin };
            scope.rule = rule;
            if self.trace.is_some() {
                self.note_lookup(id, table, rule, overrides);
            }
            if let Some(rule) = rule {
                self.stats.count(&table.matched);
                self.stats.count(&rule.counters);
                return self.push(&rule.actions, scope);
            }
            self.stats.count(&table.missed);
            let default = if bridge.miss_to_controller { TableMiss::Controller } else { TableMiss::Drop };
            match if entered_by == EnteredBy::Resubmit { TableMiss::Drop } else { table.miss.unwrap_or(default) } {
                TableMiss::Continue if id.0 + 1 < VISIBLE_TABLES => id = TableId(id.0 + 1),
                TableMiss::Continue | TableMiss::Controller => return self.miss(scope, true),
                TableMiss::Drop => return self.miss(scope, false),
            }
        }
    }

    #[inline]
    fn look_up(&mut self, id: TableId, table: &'a Table, overrides: &FieldOverrides) -> Option<&'a Rule> {
        let (bridge, arrival) = (self.in_bridge.bridge.id, self.arrival);
        let found = self.packet.with_overrides(overrides, |packet| {
            if arrival != Some((bridge, packet.flow().in_port())) {
                packet.out.rewritten.cover(KeyField::InPort);
            }
            let (flow, mut observer) = packet.observed();
            table.classifier.lookup(flow, &mut observer)
        });
        let on = DependsOn::Table(bridge, id).into();
        self.depend_on(Dependency { on, priority: dependency_priority(found.floor) });
        let rule = found.rule?;
        self.record_source(|| Source::Flow(rule.clone()));
        Some(rule)
    }

    fn miss(&mut self, scope: Scope<'a>, to_controller: bool) {
        let caller = std::mem::replace(&mut self.scope, scope);
        let in_port = self.packet.flow().in_port();
        if to_controller && self.port(in_port).is_none_or(|port| !port.config.contains(PortConfig::NO_PACKET_IN)) {
            note!(self, Action, "controller(reason=no_match)");
            self.report_miss();
        } else {
            note!(self, Action, "drop");
        }
        self.scope = caller;
    }

    #[cold]
    fn note_lookup(&mut self, TableId(id): TableId, table: &Table, rule: Option<&Rule>, overrides: &FieldOverrides) {
        let Some(rule) = rule else { return note!(self, Table, "{id:2}. No match.") };
        let text = self.styled(|out, style| rule.matcher.print(out, style, None));
        let comma = if text.is_empty() { "" } else { ", " };
        let cookie = if rule.cookie == 0 { String::new() } else { format!(", cookie {:#x}", rule.cookie) };
        note!(self, Table, "{id:2}. {text}{comma}priority {}{cookie}", rule.priority);
        self.scope.level += 1;
        if let Ok(conjunction @ 1..) = u32::try_from(rule.matcher.expand().value.load(Field::ConjId)) {
            let clauses =
                self.packet.with_overrides(overrides, |packet| table.classifier.clauses_of(packet.flow(), conjunction));
            for clause in clauses {
                let text = self.styled(|out, style| clause.matcher.print(out, style, clause.priority.try_into().ok()));
                note!(self, Detail, "conj. {text}");
            }
        }
        if rule.actions.is_empty() {
            note!(self, Action, "drop");
        }
        self.scope.level -= 1;
    }
}
