//! A bond: which members are in use, which is active, and which carries each hash bucket.

use std::collections::BTreeMap;
use std::fmt::{self, Write};
use std::time::{Duration, Instant};

use packet::{MacAddr, VlanId};

use crate::frame::{ethernet, milliseconds_until};
use crate::vlan::VlanTag;

pub const BUCKETS: usize = 256;
/// `balance-tcp` uses only this many, since every megaflow holds a copy. One to six members share them exactly.
const CONVERSATION_BUCKETS: usize = 60;
/// Members whose loads differ by fewer bytes than this are left alone.
const SMALLEST_IMBALANCE: u64 = 100_000;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum BondMode {
    #[default]
    ActiveBackup,
    BalanceSlb,
    BalanceTcp,
}

impl fmt::Display for BondMode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::ActiveBackup => "active-backup",
            Self::BalanceSlb => "balance-slb",
            Self::BalanceTcp => "balance-tcp",
        })
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum LacpStatus {
    #[default]
    Off,
    /// Configured, but no partner answers.
    Configured,
    Negotiated,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct BondConfig {
    pub mode: BondMode,
    pub basis: u32,
    /// The member that is active whenever it is enabled.
    pub primary: Option<String>,
    /// The member that was active before a restart, which is chosen first.
    pub last_active: Option<MacAddr>,
    pub all_members_active: bool,
    pub up_delay: Duration,
    pub down_delay: Duration,
    /// `None` turns rebalancing off.
    pub rebalance_interval: Option<Duration>,
    pub fallback_to_active_backup: bool,
}

/// What to do with a frame that arrived on a member.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    Accept,
    Drop,
    /// Drop it if its source is known on another port: it is then our own frame, flooded back.
    DropIfReflected,
}

/// The part of a bond's state that decides the fate of frames. `M` names a member.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Plan<M> {
    /// The mode in effect; `None` while the bond carries nothing.
    pub mode: Option<BondMode>,
    pub basis: u32,
    pub active: Option<M>,
    /// One member for each bucket; empty when none is enabled.
    pub buckets: Vec<M>,
    negotiated: bool,
    all_members_active: bool,
    receiving: Vec<M>,
}

impl<M: Copy + Eq> Plan<M> {
    pub fn admit(&self, member: M, multicast: bool) -> Verdict {
        let active = self.active == Some(member);
        match self.mode {
            _ if !self.receiving.contains(&member) => Verdict::Drop,
            Some(_) if self.negotiated => Verdict::Accept,
            Some(BondMode::ActiveBackup) if active => Verdict::Accept,
            Some(BondMode::BalanceSlb) if active || !multicast || self.all_members_active => Verdict::DropIfReflected,
            _ => Verdict::Drop,
        }
    }
}

/// Folds words into a bucket number.
pub fn bucket(basis: u32, words: impl IntoIterator<Item = u64>) -> u8 {
    let mix = |state: u64, word: u64| (state.rotate_left(29) ^ word).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    mix(words.into_iter().fold(u64::from(basis), mix), 0).to_be_bytes()[0]
}

/// The bucket of a source address under `balance-slb`.
pub fn source_bucket(address: MacAddr, vlan: VlanId, basis: u32) -> u8 {
    bucket(basis, [address.to_u64(), u64::from(vlan.get())])
}

/// A RARP request (RFC 903) from `address`, which teaches the next switch where that station now is.
pub fn learning_frame(address: MacAddr, tag: Option<VlanTag>) -> Vec<u8> {
    const RARP: u16 = 0x8035;
    let mut frame = ethernet(MacAddr([0xff; 6]), address, tag.map_or(RARP, |tag| tag.tpid));
    if let Some(tag) = tag {
        frame.extend(tag.tci.to_be_bytes());
        frame.extend(RARP.to_be_bytes());
    }
    frame.extend([0, 1, 8, 0, 6, 4, 0, 3]);
    for _sender_then_target in 0..2 {
        frame.extend(address.0);
        frame.extend([0; 4]);
    }
    frame.resize(60, 0);
    frame
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum BondError {
    #[error("no such member")]
    NoSuchMember,
    #[error("not an SLB bond")]
    NotSlb,
    #[error("cannot migrate to disabled member")]
    MigrateToDisabled,
    #[error("cannot make disabled member active")]
    ActivateDisabled,
}

#[derive(Debug)]
struct Member {
    name: String,
    address: MacAddr,
    may_enable: bool,
    enabled: bool,
    /// When `enabled` follows `may_enable`.
    delay_ends: Option<Instant>,
}

#[derive(Debug)]
pub struct Bond<M> {
    config: BondConfig,
    lacp: LacpStatus,
    members: BTreeMap<M, Member>,
    active: Option<M>,
    buckets: [Option<M>; BUCKETS],
    /// Bytes sent, halved at each rebalancing.
    loads: [u64; BUCKETS],
    last_rebalance: Instant,
    /// The members that the buckets were last spread over.
    spread_over: Vec<M>,
    must_announce: bool,
}

impl<M: Copy + Ord> Bond<M> {
    pub fn new(now: Instant) -> Self {
        Self {
            config: BondConfig::default(),
            lacp: LacpStatus::Off,
            members: BTreeMap::new(),
            active: None,
            buckets: [None; BUCKETS],
            loads: [0; BUCKETS],
            last_rebalance: now,
            spread_over: Vec::new(),
            must_announce: false,
        }
    }

    /// A bond that grows out of one working link, which stays the active one.
    pub fn grown_from(link: M, now: Instant) -> Self {
        Self { active: Some(link), ..Self::new(now) }
    }

    pub fn configure(&mut self, config: &BondConfig, lacp: LacpStatus) {
        let before = (self.mode(), self.config.basis);
        self.config.clone_from(config);
        self.lacp = lacp;
        if before != (self.mode(), self.config.basis) {
            self.loads = [0; BUCKETS];
            self.spread_over.clear();
            self.must_announce = true;
        }
    }

    /// Adds a member or updates it. A new member starts without a delay.
    pub fn set_member(&mut self, id: M, name: &str, address: MacAddr, may_enable: bool, now: Instant) {
        let new = || Member { name: String::new(), address, may_enable, enabled: may_enable, delay_ends: None };
        let member = self.members.entry(id).or_insert_with(new);
        name.clone_into(&mut member.name);
        member.address = address;
        if member.may_enable != may_enable {
            member.may_enable = may_enable;
            let delay = if may_enable { self.config.up_delay } else { self.config.down_delay };
            member.delay_ends = (member.enabled != may_enable).then(|| now + delay);
        }
    }

    pub fn retain_members(&mut self, keep: impl Fn(M) -> bool) {
        self.members.retain(|id, _| keep(*id));
    }

    /// Brings every decision up to date. Call it after any change and at the deadline.
    pub fn run(&mut self, now: Instant) {
        for member in self.members.values_mut() {
            if member.delay_ends.take_if(|ends| *ends <= now).is_some() {
                member.enabled = member.may_enable;
            }
        }
        // With nothing else to use, the member closest to the end of its up delay need not wait.
        if !self.members.values().any(|member| member.enabled) {
            let waiting = self.members.values_mut().filter(|member| member.may_enable && member.delay_ends.is_some());
            if let Some(member) = waiting.min_by_key(|member| member.delay_ends) {
                (member.enabled, member.delay_ends) = (true, None);
            }
        }
        self.choose_active();
        self.spread();
        if self.rebalance_is_due(now) {
            self.last_rebalance = now;
            self.rebalance();
        }
    }

    pub fn next_deadline(&self) -> Option<Instant> {
        self.members.values().filter_map(|member| member.delay_ends).chain(self.next_rebalance()).min()
    }

    pub fn rebalance_is_due(&self, now: Instant) -> bool {
        self.next_rebalance().is_some_and(|due| due <= now)
    }

    pub fn add_load(&mut self, bucket: u8, bytes: u64) {
        let load = &mut self.loads[usize::from(bucket)];
        *load = load.saturating_add(bytes);
    }

    /// Whether stations have changed link, so that the next switch needs learning frames. Under LACP
    /// it sees one port and needs none.
    pub fn take_announcement(&mut self) -> bool {
        std::mem::take(&mut self.must_announce) && self.lacp != LacpStatus::Negotiated
    }

    pub fn plan(&self) -> Plan<M> {
        let negotiated = self.lacp == LacpStatus::Negotiated;
        // A partner that has agreed to a link sends on it at once, whatever our up delay.
        let receiving = self.members.iter().filter(|(_, member)| member.enabled || (negotiated && member.may_enable));
        Plan {
            mode: self.mode(),
            basis: self.config.basis,
            active: self.active,
            buckets: self.buckets.iter().flatten().copied().collect(),
            negotiated,
            all_members_active: self.config.all_members_active,
            receiving: receiving.map(|(id, _)| *id).collect(),
        }
    }

    pub fn active_address(&self) -> Option<MacAddr> {
        self.members.get(&self.active?).map(|member| member.address)
    }

    pub fn migrate(&mut self, bucket: u8, member: &str) -> Result<(), BondError> {
        if self.config.mode != BondMode::BalanceSlb {
            return Err(BondError::NotSlb);
        }
        self.buckets[usize::from(bucket)] = Some(self.enabled_member(member, BondError::MigrateToDisabled)?);
        Ok(())
    }

    /// Says whether that is a change.
    pub fn set_active(&mut self, member: &str) -> Result<bool, BondError> {
        let id = self.enabled_member(member, BondError::ActivateDisabled)?;
        let changed = self.active.replace(id) != Some(id);
        self.must_announce |= changed;
        Ok(changed)
    }

    /// Overrides a member's state until its link next changes.
    pub fn set_enabled(&mut self, name: &str, enabled: bool) -> Result<(), BondError> {
        let member = self.members.values_mut().find(|member| member.name == name).ok_or(BondError::NoSuchMember)?;
        (member.enabled, member.delay_ends) = (enabled, None);
        Ok(())
    }

    fn enabled_member(&self, name: &str, if_disabled: BondError) -> Result<M, BondError> {
        let (id, member) =
            self.members.iter().find(|(_, member)| member.name == name).ok_or(BondError::NoSuchMember)?;
        if member.enabled { Ok(*id) } else { Err(if_disabled) }
    }

    fn mode(&self) -> Option<BondMode> {
        match (self.lacp, self.config.mode) {
            (LacpStatus::Configured, _) => self.config.fallback_to_active_backup.then_some(BondMode::ActiveBackup),
            (LacpStatus::Off, BondMode::BalanceTcp) => None,
            (_, mode) => Some(mode),
        }
    }

    fn next_rebalance(&self) -> Option<Instant> {
        let balances = matches!(self.mode(), Some(BondMode::BalanceSlb | BondMode::BalanceTcp));
        Some(self.last_rebalance + self.config.rebalance_interval.filter(|_| balances)?)
    }

    fn uses_primary(&self) -> bool {
        self.mode().unwrap_or(self.config.mode) == BondMode::ActiveBackup
    }

    fn choose_active(&mut self) {
        let primary = self.config.primary.as_ref().filter(|_| self.uses_primary());
        let rank = |(id, member): &(&M, &Member)| {
            (primary != Some(&member.name), self.active != Some(**id), self.config.last_active != Some(member.address))
        };
        let best = self.members.iter().filter(|(_, member)| member.enabled).min_by_key(rank).map(|(id, _)| *id);
        self.must_announce |= best != self.active;
        self.active = best;
    }

    /// After the set of enabled members changes, evens out the buckets, moving as few as it can and
    /// none that carries measured traffic on a member that stays.
    fn spread(&mut self) {
        let enabled: Vec<M> = self.members.iter().filter(|(_, member)| member.enabled).map(|(id, _)| *id).collect();
        if enabled == self.spread_over {
            return;
        }
        let mut counts: BTreeMap<M, usize> = enabled.iter().map(|id| (*id, 0)).collect();
        let in_use = if self.mode() == Some(BondMode::BalanceTcp) { CONVERSATION_BUCKETS } else { BUCKETS };
        let (buckets, unused) = self.buckets.split_at_mut(in_use);
        unused.fill(None);
        let share = (in_use / enabled.len().max(1)).max(1);
        for (owner, load) in buckets.iter_mut().zip(self.loads) {
            match owner.and_then(|id| counts.get_mut(&id)) {
                Some(count) if *count < share || load > 0 => *count += 1,
                _ => self.must_announce |= owner.take().is_some() && self.config.mode == BondMode::BalanceSlb,
            }
        }
        for owner in buckets.iter_mut().filter(|owner| owner.is_none()) {
            if let Some((id, count)) = counts.iter_mut().min_by_key(|(_, count)| **count) {
                *owner = Some(*id);
                *count += 1;
            }
        }
        self.spread_over = enabled;
    }

    /// Moves buckets from the busiest member to the idlest while that narrows their gap by a tenth.
    fn rebalance(&mut self) {
        for _ in 0..BUCKETS {
            let totals = self.spread_over.iter().map(|id| (self.loads_of(*id).map(|(_, load)| load).sum::<u64>(), *id));
            let (Some((most, busiest)), Some((least, idlest))) = (totals.clone().max(), totals.min()) else { break };
            let gap = most - least;
            let best =
                self.loads_of(busiest).map(|(bucket, load)| (gap.abs_diff(load.saturating_mul(2)), bucket)).min();
            match best {
                Some((new_gap, bucket)) if gap >= SMALLEST_IMBALANCE.max(most / 32) && new_gap < gap - gap / 10 => {
                    self.buckets[bucket] = Some(idlest);
                }
                _ => break,
            }
        }
        for load in &mut self.loads {
            *load /= 2;
        }
    }

    fn loads_of(&self, id: M) -> impl Iterator<Item = (usize, u64)> {
        let owned = (0..BUCKETS).filter(move |bucket| self.buckets[*bucket] == Some(id));
        owned.map(|bucket| (bucket, self.loads[bucket])).filter(|(_, load)| *load > 0)
    }

    /// The bond's line in `bond/list`, after its name.
    pub fn summary(&self) -> String {
        let names: Vec<&str> = self.members.values().map(|member| member.name.as_str()).collect();
        format!("{}\t0\t{}", self.config.mode, names.join(", "))
    }

    /// The bond's part of `bond/show`.
    pub fn show(&self, out: &mut String, now: Instant) -> fmt::Result {
        let config = &self.config;
        writeln!(out, "bond_mode: {}", config.mode)?;
        writeln!(out, "bond may use recirculation: no, Recirc-ID : -1")?;
        writeln!(out, "bond-hash-basis: {}", config.basis)?;
        let in_datapath = if self.mode() == Some(BondMode::BalanceTcp) { "enabled" } else { "disabled" };
        writeln!(out, "lb_output action: {in_datapath}, bond-id: -1")?;
        if config.mode == BondMode::BalanceSlb {
            writeln!(out, "all members active: {}", config.all_members_active)?;
        }
        writeln!(out, "updelay: {} ms\ndowndelay: {} ms", config.up_delay.as_millis(), config.down_delay.as_millis())?;
        if let Some(due) = self.next_rebalance() {
            writeln!(out, "next rebalance: {} ms", milliseconds_until(due, now))?;
        }
        let lacp = match self.lacp {
            LacpStatus::Off => "off",
            LacpStatus::Configured => "configured",
            LacpStatus::Negotiated => "negotiated",
        };
        writeln!(out, "lacp_status: {lacp}\nlacp_fallback_ab: {}", config.fallback_to_active_backup)?;
        let primary = config.primary.as_deref().filter(|_| self.uses_primary());
        let is_unknown = primary.is_some_and(|name| self.members.values().all(|member| member.name != name));
        let remark = if is_unknown { " (no such member)" } else { "" };
        writeln!(out, "active-backup primary: {}{remark}", primary.unwrap_or("<none>"))?;
        match self.active.and_then(|id| self.members.get(&id)) {
            Some(member) => writeln!(out, "active member mac: {}({})", member.address, member.name)?,
            None => writeln!(out, "active member mac: 00:00:00:00:00:00(none)")?,
        }
        let mut members: Vec<_> = self.members.iter().collect();
        members.sort_by_key(|(_, member)| &member.name);
        for (id, member) in members {
            writeln!(out, "\nmember {}: {}", member.name, if member.enabled { "enabled" } else { "disabled" })?;
            if self.active == Some(*id) {
                writeln!(out, "  active member")?;
            }
            if let Some(ends) = member.delay_ends {
                let direction = if member.enabled { "down" } else { "up" };
                writeln!(out, "  {direction}delay expires in {} ms", milliseconds_until(ends, now))?;
            }
            writeln!(out, "  may_enable: {}", member.may_enable)?;
            for (bucket, load) in self.loads_of(*id).filter(|(_, load)| *load >= 1024) {
                writeln!(out, "  hash {bucket}: {} kB load", load / 1024)?;
            }
        }
        writeln!(out)
    }
}

carry::choice!(BondMode { 0 = ActiveBackup, 1 = BalanceSlb, 2 = BalanceTcp });
carry::choice!(LacpStatus { 0 = Off, 1 = Configured, 2 = Negotiated });
carry::record!(BondConfig {
    mode,
    basis,
    primary,
    last_active,
    all_members_active,
    up_delay,
    down_delay,
    rebalance_interval,
    fallback_to_active_backup
});
carry::record!(Member { name, address, may_enable, enabled, delay_ends });
carry::record!(Bond<M> { config, lacp, members, active, buckets, loads, last_rebalance, spread_over, must_announce });
