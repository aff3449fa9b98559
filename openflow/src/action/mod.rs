//! Actions and instructions: one model, its wire forms, its text, and its checks.

mod learned;
mod model;
mod set_field;

pub use model::*;
pub use set_field::{SetField, Spelling};
