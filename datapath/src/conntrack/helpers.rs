//! Helpers for protocols that announce further connections: FTP (RFC 959 and 2428) and TFTP (RFC 1350).

use std::net::IpAddr;
use std::ops::Range;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use hashbrown::HashMap;
use packet::protocol::ip_protocol::{TCP, UDP};
use packet::protocol::tcp_flag::ACK;
use packet::rewrite::{ip_end, set_ip_length};
use packet::{Layout, be16, be32, put16, put32};
use parking_lot::Mutex;

use super::Tuple;
use super::entry::Entry;
use super::tuple::transport_checksum;
use crate::Helper;
use crate::clock::Nanos;

/// Announced connections that have not begun. Further announcements are ignored.
const MAX_EXPECTATIONS: usize = 16_384;
const EXPECTATION_LIFETIME: Nanos = 300 * 1_000_000_000;

/// What only connections with a helper, or announced by one, carry.
#[derive(Debug, Clone, Default)]
pub(super) struct AlgState {
    pub helper: Option<Helper>,
    /// The original tuple of the connection that announced this one.
    pub parent: Option<Tuple>,
    skews: [Skew; 2],
}

impl AlgState {
    pub fn new(helper: Option<Helper>, parent: Option<Tuple>, protocol: u8) -> Option<Box<Self>> {
        let helper = helper.filter(|&helper| protocol == if helper == Helper::Ftp { TCP } else { UDP });
        (helper.is_some() || parent.is_some()).then(|| Box::new(Self { helper, parent, ..Self::default() }))
    }

    /// An acknowledgement in direction `reply`, as its receiver numbers the bytes.
    pub fn true_acknowledgement(&self, acknowledgement: u32, reply: bool) -> u32 {
        let skew = self.skews[usize::from(!reply)];
        acknowledgement.wrapping_sub(skew.at(acknowledgement.wrapping_sub(skew.before)))
    }
}

/// How far rewritten commands have shifted one direction's sequence numbers.
#[derive(Debug, Clone, Copy, Default)]
struct Skew {
    /// The sequence number of the last segment whose length changed.
    position: Option<u32>,
    before: u32,
    after: u32,
}

impl Skew {
    fn at(self, sequence: u32) -> u32 {
        if self.position.is_some_and(|position| sequence.wrapping_sub(position).cast_signed() > 0) {
            self.after
        } else {
            self.before
        }
    }
}

#[derive(Debug, Clone, Copy)]
pub(super) struct Expectation {
    pub parent: Tuple,
    /// What the connection is translated to, apart from its source port.
    pub translated: Tuple,
    pub mark: u32,
    pub label: u128,
    expires: Nanos,
}

/// A connection that was announced and has not begun.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Expected {
    /// It may come from any source port.
    pub tuple: Tuple,
    /// The original tuple of the connection that announced it.
    pub parent: Tuple,
    pub mark: u32,
    pub label: u128,
    pub expires_in: Duration,
}

/// By tuple, with a source port of zero.
#[derive(Default)]
pub(super) struct Expectations {
    table: Mutex<HashMap<Tuple, Expectation>>,
    len: AtomicUsize,
}

impl Expectations {
    #[inline]
    pub fn get(&self, tuple: &Tuple, now: Nanos) -> Option<Expectation> {
        (self.len.load(Relaxed) > 0).then_some(())?;
        self.table.lock().get(&Tuple { source_port: 0, ..*tuple }).copied().filter(|expected| expected.expires > now)
    }

    pub fn list(&self, now: Nanos) -> Vec<Expected> {
        let table = self.table.lock();
        let describe = |(&tuple, &Expectation { parent, mark, label, expires, .. }): (&Tuple, &Expectation)| {
            (expires > now).then(|| Expected {
                tuple,
                parent,
                mark,
                label,
                expires_in: Duration::from_nanos(expires - now),
            })
        };
        table.iter().filter_map(describe).collect()
    }

    /// Forgets those that have expired, and those that `unwanted` picks.
    pub fn purge(&self, now: Nanos, unwanted: impl Fn(&Tuple, &Expectation) -> bool) {
        if self.len.load(Relaxed) > 0 {
            let mut table = self.table.lock();
            table.retain(|tuple, expected| expected.expires > now && !unwanted(tuple, expected));
            self.len.store(table.len(), Relaxed);
        }
    }

    pub fn fulfil(&self, tuple: &Tuple) {
        self.table.lock().remove(&Tuple { source_port: 0, ..*tuple });
    }

    /// Expects a connection towards the side that sends in direction `reply`, to `ports` before and after translation.
    fn add(&self, parent: &Entry, reply: bool, ports: (u16, u16), now: Nanos) {
        let aimed = |tuple: Tuple, destination_port| Tuple { source_port: 0, destination_port, ..tuple };
        let expected = Expectation {
            parent: parent.tuple(false),
            translated: aimed(parent.tuple(reply).reversed(), ports.1),
            mark: parent.mark,
            label: parent.label(),
            expires: now + EXPECTATION_LIFETIME,
        };
        let mut table = self.table.lock();
        if table.len() < MAX_EXPECTATIONS {
            table.insert(aimed(parent.tuple(!reply), ports.0), expected);
            self.len.store(table.len(), Relaxed);
        }
    }

    /// Lets the connection's helper see a packet that is not yet translated. Returns a packet to go in its place.
    pub fn assist(
        &self,
        entry: &mut Entry,
        packet: &[u8],
        layout: Layout,
        reply: bool,
        translating: bool,
        now: Nanos,
    ) -> Option<Vec<u8>> {
        let (l4, end) = (usize::from(layout.l4), ip_end(packet, layout)?);
        if entry.alg.as_ref()?.helper? == Helper::Tftp {
            // A read or write request is answered from any port.
            if !reply && matches!(be16(packet, l4 + 8)?, 1 | 2) {
                self.add(entry, false, (entry.tuple(true).destination_port, entry.tuple(false).source_port), now);
            }
            return None;
        }
        let payload = l4 + usize::from(packet.get(l4 + 12)? >> 4) * 4;
        let (sender, public) = (entry.tuple(reply).source(), entry.tuple(!reply).destination());
        let announced = announcement(packet.get(payload..end)?, reply);
        // An address other than the sender's own would open a way to a third party (RFC 2577, 3).
        let announced = announced.filter(|found| found.address.as_ref().is_none_or(|(address, _)| *address == sender));
        if let Some(found) = &announced {
            self.add(entry, reply, (found.port, found.port), now);
        }
        let mut changed = packet[..end].to_vec();
        let (alg, sequence) = (entry.alg.as_mut().filter(|_| translating)?, be32(packet, l4 + 4)?);
        if let Some((_, place)) = announced.and_then(|found| found.address).filter(|_| public != sender) {
            let commas = packet[payload + place.start..payload + place.end].contains(&b',');
            let text = public.to_string().replace('.', if commas { "," } else { "." });
            changed.splice(payload + place.start..payload + place.end, text.bytes());
            let skew = &mut alg.skews[usize::from(reply)];
            if skew.position.is_none_or(|position| sequence.wrapping_sub(position).cast_signed() > 0) {
                let growth = u32::try_from(changed.len()).ok()?.wrapping_sub(u32::try_from(end).ok()?);
                *skew = Skew { position: Some(sequence), before: skew.after, after: skew.after.wrapping_add(growth) };
            }
        }
        put32(&mut changed, l4 + 4, sequence.wrapping_add(alg.skews[usize::from(reply)].at(sequence)));
        if be16(packet, l4 + 12)? & ACK != 0 {
            put32(&mut changed, l4 + 8, alg.true_acknowledgement(be32(packet, l4 + 8)?, reply));
        }
        (changed != packet[..end]).then_some(())?;
        set_ip_length(&mut changed, layout.l3.into())?;
        put16(&mut changed, l4 + 16, 0);
        let sum = transport_checksum(&changed, layout)?;
        put16(&mut changed, l4 + 16, sum);
        Some(changed)
    }
}

struct Announcement {
    /// With its place in the payload.
    address: Option<(IpAddr, Range<usize>)>,
    port: u16,
}

/// Reads a PORT or EPRT command, or in a `reply` the answer to PASV or EPSV.
fn announcement(payload: &[u8], reply: bool) -> Option<Announcement> {
    let line = &payload[..payload.iter().take(256).position(|&byte| byte == b'\r' || byte == b'\n')?];
    let line = str::from_utf8(line).ok()?;
    let keyword = line.get(..if reply { 4 } else { 5 })?.to_ascii_uppercase();
    match keyword.as_str() {
        "PORT " | "227 " => {
            let start = keyword.len() + line[keyword.len()..].find(|each: char| each.is_ascii_digit())?;
            let list = line[start..].split(|each: char| !each.is_ascii_digit() && each != ',').next()?;
            let numbers: Vec<u8> = list.split(',').map(str::parse).collect::<Result<_, _>>().ok()?;
            let [a, b, c, d, high, low] = numbers[..] else { return None };
            let end = start + list.match_indices(',').nth(3)?.0;
            Some(Announcement {
                address: Some(([a, b, c, d].into(), start..end)),
                port: u16::from_be_bytes([high, low]),
            })
        }
        "EPRT " | "229 " => {
            let start = if reply { line.find('(')? + 1 } else { keyword.len() };
            let delimiter = line[start..].chars().next().filter(char::is_ascii)?;
            let ["", family, address, port, ..] = line[start..].split(delimiter).collect::<Vec<_>>()[..] else {
                return None;
            };
            let at = start + family.len() + 2;
            let address = if address.is_empty() { None } else { Some((address.parse().ok()?, at..at + address.len())) };
            Some(Announcement { address, port: port.parse().ok()? })
        }
        _ => None,
    }
}

carry::record!(AlgState { helper, parent, skews });
carry::record!(Skew { position, before, after });
carry::record!(Expectation { parent, translated, mark, label, expires });

impl Expectations {
    pub fn export(&self, out: &mut carry::Writer) {
        out.list(self.table.lock().iter(), |out, (tuple, expected)| _ = out.put(tuple).put(expected));
    }

    pub fn import(&self, input: &mut carry::Reader<'_>) -> carry::Result<()> {
        let (all, mut table) = (input.get::<Vec<(Tuple, Expectation)>>()?, self.table.lock());
        *table = all.into_iter().take(MAX_EXPECTATIONS).collect();
        self.len.store(table.len(), Relaxed);
        Ok(())
    }
}
