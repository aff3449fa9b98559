//! The commands that change flows, groups, meters, the option map and connections, or that send packets.

use std::sync::atomic::{AtomicUsize, Ordering};

use openflow::message::{
    GroupCommand, GroupMod, Message, MeterCommand, MeterMod, PacketOut, TlvCommand, TlvTableMod, parse_bundle_entry,
    parse_ct_flush, parse_tlv_mappings,
};
use openflow::text::parse_number;
use openflow::{FlowMod, FlowModCommand, Names};

use super::Context;
use super::changes::{Change, Changes, Parser};
use super::negotiation::Requirements;
use crate::common::{Result, warn};

/// The flows with a contradictory match that get a warning. Further ones get none.
const MAX_WARNINGS: usize = 10;

pub fn flow_parser(command: Option<FlowModCommand>) -> impl Parser {
    let warnings = AtomicUsize::new(0);
    move |text: &str, names: &Names| {
        let (flow, usable, overriding) = FlowMod::parse_noting(text, command, names)?;
        if let Some(key) = overriding.filter(|_| warnings.fetch_add(1, Ordering::Relaxed) < MAX_WARNINGS) {
            warn(&format!(
                "warning: {key} replaces an earlier part of this match; to match both, write two flows\n  {}",
                text.trim()
            ));
        }
        Ok((Message::FlowMod(flow), usable))
    }
}

pub fn group_parser(command: Option<GroupCommand>) -> impl Parser {
    move |text: &str, names: &Names| {
        GroupMod::parse(text, command, names).map(|(group, usable)| (Message::GroupMod(group), usable))
    }
}

fn packet_parser() -> impl Parser {
    |text: &str, names: &Names| {
        PacketOut::parse(text, names).map(|(packet, usable)| (Message::PacketOut(packet), usable))
    }
}

pub fn flow(context: &Context<'_>, words: &[&str], command: FlowModCommand) -> Result<()> {
    let changes = match words.get(1) {
        Some(&"-") if command == FlowModCommand::Add => return flow_file(context, words),
        Some(text) => Changes::from_argument(context, text, flow_parser(Some(command)))?,
        None => Changes::from_argument(context, "", flow_parser(Some(command)))?,
    };
    changes.apply(context, context.settings.bundle)
}

pub fn flow_file(context: &Context<'_>, words: &[&str]) -> Result<()> {
    Changes::from_file(context, words[1], flow_parser(None))?.apply(context, context.settings.bundle)
}

pub fn group(context: &Context<'_>, words: &[&str], command: GroupCommand) -> Result<()> {
    let text = match words.get(1) {
        Some(&"-") if command == GroupCommand::Add => return group_file(context, words),
        Some(text) => text,
        None => "group_id=all",
    };
    Changes::from_argument(context, text, group_parser(Some(command)))?.apply(context, context.settings.bundle)
}

pub fn group_file(context: &Context<'_>, words: &[&str]) -> Result<()> {
    Changes::from_file(context, words[1], group_parser(None))?.apply(context, context.settings.bundle)
}

pub fn bundle(context: &Context<'_>, words: &[&str]) -> Result<()> {
    Changes::from_file(context, words[1], parse_bundle_entry)?.apply(context, true)
}

/// Also takes the older form: a port, actions, and any number of packets.
pub fn packet_out(context: &Context<'_>, words: &[&str]) -> Result<()> {
    let texts = match words {
        [_, port, actions, packets @ ..] if !packets.is_empty() => packets
            .iter()
            .map(|packet| format!("in_port={port} packet={} actions={actions}", packet.replace(' ', "")))
            .collect(),
        _ => vec![words[1..].join(" ")],
    };
    let parse = |text: &String| Ok(Change::new(context.parse(text, packet_parser())?, 0));
    Changes::from(texts.iter().map(parse).collect::<Result<Vec<_>>>()?).apply(context, context.settings.bundle)
}

/// Sends one message that no bundle can hold.
fn execute(context: &Context<'_>, message: &Message) -> Result<()> {
    context.connect(Requirements::message(message))?.execute(message)
}

pub fn meter(context: &Context<'_>, words: &[&str], command: MeterCommand) -> Result<()> {
    let text = words.get(1).unwrap_or(&"meter=all");
    let change = Context::offline(context.settings).parse(text, |text, _| MeterMod::parse(text, command))?;
    execute(context, &Message::MeterMod(change))
}

pub fn tlv_map(context: &Context<'_>, words: &[&str], command: TlvCommand) -> Result<()> {
    let text = words.get(1).unwrap_or(&"");
    let mappings = Context::offline(context.settings).parse(text, |text, _| parse_tlv_mappings(text))?;
    execute(context, &Message::TlvTableMod(TlvTableMod { command, mappings }))
}

pub fn ct_flush_zone(context: &Context<'_>, words: &[&str]) -> Result<()> {
    execute(context, &Message::CtFlushZone(parse_number(words[1], "zone")?))
}

pub fn ct_flush(context: &Context<'_>, words: &[&str]) -> Result<()> {
    execute(context, &Message::CtFlush(parse_ct_flush(&words[1..])?))
}
