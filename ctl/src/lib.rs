//! The command-line tools. Each has a module with a `main`, and a file in `bin/` that calls it.

pub mod appctl;
pub mod common;
pub mod dpctl;
pub mod ofctl;
pub mod vsctl;
