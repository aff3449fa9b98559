//! Finds the keys of a row that will not be honoured: misspelt, misplaced, out of range or without effect.

use crate::key::{Feature, Key, Map, Syntax};
use crate::table::COLUMNS;
use crate::value::parse_number;

/// No known key is this long, so a longer one resembles none.
const LONGEST_KEY: usize = 64;

/// The keys that one column of one table may have.
#[derive(Debug)]
pub struct Column {
    pub table: &'static str,
    pub name: &'static str,
    pub(crate) keys: &'static [Key],
}

/// A key that will not be honoured as it stands.
#[derive(Debug, PartialEq, Eq)]
pub struct Warning {
    pub column: &'static str,
    pub key: String,
    /// A sentence that names the column and the key.
    pub text: String,
}

impl Column {
    pub fn of_table(table: &str) -> impl Iterator<Item = &'static Self> {
        COLUMNS.iter().copied().filter(move |column| column.table == table)
    }

    fn find(&self, name: &str) -> Option<&Key> {
        let has_prefix = |key: &Key| matches!(key.syntax, Syntax::SilentPrefix) && name.starts_with(key.name);
        self.keys.iter().find(|key| key.name == name || has_prefix(key))
    }

    /// The keys that set something.
    fn settings(&self) -> impl Iterator<Item = &Key> {
        self.keys.iter().filter(|key| !matches!(key.syntax, Syntax::Silent | Syntax::SilentPrefix))
    }

    fn warning(column: &'static str, key: &str, rest: &str) -> Warning {
        Warning { column, key: key.to_owned(), text: format!("{column}:{key}{rest}") }
    }

    /// Checks a row's keys. `has` says which features the row has on, and `table_columns` are its table's columns.
    pub fn check<'a>(
        &'a self,
        pairs: impl Iterator<Item = (&'a str, &'a str)> + 'a,
        has: impl Fn(Feature) -> bool + 'a,
        table_columns: &'a [&str],
    ) -> impl Iterator<Item = Warning> + 'a {
        pairs.filter_map(move |(name, text)| {
            let fault = match self.find(name) {
                Some(key) => check_value(key, text, &has)?,
                None => self.explain_unknown(name, table_columns),
            };
            Some(Self::warning(self.name, name, &fault))
        })
    }

    /// The known keys in `map` that this type of interface or of QoS lacks.
    pub fn check_type<'a>(&'a self, map: &'a Map, kind: &'a str) -> impl Iterator<Item = Warning> + 'a {
        let foreign = self.settings().filter(move |key| !key.types.is_empty() && !key.types.contains(&kind));
        foreign.filter(|key| map.contains_key(key.name)).map(move |key| {
            let rest = format!(" has no effect on type {kind}; it is for {}", key.types.join(", "));
            Self::warning(self.name, key.name, &rest)
        })
    }

    /// Clients may keep anything in `external_ids`, so a key there is misplaced only if it is exactly one of this
    /// column's, and more than a common word.
    pub fn check_external_id(&self, name: &str) -> Option<Warning> {
        let is_setting = self.name == "other_config" && self.settings().any(|key| key.name == name);
        let rest = || format!(" has no effect: it belongs in {}", self.name);
        (is_setting && name.contains('-')).then(|| Self::warning("external_ids", name, &rest()))
    }

    /// Names the nearest known key, preferring one of this column, then this table's columns, then any other.
    fn explain_unknown(&self, name: &str, table_columns: &[&str]) -> String {
        const UNKNOWN: &str = " is not a setting that this switch knows";
        if name.len() > LONGEST_KEY {
            return UNKNOWN.to_owned();
        }
        let (siblings, others): (Vec<&Self>, Vec<&Self>) =
            COLUMNS.iter().copied().partition(|column| column.table == self.table);
        let keys_of = |column: &'static Self| column.settings().map(move |key| (key.name, Some(column)));
        let own = self.settings().map(|key| (key.name, Some(self)));
        let columns = table_columns.iter().map(|column| (*column, None));
        let elsewhere =
            siblings.into_iter().chain(others).flat_map(keys_of).map(|(key, column)| (key, column as Option<&Self>));
        let fold = |text: &str| text.to_ascii_lowercase().replace('_', "-");
        let (folded, tolerance) = (fold(name), (name.len() / 4).clamp(1, 3));
        let distance = |known: &str| match strsim::osa_distance(&folded, &fold(known)) {
            // As in `aging-time` for `mac-aging-time`.
            far if far > tolerance && name.len() >= 5 && fold(known).ends_with(&format!("-{folded}")) => tolerance,
            distance => distance,
        };
        let candidates = own.chain(columns).chain(elsewhere).map(|(known, place)| (distance(known), known, place));
        match candidates.filter(|(distance, ..)| *distance <= tolerance).min_by_key(|(distance, ..)| *distance) {
            None => UNKNOWN.to_owned(),
            Some((_, known, None)) => format!("{UNKNOWN}; did you mean the column {known}?"),
            Some((_, known, Some(place))) if (place.table, place.name) == (self.table, self.name) => {
                format!("{UNKNOWN}; did you mean {known}?")
            }
            Some((_, known, Some(Self { table, name: column, .. }))) if known == name => {
                format!(" has no effect here: it belongs in the {table} table's {column}")
            }
            Some((_, known, Some(Self { table, name: column, .. }))) => {
                format!("{UNKNOWN}; did you mean {column}:{known} in the {table} table?")
            }
        }
    }
}

/// What follows a known key's name in a warning, if it draws one.
fn check_value(key: &Key, text: &str, has: impl Fn(Feature) -> bool) -> Option<String> {
    if let Syntax::NoEffect(harmless, reason) = key.syntax {
        return (!text.trim().eq_ignore_ascii_case(harmless)).then(|| format!(" has no effect: {reason}"));
    }
    let Some(accepted) = key.accept(text) else {
        return (!key.is_strict).then(|| format!("={text:?} is ignored; it must be {}", key.expected()));
    };
    if matches!(key.syntax, Syntax::Clamped(..)) && parse_number::<u64>(text.trim()) != parse_number(&accepted) {
        return Some(format!("={text:?} counts as {accepted}; it must be {}", key.expected()));
    }
    let is_default = key.default.is_some_and(|default| default.eq_ignore_ascii_case(&accepted));
    let lacking = key.needs.filter(|feature| !is_default && !has(*feature))?;
    Some(format!(" has no effect without {}", lacking.condition()))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{bridge, interface, options, port, qos, switch};

    fn check(column: &Column, pair: &str) -> String {
        let pairs = pair.split(' ').filter_map(|pair| pair.split_once('='));
        let warnings = column.check(pairs, |feature| feature == Feature::Lacp, &["stp_enable", "mtu_request"]);
        warnings.map(|warning| warning.text.replace(" is not a setting that this switch knows", "!")).collect()
    }

    #[test]
    fn a_misspelt_key_is_given_the_nearest_known_one() {
        for (column, pair, expected) in [
            (&qos::COLUMN, "max_rate=1", "other_config:max_rate!; did you mean max-rate?"),
            (&port::COLUMN, "lacp-tiem=fast", "other_config:lacp-tiem!; did you mean lacp-time?"),
            (&switch::COLUMN, "dpdk-int=true", "other_config:dpdk-int!; did you mean dpdk-init?"),
            (&bridge::COLUMN, "aging-time=60", "other_config:aging-time!; did you mean mac-aging-time?"),
            (&options::COLUMN, "Remote-IP=x", "options:Remote-IP!; did you mean remote_ip?"),
            (&bridge::COLUMN, "colour=red", "other_config:colour!"),
        ] {
            assert_eq!(check(column, pair), expected);
        }
    }

    #[test]
    fn a_misplaced_key_is_told_where_it_belongs() {
        assert!(check(&switch::COLUMN, "persist-flows=true").ends_with("belongs in the Bridge table's other_config"));
        assert!(check(&interface::COLUMN, "n_rxq=2").ends_with("belongs in the Interface table's options"));
        assert!(check(&port::COLUMN, "persist_flow=true").ends_with("other_config:persist-flows in the Bridge table?"));
        assert!(check(&bridge::COLUMN, "stp-enable=true").ends_with("did you mean the column stp_enable?"));
        assert!(bridge::COLUMN.check_external_id("persist-flows").is_some());
        assert_eq!(["bridge-id", "hwaddr"].map(|key| bridge::COLUMN.check_external_id(key)), [None, None]);
    }

    #[test]
    fn a_bad_value_is_reported_and_reads_as_the_default_or_the_nearest_bound() {
        assert!(
            check(&bridge::COLUMN, "stp-max-age=41").ends_with("is ignored; it must be a whole number from 6 to 40")
        );
        assert!(check(&bridge::COLUMN, "mac-aging-time=1").contains("counts as 15"));
        let map = Map::from(
            [("stp-max-age", "41"), ("mac-aging-time", "1"), ("n_rxq", "x")].map(|(k, v)| (k.into(), v.into())),
        );
        assert_eq!((bridge::STP_MAX_AGE.get(&map), bridge::MAC_AGING_TIME.get(&map)), (20, 15));
        assert_eq!(options::N_RXQ.require(&map).unwrap_err(), "n_rxq=x is not a whole number from 0 to 256");
    }

    #[test]
    fn a_key_without_effect_is_reported_unless_it_asks_for_nothing() {
        assert!(check(&switch::COLUMN, "hw-offload=true").contains("has no effect"));
        assert!(check(&bridge::COLUMN, "rstp-priority=4096").ends_with("has no effect without rstp_enable=true"));
        assert_eq!(check(&switch::COLUMN, "hw-offload=False") + &check(&bridge::COLUMN, "rstp-priority=32768"), "");
        let map = Map::from([("dst_port".into(), "1".into())]);
        assert_eq!(["gre", "vxlan"].map(|kind| options::COLUMN.check_type(&map, kind).count()), [1, 0]);
    }

    #[test]
    fn clients_own_keys_and_tuning_keys_make_no_noise() {
        let neutron = "net_uuid=x network_type=vlan physical_network=p segmentation_id=7 tag=1 transient=true";
        assert_eq!(check(&port::COLUMN, neutron) + &check(&port::COLUMN, "lacp-time=FAST"), "");
        assert_eq!(check(&switch::COLUMN, "ovn-chassis-idx-a=0 n-revalidator-threads=4 smc-enable=true"), "");
    }

    #[test]
    fn each_key_is_listed_once_and_its_type_holds_its_range() {
        for (column, key) in COLUMNS.iter().flat_map(|column| column.keys.iter().map(move |key| (column, key))) {
            assert_eq!(column.keys.iter().filter(|other| other.name == key.name).count(), 1, "{key:?}");
            assert!(key.default.is_none_or(|default| key.accept(default).as_deref() == Some(default)), "{key:?}");
            if let Syntax::Number(least, most) | Syntax::Clamped(least, most) = key.syntax {
                assert!([least, most].iter().all(|bound| key.accept(&bound.to_string()).is_some()), "{key:?}");
            }
        }
    }
}
