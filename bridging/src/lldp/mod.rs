//! The Link Layer Discovery Protocol (IEEE 802.1AB) on one interface, and the Auto Attach client that rides on it.

mod lldpdu;

use std::collections::BTreeMap;
use std::fmt::{self, Write};
use std::time::{Duration, Instant};

use packet::{MacAddr, VlanId};

use crate::frame::Malformed;
pub use lldpdu::Advertisement;
use lldpdu::octets;

pub const ETHERTYPE: u16 = 0x88cc;
/// So many fit the one TLV that asks for them.
pub const MAX_MAPPINGS: usize = 94;
/// Further neighbours of an interface are counted as dropped.
pub const MAX_NEIGHBORS: usize = 32;
/// The nearest bridge's. Frames to LLDP's other addresses are for other agents.
const ADDRESS: MacAddr = MacAddr([0x01, 0x80, 0xc2, 0, 0, 0x0e]);
/// Both are Open vSwitch's.
const INTERVAL: Duration = Duration::from_secs(5);
const SECONDS_TO_LIVE: u16 = 120;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct LldpConfig {
    pub port_name: String,
    /// An empty one is not sent.
    pub system_name: String,
    pub system_description: String,
    /// The VLAN that Auto Attach asks for, by I-SID.
    pub mappings: BTreeMap<u32, VlanId>,
}

#[derive(Debug)]
struct Neighbor {
    advertisement: Advertisement,
    expires: Instant,
}

#[derive(Debug, Default)]
struct Counters {
    sent: u64,
    received: u64,
    discarded: u64,
    unrecognized: u64,
    aged: u64,
    inserted: u64,
    deleted: u64,
    dropped: u64,
}

fn count(counter: &mut u64, more: u64) {
    *counter = counter.wrapping_add(more);
}

/// One interface's agent. Call `run` after any change and at the deadline.
#[derive(Debug, Default)]
pub struct Lldp {
    config: LldpConfig,
    /// `None` until there is a link to send on, and after a change.
    next_transmission: Option<Instant>,
    /// Oldest first.
    neighbors: Vec<Neighbor>,
    counters: Counters,
}

impl Lldp {
    pub fn configure(&mut self, config: &LldpConfig) {
        if *config != self.config {
            self.config.clone_from(config);
            self.next_transmission = None;
        }
    }

    pub fn receive(&mut self, frame: &[u8], now: Instant) -> Result<(), Malformed> {
        let counters = &mut self.counters;
        count(&mut counters.received, 1);
        if !frame.starts_with(&ADDRESS.0) {
            return Ok(());
        }
        let (advertisement, unknown) =
            Advertisement::parse(frame).inspect_err(|_| count(&mut counters.discarded, 1))?;
        count(&mut counters.unrecognized, unknown);
        let known = self.neighbors.iter().map(|known| &known.advertisement).position(|known| {
            (&known.chassis_id, &known.port_id) == (&advertisement.chassis_id, &advertisement.port_id)
        });
        let life = Duration::from_secs(advertisement.seconds_to_live.into());
        let neighbor = Neighbor { advertisement, expires: now + life };
        match (known, life.is_zero()) {
            (Some(index), false) => self.neighbors[index] = neighbor,
            (Some(index), true) => {
                self.neighbors.remove(index);
                count(&mut counters.deleted, 1);
            }
            (None, true) => {}
            (None, false) if self.neighbors.len() >= MAX_NEIGHBORS => count(&mut counters.dropped, 1),
            (None, false) => {
                self.neighbors.push(neighbor);
                count(&mut counters.inserted, 1);
            }
        }
        Ok(())
    }

    /// Forgets the neighbours that have fallen silent, and returns a frame to send from the interface.
    pub fn run(&mut self, interface: MacAddr, carrier: bool, now: Instant) -> Option<Vec<u8>> {
        let aged = self.neighbors.extract_if(.., |neighbor| neighbor.expires <= now).count() as u64;
        count(&mut self.counters.aged, aged);
        count(&mut self.counters.deleted, aged);
        self.next_transmission = self.next_transmission.filter(|due| carrier && *due > now);
        (carrier && self.next_transmission.is_none()).then(|| {
            self.next_transmission = Some(now + INTERVAL);
            count(&mut self.counters.sent, 1);
            lldpdu::build(&self.config, interface, SECONDS_TO_LIVE)
        })
    }

    pub fn next_deadline(&self) -> Option<Instant> {
        self.neighbors.iter().map(|neighbor| neighbor.expires).chain(self.next_transmission).min()
    }

    /// What to send when LLDP is turned off, or the interface is removed.
    pub fn parting_frame(&self, interface: MacAddr) -> Vec<u8> {
        lldpdu::build(&self.config, interface, 0)
    }

    pub fn neighbors(&self) -> impl Iterator<Item = &Advertisement> {
        self.neighbors.iter().map(|neighbor| &neighbor.advertisement)
    }

    /// The interface's part of `autoattach/status`.
    pub fn show_servers(&self, out: &mut String) -> fmt::Result {
        for (server, id) in self.neighbors().filter_map(|neighbor| Some((neighbor, neighbor.element?))) {
            // Open vSwitch prints the connection's type and the rest of its 16 bits apart, each with the low byte first.
            let id = [&id[..6], &[id[6] >> 5, 0, id[7], id[6] & 0x1f], &id[8..]].concat();
            let description = server.system_description.as_deref().unwrap_or("<None>");
            let chassis = octets(server.chassis_id.get(1..).unwrap_or_default());
            writeln!(out, "  Auto Attach Primary Server Id: {chassis}")?;
            writeln!(out, "  Auto Attach Primary Server Descr: {description}")?;
            writeln!(out, "  Auto Attach Primary Server System Id: {}", octets(&id))?;
        }
        Ok(())
    }

    /// Its part of `autoattach/show-isid`.
    pub fn show_mappings(&self, out: &mut String) -> fmt::Result {
        out.push_str("I-SID    VLAN Source      Status  \n-------- ---- ----------- --------\n");
        for (&isid, vlan) in &self.config.mappings {
            // Statuses below 2 are those of a request, and of a server that has yet to decide.
            let mut assignments = self.neighbors().flat_map(|neighbor| &neighbor.assignments);
            let answer = assignments.find(|answer| (answer.0, answer.1) == (isid, vlan.get()) && answer.2 >= 2);
            let status = answer.map_or("Pending", |(_, _, status)| match status {
                2 => "Active",
                3 => "Reject (Generic)",
                4 => "Reject (AA resources unavailable)",
                6 => "Reject (Invalid)",
                8 => "Reject (VLAN resources unavailable)",
                9 => "Reject (Application interaction issue)",
                _ => "Undefined",
            });
            writeln!(out, "{isid:<8} {:<4} Switch      {status:11}", vlan.get())?;
        }
        Ok(())
    }

    /// Its part of `autoattach/statistics`.
    pub fn show_counters(&self, out: &mut String) -> fmt::Result {
        let Counters { sent, received, discarded, unrecognized, aged, inserted, deleted, dropped } = self.counters;
        let names = ["tx", "rx", "rx discarded", "rx unrecognized", "ageout", "insert", "delete", "drop"];
        let counts = [sent, received, discarded, unrecognized, aged, inserted, deleted, dropped];
        names.into_iter().zip(counts).try_for_each(|(name, count)| writeln!(out, "  {name} cnt: {count}"))
    }

    /// Its part of `lldp/show`.
    pub fn show_neighbors(&self, out: &mut String) -> fmt::Result {
        for neighbor in self.neighbors() {
            writeln!(out, "  chassis {}, port {}", neighbor.chassis(), neighbor.port())?;
            let address = neighbor.management_address.map(|address| address.to_string());
            for (name, text) in [
                ("system name", &neighbor.system_name),
                ("system description", &neighbor.system_description),
                ("port description", &neighbor.port_description),
                ("management address", &address),
            ] {
                text.iter().try_for_each(|text| writeln!(out, "    {name}: {text}"))?;
            }
        }
        Ok(())
    }
}

carry::record!(LldpConfig { port_name, system_name, system_description, mappings });
carry::record!(Neighbor { advertisement, expires });
carry::record!(Counters { sent, received, discarded, unrecognized, aged, inserted, deleted, dropped });
carry::record!(Lldp { config, next_transmission, neighbors, counters });
