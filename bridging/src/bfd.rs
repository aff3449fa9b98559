//! Bidirectional Forwarding Detection (RFC 5880) in asynchronous mode, over one hop of IPv4 (RFC 5881).

use std::fmt::{self, Write};
use std::net::Ipv4Addr;
use std::time::{Duration, Instant};

use packet::MacAddr;

use crate::frame::{Malformed, Reader, ethernet, flag, milliseconds_until};

pub const UDP_PORT: u16 = 3784;
/// RFC 5880 6.8.3: a session that is not up sends no faster than this.
const SLOW_INTERVAL: Duration = Duration::from_secs(1);
/// Data keeps a link forwarding for only this many receive intervals after the last control packet.
const INTERVALS_ON_DATA_ALONE: u32 = 100;
/// The shortest time over which a link is judged idle.
const SHORTEST_DECAY_PERIOD: Duration = Duration::from_secs(2);

const POLL: u8 = 0x20;
const FINAL: u8 = 0x10;
const AUTHENTICATED: u8 = 0x04;
const DEMAND: u8 = 0x02;
const MULTIPOINT: u8 = 0x01;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct BfdConfig {
    pub min_rx: Duration,
    pub min_tx: Duration,
    /// The receive interval to ask for while the link carries no data.
    pub decay_min_rx: Option<Duration>,
    pub multiplier: u8,
    pub forwarding_if_rx: bool,
    pub concatenated_path_down: bool,
    pub check_tunnel_key: bool,
    pub oam: bool,
    /// Defaults to the interface's address.
    pub source_mac: Option<MacAddr>,
    pub destination_mac: MacAddr,
    /// If set, packets to other Ethernet addresses are not this session's.
    pub expected_mac: Option<MacAddr>,
    /// If set, packets to other IP addresses are not this session's.
    pub source_ip: Option<Ipv4Addr>,
    pub destination_ip: Ipv4Addr,
}

impl Default for BfdConfig {
    fn default() -> Self {
        Self {
            min_rx: Duration::from_secs(1),
            min_tx: Duration::from_millis(100),
            decay_min_rx: None,
            multiplier: 3,
            forwarding_if_rx: false,
            concatenated_path_down: false,
            check_tunnel_key: false,
            oam: false,
            source_mac: None,
            destination_mac: MacAddr([0x00, 0x23, 0x20, 0, 0, 1]),
            expected_mac: None,
            source_ip: None,
            destination_ip: Ipv4Addr::new(169, 254, 1, 0),
        }
    }
}

impl BfdConfig {
    /// Whether the session needs to hear of data traffic.
    pub fn watches_traffic(&self) -> bool {
        self.forwarding_if_rx || self.decay_min_rx.is_some()
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum State {
    AdminDown,
    #[default]
    Down,
    Init,
    Up,
}

impl fmt::Display for State {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(["admin_down", "down", "init", "up"][*self as usize])
    }
}

/// Why a session last went down (RFC 5880 4.1).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Diagnostic(u8);

impl Diagnostic {
    const NONE: Self = Self(0);
    const EXPIRED: Self = Self(1);
    const NEIGHBOR_DOWN: Self = Self(3);
    const PATH_DOWN: Self = Self(5);
    const CONCATENATED_PATH_DOWN: Self = Self(6);
    const REVERSE_CONCATENATED_PATH_DOWN: Self = Self(8);
}

impl fmt::Display for Diagnostic {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        const NAMES: [&str; 9] = [
            "No Diagnostic",
            "Control Detection Time Expired",
            "Echo Function Failed",
            "Neighbor Signaled Session Down",
            "Forwarding Plane Reset",
            "Path Down",
            "Concatenated Path Down",
            "Administratively Down",
            "Reverse Concatenated Path Down",
        ];
        f.write_str(NAMES.get(usize::from(self.0)).unwrap_or(&"Invalid Diagnostic"))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct BfdStatus {
    pub state: State,
    pub diagnostic: Diagnostic,
    pub remote_state: State,
    pub remote_diagnostic: Diagnostic,
    pub forwarding: bool,
    pub flap_count: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Intervals {
    tx: Duration,
    rx: Duration,
}

/// A control packet.
#[derive(Clone, Copy, Debug)]
struct Control {
    diagnostic: Diagnostic,
    state: State,
    flags: u8,
    multiplier: u8,
    sender: u32,
    receiver: u32,
    intervals: Intervals,
}

impl Control {
    /// What is assumed of a neighbour that has not been heard (RFC 5880 6.8.1).
    const UNHEARD: Self = Self {
        diagnostic: Diagnostic::NONE,
        state: State::Down,
        flags: 0,
        multiplier: 0,
        sender: 0,
        receiver: 0,
        intervals: Intervals { tx: Duration::ZERO, rx: Duration::from_millis(1) },
    };

    /// Reads a whole frame and applies the checks of RFC 5880 6.8.6 that need no session.
    fn read(frame: &[u8]) -> Result<Self, Malformed> {
        let (mut reader, _) = Reader::after_ethernet(frame)?;
        let ip = reader.array::<20>()?;
        if ip[8] != 255 {
            return Err(Malformed("the packet has crossed a router"));
        }
        reader.take((usize::from(ip[0] & 0xf) * 4).saturating_sub(20) + 8)?;
        let available = reader.0.len();
        let [first, second, multiplier, length] = reader.array()?;
        let (sender, receiver) = (reader.u32()?, reader.u32()?);
        let mut interval = || reader.u32().map(|microseconds| Duration::from_micros(microseconds.into()));
        let intervals = Intervals { tx: interval()?, rx: interval()? };
        let state = [State::AdminDown, State::Down, State::Init, State::Up][usize::from(second >> 6)];
        if first >> 5 != 1 || !(24..=available).contains(&usize::from(length)) {
            Err(Malformed("wrong version or length"))
        } else if second & (AUTHENTICATED | MULTIPOINT) != 0 {
            Err(Malformed("authentication and multipoint are not supported"))
        } else if multiplier == 0 || sender == 0 || (receiver == 0 && matches!(state, State::Init | State::Up)) {
            Err(Malformed("a multiplier or discriminator is zero"))
        } else {
            let diagnostic = Diagnostic(first & 0x1f);
            Ok(Self { diagnostic, state, flags: second & 0x3f, multiplier, sender, receiver, intervals })
        }
    }

    fn frame(&self, config: &BfdConfig, interface: MacAddr) -> Vec<u8> {
        let mut ip = vec![0x45, 0xc0, 0, 52, 0, 0, 0, 0, 255, 17, 0, 0];
        ip.extend(config.source_ip.unwrap_or(Ipv4Addr::new(169, 254, 1, 1)).octets());
        ip.extend(config.destination_ip.octets());
        let checksum = packet::checksum::of(&ip);
        ip[10..12].copy_from_slice(&checksum.to_be_bytes());

        let mut frame = ethernet(config.destination_mac, config.source_mac.unwrap_or(interface), 0x0800);
        frame.extend(ip);
        // RFC 5881 4: the source port is in 49152..=65535 and constant for the session.
        let [_, _, high, low] = self.sender.to_be_bytes();
        frame.extend([high | 0xc0, low]);
        frame.extend([UDP_PORT, 32, 0].into_iter().flat_map(u16::to_be_bytes));
        frame.extend([1 << 5 | self.diagnostic.0, (self.state as u8) << 6 | self.flags, self.multiplier, 24]);
        let microseconds = |interval: Duration| u32::try_from(interval.as_micros()).unwrap_or(u32::MAX);
        let words = [self.sender, self.receiver, microseconds(self.intervals.tx), microseconds(self.intervals.rx), 0];
        frame.extend(words.into_iter().flat_map(u32::to_be_bytes));
        frame
    }

    fn show(&self, out: &mut String, who: &str) -> fmt::Result {
        let names = [(MULTIPOINT, "multipoint"), (DEMAND, "demand"), (0x08, "ctl"), (FINAL, "final"), (POLL, "poll")];
        let flags: Vec<_> = names.iter().filter(|(bit, _)| self.flags & bit != 0).map(|(_, name)| *name).collect();
        writeln!(out, "\n  {who} Flags: {}", if flags.is_empty() { "none".to_owned() } else { flags.join(" ") })?;
        writeln!(out, "  {who} Session State: {}\n  {who} Diagnostic: {}", self.state, self.diagnostic)?;
        writeln!(out, "  {who} Discriminator: {:#x}", self.sender)?;
        writeln!(out, "  {who} Minimum TX Interval: {}ms", self.intervals.tx.as_millis())?;
        writeln!(out, "  {who} Minimum RX Interval: {}ms", self.intervals.rx.as_millis())
    }
}

/// One session. Call `run` after any change and at the deadline.
#[derive(Debug)]
pub struct Bfd {
    config: BfdConfig,
    random: fastrand::Rng,
    discriminator: u32,
    state: State,
    diagnostic: Diagnostic,
    /// The intervals that the neighbour is known to have heard.
    agreed: Intervals,
    /// New intervals that a poll sequence is announcing.
    polling: Option<Intervals>,
    remote: Control,
    last_heard: Option<Instant>,
    detect_at: Option<Instant>,
    last_sent: Option<Instant>,
    /// The share of the interval, in percent, after which the next packet goes.
    jitter: u32,
    send_now: bool,
    owes_final: bool,
    last_data: Option<Instant>,
    /// When the link is next judged idle or busy.
    decay_check: Instant,
    decayed: bool,
    forced: Option<bool>,
    /// The session's own verdict, whatever is forced.
    forwarding: bool,
    flap_count: u64,
}

impl Bfd {
    /// `seed` determines the discriminator and the jitter.
    pub fn new(config: BfdConfig, seed: u64, now: Instant) -> Self {
        let mut random = fastrand::Rng::with_seed(seed);
        Self {
            discriminator: random.u32(1..),
            random,
            state: State::Down,
            diagnostic: Diagnostic::NONE,
            agreed: Intervals { tx: config.min_tx.max(SLOW_INTERVAL), rx: config.min_rx },
            polling: None,
            remote: Control::UNHEARD,
            last_heard: None,
            detect_at: None,
            last_sent: None,
            jitter: 100,
            send_now: true,
            owes_final: false,
            last_data: None,
            decay_check: now,
            decayed: false,
            forced: None,
            forwarding: false,
            flap_count: 0,
            config,
        }
    }

    pub fn configure(&mut self, config: &BfdConfig, now: Instant) {
        if *config != self.config {
            self.config.clone_from(config);
            self.restart_decay(now);
            self.send_now = true;
        }
    }

    /// Overrides the forwarding verdict; `None` restores it.
    pub fn force_forwarding(&mut self, forwarding: Option<bool>) {
        self.forced = forwarding;
    }

    /// Records that the interface received data at `when`.
    pub fn saw_data(&mut self, when: Instant) {
        self.last_data = self.last_data.max(Some(when));
    }

    pub fn receive(&mut self, frame: &[u8], now: Instant) -> Result<(), Malformed> {
        let control = Control::read(frame)?;
        if control.receiver != 0 && control.receiver != self.discriminator {
            return Err(Malformed("the packet is for another session"));
        }
        self.remote = control;
        self.last_heard = Some(now);
        self.owes_final |= control.flags & POLL != 0;
        if control.flags & FINAL != 0 {
            self.agreed = self.polling.take().unwrap_or(self.agreed);
        }
        match (self.state, control.state) {
            (State::Init | State::Up, State::AdminDown) | (State::Up, State::Down) => {
                self.enter(State::Down, Diagnostic::NEIGHBOR_DOWN, now);
            }
            // The diagnostic stays, so that an operator can learn the cause of a flap afterwards.
            (State::Down, State::Down) => self.enter(State::Init, self.diagnostic, now),
            (State::Down, State::Init) | (State::Init, State::Init | State::Up) => {
                self.enter(State::Up, self.diagnostic, now)
            }
            _ => {}
        }
        self.detect_at = Some(now + self.detection_time());
        Ok(())
    }

    /// Advances the session and returns a frame to send from the interface with address `interface`.
    pub fn run(&mut self, interface: MacAddr, now: Instant) -> Option<Vec<u8>> {
        if self.detect_at.take_if(|at| *at <= now).is_some() {
            if self.state != State::Down {
                self.enter(State::Down, Diagnostic::EXPIRED, now);
            }
            self.remote = Control { multiplier: self.remote.multiplier, ..Control::UNHEARD };
        }
        if self.next_decay_check().is_some_and(|at| at <= now) {
            let idle = self.last_data.is_none_or(|data| data + self.decay_period() <= now);
            self.restart_decay(now);
            self.decayed = idle;
        }
        self.negotiate();
        let forwarding = self.judge(now);
        self.flap_count += u64::from(forwarding != self.forwarding);
        self.forwarding = forwarding;

        if !self.owes_final && !self.send_now && self.next_transmission().is_none_or(|at| now < at) {
            return None;
        }
        // Poll and Final never share a packet, so a poll that is due follows in the next one.
        let mut control = self.local();
        if std::mem::take(&mut self.owes_final) {
            (control.flags, control.intervals) = (FINAL, self.agreed);
        }
        self.send_now = control.flags == FINAL && self.send_now;
        self.last_sent = Some(now);
        self.jitter = self.random.u32(75..=if self.config.multiplier == 1 { 90 } else { 100 });
        Some(control.frame(&self.config, interface))
    }

    pub fn next_deadline(&self) -> Option<Instant> {
        let immediate = self.last_sent.filter(|_| self.send_now);
        let data = self.forwards_on_data_until().filter(|_| self.forwarding && self.state != State::Up);
        [immediate, self.detect_at, self.next_transmission(), self.next_decay_check(), data].into_iter().flatten().min()
    }

    pub fn status(&self) -> BfdStatus {
        BfdStatus {
            state: self.state,
            diagnostic: self.local().diagnostic,
            remote_state: self.remote.state,
            remote_diagnostic: self.remote.diagnostic,
            forwarding: self.forced.unwrap_or(self.forwarding),
            flap_count: self.flap_count,
        }
    }

    fn enter(&mut self, state: State, diagnostic: Diagnostic, now: Instant) {
        (self.state, self.diagnostic, self.send_now) = (state, diagnostic, true);
        self.restart_decay(now);
    }

    /// Starts a poll sequence if the intervals should change (RFC 5880 6.8.3).
    fn negotiate(&mut self) {
        let config = &self.config;
        if self.state != State::Up {
            (self.agreed, self.polling) = (Intervals { tx: config.min_tx.max(SLOW_INTERVAL), rx: config.min_rx }, None);
            return;
        }
        let rx = config.decay_min_rx.filter(|_| self.decayed).map_or(config.min_rx, |slow| slow.max(config.min_rx));
        let wanted = Intervals { tx: config.min_tx, rx };
        if self.polling.is_none() && wanted != self.agreed {
            (self.polling, self.send_now) = (Some(wanted), true);
            self.detect_at = self.last_heard.map(|heard| heard + self.detection_time());
        }
    }

    fn judge(&self, now: Instant) -> bool {
        let path_down =
            [Diagnostic::PATH_DOWN, Diagnostic::CONCATENATED_PATH_DOWN, Diagnostic::REVERSE_CONCATENATED_PATH_DOWN];
        let alive = self.state == State::Up || self.forwards_on_data_until().is_some_and(|until| now < until);
        alive && !path_down.contains(&self.remote.diagnostic)
    }

    fn forwards_on_data_until(&self) -> Option<Instant> {
        let data = self.last_data.filter(|_| self.config.forwarding_if_rx)?;
        let patience = (self.rx_interval() * self.config.multiplier.into()).max(SHORTEST_DECAY_PERIOD);
        Some((data + patience).min(self.last_heard? + self.config.min_rx * INTERVALS_ON_DATA_ALONE))
    }

    fn decay_period(&self) -> Duration {
        self.config.decay_min_rx.unwrap_or_default().max(SHORTEST_DECAY_PERIOD)
    }

    fn restart_decay(&mut self, now: Instant) {
        (self.decayed, self.decay_check) = (false, now + self.decay_period());
    }

    fn next_decay_check(&self) -> Option<Instant> {
        (self.state == State::Up && self.config.decay_min_rx.is_some()).then_some(self.decay_check)
    }

    // While a change is being announced, the safer of the old and the new interval holds.
    fn tx_interval(&self) -> Duration {
        self.agreed.tx.min(self.polling.unwrap_or(self.agreed).tx).max(self.remote.intervals.rx)
    }

    fn rx_interval(&self) -> Duration {
        self.agreed.rx.max(self.polling.unwrap_or(self.agreed).rx).max(self.remote.intervals.tx)
    }

    fn detection_time(&self) -> Duration {
        self.rx_interval() * self.remote.multiplier.into()
    }

    /// The next periodic packet, unless the neighbour wants none (RFC 5880 6.8.7).
    fn next_transmission(&self) -> Option<Instant> {
        let on_demand = self.remote.flags & DEMAND != 0 && (self.state, self.remote.state) == (State::Up, State::Up);
        let silenced = self.remote.intervals.rx.is_zero() || (on_demand && self.polling.is_none());
        self.last_sent.filter(|_| !silenced).map(|sent| sent + self.tx_interval() * self.jitter / 100)
    }

    fn local(&self) -> Control {
        Control {
            diagnostic: if self.config.concatenated_path_down {
                Diagnostic::CONCATENATED_PATH_DOWN
            } else {
                self.diagnostic
            },
            state: self.state,
            flags: flag(self.polling.is_some(), POLL),
            multiplier: self.config.multiplier,
            sender: self.discriminator,
            receiver: self.remote.sender,
            intervals: self.polling.unwrap_or(self.agreed),
        }
    }

    /// The session's part of `bfd/show`.
    pub fn show(&self, out: &mut String, now: Instant) -> fmt::Result {
        writeln!(out, "  Forwarding: {}\n  Detect Multiplier: {}", self.status().forwarding, self.config.multiplier)?;
        writeln!(out, "  Concatenated Path Down: {}", self.config.concatenated_path_down)?;
        writeln!(out, "  TX Interval: Approx {}ms", self.tx_interval().as_millis())?;
        writeln!(out, "  RX Interval: Approx {}ms", self.rx_interval().as_millis())?;
        for (name, at) in
            [("Detect", self.detect_at), ("Next TX", self.next_transmission()), ("Last TX", self.last_sent)]
        {
            writeln!(out, "  {name} Time: now {:+}ms", milliseconds_until(at.unwrap_or(now), now))?;
        }
        self.local().show(out, "Local")?;
        self.remote.show(out, "Remote")?;
        writeln!(out, "  Remote Detect Multiplier: {}", self.remote.multiplier)
    }
}

carry::record!(BfdConfig {
    min_rx,
    min_tx,
    decay_min_rx,
    multiplier,
    forwarding_if_rx,
    concatenated_path_down,
    check_tunnel_key,
    oam,
    source_mac,
    destination_mac,
    expected_mac,
    source_ip,
    destination_ip
});
carry::choice!(State { 0 = AdminDown, 1 = Down, 2 = Init, 3 = Up });
carry::wrapper!(Diagnostic);
carry::record!(Intervals { tx, rx });
carry::record!(Control { diagnostic, state, flags, multiplier, sender, receiver, intervals });
carry::record!(Bfd {
    config,
    random,
    discriminator,
    state,
    diagnostic,
    agreed,
    polling,
    remote,
    last_heard,
    detect_at,
    last_sent,
    jitter,
    send_now,
    owes_final,
    last_data,
    decay_check,
    decayed,
    forced,
    forwarding,
    flap_count
});
