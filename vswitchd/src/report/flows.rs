//! OpenFlow flows as rows for people to read.

use std::sync::Arc;

use ofproto::{BridgeSnapshot, Rule};
use openflow::{Names, Style, action};
use serde_json::{Value, json};

/// The flows that a dump would show, in no order.
pub(crate) fn visible(bridge: &BridgeSnapshot) -> impl Iterator<Item = &Arc<Rule>> {
    bridge.tables.flows.values().flat_map(|table| table.classifier.iter()).filter(|rule| !rule.is_hidden())
}

pub(crate) fn port_names(bridge: &BridgeSnapshot) -> Names {
    let mut names = Names::default();
    bridge.ports.values().for_each(|port| names.ports.insert(port.number, &port.name));
    names
}

pub(crate) struct FlowRow<'a> {
    rule: &'a Rule,
    matching: String,
    actions: String,
}

impl<'a> FlowRow<'a> {
    pub(crate) fn new(rule: &'a Rule, names: &Names) -> Self {
        let (mut matching, mut actions) = (String::new(), String::new());
        rule.matcher.print(&mut matching, Style::named(names), None);
        action::print_actions(&rule.actions, &mut actions, Style::named(names));
        Self { rule, matching, actions }
    }

    /// What a search looks through.
    pub(crate) fn text(&self) -> String {
        let Rule { cookie, table, priority, .. } = self.rule;
        format!("cookie={cookie:#x},table={},priority={priority},{} actions={}", table.0, self.matching, self.actions)
    }

    pub(crate) fn to_json(&self) -> Value {
        json!({
            "table": self.rule.table.0,
            "priority": self.rule.priority,
            "cookie": format!("{:#x}", self.rule.cookie),
            "match": self.matching,
            "actions": self.actions,
            "packets": self.rule.counters.packets(),
            "bytes": self.rule.counters.bytes(),
        })
    }
}
