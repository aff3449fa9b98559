//! `vsctl`: runs its commands as one database transaction, and waits until the switch has applied it.

mod bridges;
mod command_line;
mod commands;
mod context;
mod doctor;
mod names;
mod problems;
mod server;
mod table;
mod transaction;
mod values;

use ovsdb_lite::Schema;

use crate::bail;
use crate::common::{self, Result};
use command_line::{CommandLine, Invocation};
use context::{Context, Output};
use server::Server;
use transaction::{Committed, Transaction};

/// How often the commands are run again because another client changed what they had read. Then vsctl gives up.
const MAX_CONFLICTS: u32 = 1000;

/// Runs `vsctl` with the program's arguments.
pub fn main() -> Result<()> {
    let line = CommandLine::parse(common::arguments()?)?;
    let mut server = Server::connect(&line)?;
    let schema = with_optional_columns(&server.schema, &line.commands)?;
    let (mut conflicts, mut only_reads) = (0, false);
    while conflicts < MAX_CONFLICTS {
        let mut transaction = Transaction::new(&mut server, &schema);
        // On a busy database a long read might otherwise never see the same rows twice.
        if conflicts > 1 && only_reads {
            transaction.take_snapshot()?;
        }
        let mut context = Context::new(transaction, &line)?;
        let outputs = line.commands.iter().map(|command| context.run(command)).collect::<Result<Vec<_>>>();
        only_reads = !context.transaction.has_edits();
        // An error may come of reading some rows before another client's change and some after.
        if context.transaction.saw_conflict() || outputs.is_err() && context.transaction.is_outdated() {
            conflicts += 1;
            continue;
        }
        if context.is_waiting {
            server.wait_for_change()?;
            continue;
        }
        let outputs = outputs?;
        let root = context.root.uuid;
        let (transaction, warnings, verdict) = context.finish()?;
        let Some(committed) = transaction.commit(&line)? else {
            conflicts += 1;
            continue;
        };
        warnings.iter().for_each(|warning| log::warn!("{warning}"));
        common::print(&render(&outputs, &line))?;
        return await_switch(&mut server, root, &committed, &line).and(verdict);
    }
    bail!("gave up after other clients changed the same rows {MAX_CONFLICTS} times; try again")
}

/// The server's schema, plus the optional columns if a command names one.
fn with_optional_columns(schema: &Schema, commands: &[Invocation]) -> Result<Schema> {
    let optional = Schema::open_vswitch_optional();
    let names_one = |command: &Invocation| {
        let table = names::table(schema, command.arguments.first()?).ok()?;
        let table = optional.table(&schema.tables[table].name)?;
        let texts = command.arguments.iter().map(String::as_str).chain(command.value("columns"));
        let mut words = texts.flat_map(|text| text.split(',')).filter_map(|text| text.split(['=', '!', '{']).next());
        words.find(|word| table.position(word).is_some_and(|at| table.data_columns().contains(&at))).map(drop)
    };
    Ok(if commands.iter().find_map(names_one).is_some() { schema.extended_by(&optional)? } else { schema.clone() })
}

fn render(outputs: &[Output], line: &CommandLine) -> String {
    let (mut text, mut tables) = (String::new(), 0);
    for output in outputs {
        match output {
            Output::Table(table) if line.options.json => text += &format!("{}\n", table.to_plain_json()),
            Output::Text { json, .. } if line.options.json => text += &format!("{json}\n"),
            Output::Table(table) => {
                table.render(&line.style, tables == 0, &mut text);
                tables += 1;
            }
            Output::Text { text: lines, .. } if line.oneline => {
                text += &lines.strip_suffix('\n').unwrap_or(lines).replace('\\', "\\\\").replace('\n', "\\n");
                text.push('\n');
            }
            Output::Text { text: lines, .. } => text += lines,
            Output::Nothing if line.oneline && !line.options.json => text.push('\n'),
            Output::Nothing => {}
        }
    }
    text
}

fn await_switch(server: &mut Server, root: ovsdb_lite::Uuid, committed: &Committed, line: &CommandLine) -> Result<()> {
    let Some(next_cfg) = committed.next_cfg else { return Ok(()) };
    server.wait_until_applied(next_cfg, &line.options)?;
    for (name, error) in server.interface_errors(&committed.interfaces, &committed.bridges)? {
        common::warn(&format!(
            "Error detected while setting up '{name}': {}.  See ovs-vswitchd log for details.\n\
             The port stays configured and attaches once that is put right; `vsctl doctor` suggests remedies.",
            error.trim_end_matches('.')
        ));
    }
    if server.is_local {
        problems::warn_of_caused(root, next_cfg, &line.options);
    }
    Ok(())
}
