//! Transactions: the operations of RFC 7047 section 5.2 and the checks made at commit. No I/O happens here.

mod commit;
mod condition;
mod draft;
mod mutation;
mod operations;
mod results;
mod transaction;

pub(crate) use commit::Commit;
pub(crate) use condition::Condition;
pub(crate) use operations::{Caller, Outcome, execute};
pub(crate) use results::Results;
pub(crate) use transaction::{Transaction, convert};
