//! The commands that need no switch: they turn text or bytes into printed messages.

use std::io::Write;

use openflow::message::{GroupCommand, Header, print_message, split_messages};
use openflow::text::{parse_hex_bytes, parse_number};
use openflow::{FlowModCommand, Protocols, Style};
use serde_json::{Value, json};

use super::changes::{Changes, Parser};
use super::modify::{flow_parser, group_parser};
use super::text_file::read_bytes;
use super::{Context, Settings, diagnostics, json};
use crate::bail;
use crate::common::{self, Error, Result, Stdout};

fn style(settings: &Settings) -> Style<'_> {
    Style { colors: settings.colors.as_ref(), ..Style::default() }
}

/// Prints whole messages as text, or as a JSON list.
fn print<'a>(settings: &Settings, messages: impl IntoIterator<Item = &'a [u8]>, verbosity: u8) -> Result<()> {
    if settings.common.json {
        return common::print_json(&messages.into_iter().map(json::message).collect());
    }
    let (mut out, mut text) = (Stdout::default(), String::new());
    for message in messages {
        text.clear();
        print_message(&mut text, message, style(settings), verbosity);
        out.write_all(text.as_bytes())?;
    }
    Ok(out.flush()?)
}

/// Prints the changes as they would be sent. For groups, `ovs-ofctl` names the version and not the flow format.
fn print_changes(settings: &Settings, changes: &Changes, by_version: bool) -> Result<()> {
    let allowed = settings.protocols.unwrap_or(Protocols::ANY);
    let requirements = changes.requirements(allowed)?;
    let possible = requirements.usable & allowed;
    let exact = if settings.protocols.is_none() { possible & requirements.exact } else { possible };
    let protocol = exact.iter().chain(possible.iter()).next().ok_or(Error::exit(1))?;
    changes.warn_of_loss(protocol);
    let encode = |(change, xid): (&super::changes::Change, u32)| {
        change
            .message
            .to_bytes(protocol, xid)
            .map_err(|error| Error::new(diagnostics::unencodable(error, protocol.version())))
    };
    let messages = changes.list.iter().zip(1..).map(encode).collect::<Result<Vec<_>>>()?;
    if settings.common.json {
        let messages: Value = messages.iter().map(|message| json::message(message)).collect();
        let usable: Vec<_> = requirements.usable.iter().map(|protocol| protocol.name()).collect();
        return common::print_json(&json!({"usable": usable, "chosen": protocol.name(), "messages": messages}));
    }
    let chosen = if by_version { format!("version: {}", protocol.version()) } else { format!("protocol: {protocol}") };
    common::print(&format!("usable protocols: {}\nchosen {chosen}\n", requirements.usable))?;
    print(settings, messages.iter().map(Vec::as_slice), settings.verbosity)
}

fn parse_one(settings: &Settings, text: &str, parser: impl Parser, by_version: bool) -> Result<()> {
    print_changes(settings, &Changes::from_argument(&Context::offline(settings), text, parser)?, by_version)
}

pub fn parse_flow(context: &Context<'_>, words: &[&str]) -> Result<()> {
    parse_one(context.settings, words[0], flow_parser(Some(FlowModCommand::Add)), false)
}

pub fn parse_group(context: &Context<'_>, words: &[&str]) -> Result<()> {
    parse_one(context.settings, words[0], group_parser(Some(GroupCommand::Add)), true)
}

pub fn parse_flows(context: &Context<'_>, words: &[&str]) -> Result<()> {
    let changes = Changes::from_file(&Context::offline(context.settings), words[0], flow_parser(None))?;
    print_changes(context.settings, &changes, false)
}

pub fn ofp_print(context: &Context<'_>, words: &[&str]) -> Result<()> {
    let text =
        if words[0] == "-" { String::from_utf8_lossy(&read_bytes("-")?).into_owned() } else { words[0].to_owned() };
    let verbosity = words.get(1).map_or(Ok(2), |level| parse_number(level, "verbosity"))?;
    print(context.settings, [&parse_hex_bytes(&text)?[..]], verbosity)
}

pub fn ofp_parse(context: &Context<'_>, words: &[&str]) -> Result<()> {
    let bytes = read_bytes(words[0])?;
    print(context.settings, split_messages(&bytes), context.settings.verbosity + 2)?;
    let whole: usize = split_messages(&bytes).map(<[u8]>::len).sum();
    match Header::peek(&bytes[whole..]) {
        _ if whole == bytes.len() => Ok(()),
        Some(header) if header.length < Header::LEN => {
            bail!("{}: the message at byte {whole} claims to be only {} bytes long", words[0], header.length)
        }
        _ => bail!("{}: unexpected end of file in the message at byte {whole}", words[0]),
    }
}
