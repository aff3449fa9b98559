//! Translation with a real datapath behind it.

mod behaviour;
mod equivalence;
mod megaflows;
mod reference;
mod rig;
mod tracing;
