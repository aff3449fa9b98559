//! The text of `stp/show` and `rstp/show`, and the words for roles and states.

use std::fmt::{self, Write};

use super::bpdu::{SECOND, Times};
use super::{BridgeId, Role, SpanningTree, State, Version};

impl Role {
    pub fn name(self, version: Version) -> &'static str {
        match version {
            Version::Stp => ["disabled", "root", "designated", "alternate", "alternate"][self as usize],
            Version::Rstp => ["Disabled", "Root", "Designated", "Alternate", "Backup"][self as usize],
        }
    }
}

impl State {
    pub fn name(self, version: Version) -> &'static str {
        match version {
            Version::Stp => ["disabled", "blocking", "listening", "learning", "forwarding"][self as usize],
            Version::Rstp => ["Discarding", "Discarding", "Discarding", "Learning", "Forwarding"][self as usize],
        }
    }
}

impl BridgeId {
    /// The form used in the database's status columns.
    pub fn text(self, version: Version) -> String {
        let address = self.address.to_u64();
        match version {
            Version::Stp => format!("{:04x}.{address:012x}", self.priority),
            Version::Rstp => format!("{:x}.{:03x}.{address:012x}", self.priority >> 12, self.priority & 0xfff),
        }
    }
}

impl<P: Copy + Ord> SpanningTree<P> {
    pub fn show(&self, out: &mut String) -> fmt::Result {
        let (version, root) = (self.version(), self.protocol.root());
        let (gap, cost_width) = if version == Version::Stp { ("", 5) } else { ("  ", 8) };
        let bridge = |out: &mut String, id: BridgeId, times: Times| {
            writeln!(out, "  stp-priority  {gap}{}\n  stp-system-id   {}", id.priority, id.address)?;
            writeln!(
                out,
                "  stp-hello-time  {}s\n  stp-max-age     {}s",
                times.hello / SECOND,
                times.max_age / SECOND
            )?;
            writeln!(out, "  stp-fwd-delay   {}s", times.forward_delay / SECOND)
        };
        writeln!(out, "Root ID:")?;
        bridge(out, root.vector.root, root.times)?;
        match self.root_port() {
            Some(port) => {
                writeln!(out, "  root-port       {}\n  root-path-cost  {}", port.link.name, root.vector.cost)?
            }
            None => writeln!(out, "  This bridge is the root")?,
        }
        writeln!(out, "\nBridge ID:")?;
        bridge(out, self.id, self.config.times())?;
        writeln!(out, "\n  Interface  Role       State      {:cost_width$} Pri.Nbr ", "Cost")?;
        writeln!(out, "  ---------- ---------- ---------- {:-<cost_width$} -------", "")?;
        for port in self.by_number.values().filter_map(|key| self.ports.get(key)) {
            let role_and_state = port.status.role_and_state;
            if version == Version::Rstp || role_and_state.state != State::Disabled {
                let (role, state) = (role_and_state.role.name(version), role_and_state.state.name(version));
                let priority = (port.status.id & !version.number_bits()) >> 8;
                writeln!(
                    out,
                    "  {:10} {role:10} {state:10} {:<cost_width$} {priority}.{}",
                    port.link.name, port.cost, port.number
                )?;
            }
        }
        writeln!(out)
    }
}
