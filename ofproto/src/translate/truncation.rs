//! `output(port=N,max_len=M)`, which cuts a frame where Open vSwitch does.
//!
//! Open vSwitch measures the frame before it applies the tags and labels that were pushed or popped
//! since the frame was last sent. The copy is therefore longer or shorter than `max_len` by those.

use openflow::{Action, PortNo};

use super::run::{Run, note};
use crate::snapshot::PortKind;

impl Run<'_> {
    pub fn output_truncated(&mut self, port: PortNo, max_len: u32) {
        let in_port = self.packet.flow().in_port();
        let target = if port == PortNo::IN_PORT { in_port } else { port };
        if port == in_port {
            note!(self, Warning, "skipping output to input port");
        } else if self.port(target).is_some_and(|port| matches!(port.kind, PortKind::Patch(_))) {
            note!(self, Error, "output_trunc does not support patch port {port}");
        } else {
            let unsent = self.packet.growth() - self.packet.growth_when_sent;
            self.output_to_port(target, Some(max_len.saturating_add_signed(unsent)));
        }
    }

    /// Runs the pipeline of a clone or a patch port, whose first list has just been pushed.
    ///
    /// If that list truncates and more follows the branch, the frame counts as sent at both its ends.
    #[inline]
    pub fn run_branch_pipeline(&mut self) {
        let (enclosing, own) = self.frames.split_at(self.base);
        let truncates = |action: &Action| matches!(action, Action::OutputTruncated { .. });
        let is_sealed = enclosing.iter().any(|frame| !frame.actions.is_empty())
            && own.last().is_some_and(|frame| frame.actions.iter().any(truncates));
        if !is_sealed {
            return self.run_pipeline();
        }
        let growth = self.packet.growth();
        self.packet.growth_when_sent = growth;
        self.run_pipeline();
        self.packet.growth_when_sent = growth;
    }
}
