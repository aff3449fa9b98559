//! One bridge's state for a successor.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use carry::{Reader, Writer};
use openflow::PortNo;
use openflow::message::PortConfig;

use super::Bridge;
use crate::config::ControlMode;
use crate::counters::Counters;
use crate::tables::{Imported, RestoreError, SavedTables};

/// Why a predecessor's state cannot be taken.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum ImportError {
    #[error(transparent)]
    Damaged(#[from] carry::Damaged),
    #[error("the tables of bridge {0} cannot be taken, as {1}")]
    Tables(String, RestoreError),
    #[error("{1} flows, groups or meters of bridge {0} were refused, the first because of {2}")]
    Refused(String, usize, openflow::Error),
}

impl Bridge {
    pub fn export(&self, sent: &mut SavedTables, out: &mut Writer) {
        self.store.export(ControlMode::of(&self.config), self.fragments, sent, out);
        out.put(&self.generation).put(&self.fail_open.is_active());
        out.list(&self.ports, |out, (number, port)| {
            _ = out.put(number).put(&port.port_config().bits()).put(&port.created)
        });
        out.section(|out| self.l2.export(out));
        let tunnels =
            self.ports.iter().filter_map(|(number, port)| Some((number, port.published.as_ref()?.0.tunnel()?)));
        out.list(tunnels, |out, (number, tunnel)| _ = out.put(number).put(&tunnel.sequence.load(Relaxed)));
    }

    pub fn import(&mut self, imported: &mut Imported, input: &mut Reader<'_>, now: Instant) -> Result<(), ImportError> {
        let (name, fragments) = (self.name.to_string(), self.fragments);
        let restored = self.restore(|store, mode| store.import(mode, fragments, imported, input), now);
        if let Some((count, error)) = restored.map_err(|error| ImportError::Tables(name.clone(), error))?.refused {
            return Err(ImportError::Refused(name, count, error));
        }
        self.generation = input.get()?;
        self.follow_fail_open(input.get()?, now);
        for (number, settings, created) in input.get::<Vec<(PortNo, _, _)>>()? {
            self.inherit_port(number, PortConfig::from_bits_truncate(settings), created);
        }
        self.l2.import(&mut input.section()?)?;
        // A tunnel's far end may drop packets whose numbers seem old.
        let sequences: Vec<(PortNo, u32)> = if input.rest.is_empty() { Vec::new() } else { input.get()? };
        for (number, next) in sequences {
            if let Some(tunnel) = self.ports.get(&number).and_then(|port| port.published.as_ref()?.0.tunnel()) {
                tunnel.sequence.store(next, Relaxed);
            }
        }
        Ok(())
    }

    /// Puts what was imported into effect. Its protocols may send frames.
    pub fn take_charge(&mut self, now: Instant) {
        self.restart_fail_open_timer(now);
        self.run_l2(now);
        self.publish_changes(now);
    }

    pub fn export_counters(&self, out: &mut Writer) {
        self.store.export_counters(out);
        let ports = self.ports.values().filter_map(|port| port.published.as_ref());
        out.list(ports, |out, (port, _)| _ = out.put(&port.number).put(&*port.received).put(&*port.sent));
        self.l2.export_counters(out);
    }

    pub fn import_counters(&mut self, imported: &Imported, input: &mut Reader<'_>) -> carry::Result<()> {
        self.store.import_counters(imported, input)?;
        for (number, received, sent) in input.get::<Vec<(PortNo, Counters, Counters)>>()? {
            if let Some((port, _)) = self.ports.get(&number).and_then(|port| port.published.as_ref()) {
                port.received.add(&received);
                port.sent.add(&sent);
            }
        }
        self.l2.import_counters(input)
    }
}
