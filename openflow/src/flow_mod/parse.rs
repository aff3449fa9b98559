//! Reads flows, and requests that select flows, from text: see "Flow Syntax" in ovs-ofctl(8).

use packet::protocol::VLAN_PRESENT;

use super::{FlowFlags, FlowMod, FlowModCommand, FlowStatsRequest};
use crate::action::{self, fault_in_text, find_fault};
use crate::matching::MatchParser;
use crate::text::{KeyValue, KeyValues, parse_number};
use crate::{Action, GroupId, Names, ParseError, Protocols, TableId, Version};

const COMMANDS: [(&str, FlowModCommand); 5] = [
    ("add", FlowModCommand::Add),
    ("modify", FlowModCommand::Modify),
    ("modify_strict", FlowModCommand::ModifyStrict),
    ("delete", FlowModCommand::Delete),
    ("delete_strict", FlowModCommand::DeleteStrict),
];

/// For suggestions.
pub(crate) const KEYWORDS: &[&str] = &[
    "actions",
    "table",
    "priority",
    "cookie",
    "idle_timeout",
    "hard_timeout",
    "importance",
    "out_port",
    "out_group",
    "send_flow_rem",
    "check_overlap",
    "reset_counts",
    "no_packet_counts",
    "no_byte_counts",
];

impl FlowMod {
    /// Parses a flow, and returns with it the protocols in which it may be sent. Without a `command` the text may
    /// start with `add` (the default), `modify`, `modify_strict`, `delete` or `delete_strict`.
    pub fn parse(text: &str, command: Option<FlowModCommand>, names: &Names) -> Result<(Self, Protocols), ParseError> {
        Self::parse_noting(text, command, names).map(|(request, protocols, _)| (request, protocols))
    }

    /// As [`FlowMod::parse`], and also gives the key of an item that undoes an earlier one, as in `tcp,udp`.
    pub fn parse_noting<'a>(
        text: &'a str,
        command: Option<FlowModCommand>,
        names: &Names,
    ) -> Result<(Self, Protocols, Option<&'a str>), ParseError> {
        let mut items = KeyValues::new(text);
        let command = command.or_else(|| {
            let first = items.clone().next().filter(|first| first.value.is_empty())?;
            let command = COMMANDS.iter().find(|command| command.0 == first.key)?.1;
            items.next().map(|_| command)
        });
        parse(items, command.unwrap_or_default(), names).map_err(|error| error.locate(text))
    }

    /// The protocols that can carry everything but the actions.
    fn protocols_of_selection(&self) -> [(&'static str, Protocols); 6] {
        let only_if = |needed: bool, protocols| if needed { protocols } else { Protocols::ANY };
        let since = |needed, version| only_if(needed, Protocols::since(version));
        let no_counts = self.flags & (FlowFlags::NO_PACKET_COUNTS | FlowFlags::NO_BYTE_COUNTS) != FlowFlags::NONE;
        [
            ("the match", self.matching.protocols()),
            ("table", only_if(self.table != TableId::ALL, Protocols::TABLE_ID)),
            ("a cookie mask", only_if(self.cookie_mask != 0, Protocols::NXM | Protocols::since(Version::Of11))),
            ("out_group", since(self.out_group != GroupId::ANY, Version::Of11)),
            ("reset_counts", since(self.flags.contains(FlowFlags::RESET_COUNTS), Version::Of12)),
            ("no_packet_counts or no_byte_counts", since(no_counts, Version::Of13)),
        ]
    }

    /// Why none of the `allowed` protocols can carry this request, and what to do about it.
    pub fn explain_unusable(&self, allowed: Protocols) -> String {
        if let Some((Action::SetField(set), _)) = action::first_unsupported(&self.actions, allowed)
            && set.clears_tag()
        {
            let (value, tagged) = (set.value(), set.value() | u128::from(VLAN_PRESENT));
            return format!("set_field:{value}->vlan_vid lacks the bit 0x1000, which means a tag: write {tagged}");
        }
        let part = self.protocols_of_selection().into_iter().find(|part| (part.1 & allowed).is_empty());
        let action = || {
            action::first_unsupported(&self.actions, allowed)
                .map(|(action, usable)| (format!("action \"{action}\""), usable))
        };
        if let Some((what, usable)) = part.map(|(what, usable)| (what.to_owned(), usable)).or_else(action) {
            let newest = allowed.iter().next_back().map(|protocol| protocol.version());
            let Some(protocol) = usable.iter().find(|protocol| Some(protocol.version()) >= newest) else {
                return format!("no version of OpenFlow can carry {what}");
            };
            return match protocol.version() {
                version if Some(version) == newest => {
                    format!("{what} needs the flow format {protocol}: use -F {protocol}")
                }
                version => format!("{what} needs OpenFlow {} or later: use -O {version}", version.number()),
            };
        }
        let mut actions = self.actions.clone();
        match find_fault(&mut actions, &self.matching, self.table, u8::MAX) {
            Ok(Some(fault)) | Err(fault) => {
                let keywords = fault.needs.map_or("its prerequisite", |needs| needs.keywords());
                format!(
                    "action \"{}\" lacks its prerequisite, which only OpenFlow 1.0 allows: add {keywords} to the match",
                    actions[fault.index]
                )
            }
            Ok(None) => format!("no one of the flow formats {allowed} can carry all of the flow: use -O OpenFlow15"),
        }
    }
}

impl FlowStatsRequest {
    /// Parses the argument of `dump-flows`, and returns with it the protocols in which it may be sent.
    pub fn parse(text: &str, names: &Names) -> Result<(Self, Protocols), ParseError> {
        let (mut selection, _) = FlowMod::parse(text, Some(FlowModCommand::Delete), names)?;
        // Every protocol's request has a table.
        let table = std::mem::replace(&mut selection.table, TableId::ALL);
        let protocols = selection.protocols_of_selection().iter().fold(Protocols::ANY, |common, part| common & part.1);
        let FlowMod { matching, cookie, cookie_mask, out_port, out_group, .. } = selection;
        Ok((Self { table, matching, cookie, cookie_mask, out_port, out_group }, protocols))
    }
}

fn parse<'a>(
    mut items: KeyValues<'a>,
    command: FlowModCommand,
    names: &Names,
) -> Result<(FlowMod, Protocols, Option<&'a str>), ParseError> {
    let mut request = FlowMod { command, table: TableId::ALL, ..FlowMod::default() };
    let mut matching = MatchParser::default();
    let actions = loop {
        let rest = items.rest();
        if rest.starts_with("action") && !command.is_delete() {
            let after = rest["action".len()..].trim_start_matches('s').trim_start();
            break after
                .strip_prefix('=')
                .ok_or_else(|| ParseError::at(rest, "\"=\" is missing").suggest("write actions=..."))?;
        }
        match items.next() {
            Some(item) if request.parse_setting(item, names)? => {}
            Some(item) => matching.add(item, names, KEYWORDS)?,
            None if command.is_delete() => break rest,
            None => {
                return Err(
                    ParseError::at(rest, "the flow has no actions").suggest("end it with actions=..., or actions=drop")
                );
            }
        }
    };
    request.matching = matching.finish()?;
    if !command.is_delete() && request.cookie_mask == 0 {
        request.new_cookie.get_or_insert(0);
    }
    request.actions = action::parse_instructions(actions, names)?;
    let inconsistency = find_fault(&mut request.actions, &request.matching, request.table, u8::MAX);
    let mut protocols = match inconsistency.map_err(|fault| fault_in_text(fault, actions))? {
        Some(_) => Protocols::of_version(Version::Of10),
        None => Protocols::ANY,
    };
    request.protocols_of_selection().iter().for_each(|part| protocols &= part.1);
    protocols &= action::protocols(&request.actions);
    if protocols.is_empty() {
        let (at, allowed) = match inconsistency {
            Ok(Some(fault)) => return Err(fault_in_text(fault, actions)),
            _ => (actions, Protocols::ANY),
        };
        return Err(ParseError::at(at, request.explain_unusable(allowed)));
    }
    Ok((request, protocols, matching.overriding))
}

impl FlowMod {
    /// Takes an item that is not part of the match. Returns whether it was one.
    fn parse_setting(&mut self, KeyValue { key, value }: KeyValue<'_>, names: &Names) -> Result<bool, ParseError> {
        let (adds, deletes) = (self.command == FlowModCommand::Add, self.command.is_delete());
        let misplaced = |applies: &str| {
            Err(ParseError::at(key, format!("{key} has no meaning here")).suggest(format!("it is for {applies}")))
        };
        let flag = FlowFlags::NAMES.iter().find(|flag| flag.0 == key);
        match (key, flag) {
            ("table", _) => self.table = names.parse_table(value)?,
            ("priority", _) if self.command == FlowModCommand::Delete => {
                return misplaced("adding, modifying, or deleting with --strict");
            }
            ("priority", _) => self.priority = parse_number(value, key)?,
            ("cookie", _) => self.parse_cookie(value)?,
            ("importance", _) if !adds => return misplaced("adding flows"),
            ("idle_timeout" | "hard_timeout" | "action" | "actions", _) | (_, Some(_)) if deletes => {
                return misplaced("adding or modifying flows");
            }
            ("importance", _) => self.importance = parse_number(value, key)?,
            ("idle_timeout", _) => self.idle_timeout = parse_number(value, key)?,
            ("hard_timeout", _) => self.hard_timeout = parse_number(value, key)?,
            (_, Some(&(_, flag))) => self.flags |= flag,
            ("out_port" | "out_group", _) if !deletes => return misplaced("dumping or deleting flows"),
            ("out_port", _) => self.out_port = names.parse_port(value)?,
            ("out_group", _) if value.eq_ignore_ascii_case("any") => self.out_group = GroupId::ANY,
            ("out_group", _) => self.out_group = GroupId(parse_number(value, key)?),
            // What a dump adds, so that it can be loaded again.
            ("duration" | "n_packets" | "n_bytes" | "idle_age" | "hard_age", _) => {}
            // OVS's permissions for its own flows, of which there are none here.
            ("allow_hidden_fields" | "no_readonly_table", _) => {}
            _ => return Ok(false),
        }
        Ok(true)
    }

    fn parse_cookie(&mut self, text: &str) -> Result<(), ParseError> {
        match text.split_once('/') {
            Some((cookie, _)) if self.command == FlowModCommand::Add => {
                return Err(
                    ParseError::at(text, "a new flow's cookie takes no mask").suggest(format!("write cookie={cookie}"))
                );
            }
            Some((cookie, mask)) => {
                (self.cookie, self.cookie_mask) = (parse_number(cookie, "cookie")?, parse_number(mask, "mask")?)
            }
            None if self.command.is_delete() => {
                return Err(
                    ParseError::at(text, "selecting by cookie takes a mask").suggest(format!("write cookie={text}/-1"))
                );
            }
            None => (self.new_cookie, self.modify_cookie) = (Some(parse_number(text, "cookie")?), true),
        }
        Ok(())
    }
}
