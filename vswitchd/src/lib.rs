//! The Turnout switch daemon.
