//! `vlog/*`: log levels and the log file.

use super::{Command, Reply, Request};
use crate::process::logging;
use crate::running::Running;

pub(super) static COMMANDS: &[Command] = &[
    Command::new("vlog/close", "", 0..=0, close_log),
    Command::new("vlog/disable-rate-limit", "[module]...", 0..=usize::MAX, |_, request| rate_limit(request, false)),
    Command::new("vlog/enable-rate-limit", "[module]...", 0..=usize::MAX, |_, request| rate_limit(request, true)),
    Command::new("vlog/list", "", 0..=0, |_, _| Ok(logging::list_levels().into())),
    Command::new("vlog/list-pattern", "", 0..=0, |_, _| Ok(logging::list_patterns().into())),
    Command::new("vlog/reopen", "", 0..=0, reopen_log),
    Command::new("vlog/set", "{spec | PATTERN:destination:pattern}", 0..=usize::MAX, set_log),
];

fn close_log(_: &mut Running, _: &Request) -> Reply {
    logging::close_file();
    Ok("".into())
}

fn reopen_log(_: &mut Running, _: &Request) -> Reply {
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

fn set_log(_: &mut Running, request: &Request) -> Reply {
    if request.arguments.is_empty() {
        logging::set("")?;
    }
    request.arguments.iter().try_for_each(|spec| logging::set(spec))?;
    Ok("".into())
}
