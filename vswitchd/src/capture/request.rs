//! The arguments of `insight/capture`.

use openflow::{Match, Names};
use ovsdb_lite::Database;
use packet::FlowKey;

use super::tap::{Direction, Selection, Subject};
use crate::config::InterfaceType;
use crate::running::interfaces::Interfaces;

pub(crate) const USAGE: &str =
    "[port=PORT] [filter=MATCH] [direction=in|out] [count=N] [snaplen=BYTES] [drops|samples[=GROUP]]";

/// Above the largest aggregate, and the most that Wireshark reads.
const MAX_SNAP_LEN: u32 = 262_144;

/// What a user wants captured.
pub(crate) struct CaptureSpec {
    /// `None` for drops or samples on any port.
    pub port: Option<String>,
    pub(super) selection: Selection,
}

impl CaptureSpec {
    pub(crate) fn parse(arguments: &[String], interfaces: &Interfaces, database: &Database) -> Result<Self, String> {
        let selection = Selection {
            filter: Match::default(),
            direction: None,
            subject: Subject::Traffic,
            snap_len: MAX_SNAP_LEN,
            count: u64::MAX,
        };
        let mut spec = Self { port: None, selection };
        for argument in arguments {
            let bad = |expected: &str| format!("{argument}: expected {expected}");
            match argument.split_once('=') {
                Some(("port", name)) => spec.port = Some(name.to_owned()),
                Some(("filter", text)) => spec.selection.filter = parse_filter(text)?,
                Some(("direction", "in")) => spec.selection.direction = Some(Direction::In),
                Some(("direction", "out")) => spec.selection.direction = Some(Direction::Out),
                Some(("count", number)) => {
                    spec.selection.count =
                        number.parse().ok().filter(|count| *count > 0).ok_or_else(|| bad("1 or more"))?;
                }
                Some(("snaplen", number)) => {
                    let length = number.parse().ok().filter(|length| (1..=MAX_SNAP_LEN).contains(length));
                    spec.selection.snap_len = length.ok_or_else(|| bad(&format!("1 to {MAX_SNAP_LEN} bytes")))?;
                }
                None if argument == "drops" => spec.selection.subject = Subject::Drops,
                None if argument == "samples" => spec.selection.subject = Subject::Samples(None),
                Some(("samples", group)) => {
                    spec.selection.subject =
                        Subject::Samples(Some(group.parse().map_err(|_| bad("a group's number"))?));
                }
                _ => return Err(bad(USAGE)),
            }
        }
        spec.check(interfaces, database).map(|()| spec)
    }

    fn check(&self, interfaces: &Interfaces, database: &Database) -> Result<(), String> {
        if let Subject::Samples(group) = self.selection.subject {
            if self.port.is_some() || self.selection.direction.is_some() {
                return Err("samples are chosen by their group, and not by a port or a direction".into());
            }
            let mut groups = database.rows("Flow_Sample_Collector_Set").filter_map(|set| set.integer("local_group_id"));
            if groups.any(|id| group.is_none_or(|group| id == i64::from(group))) {
                return Ok(());
            }
            let wanted = group.map_or("a local_group_id".to_owned(), |group| format!("local_group_id={group}"));
            return Err(format!("no Flow_Sample_Collector_Set has {wanted}"));
        }
        let drops = self.selection.subject == Subject::Drops;
        if drops && self.selection.direction.is_some() {
            return Err("dropped packets have no direction".into());
        }
        let Some(name) = &self.port else {
            return if drops { Ok(()) } else { Err("name a port, or ask for drops on all of them".into()) };
        };
        let interface = interfaces.get(name).ok_or_else(|| no_such_interface(database, name))?;
        if drops && matches!(interface.settings.kind, InterfaceType::Patch { .. } | InterfaceType::Tunnel(_)) {
            return Err(format!(
                "{name} is a {} port, and a drop belongs to the device that received the packet or could not send \
                 it; leave the port out to see every drop",
                interface.settings.type_name
            ));
        }
        Ok(())
    }
}

fn no_such_interface(database: &Database, name: &str) -> String {
    if database.find("Port", "name", name.to_owned()).is_some() {
        return format!("port {name} has no interface of that name; capture on one of its interfaces");
    }
    format!("no port named {name}")
}

fn parse_filter(text: &str) -> Result<Match, String> {
    let filter = Match::parse(text, Names::none()).map_err(|error| format!("bad filter: {error}"))?;
    let is_header = |word| FlowKey::COMMON_HEADER_WORDS.contains(&word) || FlowKey::RARE_HEADER_WORDS.contains(&word);
    if filter.words().iter().all(|word| is_header(word.index.into())) && filter.options().is_empty() {
        return Ok(filter);
    }
    Err("bad filter: a capture sees only a packet's headers, and not in_port, registers, tunnel or conntrack fields"
        .into())
}
