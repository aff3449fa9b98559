//! `ofproto/detrace`: the flows and groups behind a megaflow.

use datapath::Translation;
use openflow::{Style, Version};
use packet::FlowKey;

use crate::translate::{Source, Start, Trace, Translator};

impl Translator {
    /// A line for each flow and group that a packet with this datapath key meets, in order.
    ///
    /// A megaflow goes when anything that it was made from changes, so translating any of its packets again finds them.
    pub fn detrace(&self, key: &FlowKey) -> String {
        let datapath = self.shared().datapath();
        datapath.sync_counters();
        let (now, mut trace) = (datapath.clock().now(), Trace { sources: Some(Vec::new()), ..Trace::default() });
        self.run(Start::Received, key, now, Some(&mut trace), &mut Translation::default());
        let mut out = String::new();
        for source in trace.sources.into_iter().flatten() {
            match source {
                Source::Flow(rule) => {
                    out.extend((rule.cookie != 0).then(|| format!("cookie={:#x}, ", rule.cookie)));
                    rule.print(&mut out, now.into());
                }
                Source::Group(group) => group.print(&mut out, Style::default(), Version::Of15),
            }
            out.push('\n');
        }
        out
    }
}
