//! Connectivity Fault Management (IEEE 802.1ag) continuity checks, and OVS's extended form of them.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::{self, Write};
use std::time::{Duration, Instant};

use packet::MacAddr;

use crate::frame::{Malformed, Reader, ethernet, flag, milliseconds_until};

pub const ETHERTYPE: u16 = 0x8902;
/// Further remote maintenance points raise the `overflow` fault and are not recorded.
const MAX_REMOTES: usize = 256;
/// The milliseconds that the interval codes 1 to 7 stand for.
const STANDARD_INTERVALS: [u32; 7] = [3, 10, 100, 1000, 10_000, 60_000, 600_000];
/// Health is judged every six fault checks, which is 21 intervals.
const CHECKS_PER_HEALTH: u32 = 6;
/// In demand mode, data vouches for a remote for only this many intervals after its last message.
const INTERVALS_ON_DATA_ALONE: u32 = 100;
const REMOTE_DEFECT: u8 = 0x80;

/// The association that OVS uses: domain and name both "ovs".
const ASSOCIATION: [u8; 48] = {
    let mut id = [0; 48];
    id.split_at_mut(10).0.copy_from_slice(b"\x04\x03ovs\x02\x03ovs");
    id
};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum CcmVlan {
    #[default]
    None,
    Fixed(u16),
    Random,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct CfmConfig {
    pub mpid: u64,
    pub interval_ms: u32,
    pub extended: bool,
    pub demand: bool,
    pub operationally_down: bool,
    pub vlan: CcmVlan,
    pub priority: u8,
    /// Whether only messages with tunnel key zero are this endpoint's.
    pub check_tunnel_key: bool,
}

impl CfmConfig {
    /// Where messages are sent, and expected.
    pub fn address(&self) -> MacAddr {
        MacAddr(if self.extended { [0x01, 0x23, 0x20, 0, 0, 0x30] } else { [0x01, 0x80, 0xc2, 0, 0, 0x30] })
    }

    /// Whether the endpoint needs to hear of data traffic.
    pub fn watches_traffic(&self) -> bool {
        self.extended && self.demand
    }

    /// The interval's code and its milliseconds. Code 0 is extended mode's "see the milliseconds".
    fn interval(&self) -> (u8, u32) {
        let standard = (1..=7).zip(STANDARD_INTERVALS).take_while(|(_, each)| *each <= self.interval_ms).last();
        match standard {
            _ if self.extended && !STANDARD_INTERVALS.contains(&self.interval_ms) => {
                (0, self.interval_ms.clamp(1, 65_535))
            }
            Some(standard) => standard,
            None => (1, STANDARD_INTERVALS[0]),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Fault {
    NothingReceived,
    RemoteDefect,
    WrongAssociation,
    Loopback,
    Overflow,
    Override,
    WrongInterval,
}

impl fmt::Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(["recv", "rdi", "maid", "loopback", "overflow", "override", "interval"][*self as usize])
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct CfmStatus {
    pub faults: BTreeSet<Fault>,
    pub flap_count: u64,
    /// A percentage, when there is at most one remote.
    pub health: Option<u32>,
    pub remotes: Vec<u64>,
    /// Known in extended mode only.
    pub remote_is_up: Option<bool>,
}

impl CfmStatus {
    pub fn is_live(&self) -> bool {
        self.faults.is_empty() && self.remote_is_up != Some(false)
    }
}

#[derive(Debug)]
struct Remote {
    last_heard: Instant,
    heard_since_check: bool,
    sequence: u32,
    healthy_messages: u32,
    operationally_down: bool,
}

/// One maintenance point. Call `run` after any change and at the deadline.
#[derive(Debug)]
pub struct Cfm {
    config: CfmConfig,
    random: fastrand::Rng,
    sequence: u32,
    next_transmission: Instant,
    next_check: Instant,
    checks: u32,
    remotes: BTreeMap<u64, Remote>,
    data_since_check: bool,
    faults_since_check: BTreeSet<Fault>,
    forced: Option<bool>,
    /// As of the last check, without the override.
    checked: CfmStatus,
}

impl Cfm {
    pub fn new(config: CfmConfig, seed: u64, now: Instant) -> Self {
        let mut cfm = Self {
            config,
            random: fastrand::Rng::with_seed(seed),
            sequence: 0,
            next_transmission: now,
            next_check: now,
            checks: 0,
            remotes: BTreeMap::new(),
            data_since_check: false,
            faults_since_check: BTreeSet::new(),
            forced: None,
            checked: CfmStatus::default(),
        };
        cfm.next_check += cfm.check_period();
        cfm
    }

    pub fn configure(&mut self, config: &CfmConfig, now: Instant) {
        if *config != self.config {
            self.config.clone_from(config);
            (self.next_transmission, self.next_check) = (now, now + self.check_period());
        }
    }

    /// Overrides the fault verdict; `None` restores it.
    pub fn force_fault(&mut self, fault: Option<bool>) {
        self.forced = fault;
    }

    /// Records that the interface has received data.
    pub fn saw_data(&mut self) {
        self.data_since_check = true;
    }

    pub fn receive(&mut self, frame: &[u8], now: Instant) -> Result<(), Malformed> {
        let (mut reader, _) = Reader::after_ethernet(frame)?;
        let [_level, opcode, flags, _first_tlv] = reader.array()?;
        if opcode != 1 {
            return Err(Malformed("not a continuity check message"));
        }
        let (sequence, short_mpid, association) = (reader.u32()?, reader.u16()?, reader.array()?);
        let (milliseconds, long_mpid, down) = (reader.u16()?, reader.u64()?, reader.u8()?);
        if association != ASSOCIATION {
            self.faults_since_check.insert(Fault::WrongAssociation);
            return Ok(());
        }
        let extended = self.config.extended;
        let mpid = if extended { long_mpid } else { u64::from(short_mpid & 0x1fff) };
        let (code, interval) = self.config.interval();
        let overflow = self.remotes.len() >= MAX_REMOTES && !self.remotes.contains_key(&mpid);
        let faults = [
            (flags & REMOTE_DEFECT != 0, Fault::RemoteDefect),
            (mpid == self.config.mpid, Fault::Loopback),
            (overflow, Fault::Overflow),
            (flags & 7 != code || (code == 0 && u32::from(milliseconds) != interval), Fault::WrongInterval),
        ];
        self.faults_since_check.extend(faults.iter().filter(|(found, _)| *found).map(|(_, fault)| *fault));
        if !overflow && mpid != self.config.mpid {
            let known = self.remotes.get(&mpid);
            let in_order = known.is_none_or(|remote| remote.sequence.wrapping_add(1) == sequence);
            let healthy = in_order && !faults.iter().any(|(found, _)| *found);
            let healthy_messages = known.map_or(0, |remote| remote.healthy_messages).saturating_add(healthy.into());
            let operationally_down = extended && down != 0;
            self.remotes.insert(
                mpid,
                Remote { last_heard: now, heard_since_check: true, sequence, healthy_messages, operationally_down },
            );
        }
        Ok(())
    }

    /// Advances the endpoint and returns a frame to send from the interface with address `interface`.
    pub fn run(&mut self, interface: MacAddr, now: Instant) -> Option<Vec<u8>> {
        if self.next_check <= now {
            self.next_check = now + self.check_period();
            self.check(now);
        }
        if now < self.next_transmission {
            return None;
        }
        // Keep to the beat, so that lateness does not count against our health at the other end.
        self.next_transmission = (self.next_transmission + self.interval()).max(now + self.interval() / 2);
        Some(self.message(interface))
    }

    pub fn next_deadline(&self) -> Instant {
        self.next_transmission.min(self.next_check)
    }

    pub fn status(&self) -> CfmStatus {
        let mut status = self.checked.clone();
        if let Some(fault) = self.forced {
            status.faults = fault.then_some(Fault::Override).into_iter().collect();
        }
        status.remote_is_up = self.config.extended.then_some(status.remote_is_up != Some(false));
        status
    }

    fn interval(&self) -> Duration {
        Duration::from_millis(self.config.interval().1.into())
    }

    fn check_period(&self) -> Duration {
        let floor = Duration::from_millis(if self.config.watches_traffic() { 500 } else { 0 });
        self.interval().max(floor) * 7 / 2
    }

    fn check(&mut self, now: Instant) {
        let data =
            std::mem::take(&mut self.data_since_check) && self.config.watches_traffic() && self.remotes.len() == 1;
        let patience = self.interval() * INTERVALS_ON_DATA_ALONE;
        self.remotes.retain(|_, remote| {
            std::mem::take(&mut remote.heard_since_check) || (data && now < remote.last_heard + patience)
        });
        self.checks = (self.checks + 1) % CHECKS_PER_HEALTH;
        if self.checks == 0 {
            let healthy = self.remotes.values_mut().map(|remote| std::mem::take(&mut remote.healthy_messages)).max();
            let expected = u32::try_from(
                self.check_period().as_millis() * u128::from(CHECKS_PER_HEALTH) / self.interval().as_millis(),
            );
            let percent = healthy.unwrap_or(0).saturating_mul(100) / expected.unwrap_or(u32::MAX);
            self.checked.health = (self.remotes.len() <= 1).then_some(percent.min(100));
        }
        let mut faults = std::mem::take(&mut self.faults_since_check);
        faults.extend(self.remotes.is_empty().then_some(Fault::NothingReceived));
        self.checked.flap_count += u64::from(faults.is_empty() != self.checked.faults.is_empty());
        self.checked.faults = faults;
        self.checked.remotes = self.remotes.keys().copied().collect();
        self.checked.remote_is_up = Some(!self.remotes.values().any(|remote| remote.operationally_down));
    }

    fn message(&mut self, interface: MacAddr) -> Vec<u8> {
        let config = &self.config;
        let vid = match config.vlan {
            CcmVlan::None => 0,
            CcmVlan::Fixed(vid) => vid,
            CcmVlan::Random => self.random.u16(1..4095),
        };
        let tci = u16::from(config.priority) << 13 | vid;
        let mut frame = ethernet(config.address(), interface, if tci == 0 { ETHERTYPE } else { 0x8100 });
        if tci != 0 {
            frame.extend([tci, ETHERTYPE].into_iter().flat_map(u16::to_be_bytes));
        }
        let (code, milliseconds) = config.interval();
        self.sequence = self.sequence.wrapping_add(1);
        frame.extend([0, 1, code | flag(self.checked.faults.contains(&Fault::NothingReceived), REMOTE_DEFECT), 70]);
        frame.extend(self.sequence.to_be_bytes());
        // The standard field holds 1 to 8191; a longer identifier is folded into that range.
        frame.extend(&(config.mpid.wrapping_sub(1) % 8191 + 1).to_be_bytes()[6..]);
        frame.extend(ASSOCIATION);
        let end = frame.len() + 17;
        if config.extended {
            frame.extend(&(if code == 0 { milliseconds } else { 0 }).to_be_bytes()[2..]);
            frame.extend(config.mpid.to_be_bytes());
            frame.push(config.operationally_down.into());
        }
        frame.resize(end, 0);
        frame
    }

    /// The endpoint's part of `cfm/show`.
    pub fn show(&self, out: &mut String, now: Instant) -> fmt::Result {
        let (status, word) = (self.status(), |down| if down { "down" } else { "up" });
        let extended = if self.config.extended { " extended" } else { "" };
        writeln!(
            out,
            "MPID {}:{extended}{}",
            self.config.mpid,
            if self.forced.is_some() { " fault_override" } else { "" }
        )?;
        if !status.faults.is_empty() {
            writeln!(out, "  fault: {}", status.faults.iter().map(Fault::to_string).collect::<Vec<_>>().join(" "))?;
        }
        writeln!(
            out,
            "  average health: {}",
            status.health.map_or("undefined".to_owned(), |health| health.to_string())
        )?;
        writeln!(out, "  opstate: {}", word(self.config.extended && self.config.operationally_down))?;
        writeln!(out, "  remote_opstate: {}", word(status.remote_is_up == Some(false)))?;
        writeln!(out, "  interval: {}ms", self.interval().as_millis())?;
        writeln!(out, "  next CCM tx: {}ms", milliseconds_until(self.next_transmission, now))?;
        writeln!(out, "  next fault check: {}ms", milliseconds_until(self.next_check, now))?;
        for (mpid, remote) in &self.remotes {
            writeln!(out, "Remote MPID {mpid}\n  recv since check: {}", remote.heard_since_check)?;
            writeln!(out, "  opstate: {}", word(remote.operationally_down))?;
        }
        Ok(())
    }
}

carry::choice!(CcmVlan { 0 = None, 1 = Fixed(value), 2 = Random });
carry::record!(CfmConfig { mpid, interval_ms, extended, demand, operationally_down, vlan, priority, check_tunnel_key });
carry::choice!(Fault {
    0 = NothingReceived, 1 = RemoteDefect, 2 = WrongAssociation, 3 = Loopback, 4 = Overflow, 5 = Override,
    6 = WrongInterval
});
carry::record!(CfmStatus { faults, flap_count, health, remotes, remote_is_up });
carry::record!(Remote { last_heard, heard_since_check, sequence, healthy_messages, operationally_down });
carry::record!(Cfm {
    config,
    random,
    sequence,
    next_transmission,
    next_check,
    checks,
    remotes,
    data_since_check,
    faults_since_check,
    forced,
    checked
});
