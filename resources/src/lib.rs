//! What a small board is short of: memory, a disk that can be trusted, and the control thread's time.

mod budget;
pub mod durable;
pub mod inheritance;
mod section;
mod task;

pub use budget::{Budget, Exhausted, FlowShare, MEMORY, Purpose, Share};
pub use section::{SECTOR, Section};
pub use task::{Task, Waker};
