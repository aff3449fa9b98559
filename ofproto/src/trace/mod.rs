//! `ofproto/trace`: explains what the pipeline does with a packet, in Open vSwitch's format.

mod report;
mod request;
