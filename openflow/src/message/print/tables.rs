//! Prints flow tables' settings, counters and features, leaving out what repeats from table to table.

use std::collections::BTreeSet;

use super::connection::words;
use super::{Printer, bit_names};
use crate::message::*;
use crate::{Field, TableId};

fn on_off(on: bool) -> &'static str {
    if on { "on" } else { "off" }
}

fn eviction_flags(flags: Option<u32>) -> String {
    match flags {
        None => "(default)".to_owned(),
        Some(flags) => bit_names(flags, "OTHER IMPORTANCE LIFETIME", "|"),
    }
}

impl Printer<'_> {
    pub(super) fn table_mod(&mut self, change: &TableMod) {
        match change.table {
            TableId::ALL => self.out.push_str(" table_id: ALL_TABLES"),
            table => self.table(" table_id=", table),
        }
        if let Some(miss) = change.miss {
            put!(self.out, ", flow_miss_config={}", miss.name());
        }
        if let Some(eviction) = change.eviction {
            put!(self.out, ", eviction={}", on_off(eviction));
        }
        if change.eviction_flags.is_some() {
            put!(self.out, ", eviction_flags={}", eviction_flags(change.eviction_flags));
        }
        match change.vacancy {
            Some(Some(Vacancy { down, up, .. })) => put!(self.out, ", vacancy=on vacancy:{down},{up}"),
            Some(None) => self.out.push_str(", vacancy=off"),
            None => {}
        }
    }

    pub(super) fn table_status(&mut self, reason: TableReason, table: &TableDesc) {
        let direction = if reason == TableReason::VacancyDown { "DOWN" } else { "UP" };
        put!(self.out, " reason=VACANCY_{direction}\ntable_desc:-");
        self.table_desc(table);
    }

    pub(super) fn table_desc(&mut self, table: &TableDesc) {
        self.table("\n  table ", table.table);
        put!(
            self.out,
            ":\n   eviction={} eviction_flags={}",
            on_off(table.eviction),
            eviction_flags(table.eviction_flags)
        );
        put!(self.out, "\n   vacancy={}", on_off(table.vacancy.is_some()));
        if let Some(Vacancy { down, up, current }) = table.vacancy {
            put!(self.out, " vacancy_down={down}% vacancy_up={up}% vacancy={current}%");
        }
        self.out.push('\n');
    }
}

/// Prints each table after a new line, as `dump-table-features` does.
pub fn print_table_features(out: &mut String, tables: &[TableFeatures]) {
    if let Some(first) = tables.first().filter(|first| first.command != TableFeaturesCommand::Replace) {
        put!(out, "\n  command: {}", ["replace", "modify", "enable", "disable"][first.command as usize]);
    }
    print_tables(out, tables.iter().map(|table| (table, None)));
}

pub(super) fn print_tables<'a>(
    out: &mut String,
    tables: impl Iterator<Item = (&'a TableFeatures, Option<TableStats>)>,
) {
    let mut previous: Option<(&TableFeatures, Option<TableStats>)> = None;
    let mut repeats = None;
    for (table, stats) in tables {
        let before = previous.replace((table, stats));
        let same_features = before.is_some_and(|(before, _)| same_features(before, table));
        let same = same_features && before.is_some_and(|(_, before)| before == stats);
        if same && table.name.is_empty() {
            repeats = Some((repeats.map_or(table.table, |(first, _)| first), table.table));
            continue;
        }
        print_repeats(out, repeats.take());
        put!(out, "\n  table {}", table.table);
        if !table.name.is_empty() {
            put!(out, " (\"{}\")", table.name);
        }
        out.push_str(if same { ": ditto" } else { ":\n" });
        if same {
            continue;
        }
        if let Some(TableStats { active, lookups, matched }) = stats {
            put!(out, "    active={active}, lookup={lookups}, matched={matched}\n");
        }
        if !same_features {
            print_features(out, table, before.map(|(before, _)| before));
        } else if table.max_entries != 0 || table.capabilities.is_some() {
            out.push_str("    (same features)\n");
        }
    }
    print_repeats(out, repeats);
}

fn print_repeats(out: &mut String, repeats: Option<(TableId, TableId)>) {
    match repeats {
        Some((first, last)) if first == last => put!(out, "\n  table {first}: ditto\n"),
        Some((first, last)) => put!(out, "\n  tables {first}...{last}: ditto\n"),
        None => {}
    }
}

/// What a table's ordinary flows, or its table-miss flow, can do.
#[derive(Clone, Copy)]
struct Flows<'a> {
    table: TableId,
    next_tables: &'a [u8],
    features: &'a InstructionFeatures,
}

impl<'a> Flows<'a> {
    fn of(table: &'a TableFeatures) -> Option<[Self; 2]> {
        let capabilities = table.capabilities.as_ref()?;
        let regular = Self { table: table.table, next_tables: &table.next_tables, features: &capabilities.regular };
        let next_tables = table.miss_next_tables.as_ref().unwrap_or(&table.next_tables);
        Some([regular, Self { next_tables, features: &capabilities.miss, ..regular }])
    }

    /// Equal, but for the one table that a later table can no longer go to: itself.
    fn same_as(self, earlier: Self) -> bool {
        let others = earlier.next_tables.iter().filter(|&&next| next != self.table.0);
        self.features == earlier.features && (self.next_tables == earlier.next_tables || others.eq(self.next_tables))
    }
}

fn match_fields(table: &TableFeatures) -> Option<[&BTreeSet<Field>; 3]> {
    table
        .capabilities
        .as_ref()
        .map(|capabilities| [&capabilities.matchable, &capabilities.maskable, &capabilities.wildcardable])
}

fn same_features(before: &TableFeatures, table: &TableFeatures) -> bool {
    let scalars = |table: &TableFeatures| {
        let metadata = (table.metadata_match, table.metadata_write);
        (metadata, table.miss, table.supports_eviction, table.supports_vacancy_events, table.max_entries)
    };
    let same_flows = match (Flows::of(before), Flows::of(table)) {
        (Some(earlier), Some(later)) => later[0].same_as(earlier[0]) && later[1].same_as(earlier[1]),
        (earlier, later) => earlier.is_none() && later.is_none(),
    };
    scalars(before) == scalars(table) && same_flows && match_fields(before) == match_fields(table)
}

fn print_features(out: &mut String, table: &TableFeatures, before: Option<&TableFeatures>) {
    if table.metadata_match != 0 || table.metadata_write != 0 {
        put!(out, "    metadata: match={:#x} write={:#x}\n", table.metadata_match, table.metadata_write);
    }
    if let Some(miss) = table.miss {
        put!(out, "    config={}\n", miss.name());
    }
    for (name, supported) in [("eviction", table.supports_eviction), ("vacancy events", table.supports_vacancy_events)]
    {
        if let Some(supported) = supported {
            put!(out, "    {name}: {}supported\n", if supported { "" } else { "not " });
        }
    }
    if table.max_entries != 0 {
        put!(out, "    max_entries={}\n", table.max_entries);
    }
    let (Some([regular, miss]), Some([matchable, maskable, wildcardable])) = (Flows::of(table), match_fields(table))
    else {
        return;
    };
    let earlier = before.and_then(Flows::of);
    if !regular.same_as(miss) {
        print_flows(out, "other than table miss", regular, earlier.map(|earlier| earlier[0]));
        print_flows(out, "table miss", miss, earlier.map(|earlier| earlier[1]));
    } else if *regular.features != InstructionFeatures::default() || !regular.next_tables.is_empty() {
        print_flows(out, "table miss and others", regular, earlier.map(|earlier| earlier[0]));
    }
    if matchable.is_empty() {
        return;
    } else if before.and_then(match_fields) == match_fields(table) {
        return out.push_str("    (same matching)\n");
    }
    out.push_str("    matching:\n");
    let unmasked = matchable - maskable;
    let kinds = [
        ("arbitrary mask", matchable & maskable),
        ("exact match or wildcard", &unmasked & wildcardable),
        ("must exact match", &unmasked - wildcardable),
    ];
    for (kind, fields) in kinds.into_iter().filter(|(_, fields)| !fields.is_empty()) {
        put!(out, "      {kind}: {}\n", abbreviate_fields(&fields));
    }
}

fn print_flows(out: &mut String, title: &str, flows: Flows<'_>, earlier: Option<Flows<'_>>) {
    if earlier.is_some_and(|earlier| flows.same_as(earlier)) {
        return out.push_str("    (same instructions)\n");
    }
    put!(out, "    instructions ({title}):\n");
    if !flows.next_tables.is_empty() {
        let ranges = flows.next_tables.chunk_by(|&low, &high| low.checked_add(1) == Some(high)).map(|run| match run {
            [first, .., last] => format!("{first}-{last}"),
            _ => run[0].to_string(),
        });
        put!(out, "      next tables: {}\n", ranges.collect::<Vec<_>>().join(","));
    }
    let InstructionFeatures { instructions, write, apply } = flows.features;
    if earlier.is_some_and(|earlier| earlier.features.instructions == *instructions) {
        out.push_str("      (same instructions)\n");
    } else if !instructions.is_empty() {
        put!(out, "      instructions: {}\n", instructions.names().collect::<Vec<_>>().join(" "));
    }
    // OpenFlow 1.1 has no set-field, and there the actions are always listed.
    let repeats = earlier.is_some_and(|earlier| (&earlier.features.write, &earlier.features.apply) == (write, apply));
    if repeats && !write.set_fields.is_empty() {
        out.push_str("      (same actions)\n");
    } else if write != apply {
        print_action_features(out, "Write-Actions", write);
        print_action_features(out, "Apply-Actions", apply);
    } else if *write != ActionFeatures::default() {
        print_action_features(out, "Write-Actions and Apply-Actions", write);
    }
}

fn print_action_features(out: &mut String, title: &str, features: &ActionFeatures) {
    put!(out, "      {title} features:\n");
    if !features.actions.is_empty() {
        put!(out, "        actions: {}\n", words(features.actions.names(), ""));
    }
    if !features.set_fields.is_empty() {
        put!(out, "        supported on Set-Field: {}\n", abbreviate_fields(&features.set_fields));
    }
}

fn abbreviate_fields(fields: &BTreeSet<Field>) -> String {
    abbreviate(&fields.iter().map(|field| field.name()).collect::<Vec<_>>(), " ")
}

/// Writes neighbours with a common prefix as `ip_{src,dst}`, and three or more numbered ones as `reg0...reg15`.
fn abbreviate(names: &[&str], separator: &str) -> String {
    fn prefix(name: &str) -> Option<&str> {
        name.find('_').map(|end| &name[..=end])
    }
    fn numbered(name: &str) -> Option<(&str, u32)> {
        let stem = name.trim_end_matches(|last: char| last.is_ascii_digit());
        Some((stem, name[stem.len()..].parse().ok()?))
    }
    let together = |first: &&str, second: &&str| match prefix(first) {
        Some(common) => second.starts_with(common),
        None => numbered(first).is_some_and(|(stem, number)| numbered(second) == Some((stem, number + 1))),
    };
    let runs = names.chunk_by(together).map(|run| match (run, prefix(run[0])) {
        ([_, _, ..], Some(common)) => {
            let tails: Vec<_> = run.iter().map(|name| &name[common.len()..]).collect();
            format!("{common}{{{}}}", abbreviate(&tails, ","))
        }
        ([first, _, .., last], None) => format!("{first}...{last}"),
        _ => run.join(separator),
    });
    runs.collect::<Vec<_>>().join(separator)
}
