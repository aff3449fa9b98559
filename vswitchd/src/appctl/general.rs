//! The commands that every OVS daemon has: `version`, `exit`, `list-commands` and `vlog/*`.

use serde_json::{Value, json};

use super::{Command, Reply, Request};
use crate::daemon::{Daemon, Exit};
use crate::logging;

pub(super) static COMMANDS: &[Command] = &[
    Command::new("exit", "[--cleanup]", 0..=1, exit),
    Command::new("list-commands", "", 0..=0, list_commands),
    Command::new("version", "", 0..=0, version),
    Command::new("vlog/close", "", 0..=0, close_log),
    Command::new("vlog/disable-rate-limit", "[module]...", 0..=usize::MAX, |_, request| rate_limit(request, false)),
    Command::new("vlog/enable-rate-limit", "[module]...", 0..=usize::MAX, |_, request| rate_limit(request, true)),
    Command::new("vlog/list", "", 0..=0, |_, _| Ok(logging::list_levels().into())),
    Command::new("vlog/list-pattern", "", 0..=0, |_, _| Ok(logging::list_patterns().into())),
    Command::new("vlog/reopen", "", 0..=0, reopen_log),
    Command::new("vlog/set", "{spec | PATTERN:destination:pattern}", 0..=usize::MAX, set_log),
];

fn exit(daemon: &mut Daemon, request: &Request) -> Reply {
    if let Some(other) = request.argument(0).filter(|argument| *argument != "--cleanup") {
        return Err(format!("unknown option \"{other}\""));
    }
    daemon.exit = Some(if request.arguments.is_empty() { Exit::KeepInternalPorts } else { Exit::CleanUp });
    Ok("".into())
}

fn list_commands(daemon: &mut Daemon, request: &Request) -> Reply {
    let mut commands: Vec<_> = super::commands(daemon).collect();
    commands.sort_by_key(|command| command.name);
    if request.json {
        return Ok(commands.iter().map(|command| (command.name, command.usage)).collect::<Value>().into());
    }
    let lines: String = commands.iter().map(|command| format!("  {:23} {}\n", command.name, command.usage)).collect();
    Ok(format!("The available commands are:\n{lines}").into())
}

fn version(daemon: &mut Daemon, request: &Request) -> Reply {
    let program = &daemon.options.program;
    if request.json {
        let (turnout, ovs) = (crate::VERSION, crate::OVS_VERSION);
        return Ok(json!({ "program": program, "version": turnout, "ovs_version": ovs }).into());
    }
    Ok(format!("{program} {}", crate::version_text()).into())
}

fn close_log(_: &mut Daemon, _: &Request) -> Reply {
    logging::close_file();
    Ok("".into())
}

fn reopen_log(_: &mut Daemon, _: &Request) -> Reply {
    if !logging::has_file() {
        return Err("Logging to file not configured".to_owned());
    }
    logging::reopen_file()?;
    Ok("".into())
}

fn rate_limit(request: &Request, limited: bool) -> Reply {
    logging::set_rate_limited(request.arguments, limited)?;
    Ok("".into())
}

fn set_log(_: &mut Daemon, request: &Request) -> Reply {
    if request.arguments.is_empty() {
        logging::set("")?;
    }
    request.arguments.iter().try_for_each(|spec| logging::set(spec))?;
    Ok("".into())
}
