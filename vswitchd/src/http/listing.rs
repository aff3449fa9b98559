//! A bridge's flows and MAC table, searched and cut into pages.

use std::cmp::Reverse;
use std::sync::Arc;

use ofproto::{BridgeSnapshot, Rule};
use openflow::Names;
use serde_json::{Value, json};

use super::message::Request;
use crate::report::flows::{self, FlowRow};
use crate::running::Running;

const PAGE_SIZE: usize = 25;
/// The most words in a search. One with more is refused.
const MAX_WORDS: usize = 16;
/// Flows searched in one turn, which takes a few milliseconds.
const FLOWS_PER_TURN: usize = 2000;

pub(super) struct Query {
    /// In lower case. A row must have them all.
    words: Vec<String>,
    /// From zero.
    page: usize,
    busiest_first: bool,
}

impl Query {
    pub(super) fn new(request: &Request) -> Result<Self, &'static str> {
        let search = request.parameter("search").unwrap_or_default().to_lowercase();
        let words: Vec<String> = search.split([' ', ',']).filter(|word| !word.is_empty()).map(str::to_owned).collect();
        if words.len() > MAX_WORDS {
            return Err("the search has too many words");
        }
        let page = request.parameter("page").map_or(Ok(0), |page| page.parse()).map_err(|_| "page must be a number")?;
        let busiest_first = match request.parameter("sort").as_deref() {
            None | Some("table") => false,
            Some("packets") => true,
            Some(_) => return Err("sort must be table or packets"),
        };
        Ok(Self { words, page, busiest_first })
    }

    fn finds(&self, text: impl FnOnce() -> String) -> bool {
        self.words.is_empty() || {
            let text = text().to_lowercase();
            self.words.iter().all(|word| text.contains(word))
        }
    }

    /// The wanted page of what was found, or the last if there are fewer.
    fn page<T>(&self, found: &[T], to_json: impl Fn(&T) -> Value) -> Value {
        let page = self.page.min(found.len().saturating_sub(1) / PAGE_SIZE);
        let rows = Value::from_iter(found.iter().skip(page * PAGE_SIZE).take(PAGE_SIZE).map(to_json));
        json!({ "total": found.len(), "page": page, "page_size": PAGE_SIZE, "rows": rows })
    }
}

pub(super) fn stations(running: &Running, bridge: &BridgeSnapshot, query: &Query) -> Value {
    let mut rows = running.switch.l2(&bridge.name).map(|l2| l2.fdb()).unwrap_or_default();
    let port_name =
        |number| bridge.ports.get(&number).map_or_else(|| format!("{number}"), |port| port.name.to_string());
    rows.retain(|row| {
        query.finds(|| format!("{} vlan={} {}", row.station.address, row.station.vlan, port_name(row.port)))
    });
    rows.sort_unstable_by_key(|row| (row.port, row.station.vlan.get(), row.station.address.to_u64()));
    query.page(&rows, |row| {
        json!({
            "mac": row.station.address.to_string(),
            "vlan": row.station.vlan.get(),
            "port": port_name(row.port),
            "age": row.seen.map(|seen| running.now().saturating_duration_since(seen).as_secs()),
        })
    })
}

/// A search through the flows as they were when it began.
pub(super) struct FlowSearch {
    query: Query,
    names: Names,
    unseen: Vec<Arc<Rule>>,
    found: Vec<Arc<Rule>>,
}

impl FlowSearch {
    pub(super) fn new(bridge: &BridgeSnapshot, query: Query) -> Self {
        let all = flows::visible(bridge).cloned().collect();
        let (unseen, found) = if query.words.is_empty() { (Vec::new(), all) } else { (all, Vec::new()) };
        Self { query, names: flows::port_names(bridge), unseen, found }
    }

    /// The memory that its lists take, in bytes.
    pub(super) fn size(&self) -> usize {
        (self.unseen.capacity() + self.found.capacity()) * size_of::<Arc<Rule>>()
    }

    /// Searches on, and gives the page when it is done.
    pub(super) fn advance(&mut self) -> Option<Value> {
        let next = self.unseen.drain(self.unseen.len().saturating_sub(FLOWS_PER_TURN)..);
        self.found.extend(next.filter(|rule| self.query.finds(|| FlowRow::new(rule, &self.names).text())));
        if !self.unseen.is_empty() {
            return None;
        }
        // The keys are cached because the counts move meanwhile.
        self.found.sort_by_cached_key(|rule| {
            let packets = if self.query.busiest_first { rule.counters.packets() } else { 0 };
            (Reverse(packets), rule.table, Reverse(rule.priority), rule.serial)
        });
        Some(self.query.page(&self.found, |rule| FlowRow::new(rule, &self.names).to_json()))
    }
}
