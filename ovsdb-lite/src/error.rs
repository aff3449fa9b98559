//! The `<error>` of RFC 7047 section 3.1.

use serde_json::{Value, json};

/// A refusal: a fixed tag for programs and details for people.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{tag}: {details}")]
pub struct Error {
    pub tag: &'static str,
    pub details: String,
}

/// Details quote the request, so they are cut off at this many bytes.
const MAX_DETAILS: usize = 1000;

impl Error {
    pub(crate) fn new(tag: &'static str, details: impl Into<String>) -> Self {
        let mut details: String = details.into();
        if let Some(end) = (MAX_DETAILS..details.len()).find(|&end| details.is_char_boundary(end)) {
            details.replace_range(end.., "...");
        }
        Self { tag, details }
    }

    pub(crate) fn syntax(details: impl Into<String>) -> Self {
        Self::new("syntax error", details)
    }

    pub(crate) fn constraint(details: impl Into<String>) -> Self {
        Self::new("constraint violation", details)
    }

    pub(crate) fn exhausted(details: impl Into<String>) -> Self {
        Self::new("resources exhausted", details)
    }

    pub(crate) fn to_json(&self) -> Value {
        json!({"error": self.tag, "details": self.details})
    }
}
