//! Accidents of Open vSwitch 3.1 that show in the packets it sends, and that Turnout repeats so that
//! the same flows give the same result. Nothing else depends on them.

use openflow::{Action, PortNo};

use super::run::{Run, note};
use crate::snapshot::PortKind;

impl Run<'_> {
    /// Open vSwitch measures the frame before it applies the tags and labels that were pushed or popped
    /// since the frame was last sent. The copy is longer or shorter than `max_len` by those.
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
    /// Returns whether the branch leaves the packet to be parsed again, as one that popped a label does.
    #[inline]
    pub fn run_branch_pipeline(&mut self) -> bool {
        let (enclosing, own) = self.frames.split_at(self.base);
        let truncates = |action: &Action| matches!(action, Action::OutputTruncated { .. });
        let is_sealed = enclosing.iter().any(|frame| !frame.actions.is_empty())
            && own.last().is_some_and(|frame| frame.actions.iter().any(truncates));
        if !is_sealed {
            self.run_pipeline();
            return self.packet.is_opaque() && !self.packet.link_is_opaque();
        }
        let growth = self.packet.growth();
        self.packet.growth_when_sent = growth;
        self.run_pipeline();
        self.packet.growth_when_sent = growth;
        false
    }

    /// Whether a recirculation to parse the packet again takes place.
    ///
    /// One that follows `pop_mpls` ends the callers of the clones that it is in. The first one after an
    /// `exit` in another bridge or a bucket resumes with that `exit`, and so does nothing.
    pub fn survives_parsing(&mut self) -> bool {
        if self.packet.link_is_opaque() {
            return true;
        }
        self.exited = true;
        !std::mem::take(&mut self.has_met_exit)
    }
}
