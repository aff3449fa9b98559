//! What is wrong with the settings: keys that the table of known settings faults, and settings that do not go together.

use std::collections::BTreeSet;
use std::fmt::Display;
use std::sync::LazyLock;

use ovsdb_lite::{Row, Schema};
use problems::{Problem, problem};
use settings::{Column, Feature, Map, Warning};

/// What a reader found wrong with one bridge, port or interface: each with its kind of problem.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Warnings(BTreeSet<(&'static str, String)>);

impl Warnings {
    pub(crate) fn add(&mut self, text: impl Into<String>) {
        self.add_as("setting", text);
    }

    pub(crate) fn add_as(&mut self, kind: &'static str, text: impl Into<String>) {
        self.0.insert((kind, text.into()));
    }

    /// Adds the keys in `map` that are for other types of interface or of QoS.
    pub(super) fn check_type(&mut self, column: &Column, map: &Map, kind: &str, prefix: impl Display) {
        column.check_type(map, kind).for_each(|warning| self.add(format!("{prefix}{}", warning.text)));
    }

    pub(crate) fn problems(&self, subject: impl Display) -> impl Iterator<Item = Problem> {
        self.0.iter().map(move |(kind, text)| problem!(kind, "{subject}: {text}"))
    }
}

/// The keys of a row that are misspelt, misplaced, out of range or without effect.
pub(crate) fn check_keys(row: &Row) -> impl Iterator<Item = Problem> {
    let table = row.table();
    let column_names: Vec<&str> = table.columns.iter().map(|column| column.name.as_str()).collect();
    // An older schema may lack a column.
    let pairs = |column| table.position(column).into_iter().flat_map(move |_| row.options(column));
    let mut warnings = Vec::new();
    for column in Column::of_table(&table.name) {
        warnings.extend(column.check(pairs(column.name), |feature| has_feature(row, feature), &column_names));
        warnings.extend(pairs("external_ids").filter_map(|(key, _)| column.check_external_id(key)));
    }
    warnings
        .into_iter()
        .map(|warning| problem!("setting", "{}: {}", subject(row), warning.text).remedy(remedy(row, &warning)))
        .chain(check_columns(row))
}

/// The columns of a newer schema that are set, and that this release does not know.
fn check_columns(row: &Row) -> impl Iterator<Item = Problem> {
    static KNOWN: LazyLock<[Schema; 2]> = LazyLock::new(|| [Schema::open_vswitch(), Schema::open_vswitch_optional()]);
    let is_known = |column: &str| {
        KNOWN.iter().filter_map(|schema| schema.table(&row.table().name)).any(|table| table.position(column).is_some())
    };
    let unknown = row.filled_column_names().filter(move |column| *column != "external_ids" && !is_known(column));
    unknown
        .map(|column| problem!("setting", "{}: column {column} is from a newer schema and has no effect", subject(row)))
}

fn has_feature(row: &Row, feature: Feature) -> bool {
    match feature {
        Feature::Stp => row.boolean("stp_enable") && !row.boolean("rstp_enable"),
        Feature::Rstp => row.boolean("rstp_enable"),
        Feature::Snooping => row.boolean("mcast_snooping_enable"),
        Feature::Bond => row.references("interfaces").nth(1).is_some(),
        Feature::Lacp => matches!(row.string("lacp"), "active" | "passive"),
        Feature::Cfm => row.integer("cfm_mpid").is_some(),
        Feature::Dot1qTunnel => row.string("vlan_mode") == "dot1q-tunnel",
    }
}

fn subject(row: &Row) -> String {
    match row.table().name.as_str() {
        "Open_vSwitch" => "Open_vSwitch".to_owned(),
        table @ ("Bridge" | "Port" | "Interface") => format!("{} {}", table.to_lowercase(), row.string("name")),
        table @ ("Controller" | "Manager") => format!("{} {}", table.to_lowercase(), row.string("target")),
        table => format!("{table} {}", row.uuid()),
    }
}

/// The command quotes no name that a shell would read as more than a word.
fn remedy(row: &Row, Warning { column, key, .. }: &Warning) -> String {
    let is_plain = |text: &&str| {
        text.starts_with(|first: char| first.is_ascii_alphabetic())
            && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte))
    };
    let table = row.table().name.as_str();
    let name = match table {
        "Open_vSwitch" => Some("."),
        "Bridge" | "Port" | "Interface" => Some(row.string("name")).filter(is_plain),
        _ => None,
    };
    let record = name.map_or_else(|| row.uuid().to_string(), str::to_owned);
    let key = Some(key.as_str()).filter(is_plain).unwrap_or("KEY");
    format!("correct it, or: vsctl remove {table} {record} {column} {key}")
}
