//! Standard output and standard error.

use std::io::{self, BufWriter, ErrorKind, Write};

use super::{Error, Result, program_name};

/// What a shell reports for a program that SIGPIPE ended.
const CLOSED_PIPE_STATUS: i32 = 141;

/// Buffered standard output. A closed pipe ends the program quietly. Flush it, to learn of a full disk.
#[derive(Debug)]
pub struct Stdout(BufWriter<io::Stdout>);

impl Default for Stdout {
    fn default() -> Self {
        Self(BufWriter::with_capacity(64 << 10, io::stdout()))
    }
}

fn exit_if_closed(error: &io::Error) {
    if error.kind() == ErrorKind::BrokenPipe {
        std::process::exit(CLOSED_PIPE_STATUS);
    }
}

impl Write for Stdout {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.write(bytes).inspect_err(exit_if_closed)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.0.flush().inspect_err(exit_if_closed)
    }
}

/// Writes `text` to standard output at once.
pub fn print(text: &str) -> Result<()> {
    let mut stdout = io::stdout().lock();
    let written = stdout.write_all(text.as_bytes()).and_then(|()| stdout.flush());
    written.inspect_err(exit_if_closed).map_err(|error| Error::io("standard output", &error))
}

/// Prints the output of `--json`: one value on one line.
pub fn print_json(value: &serde_json::Value) -> Result<()> {
    print(&format!("{value}\n"))
}

/// Prints `PROGRAM: message` on standard error.
pub fn warn(message: &str) {
    // There is nowhere left to report a failure.
    let _ = io::stderr().write_all(format!("{}: {}\n", program_name(), message.trim_end()).as_bytes());
}
