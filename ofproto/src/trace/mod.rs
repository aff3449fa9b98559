//! `ofproto/trace`: explains what the pipeline does with a packet, in Open vSwitch's format.

mod detrace;
mod report;
mod request;
