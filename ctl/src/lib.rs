//! Turnout's command-line tools.
