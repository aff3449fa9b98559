//! The switch's state for a successor, which has the same configuration and has not forwarded yet.
//!
//! State may be exported any number of times, and the large tables then hold only what has changed. An export is
//! exact while the datapath is held. Counters are exported once, and are added to what the successor has counted by
//! then, so forwarding does not wait for them.

use std::collections::HashMap;
use std::time::Instant;

use carry::{Reader, Writer};
use datapath::conntrack;

use super::Switch;
use crate::bridge::ImportError;
use crate::id::BridgeId;
use crate::tables::{Imported, RestoreError, SavedTables};

/// What a successor has been told.
#[derive(Default)]
pub struct Sent {
    tables: HashMap<BridgeId, SavedTables>,
    connections: conntrack::Sent,
}

/// What has come from a predecessor.
#[derive(Default)]
pub struct Received {
    tables: HashMap<BridgeId, Imported>,
    connections: conntrack::Received,
}

impl Switch {
    pub fn export(&self, sent: &mut Sent, out: &mut Writer) {
        out.list(self.bridges.values(), |out, bridge| {
            out.put(&bridge.name.to_string())
                .section(|out| bridge.export(sent.tables.entry(bridge.id).or_default(), out));
        });
        out.section(|out| self.shared.neighbors().export(out));
        out.section(|out| self.datapath().conntrack().export(&mut sent.connections, out));
        out.section(|out| self.datapath().export_queues(out));
    }

    /// The switch must not run between this and [`take_charge`](Self::take_charge).
    pub fn import(&mut self, received: &mut Received, input: &mut Reader<'_>, now: Instant) -> Result<(), ImportError> {
        for _ in 0..input.get::<u32>()? {
            let name: String = input.get()?;
            let bridge = self.bridge_id(&name).and_then(|id| self.bridges.get_mut(&id));
            let bridge = bridge.ok_or(ImportError::Tables(name, RestoreError::NoBridge))?;
            bridge.import(received.tables.entry(bridge.id).or_default(), &mut input.section()?, now)?;
        }
        self.shared.neighbors().import(&mut input.section()?)?;
        self.datapath().conntrack().import(&mut received.connections, &mut input.section()?)?;
        Ok(self.datapath().import_queues(&mut input.section()?)?)
    }

    /// Puts what was imported into effect, and starts to send and receive. `import_sessions` is called once the ports
    /// are as controllers last heard of them.
    pub fn take_charge(&mut self, import_sessions: impl FnOnce(&mut Self), now: Instant) {
        self.datapath().set_muted(false);
        self.bridges.values_mut().for_each(|bridge| bridge.take_charge(now));
        import_sessions(self);
        self.bridges.values_mut().for_each(|bridge| bridge.publish_changes(now));
        self.datapath().release();
    }

    /// Drops what was imported for ports that have not come, since others may get their numbers.
    pub fn forget_awaited_ports(&mut self) {
        self.bridges.values_mut().for_each(|bridge| bridge.awaited_ports.clear());
    }

    /// Those of the datapath's ports are apart from these.
    pub fn export_counters(&self, out: &mut Writer) {
        self.datapath().sync_counters();
        out.list(self.bridges.values(), |out, bridge| {
            out.put(&bridge.name.to_string()).section(|out| bridge.export_counters(out));
        });
    }

    /// Until this, flows must not be expired: it says when they were last used.
    pub fn import_counters(&mut self, received: &Received, input: &mut Reader<'_>) -> carry::Result<()> {
        input.list(|input| {
            let (id, mut counters) = (self.bridge_id(&input.get::<String>()?), input.section()?);
            let found = id.and_then(|id| self.bridges.get_mut(&id).zip(received.tables.get(&id)));
            found.map_or(Ok(()), |(bridge, imported)| bridge.import_counters(imported, &mut counters))
        })
    }
}
