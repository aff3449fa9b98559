//! An RFC 7047 database: schemas, transactions, monitors, the log file and a client's replica.
//!
//! A daemon needs only [`Database`], which is the same face for the built-in server and for an external one.

mod changes;
mod database;
mod datum;
mod engine;
mod error;
#[cfg(feature = "fuzzing")]
pub mod fuzzing;
mod json;
mod memory;
mod output;
mod peer;
mod replica;
mod row;
mod schema;
mod server;
mod storage;
mod store;
mod writer;

pub use changes::Change;
pub use database::{Compaction, Database};
pub use datum::{Atom, Datum, Real};
pub use error::Error;
pub use json::parse_uuid;
pub use row::Row;
pub use schema::{AtomType, BaseType, Column, ColumnType, Reference, Schema, TableSchema};
pub use server::{Remote, RemoteStatus};
pub use storage::OpenError;
pub use uuid::Uuid;
