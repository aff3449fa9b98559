//! The Link Aggregation Control Protocol (IEEE 802.1AX) for the members of one port.

use std::collections::{BTreeMap, VecDeque};
use std::fmt::{self, Write};
use std::time::{Duration, Instant};

use packet::MacAddr;

use crate::bond::LacpStatus;
use crate::frame::{Malformed, Reader, ethernet, flag};

pub const ETHERTYPE: u16 = 0x8809;
const ADDRESS: MacAddr = MacAddr([0x01, 0x80, 0xc2, 0, 0, 2]);
const FRAME_LENGTH: usize = 124;
const FAST_PERIOD: Duration = Duration::from_secs(1);
const SLOW_PERIOD: Duration = Duration::from_secs(30);
/// A partner expires after this many silent periods.
const TIMEOUT_PERIODS: u32 = 3;
/// The most LACPDUs that a member sends in one fast period; a further one waits.
const BURST: usize = 3;

const ACTIVITY: u8 = 1;
const SHORT_TIMEOUT: u8 = 1 << 1;
const AGGREGATION: u8 = 1 << 2;
const SYNCHRONIZED: u8 = 1 << 3;
const COLLECTING: u8 = 1 << 4;
const DISTRIBUTING: u8 = 1 << 5;
const DEFAULTED: u8 = 1 << 6;
const EXPIRED: u8 = 1 << 7;
const STATE_NAMES: [&str; 8] =
    ["activity", "timeout", "aggregation", "synchronized", "collecting", "distributing", "defaulted", "expired"];

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct LacpConfig {
    pub active: bool,
    pub fast: bool,
    /// False for a port of one link, which must stay individual.
    pub aggregates: bool,
    pub system: MacAddr,
    pub system_priority: u16,
    /// The key of members that have none of their own.
    pub key: u16,
    pub fallback_to_active_backup: bool,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct MemberConfig {
    pub name: String,
    pub address: MacAddr,
    pub port: u16,
    pub priority: u16,
    pub key: Option<u16>,
    pub carrier: bool,
}

/// One end of a link, ordered so that the preferred end is the least.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
struct End {
    system_priority: u16,
    system: MacAddr,
    port_priority: u16,
    port: u16,
    key: u16,
    state: u8,
}

impl End {
    fn read(reader: &mut Reader, tlv_type: u8) -> Result<Self, Malformed> {
        if reader.array()? != [tlv_type, 20] {
            return Err(Malformed("an LACPDU has the wrong fields"));
        }
        let (system_priority, system, key) = (reader.u16()?, MacAddr(reader.array()?), reader.u16()?);
        let (port_priority, port, [state, _, _, _]) = (reader.u16()?, reader.u16()?, reader.array()?);
        Ok(Self { system_priority, system, port_priority, port, key, state })
    }

    fn write(&self, frame: &mut Vec<u8>, tlv_type: u8) {
        frame.extend([tlv_type, 20]);
        frame.extend(self.system_priority.to_be_bytes());
        frame.extend(self.system.0);
        frame.extend([self.key, self.port_priority, self.port].into_iter().flat_map(u16::to_be_bytes));
        frame.extend([self.state, 0, 0, 0]);
    }

    /// The part that the other end must echo correctly (802.1AX update_NTT).
    fn essentials(self) -> Self {
        Self { state: self.state & (ACTIVITY | SHORT_TIMEOUT | AGGREGATION | SYNCHRONIZED), ..self }
    }

    fn show(&self, out: &mut String, who: &str) -> fmt::Result {
        writeln!(out, "\n  {who} sys_id: {}\n  {who} sys_priority: {}", self.system, self.system_priority)?;
        writeln!(out, "  {who} port_id: {}\n  {who} port_priority: {}", self.port, self.port_priority)?;
        write!(out, "  {who} key: {}\n  {who} state:", self.key)?;
        for (_, name) in STATE_NAMES.iter().enumerate().filter(|(bit, _)| self.state & (1 << bit) != 0) {
            write!(out, " {name}")?;
        }
        writeln!(out)
    }
}

/// How fresh a member's knowledge of its partner is, the best first.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
enum ReceiveState {
    Current,
    Expired,
    #[default]
    Defaulted,
}

#[derive(Debug, Default)]
struct Counters {
    sent: u64,
    received: u64,
    bad: u64,
    markers: u64,
    expired: u64,
    defaulted: u64,
    carrier_changes: u64,
}

#[derive(Debug, Default)]
struct Member {
    config: MemberConfig,
    receive_state: ReceiveState,
    expires: Option<Instant>,
    attached: bool,
    /// Its partner is a member of this same port.
    looped: bool,
    partner: End,
    /// What the partner knows of us, as far as we can tell.
    last_sent: Option<End>,
    /// When the last few LACPDUs were sent, the oldest first.
    sent_at: VecDeque<Instant>,
    counters: Counters,
}

impl Member {
    fn frame(&self, actor: End, partner: End) -> Vec<u8> {
        let mut frame = ethernet(ADDRESS, self.config.address, ETHERTYPE);
        frame.extend([1, 1]);
        actor.write(&mut frame, 1);
        partner.write(&mut frame, 2);
        frame.extend([3, 16]);
        frame.resize(FRAME_LENGTH, 0);
        frame
    }

    /// Whether it has a partner, or may yet hear one.
    fn is_candidate(&self) -> bool {
        self.receive_state != ReceiveState::Defaulted && !self.looped
    }

    fn expire(&mut self, now: Instant) {
        self.receive_state = ReceiveState::Expired;
        self.partner.state = self.partner.state & !SYNCHRONIZED | SHORT_TIMEOUT;
        self.expires = Some(now + FAST_PERIOD * TIMEOUT_PERIODS);
    }
}

/// `M` names a member.
#[derive(Debug)]
pub struct Lacp<M> {
    config: LacpConfig,
    members: BTreeMap<M, Member>,
    outbox: VecDeque<(M, Vec<u8>)>,
    /// Whether the partner heard last was active.
    partner_is_active: bool,
}

impl<M> Default for Lacp<M> {
    fn default() -> Self {
        Self {
            config: LacpConfig::default(),
            members: BTreeMap::new(),
            outbox: VecDeque::new(),
            partner_is_active: false,
        }
    }
}

impl<M: Copy + Ord> Lacp<M> {
    /// For a port that was in use before a restart. If it is passive, its partner must have been active.
    pub fn resumed() -> Self {
        Self { partner_is_active: true, ..Self::default() }
    }

    /// Links stay in use across a change; partners hear of it at the next `run`.
    pub fn configure(&mut self, config: LacpConfig) {
        self.config = config;
    }

    pub fn set_member(&mut self, id: M, config: MemberConfig, now: Instant) {
        let known = self.members.get(&id).map(|member| member.config.carrier);
        let member = self.members.entry(id).or_default();
        if known != Some(config.carrier) {
            member.counters.carrier_changes += u64::from(known.is_some());
            member.last_sent = None;
            member.sent_at.clear();
            // A bond that may fall back does not stall while a new link listens for a partner.
            if member.receive_state == ReceiveState::Current || !self.config.fallback_to_active_backup {
                member.expire(now);
            }
        }
        member.config = config;
    }

    pub fn retain_members(&mut self, keep: impl Fn(M) -> bool) {
        self.members.retain(|id, _| keep(*id));
    }

    /// Takes a slow-protocols frame that arrived on a member. Call `run` afterwards.
    pub fn receive(&mut self, id: M, frame: &[u8], now: Instant) -> Result<(), Malformed> {
        let Some(member) = self.members.get_mut(&id) else { return Ok(()) };
        match Pdu::read(frame).inspect_err(|_| member.counters.bad += 1)? {
            Pdu::Lacp { actor, partner } => {
                member.counters.received += 1;
                if member.partner.essentials() != actor.essentials()
                    || member.last_sent.map(End::essentials) != Some(partner.essentials())
                {
                    member.last_sent = None;
                }
                member.partner = actor;
                self.partner_is_active = actor.state & ACTIVITY != 0;
                member.receive_state = ReceiveState::Current;
                member.expires = Some(now + period(self.config.fast) * TIMEOUT_PERIODS);
            }
            Pdu::MarkerRequest(requester) => {
                member.counters.markers += 1;
                let mut response = ethernet(ADDRESS, member.config.address, ETHERTYPE);
                response.extend([2, 1, 2, 16]);
                response.extend(requester);
                response.resize(FRAME_LENGTH, 0);
                self.outbox.push_back((id, response));
            }
        }
        Ok(())
    }

    /// Brings every decision up to date. Call it after any change and at the deadline.
    pub fn run(&mut self, now: Instant) {
        for member in self.members.values_mut() {
            if member.expires.take_if(|stale| *stale <= now).is_none() {
                continue;
            }
            if member.receive_state == ReceiveState::Current {
                member.counters.expired += 1;
                member.expire(now);
            } else {
                member.counters.defaulted += 1;
                (member.receive_state, member.partner) = (ReceiveState::Defaulted, End::default());
            }
        }
        self.find_loops();
        self.select();
        let due =
            self.members.iter().filter(|(_, member)| self.next_transmission(member, now).is_some_and(|at| at <= now));
        for (id, actor) in due.map(|(id, member)| (*id, self.actor(member))).collect::<Vec<_>>() {
            self.transmit(id, actor, now);
        }
    }

    pub fn next_deadline(&self, now: Instant) -> Option<Instant> {
        self.members.values().flat_map(|member| [member.expires, self.next_transmission(member, now)]).flatten().min()
    }

    pub fn poll_frame(&mut self) -> Option<(M, Vec<u8>)> {
        self.outbox.pop_front()
    }

    /// The last frame of a member that is leaving. Without it the partner would go on using the link until it timed out.
    /// It also asks for the fast rate, so that a passive port that takes the link over hears the partner soon.
    pub fn parting_frame(&self, id: M) -> Option<Vec<u8>> {
        let member = self.members.get(&id).filter(|member| member.receive_state == ReceiveState::Current)?;
        let actor = self.actor(member);
        let state = actor.state & !(SYNCHRONIZED | COLLECTING | DISTRIBUTING) | SHORT_TIMEOUT;
        // Naming no partner draws an answer at once, and with it the new rate begins.
        Some(member.frame(End { state, ..actor }, End::default()))
    }

    pub fn status(&self) -> LacpStatus {
        let heard = self.members.values().any(Member::is_candidate);
        if heard { LacpStatus::Negotiated } else { LacpStatus::Configured }
    }

    /// Whether the member may carry traffic.
    pub fn may_enable(&self, id: M) -> bool {
        let fallen_back = self.config.fallback_to_active_backup && self.status() == LacpStatus::Configured;
        let agreed = |member: &Member| member.attached && member.partner.state & SYNCHRONIZED != 0;
        self.members.get(&id).is_some_and(|member| !member.looped && (fallen_back || agreed(member)))
    }

    pub fn is_current(&self, id: M) -> bool {
        self.members.get(&id).is_some_and(|member| member.receive_state == ReceiveState::Current)
    }

    /// The two ends of one link must not share an aggregate (802.1AX, the selection logic).
    fn find_loops(&mut self) {
        let identity = |end: End| (end.system, end.key, end.port);
        let own: Vec<_> = self.members.values().map(|member| identity(self.actor(member))).collect();
        for member in self.members.values_mut() {
            member.looped = member.receive_state != ReceiveState::Defaulted && own.contains(&identity(member.partner));
        }
    }

    /// Attaches the members that lead to the same aggregate as the preferred link. Both ends rank
    /// links by the identifiers of the system with the better priority, so they choose alike.
    fn select(&mut self) {
        let aggregate = |member: &Member| (member.config.key, member.partner.system, member.partner.key);
        // Members that have heard nobody yet go together. None is used before its partner agrees.
        let may_aggregate =
            |member: &Member| member.partner.state & AGGREGATION != 0 || member.partner.system.is_zero();
        let lead = self.members.iter().filter(|(_, member)| member.is_candidate());
        let lead = lead.min_by_key(|(_, member)| (member.receive_state, self.actor(member).min(member.partner)));
        let lead = lead.map(|(id, member)| (*id, aggregate(member), may_aggregate(member)));
        for (id, member) in &mut self.members {
            let joins = member.is_candidate() && may_aggregate(member);
            member.attached = lead.is_some_and(|(leader, wanted, aggregates)| {
                leader == *id || (aggregates && joins && aggregate(member) == wanted)
            });
        }
    }

    fn actor(&self, member: &Member) -> End {
        let state = flag(self.config.active, ACTIVITY)
            | flag(self.config.fast, SHORT_TIMEOUT)
            | flag(self.config.aggregates, AGGREGATION)
            | flag(member.attached, SYNCHRONIZED)
            | flag(member.attached || self.status() == LacpStatus::Configured, COLLECTING | DISTRIBUTING)
            | flag(member.receive_state == ReceiveState::Defaulted, DEFAULTED)
            | flag(member.receive_state == ReceiveState::Expired, EXPIRED);
        End {
            system_priority: self.config.system_priority,
            system: self.config.system,
            port_priority: member.config.priority,
            port: member.config.port,
            key: member.config.key.unwrap_or(self.config.key),
            state,
        }
    }

    fn next_transmission(&self, member: &Member, now: Instant) -> Option<Instant> {
        // A partner that is known to be active may be silent for a slow period, so even a passive end
        // greets it on a link that has just come up.
        let greets =
            self.partner_is_active && member.receive_state != ReceiveState::Current && member.sent_at.len() < BURST;
        if !member.config.carrier || !(self.config.active || greets || member.partner.state & ACTIVITY != 0) {
            return None;
        }
        if member.last_sent == Some(self.actor(member)) {
            // An unanswered member starts quickly and then keeps to its own pace, to find a late partner.
            let unanswered =
                member.receive_state == ReceiveState::Defaulted && (self.config.fast || member.sent_at.len() < BURST);
            return member
                .sent_at
                .back()
                .map(|last| *last + period(unanswered || member.partner.state & SHORT_TIMEOUT != 0));
        }
        Some(
            member
                .sent_at
                .front()
                .filter(|_| member.sent_at.len() == BURST)
                .map_or(now, |oldest| *oldest + FAST_PERIOD),
        )
    }

    fn transmit(&mut self, id: M, actor: End, now: Instant) {
        let Some(member) = self.members.get_mut(&id) else { return };
        self.outbox.push_back((id, member.frame(actor, member.partner)));
        member.last_sent = Some(actor);
        member.counters.sent += 1;
        if member.sent_at.len() == BURST {
            member.sent_at.pop_front();
        }
        member.sent_at.push_back(now);
    }

    fn members_by_name(&self) -> Vec<(&M, &Member)> {
        let mut members: Vec<_> = self.members.iter().collect();
        members.sort_by_key(|(_, member)| &member.config.name);
        members
    }

    /// The port's part of `lacp/show`.
    pub fn show(&self, out: &mut String) -> fmt::Result {
        let config = &self.config;
        let negotiated = if self.status() == LacpStatus::Negotiated { " negotiated" } else { "" };
        writeln!(out, "  status: {}{negotiated}", if config.active { "active" } else { "passive" })?;
        writeln!(out, "  sys_id: {}\n  sys_priority: {}", config.system, config.system_priority)?;
        let key = self.members.values().next().and_then(|member| member.config.key).unwrap_or(config.key);
        writeln!(out, "  aggregation key: {key}\n  lacp_time: {}", if config.fast { "fast" } else { "slow" })?;
        for (id, member) in self.members_by_name() {
            let receive_state = match member.receive_state {
                ReceiveState::Current => "current",
                ReceiveState::Expired => "expired",
                ReceiveState::Defaulted => "defaulted",
            };
            let attachment = if member.attached { "attached" } else { "detached" };
            writeln!(out, "\nmember: {}: {receive_state} {attachment}", member.config.name)?;
            writeln!(out, "  port_id: {}\n  port_priority: {}", member.config.port, member.config.priority)?;
            writeln!(out, "  may_enable: {}", self.may_enable(*id))?;
            self.actor(member).show(out, "actor")?;
            member.partner.show(out, "partner")?;
        }
        Ok(())
    }

    /// The port's part of `lacp/show-stats`.
    pub fn show_statistics(&self, out: &mut String) -> fmt::Result {
        for (_, Member { config, counters, .. }) in self.members_by_name() {
            writeln!(
                out,
                "\nmember: {}:\n  TX PDUs: {}\n  RX PDUs: {}",
                config.name, counters.sent, counters.received
            )?;
            writeln!(out, "  RX Bad PDUs: {}\n  RX Marker Request PDUs: {}", counters.bad, counters.markers)?;
            writeln!(out, "  Link Expired: {}\n  Link Defaulted: {}", counters.expired, counters.defaulted)?;
            writeln!(out, "  Carrier Status Changed: {}", counters.carrier_changes)?;
        }
        Ok(())
    }
}

fn period(fast: bool) -> Duration {
    if fast { FAST_PERIOD } else { SLOW_PERIOD }
}

enum Pdu {
    Lacp {
        actor: End,
        partner: End,
    },
    /// The requester's port, system and transaction, which the response repeats.
    MarkerRequest([u8; 12]),
}

impl Pdu {
    fn read(frame: &[u8]) -> Result<Self, Malformed> {
        let (mut reader, _) = Reader::after_ethernet(frame)?;
        match reader.array()? {
            [1, _version] => Ok(Self::Lacp { actor: End::read(&mut reader, 1)?, partner: End::read(&mut reader, 2)? }),
            [2, _version] if reader.array()? == [1, 16] => Ok(Self::MarkerRequest(reader.array()?)),
            _ => Err(Malformed("neither an LACPDU nor a marker request")),
        }
    }
}

carry::record!(LacpConfig { active, fast, aggregates, system, system_priority, key, fallback_to_active_backup });
carry::record!(MemberConfig { name, address, port, priority, key, carrier });
carry::record!(End { system_priority, system, port_priority, port, key, state });
carry::choice!(ReceiveState { 0 = Current, 1 = Expired, 2 = Defaulted });
carry::record!(Counters { sent, received, bad, markers, expired, defaulted, carrier_changes });
carry::record!(Member { config, receive_state, expires, attached, looped, partner, last_sent, sent_at, counters });
carry::record!(Lacp<M> { config, members, outbox, partner_is_active });
