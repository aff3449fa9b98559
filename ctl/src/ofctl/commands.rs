//! The table of commands.

use openflow::FlowModCommand as Flow;
use openflow::message::{BucketPosition, GroupCommand as Group, Message, MeterCommand, Request, TlvCommand};

use super::{Context, compare, compose, dump, echo, modify, monitor, offline, pcap, settings, show};
use crate::bail;
use crate::common::{self, Result};

type Run = fn(&Context<'_>, &[&str]) -> Result<()>;

pub struct Command {
    /// The name, and any others after a `|`.
    names: &'static str,
    /// A word for each argument: optional in brackets, repeated with `...`.
    pub usage: &'static str,
    pub help: &'static str,
    writes: bool,
    pub run: Run,
}

impl Command {
    pub fn names(&self) -> impl Iterator<Item = &'static str> + use<> {
        self.names.split('|')
    }

    /// Whether it may run as `name` with these arguments.
    pub fn check(&self, name: &str, arguments: &[&str], read_only: bool) -> Result<()> {
        let least = self.usage.split_whitespace().take_while(|word| !word.starts_with('[')).count();
        let (most, usage) = (self.usage.split_whitespace().count(), self.usage);
        if arguments.len() < least {
            bail!("'{name}' command requires at least {least} arguments: {name} {usage}");
        } else if arguments.len() > most && !usage.contains("...") {
            bail!("'{name}' command takes at most {most} arguments: {name} {usage} (quote one that has spaces)");
        } else if read_only && self.writes {
            bail!("'{name}' command does not work in read only mode");
        }
        Ok(())
    }
}

const fn reads(names: &'static str, usage: &'static str, help: &'static str, run: Run) -> Command {
    Command { names, usage, help, writes: false, run }
}

const fn writes(names: &'static str, usage: &'static str, help: &'static str, run: Run) -> Command {
    Command { names, usage, help, writes: true, run }
}

pub const COMMANDS: &[Command] = &[
    reads("show", "SWITCH", "Print features, ports and settings", show::show),
    reads("dump-desc", "SWITCH", "Print who made the switch", |context, _| show::ask(context, Request::Description)),
    reads("dump-flows", "SWITCH [FLOW]", "Print flows", dump::flows),
    reads("dump-aggregate", "SWITCH [FLOW]", "Print the sums of flows' counters", dump::aggregate),
    writes("add-flow", "SWITCH FLOW", "Add a flow", |context, words| modify::flow(context, words, Flow::Add)),
    writes("add-flows", "SWITCH FILE", "Add, change or delete the flows in a file", modify::flow_file),
    writes("mod-flows", "SWITCH FLOW", "Change flows' actions", |context, words| {
        modify::flow(context, words, if context.settings.strict { Flow::ModifyStrict } else { Flow::Modify })
    }),
    writes("del-flows", "SWITCH [FLOW]", "Delete flows", |context, words| {
        modify::flow(context, words, if context.settings.strict { Flow::DeleteStrict } else { Flow::Delete })
    }),
    writes("replace-flows", "SWITCH FILE", "Make the flows equal a file's", compare::replace),
    reads("diff-flows", "SOURCE1 SOURCE2", "Compare the flows of two switches or files", compare::diff),
    writes("bundle", "SWITCH FILE", "Apply flows, groups and packets atomically", modify::bundle),
    writes("packet-out", "SWITCH PACKET-OUT...", "Run actions on a packet", modify::packet_out),
    reads("dump-ports", "SWITCH [PORT]", "Print port counters", show::port_stats),
    reads("dump-ports-desc", "SWITCH [PORT]", "Print ports", show::port_descs),
    writes("mod-port", "SWITCH PORT SETTING", "Set up, down, [no-]flood, [no-]forward and so on", settings::mod_port),
    reads("queue-stats", "SWITCH [PORT] [QUEUE]", "Print queue counters", show::queue_stats),
    reads("queue-get-config", "SWITCH [PORT] [QUEUE]", "Print queue rates", show::queue_config),
    reads("dump-tables", "SWITCH", "Print table counters", |context, _| show::ask(context, Request::TableStats)),
    reads("dump-table-features", "SWITCH", "Print what tables can do", show::table_features),
    reads("dump-table-desc", "SWITCH", "Print table settings", |context, _| show::ask(context, Request::TableDesc)),
    writes("mod-table", "SWITCH TABLE SETTING", "Set a table's name, misses, eviction or vacancy", settings::mod_table),
    reads("get-frags", "SWITCH", "Print the handling of fragments", settings::get_frags),
    writes("set-frags", "SWITCH MODE", "Set it: normal, drop, reassemble or nx-match", settings::set_frags),
    reads("dump-groups", "SWITCH [GROUP]", "Print groups", dump::groups),
    reads("dump-group-stats", "SWITCH [GROUP]", "Print group counters", show::group_stats),
    reads("dump-group-features", "SWITCH", "Print what groups can do", |context, _| {
        show::ask(context, Request::GroupFeatures)
    }),
    writes("add-group", "SWITCH GROUP", "Add a group", |context, words| modify::group(context, words, Group::Add)),
    writes("add-groups", "SWITCH FILE", "Add, change or delete the groups in a file", modify::group_file),
    writes("mod-group", "SWITCH GROUP", "Change a group", |context, words| {
        modify::group(context, words, if context.settings.may_create { Group::AddOrModify } else { Group::Modify })
    }),
    writes("del-groups", "SWITCH [GROUP]", "Delete groups", |context, words| {
        modify::group(context, words, Group::Delete)
    }),
    writes("insert-buckets", "SWITCH GROUP", "Add buckets to a group", |context, words| {
        modify::group(context, words, Group::InsertBuckets(BucketPosition::Last))
    }),
    writes("remove-buckets", "SWITCH GROUP", "Take buckets from a group", |context, words| {
        modify::group(context, words, Group::RemoveBuckets(BucketPosition::All))
    }),
    reads("dump-meters|dump-meter", "SWITCH [METER]", "Print meters", |context, words| {
        show::meters(context, words, Request::MeterConfig)
    }),
    reads("meter-stats", "SWITCH [METER]", "Print meter counters", |context, words| {
        show::meters(context, words, Request::MeterStats)
    }),
    reads("meter-features", "SWITCH", "Print what meters can do", |context, _| {
        show::ask(context, Request::MeterFeatures)
    }),
    writes("add-meter", "SWITCH METER", "Add a meter", |context, words| {
        modify::meter(context, words, MeterCommand::Add)
    }),
    writes("mod-meter", "SWITCH METER", "Change a meter", |context, words| {
        modify::meter(context, words, MeterCommand::Modify)
    }),
    writes("del-meters|del-meter", "SWITCH [METER]", "Delete meters", |context, words| {
        modify::meter(context, words, MeterCommand::Delete)
    }),
    reads("dump-tlv-map", "SWITCH", "Print the tunnel option map", |context, _| {
        show::exchange(context, &Message::TlvTableRequest)
    }),
    writes("add-tlv-map", "SWITCH MAP", "Map tunnel options to fields", |context, words| {
        modify::tlv_map(context, words, TlvCommand::Add)
    }),
    writes("del-tlv-map", "SWITCH [MAP]", "Unmap tunnel options", |context, words| {
        modify::tlv_map(context, words, if words.len() > 1 { TlvCommand::Delete } else { TlvCommand::Clear })
    }),
    reads("dump-ipfix-bridge", "SWITCH", "Print the bridge's IPFIX counters", |context, _| {
        show::ask(context, Request::IpfixBridge)
    }),
    reads("dump-ipfix-flow", "SWITCH", "Print flow sampling's IPFIX counters", |context, _| {
        show::ask(context, Request::IpfixFlow)
    }),
    writes("ct-flush-zone", "SWITCH ZONE", "Forget a zone's connections", modify::ct_flush_zone),
    writes(
        "ct-flush",
        "SWITCH [zone=N] [mark=N] [labels=N] [ORIGINAL] [REPLY]",
        "Forget the connections that match",
        modify::ct_flush,
    ),
    reads(
        "monitor",
        "SWITCH [MISS-LEN] [invalid_ttl] [watch:SPEC]...",
        "Print what the switch sends",
        monitor::monitor,
    ),
    reads("snoop", "SWITCH", "Print what the switch and its controller exchange", monitor::snoop),
    reads("probe", "TARGET", "Test whether a switch or controller answers", echo::probe),
    reads("ping", "TARGET [BYTES]", "Time ten echoes", echo::ping),
    reads("benchmark", "TARGET BYTES COUNT", "Time many echoes", echo::benchmark),
    reads("parse-flow", "FLOW", "Print the message for a flow", offline::parse_flow),
    reads("parse-flows", "FILE", "Print the messages for a file of flows", offline::parse_flows),
    reads("parse-group", "GROUP", "Print the message for a group", offline::parse_group),
    reads("ofp-print", "HEX [VERBOSITY]", "Print a message given in hexadecimal", offline::ofp_print),
    reads("ofp-parse", "FILE", "Print the messages in a binary file", offline::ofp_parse),
    reads("ofp-parse-pcap", "FILE [PORT]...", "Print the messages in a packet capture", pcap::parse),
    reads("parse-pcap", "FILE...", "Print each packet of a capture as a flow", pcap::print_flows),
    reads("compose-packet", "FLOW [PAYLOAD]", "Print a frame that has a flow's headers", compose::packet),
    reads("help", "", "Print this help", |_, _| common::print(&super::command().render_help().to_string())),
    reads("list-commands", "", "List the commands", |_, _| {
        common::print(&format!("The available commands are:\n{}", super::options::command_list()))
    }),
];
