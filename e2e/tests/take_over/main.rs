//! `vswitchd --take-over`. `scripts/take-overs` runs a hundred in a row, and measures the pause.

mod failures;
mod service;
mod state;
mod traffic;
mod wire;
