//! Why a tool stops.

use std::fmt;
use std::io::Write;
use std::process::ExitCode;

pub type Result<T, E = Error> = std::result::Result<T, E>;

/// A message for the user and an exit status. Any standard error converts to it with `?`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Error {
    /// Lines that come before the message as they are, because scripts read them.
    heading: String,
    message: String,
    status: u8,
}

/// Returns an [`Error`] with a formatted message and status 1.
#[macro_export]
macro_rules! bail {
    ($($format:tt)*) => {
        return Err($crate::common::Error::new(format!($($format)*)))
    };
}

impl Error {
    /// An error with status 1.
    pub fn new(message: impl Into<String>) -> Self {
        Self { heading: String::new(), message: message.into(), status: 1 }
    }

    /// Ends the tool with this status and no message.
    pub fn exit(status: u8) -> Self {
        Self::new("").with_status(status)
    }

    /// An I/O error and the file or peer that it concerns.
    pub fn io(subject: impl fmt::Display, error: &std::io::Error) -> Self {
        Self::new(format!("{subject}: {}", transport::describe(error)))
    }

    pub fn with_status(self, status: u8) -> Self {
        Self { status, ..self }
    }

    /// Puts a peer's own words, as Open vSwitch's tool prints them, before the message.
    pub fn after(self, lines: &str) -> Self {
        Self { heading: format!("{}\n", lines.trim_end()), ..self }
    }

    pub(super) fn report(self) -> ExitCode {
        // There is nowhere left to report a failure.
        let _ = std::io::stderr().write_all(self.heading.as_bytes());
        if !self.message.is_empty() {
            super::warn(&self.message);
        }
        self.status.into()
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}{}", self.heading, self.message)
    }
}

impl<E: std::error::Error + 'static> From<E> for Error {
    fn from(error: E) -> Self {
        let io = (&error as &dyn std::error::Error).downcast_ref();
        Self::new(io.map_or_else(|| error.to_string(), transport::describe))
    }
}

/// ` (did you mean "X"?)` for the candidate closest to a mistyped word, or nothing if none is close.
pub fn did_you_mean<S: AsRef<str>>(word: &str, candidates: impl IntoIterator<Item = S>) -> String {
    let word = word.to_lowercase();
    let distance = |candidate: &S| strsim::osa_distance(&word, &candidate.as_ref().to_lowercase());
    let closest =
        candidates.into_iter().min_by_key(distance).filter(|closest| distance(closest) <= (word.len() + 1) / 4);
    closest.map(|closest| format!(" (did you mean \"{}\"?)", closest.as_ref())).unwrap_or_default()
}
