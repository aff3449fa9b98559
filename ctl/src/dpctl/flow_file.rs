//! Applies a file of datapath flows, a line at a time. The tool reads it, since the daemon may not be allowed to.

use std::path::Path;

use super::Daemon;
use crate::common::{Error, Result};
use crate::ofctl::text_file::{Line, TextFile};

pub(super) fn exists(file: &str) -> bool {
    file == "-" || Path::new(file).is_file()
}

/// `command` is `add-flows`, `mod-flows` or `del-flows`. A line may choose another by its first word.
pub(super) fn run(daemon: &mut Daemon, command: &str, datapath: &[String], file: &str) -> Result<()> {
    for Line { number, text } in TextFile::read(file)?.lines() {
        let words: Vec<&str> = text.split_whitespace().collect();
        let (command, words) = match &words[..] {
            ["add", rest @ ..] => ("add-flow", rest),
            ["modify", rest @ ..] => ("mod-flow", rest),
            ["delete", rest @ ..] => ("del-flow", rest),
            words => (command.trim_end_matches('s'), words),
        };
        let words = words.iter().take(if command == "del-flow" { 1 } else { usize::MAX }).map(|&word| word.to_owned());
        let arguments: Vec<String> = datapath.iter().cloned().chain(words).collect();
        daemon.run(command, &arguments).map_err(|error| Error::new(format!("{file}:{number}: {error}")))?;
    }
    Ok(())
}
