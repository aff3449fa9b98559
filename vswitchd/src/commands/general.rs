//! The commands that every OVS daemon has: `version`, `exit`, `list-commands` and `memory/show`.

use std::sync::Arc;

use ovsdb_lite::TableSchema;
use serde_json::{Value, json};
use transport::unixctl;

use super::{Command, Context, Exit, FollowUp, Reply, Request};
use crate::running::Running;

pub(super) static COMMANDS: &[Command] = &[
    Command::with_context("memory/show", "", 0..=0, show_memory),
    Command::with_context("exit", "[--cleanup]", 0..=1, exit),
    Command::new("list-commands", "", 0..=0, list_commands),
    Command::new("version", "", 0..=0, version),
];

fn exit(context: &mut Context, request: &Request) -> Reply {
    if let Some(other) = request.argument(0).filter(|argument| *argument != "--cleanup") {
        return Err(format!("unknown option \"{other}\""));
    }
    let exit = if request.arguments.is_empty() { Exit::KeepInternalPorts } else { Exit::CleanUp };
    context.follow_up = Some(FollowUp::Exit(exit));
    Ok("".into())
}

fn list_commands(running: &mut Running, request: &Request) -> Reply {
    let mut commands: Vec<_> = super::commands(&running.options).collect();
    commands.sort_by_key(|command| command.name);
    if request.json || request.ovs_json {
        return Ok(commands.iter().map(|command| (command.name, command.usage)).collect::<Value>().into());
    }
    Ok(unixctl::list_commands(commands.iter().map(|command| (command.name, command.usage))).into())
}

fn version(running: &mut Running, request: &Request) -> Reply {
    let program = &running.options.program;
    if request.json {
        let (turnout, ovs) = (crate::version::VERSION, crate::version::OVS_VERSION);
        return Ok(json!({ "program": program, "version": turnout, "ovs_version": ovs }).into());
    }
    Ok(format!("{program} {}", crate::version::text(program)).into())
}

fn show_memory(Context { running, database, .. }: &mut Context, request: &Request) -> Reply {
    let usage: Vec<_> = running.bridges.iter().map(|(_, bridge)| running.switch.usage(bridge.id)).collect();
    let total = |count: fn(&ofproto::Usage) -> usize| usage.iter().map(count).sum::<usize>();
    let cells = |table: &Arc<TableSchema>| database.rows(&table.name).count() * table.data_columns().len();
    // PMD threads do the work of both handlers and revalidators.
    let threads = running.switch.datapath().pmds().len();
    let counts = [
        ("groups", total(|usage| usage.groups)),
        ("handlers", threads),
        ("idl-cells-Open_vSwitch", database.schema().tables.iter().map(cells).sum()),
        ("meters", total(|usage| usage.meters)),
        ("ofconns", total(|usage| usage.sessions)),
        ("ports", total(|usage| usage.ports)),
        ("revalidators", threads),
        ("rules", total(|usage| usage.flows)),
        ("sessions", database.client_count()),
        ("udpif keys", running.switch.datapath().flow_count()),
    ];
    if request.json {
        return Ok(counts.into_iter().map(|(name, count)| (name, json!(count))).collect::<Value>().into());
    }
    let in_use = counts.iter().filter(|(_, count)| *count > 0);
    Ok(in_use.map(|(name, count)| format!("{name}:{count}")).collect::<Vec<_>>().join(" ").into())
}
