//! Parse errors that point at their cause.

use std::fmt;

/// Why some text was refused. Displays as the cause followed by the suggestion.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ParseError {
    /// Where the fault starts, in characters from 1; 0 until [`ParseError::locate`] finds it.
    pub column: usize,
    pub cause: String,
    pub suggestion: Option<String>,
    /// The address of the offending token, so that nested parsers need not pass offsets around.
    address: usize,
}

impl ParseError {
    /// An error at `token`, which should be a slice of the text being parsed.
    pub fn at(token: &str, cause: impl Into<String>) -> Self {
        Self { column: 0, cause: cause.into(), suggestion: None, address: token.as_ptr().addr() }
    }

    /// `word` is not a known `what`; suggests the nearest of `known`.
    pub fn unknown<'a>(word: &str, what: &str, known: impl IntoIterator<Item = &'a str>) -> Self {
        let suggestion = closest(word, known).map(|name| format!("did you mean \"{name}\"?"));
        Self { suggestion, ..Self::at(word, format!("unknown {what} \"{word}\"")) }
    }

    #[must_use]
    pub fn suggest(self, suggestion: impl Into<String>) -> Self {
        Self { suggestion: Some(suggestion.into()), ..self }
    }

    /// Sets the column, if the offending token lies within `text`. Call it again with a longer text that holds `text`
    /// (the whole line, say) to count from the start of that.
    #[must_use]
    pub fn locate(mut self, text: &str) -> Self {
        if let Some(before) = self.address.checked_sub(text.as_ptr().addr()).and_then(|offset| text.get(..offset)) {
            self.column = before.chars().count() + 1;
        }
        self
    }
}

impl fmt::Display for ParseError {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(&self.cause)?;
        self.suggestion.iter().try_for_each(|suggestion| write!(formatter, ": {suggestion}"))
    }
}

impl std::error::Error for ParseError {}

/// The candidate that `word` is most likely a misspelling of.
pub fn closest<'a>(word: &str, candidates: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    let word = word.to_ascii_lowercase();
    let tolerance = (word.len() / 3).clamp(1, 3);
    candidates
        .into_iter()
        .filter(|candidate| candidate.len().abs_diff(word.len()) <= tolerance)
        .map(|candidate| (strsim::osa_distance(&word, &candidate.to_ascii_lowercase()), candidate))
        .filter(|&(distance, _)| distance <= tolerance && distance < word.len())
        .min_by_key(|&(distance, _)| distance)
        .map(|(_, candidate)| candidate)
}
