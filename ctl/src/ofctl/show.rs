//! The commands that ask a question and print the answer.

use openflow::message::{
    ALL_QUEUES, Envelope, Features, Message, MeterCommand, MeterMod, Reply, Request, print_table_features,
};
use openflow::text::parse_number;
use openflow::{GroupId, MeterId, PortNo, Version};

use super::Context;
use super::negotiation::Requirements;
use super::session::decode_reply;
use crate::common::{self, Result};

/// As in `ovs-ofctl`, a refusal is printed as the answer.
pub fn exchange(context: &Context<'_>, request: &Message) -> Result<()> {
    context.print(&context.connect(Requirements::message(request))?.exchange(request)?)
}

pub fn ask(context: &Context<'_>, request: Request) -> Result<()> {
    exchange(context, &Message::Request(request))
}

pub fn show(context: &Context<'_>, _: &[&str]) -> Result<()> {
    let mut session = context.connect(Requirements::ANY)?;
    let mut replies = session.exchange(&Message::FeaturesRequest)?;
    if let Message::FeaturesReply(features) = decode_reply(&replies[0])?
        && features.ports.len() >= Features::max_ports(session.version())
    {
        // The ports did not all fit, or this version keeps them apart.
        let bare = Message::FeaturesReply(Features { ports: Vec::new(), ..features });
        replies[0] = bare.to_bytes(session.protocol, Envelope::open(&replies[0])?.xid)?;
        replies.extend(session.exchange(&Message::Request(Request::PortDesc(PortNo::ANY)))?);
    }
    // `ovs-ofctl` spends an ID here on another connection's hello.
    session.next_xid();
    replies.extend(session.exchange(&Message::GetConfigRequest)?);
    context.print(&replies)
}

pub fn port_stats(context: &Context<'_>, words: &[&str]) -> Result<()> {
    ask(context, Request::PortStats(context.port(words.get(1))?))
}

pub fn port_descs(context: &Context<'_>, words: &[&str]) -> Result<()> {
    ask(context, Request::PortDesc(context.port(words.get(1))?))
}

fn port_and_queue(context: &Context<'_>, words: &[&str]) -> Result<(PortNo, u32)> {
    let given = |index| words.get(index).filter(|word: &&&str| !["", "all", "any"].contains(&&*word.to_lowercase()));
    Ok((context.port(given(1))?, given(2).map_or(Ok(ALL_QUEUES), |queue| parse_number(queue, "queue"))?))
}

pub fn queue_stats(context: &Context<'_>, words: &[&str]) -> Result<()> {
    let (port, queue) = port_and_queue(context, words)?;
    ask(context, Request::QueueStats { port, queue })
}

pub fn queue_config(context: &Context<'_>, words: &[&str]) -> Result<()> {
    let (port, queue) = port_and_queue(context, words)?;
    let mut session = context.connect(Requirements::ANY)?;
    // OpenFlow 1.0 cannot ask about every port at once.
    let ports = if port == PortNo::ANY && session.version() == Version::Of10 {
        session.ports(port)?.into_iter().map(|desc| desc.port).filter(|port| !port.is_reserved()).collect()
    } else {
        vec![port]
    };
    let replies = ports.into_iter().map(|port| session.exchange(&Message::QueueConfigRequest { port, queue }));
    context.print(&replies.collect::<Result<Vec<_>>>()?.concat())
}

pub fn table_features(context: &Context<'_>, _: &[&str]) -> Result<()> {
    let request = Message::Request(Request::TableFeatures { tables: Vec::new(), more: false });
    if context.settings.common.json {
        return exchange(context, &request);
    }
    let mut tables = Vec::new();
    for part in context.connect(Requirements::message(&request))?.ask(&request)? {
        if let Message::Reply { body: Reply::TableFeatures(part), .. } = part {
            tables.extend(part);
        }
    }
    let mut text = String::new();
    print_table_features(&mut text, &tables);
    common::print(&format!("{}\n", text.trim_start_matches('\n')))
}

/// `N`, `group_id=N` or `all`; by default all.
pub fn group_argument(words: &[&str]) -> Result<GroupId> {
    let parse = |text: &&str| GroupId::parse(text.strip_prefix("group_id=").unwrap_or(text));
    Ok(words.get(1).map_or(Ok(GroupId::ALL), parse)?)
}

pub fn group_stats(context: &Context<'_>, words: &[&str]) -> Result<()> {
    ask(context, Request::GroupStats(group_argument(words)?))
}

pub fn meters(context: &Context<'_>, words: &[&str], request: fn(MeterId) -> Request) -> Result<()> {
    ask(context, request(MeterMod::parse(words.get(1).unwrap_or(&"meter=all"), MeterCommand::Delete)?.meter.id))
}
