//! The commands that change the settings of a port, a table or the switch.

use openflow::message::{
    FragmentMode, Message, PortConfig, PortMod, Reply, Request, SwitchConfig, TableFeatures, TableFeaturesCommand,
    TableMiss, TableMod, Vacancy,
};
use openflow::text::parse_ranged;
use openflow::{Names, PortNo, Protocol, Protocols, TableId, Version};
use serde_json::json;

use super::Context;
use super::negotiation::Requirements;
use super::session::Session;
use crate::bail;
use crate::common::{self, Result, did_you_mean, warn};

/// Each setting, the flag that it changes, and whether the setting turns that flag on.
const PORT_SETTINGS: [(&str, PortConfig, bool); 8] = [
    ("up", PortConfig::PORT_DOWN, false),
    ("down", PortConfig::PORT_DOWN, true),
    ("stp", PortConfig::NO_STP, false),
    ("receive", PortConfig::NO_RECV, false),
    ("receive-stp", PortConfig::NO_RECV_STP, false),
    ("flood", PortConfig::NO_FLOOD, false),
    ("forward", PortConfig::NO_FWD, false),
    ("packet-in", PortConfig::NO_PACKET_IN, false),
];

pub fn mod_port(context: &Context<'_>, words: &[&str]) -> Result<()> {
    let word = words[2].to_lowercase();
    let negated = word.strip_prefix("no-").or(word.strip_prefix("no"));
    let Some(&(_, mask, sets)) = PORT_SETTINGS.iter().find(|setting| setting.0 == negated.unwrap_or(&word)) else {
        let names = PORT_SETTINGS.map(|setting| setting.0).join(", ");
        bail!("unknown mod-port command '{}': use one of {names}, or the same after no-", words[2]);
    };
    // The request needs the port's description anyway, so a name works even with `--no-names`.
    let number = Names::none().parse_port(words[1]).ok();
    let everywhere = PortConfig::defined(Version::Of11).contains(mask);
    let exact = if everywhere { Protocols::ANY } else { Protocols::of_version(Version::Of10) };
    let mut session = context.connect(Requirements { exact, ..Requirements::ANY })?;
    let ports = session.ports(number.unwrap_or(PortNo::ANY))?;
    let mut names = Names::default();
    ports.iter().for_each(|desc| names.ports.insert(desc.port, &desc.name));
    let port = names.parse_port(words[1])?;
    let Some(desc) = ports.iter().find(|desc| desc.port == port) else {
        bail!("{}: couldn't find port `{}': `show` lists the ports", context.target, words[1]);
    };
    if !exact.contains(session.protocol) {
        warn(&format!("warning: {} has no effect in {}: only OpenFlow10 has it", words[2], session.version()));
    }
    let config = if sets == negated.is_none() { mask } else { PortConfig::empty() };
    session.execute(&Message::PortMod(PortMod { port, address: desc.address, config, mask, ..PortMod::default() }))
}

pub fn mod_table(context: &Context<'_>, words: &[&str]) -> Result<()> {
    let table = match words[1] {
        all if all.eq_ignore_ascii_case("all") => TableId::ALL,
        text => context.parse(text, |text, names| names.parse_table(text))?,
    };
    let mut change = TableMod { table, ..TableMod::default() };
    match words[2].split_once(':').unwrap_or((words[2], "")) {
        ("name", name) => return rename_table(context, table, name),
        ("controller", "") => change.miss = Some(TableMiss::Controller),
        ("continue", "") => change.miss = Some(TableMiss::Continue),
        ("drop", "") => change.miss = Some(TableMiss::Drop),
        (word @ ("evict" | "noevict"), "") => change.eviction = Some(word == "evict"),
        ("novacancy", "") => change.vacancy = Some(None),
        ("vacancy", range) => {
            let Some((down, up)) = range.split_once(',') else { bail!("write two percentages, as in vacancy:20,80") };
            let down = parse_ranged(down, "lower vacancy threshold", 0, 100)?;
            let up = parse_ranged(up, "upper vacancy threshold", down, 100)?;
            change.vacancy = Some(Some(Vacancy { down, up, current: 0 }));
        }
        _ => bail!(
            "invalid table_mod setting {}: use controller, continue, drop, evict, noevict, vacancy:LOW,HIGH, \
             novacancy or name:NAME",
            words[2]
        ),
    }
    if change.miss.is_some() {
        let usable = Protocols::from(Protocol::Of11) | Protocol::Of12.into();
        return context.connect(Requirements::of(usable))?.execute(&Message::TableMod(change));
    }
    // The message sets both eviction and vacancy, so the one that is to stay must be read first.
    let mut session = context.connect(Requirements::of(Protocols::since(Version::Of14)))?;
    let mut tables = Vec::new();
    for part in session.ask(&Message::Request(Request::TableDesc))? {
        if let Message::Reply { body: Reply::TableDesc(part), .. } = part {
            tables.extend(part.into_iter().filter(|desc| table == TableId::ALL || desc.table == table));
        }
    }
    if tables.is_empty() {
        bail!("{}: the switch has no table {table}", context.target);
    }
    tables.into_iter().try_for_each(|desc| {
        let eviction = change.eviction.or(Some(desc.eviction));
        let vacancy = change.vacancy.or(Some(desc.vacancy.map(|vacancy| Vacancy { current: 0, ..vacancy })));
        session.execute(&Message::TableMod(TableMod { table: desc.table, eviction, vacancy, ..change }))
    })
}

fn rename_table(context: &Context<'_>, table: TableId, name: &str) -> Result<()> {
    if name.len() > 31 {
        bail!("a table's name has at most 31 bytes");
    }
    let usable = Protocols::since(Version::Of13);
    let mut session =
        context.connect(Requirements { exact: Protocols::since(Version::Of15), ..Requirements::of(usable) })?;
    let mut tables = Vec::new();
    for part in session.ask(&Message::Request(Request::TableFeatures { tables: Vec::new(), more: false }))? {
        if let Message::Reply { body: Reply::TableFeatures(part), .. } = part {
            tables.extend(part);
        }
    }
    let Some(chosen) = tables.iter_mut().find(|features| features.table == table) else {
        bail!("{}: the switch has no table {table}", context.target);
    };
    chosen.name = name.to_owned();
    // Earlier versions can only replace the whole list.
    if session.version() >= Version::Of15 {
        tables = vec![TableFeatures { command: TableFeaturesCommand::Modify, capabilities: None, ..chosen.clone() }];
    }
    session.execute(&Message::Request(Request::TableFeatures { tables, more: false }))
}

pub fn switch_config(session: &mut Session) -> Result<SwitchConfig> {
    match session.ask(&Message::GetConfigRequest)?.pop() {
        Some(Message::GetConfigReply(config)) => Ok(config),
        _ => bail!("the switch answered a request for its configuration with something else"),
    }
}

pub fn get_frags(context: &Context<'_>, _: &[&str]) -> Result<()> {
    let mode = switch_config(&mut context.connect(Requirements::ANY)?)?.fragments.name();
    if context.settings.common.json {
        common::print_json(&json!({"frags": mode}))
    } else {
        common::print(&format!("{mode}\n"))
    }
}

pub fn set_frags(context: &Context<'_>, words: &[&str]) -> Result<()> {
    let Some(fragments) = FragmentMode::ALL.into_iter().find(|mode| mode.name().eq_ignore_ascii_case(words[1])) else {
        let names = FragmentMode::ALL.map(FragmentMode::name);
        bail!(
            "{}: unknown fragment handling mode{}: use {}",
            words[1],
            did_you_mean(words[1], names),
            names.join(", ")
        );
    };
    let mut session = context.connect(Requirements::ANY)?;
    let config = SwitchConfig { fragments, ..switch_config(&mut session)? };
    session.execute(&Message::SetConfig(config))?;
    if switch_config(&mut session)?.fragments != fragments {
        bail!(
            "{}: setting fragment handling mode failed: the switch does not have {}",
            context.target,
            fragments.name()
        );
    }
    Ok(())
}
