//! The commands of ovsdb-server(1) that apply to the built-in database.

use ovsdb_lite::Database;
use serde_json::Value;
use transport::{Endpoint, OVSDB_PORT};

use super::{Answer, Command, Context, Reply, Request};
use crate::running::managers::MANAGER_TABLE_REMOTE;

pub(super) static COMMANDS: &[Command] = &[
    Command::with_context("ovsdb-server/add-remote", "REMOTE", 1..=1, add_remote),
    Command::with_context("ovsdb-server/compact", "[DB]", 0..=1, compact),
    Command::with_context("ovsdb-server/get-db-storage-status", "DB", 1..=1, storage_status),
    Command::with_context("ovsdb-server/list-dbs", "", 0..=0, list_databases),
    Command::with_context("ovsdb-server/list-remotes", "", 0..=0, list_remotes),
    Command::with_context("ovsdb-server/memory-trim-on-compaction", "on|off", 1..=1, trim_on_compaction),
    Command::with_context("ovsdb-server/reconnect", "", 0..=0, reconnect),
    Command::with_context("ovsdb-server/remove-remote", "REMOTE", 1..=1, remove_remote),
    Command::with_context("ovsdb-server/sync-status", "", 0..=0, sync_status),
];

/// Remotes from `--remote` and `add-remote`. Another is refused.
const MAX_REMOTES: usize = 256;

fn built_in<'a>(context: &'a mut Context) -> Result<&'a mut Database, String> {
    let refusal = || "the database belongs to an external server".to_owned();
    Some(&mut *context.database).filter(|database| database.is_built_in()).ok_or_else(refusal)
}

fn listing(mut lines: Vec<String>, request: &Request) -> Answer {
    lines.sort();
    if request.json { Value::from(lines).into() } else { lines.join("\n").into() }
}

fn compact(context: &mut Context, request: &Request) -> Reply {
    if request.argument(0).is_some_and(|name| name != context.database.schema().name) {
        return Err("no database by that name".to_owned());
    }
    let compaction = context.database.compact();
    let answer = move || Some(compaction.poll()?.map(|()| "".into()).map_err(|error| error.to_string()));
    Ok(Answer::Later(Box::new(answer)))
}

fn storage_status(context: &mut Context, request: &Request) -> Reply {
    let database = built_in(context)?;
    let fault = match request.arguments[0].as_str() {
        "_Server" => None,
        name if name == database.schema().name => database.write_fault(),
        _ => return Err("Failed to find database.".to_owned()),
    };
    Ok(format!("status: {}", fault.unwrap_or("ok")).into())
}

/// Compaction holds no copy of the database, so either way it leaves nothing to trim.
fn trim_on_compaction(context: &mut Context, request: &Request) -> Reply {
    built_in(context)?;
    if matches!(request.argument(0), Some("on" | "off")) { Ok("".into()) } else { Err("invalid argument".to_owned()) }
}

/// The built-in server is never a backup.
fn sync_status(context: &mut Context, _: &Request) -> Reply {
    built_in(context).map(|_| "state: active".into())
}

fn list_databases(context: &mut Context, request: &Request) -> Reply {
    Ok(listing(vec![built_in(context)?.schema().name.clone(), "_Server".to_owned()], request))
}

fn reconnect(context: &mut Context, _: &Request) -> Reply {
    built_in(context)?.disconnect_clients();
    Ok("".into())
}

fn remotes(context: &mut Context) -> Result<Vec<String>, String> {
    built_in(context)?;
    Ok([context.running.managers.fixed(), vec![MANAGER_TABLE_REMOTE.to_owned()]].concat())
}

fn list_remotes(context: &mut Context, request: &Request) -> Reply {
    Ok(listing(remotes(context)?, request))
}

fn add_remote(context: &mut Context, request: &Request) -> Reply {
    let target = &request.arguments[0];
    if !remotes(context)?.contains(target) {
        Endpoint::parse(target, OVSDB_PORT).map_err(|error| error.to_string())?;
        if context.running.managers.extra.len() >= MAX_REMOTES {
            return Err(format!("there may be at most {MAX_REMOTES} remotes"));
        }
        context.running.managers.extra.push(target.clone());
        context.running.managers.serve(context.database, context.running.now());
    }
    Ok("".into())
}

fn remove_remote(context: &mut Context, request: &Request) -> Reply {
    let target = &request.arguments[0];
    if !remotes(context)?.contains(target) {
        return Err("no such remote".to_owned());
    }
    context.running.managers.extra.retain(|remote| remote != target);
    if remotes(context)?.contains(target) {
        return Err("db.sock and the Manager table's remotes are always served".to_owned());
    }
    context.running.managers.serve(context.database, context.running.now());
    Ok("".into())
}
