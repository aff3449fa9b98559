//! The `dpctl/*` commands of the connection tracker.

mod connections;
mod fragments;
mod limits;

use datapath::Datapath;

use super::arguments::Arguments;
use super::target::{Target, full_name, is_shared};
use crate::commands::{Command, Request};
use crate::running::Running;

pub(super) fn commands() -> impl Iterator<Item = &'static Command> {
    [connections::COMMANDS, fragments::COMMANDS, limits::COMMANDS].into_iter().flatten()
}

/// The datapath that the first word names, or else the only one, and the arguments after its name.
fn open<'a>(running: &Running, request: &Request<'a>) -> Result<(Datapath, Arguments<'a>), String> {
    let mut arguments = Arguments::parse(request)?;
    let is_datapath = |word: &&str| {
        word.contains('@') || is_shared(&full_name(word)) || running.standalone.contains_key(&full_name(word))
    };
    let name = arguments.words.first().copied().filter(is_datapath);
    arguments.words.drain(..usize::from(name.is_some()));
    Ok((Target::find(running, name)?.datapath, arguments))
}

/// As [`open`], for a command that takes nothing more.
fn open_plain(running: &Running, request: &Request) -> Result<Datapath, String> {
    let (datapath, arguments) = open(running, request)?;
    arguments.words.first().map_or(Ok(datapath), |word| Err(format!("unexpected argument {word}")))
}
