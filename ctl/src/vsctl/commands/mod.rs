//! The commands, one family to a file.

mod bridge;
mod conditions;
mod datapath;
mod peers;
mod port;
mod records;
mod switch;

use super::command_line::{Invocation, takes_value};
use super::context::{Context, Output};
use crate::common::Result;

/// One command.
#[derive(Debug)]
pub(super) struct Spec {
    pub(super) name: &'static str,
    /// Each word starts with how often it comes: `!` once, `?` at most once, `*` any number of times, `+` at least once.
    arguments: &'static str,
    pub(super) options: &'static [&'static str],
    pub(super) summary: &'static str,
    pub(super) run: fn(&mut Context<'_>, &Invocation) -> Result<Output>,
}

const fn spec(
    name: &'static str,
    arguments: &'static str,
    options: &'static [&'static str],
    summary: &'static str,
    run: fn(&mut Context<'_>, &Invocation) -> Result<Output>,
) -> Spec {
    Spec { name, arguments, options, summary, run }
}

pub(super) fn all() -> impl Iterator<Item = &'static Spec> {
    [switch::COMMANDS, bridge::COMMANDS, port::COMMANDS, peers::COMMANDS, datapath::COMMANDS, records::COMMANDS]
        .into_iter()
        .flatten()
}

impl Spec {
    pub(super) fn least_arguments(&self) -> usize {
        self.arguments.split(' ').filter(|word| word.starts_with(['!', '+'])).count()
    }

    pub(super) fn most_arguments(&self) -> usize {
        if self.arguments.contains(['*', '+']) { usize::MAX } else { self.arguments.split_whitespace().count() }
    }

    fn option_list(&self) -> String {
        self.options
            .iter()
            .map(|option| format!("[--{option}{}] ", if takes_value(option) { "=" } else { "" }))
            .collect()
    }

    pub(super) fn usage(&self) -> String {
        let describe = |word: &str| {
            let name = word[1..].replace("?:KEY", "[:KEY]").replace("?KEY=", "[KEY=]");
            match &word[..1] {
                "?" => format!(" [{name}]"),
                "*" => format!(" [{name}]..."),
                "+" => format!(" {name}..."),
                _ => format!(" {name}"),
            }
        };
        format!(
            "{}{}{}",
            self.option_list(),
            self.name,
            self.arguments.split_whitespace().map(describe).collect::<String>()
        )
    }

    /// The line for `--commands`.
    pub(super) fn completion(&self) -> String {
        format!("{},{},{}", self.option_list(), self.name, self.arguments)
    }
}
