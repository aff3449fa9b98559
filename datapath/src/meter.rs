//! Token buckets, for OpenFlow meters and for ingress policing.

use parking_lot::Mutex;

use crate::clock::Nanos;

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum RateUnit {
    #[default]
    Kilobits,
    Packets,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum BandEffect {
    #[default]
    Drop,
    /// Raises the drop precedence of an assured-forwarding DSCP by this much.
    RemarkDscp(u8),
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Band {
    /// Units a second.
    pub rate: u32,
    /// Units that may pass at once. Zero means a second's worth, as in Open vSwitch: with less, TCP stays well below
    /// the rate.
    pub burst: u32,
    pub effect: BandEffect,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Traffic {
    pub packets: u64,
    pub bytes: u64,
}

impl Traffic {
    #[inline(always)]
    pub(crate) fn add(&mut self, packets: u64, bytes: u64) {
        self.packets += packets;
        self.bytes += bytes;
    }
}

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct MeterStats {
    pub input: Traffic,
    /// What each band took effect on.
    pub bands: Vec<Traffic>,
}

/// Shared by all PMD threads. Reconfiguring it takes effect on cached flows without an invalidation.
#[derive(Debug)]
pub struct Meter {
    id: u32,
    state: Mutex<State>,
}

#[derive(Debug, Default)]
struct State {
    unit: RateUnit,
    buckets: Vec<Bucket>,
    filled: Nanos,
    input: Traffic,
}

/// Tokens are billionths of a unit, so that each nanosecond adds `rate` of them.
#[derive(Debug)]
struct Bucket {
    band: Band,
    tokens: i128,
    capacity: i128,
    applied: Traffic,
}

const TOKENS_PER_UNIT: i128 = 1_000_000_000;

impl State {
    fn fill(&mut self, now: Nanos) {
        if now > self.filled {
            let elapsed = i128::from(now - std::mem::replace(&mut self.filled, now));
            for bucket in &mut self.buckets {
                bucket.tokens = (bucket.tokens + elapsed * i128::from(bucket.band.rate)).min(bucket.capacity);
            }
        }
    }

    fn cost(&self, packets: u64, bytes: u64) -> i128 {
        match self.unit {
            RateUnit::Kilobits => i128::from(bytes) * 8 * (TOKENS_PER_UNIT / 1000),
            RateUnit::Packets => i128::from(packets) * TOKENS_PER_UNIT,
        }
    }
}

impl Meter {
    /// `id` only names the meter in dumps.
    pub fn new(id: u32, unit: RateUnit, bands: &[Band]) -> Self {
        let meter = Self { id, state: Mutex::default() };
        meter.configure(unit, bands);
        meter
    }

    pub fn id(&self) -> u32 {
        self.id
    }

    /// Starts afresh, with full buckets and no counts.
    pub fn configure(&self, unit: RateUnit, bands: &[Band]) {
        let bucket = |&band: &Band| {
            let burst = if band.burst == 0 { band.rate } else { band.burst };
            let capacity = i128::from(burst) * TOKENS_PER_UNIT;
            Bucket { band, tokens: capacity, capacity, applied: Traffic::default() }
        };
        *self.state.lock() = State { unit, buckets: bands.iter().map(bucket).collect(), ..State::default() };
    }

    pub fn stats(&self) -> MeterStats {
        let state = self.state.lock();
        MeterStats { input: state.input, bands: state.buckets.iter().map(|bucket| bucket.applied).collect() }
    }

    /// Measures these packets together if no band would take effect on any. Returns whether it did.
    pub(crate) fn pass_all(&self, packets: u64, bytes: u64, now: Nanos) -> bool {
        let state = &mut *self.state.lock();
        state.fill(now);
        let cost = state.cost(packets, bytes);
        let passes = state.buckets.iter().all(|bucket| bucket.tokens >= cost);
        if passes {
            state.input.add(packets, bytes);
            state.buckets.iter_mut().for_each(|bucket| bucket.tokens -= cost);
        }
        passes
    }

    /// The effect of the fastest band that `packets` packets of `bytes` in all exceed (OpenFlow 1.3, 5.7.1).
    pub(crate) fn measure(&self, packets: u64, bytes: u64, now: Nanos) -> Option<BandEffect> {
        let state = &mut *self.state.lock();
        state.fill(now);
        state.input.add(packets, bytes);
        let cost = state.cost(packets, bytes);
        let first = if packets > 1 { cost / i128::from(packets) } else { cost };
        let mut exceeded: Option<&mut Bucket> = None;
        for bucket in &mut state.buckets {
            // An aggregate may be larger than the bucket. It passes when its first packet would, and leaves a debt.
            if bucket.tokens >= first {
                bucket.tokens -= cost;
            } else if exceeded.as_ref().is_none_or(|other| other.band.rate < bucket.band.rate) {
                exceeded = Some(bucket);
            }
        }
        exceeded.map(|bucket| {
            bucket.applied.add(packets, bytes);
            bucket.band.effect
        })
    }
}

/// `tos` with its drop precedence raised by `levels`, if it is an assured-forwarding code point (RFC 2597, 6).
pub(crate) fn remarked(tos: u8, levels: u8) -> u8 {
    let (class, precedence) = (tos >> 5, tos >> 3 & 3);
    if !(1..=4).contains(&class) || precedence == 0 || tos & 4 != 0 {
        return tos;
    }
    tos & !0x18 | precedence.saturating_add(levels).min(3) << 3
}

carry::record!(Traffic { packets, bytes });

impl Meter {
    pub fn export_counters(&self, out: &mut carry::Writer) {
        let state = self.state.lock();
        out.put(&state.input).put(&state.filled);
        out.list(&state.buckets, |out, bucket| _ = out.put(&bucket.applied).put(&bucket.tokens));
    }

    /// Adds what a predecessor's meter had counted, and leaves no bucket fuller than it was there.
    pub fn import_counters(&self, input: &mut carry::Reader<'_>) -> carry::Result<()> {
        let (total, filled, buckets): (Traffic, Nanos, Vec<(Traffic, i128)>) = input.get()?;
        let state = &mut *self.state.lock();
        let add = |to: &mut Traffic, more: Traffic| {
            (to.packets, to.bytes) = (to.packets.wrapping_add(more.packets), to.bytes.wrapping_add(more.bytes));
        };
        add(&mut state.input, total);
        let since = i128::from(state.filled.saturating_sub(filled));
        state.filled = state.filled.max(filled);
        for (bucket, (applied, tokens)) in state.buckets.iter_mut().zip(buckets) {
            add(&mut bucket.applied, applied);
            bucket.tokens = bucket.tokens.min(tokens.clamp(0, bucket.capacity) + since * i128::from(bucket.band.rate));
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MILLISECOND: Nanos = 1_000_000;

    #[test]
    fn a_meter_passes_its_burst_and_then_its_rate() {
        let meter = Meter::new(1, RateUnit::Packets, &[Band { rate: 100, burst: 20, effect: BandEffect::Drop }]);
        let passed = (0..=1000).filter(|time| meter.measure(1, 60, time * MILLISECOND).is_none()).count();
        assert_eq!(passed, 120);
        assert_eq!(meter.stats().bands, [Traffic { packets: 881, bytes: 881 * 60 }]);
    }

    #[test]
    fn without_a_burst_size_a_second_s_worth_passes_at_once() {
        let passed = [5000, 50, 3].map(|rate| {
            let meter = Meter::new(1, RateUnit::Packets, &[Band { rate, ..Band::default() }]);
            (0..9000).filter(|_| meter.measure(1, 60, 0).is_none()).count()
        });
        assert_eq!(passed, [5000, 50, 3]);
    }

    #[test]
    fn the_fastest_exceeded_band_applies() {
        let bands = [
            Band { rate: 8, burst: 8, effect: BandEffect::RemarkDscp(1) },
            Band { rate: 16, burst: 16, effect: BandEffect::Drop },
        ];
        let meter = Meter::new(1, RateUnit::Kilobits, &bands);
        let effects = [0; 3].map(|now| meter.measure(1, 1000, now));
        assert_eq!(effects, [None, Some(BandEffect::RemarkDscp(1)), Some(BandEffect::Drop)]);
    }

    #[test]
    fn an_aggregate_larger_than_the_burst_passes_and_is_paid_for() {
        let meter = Meter::new(1, RateUnit::Packets, &[Band { rate: 1000, burst: 10, effect: BandEffect::Drop }]);
        assert_eq!(meter.measure(40, 60_000, 0), None);
        assert_eq!(meter.measure(1, 60, 30 * MILLISECOND), Some(BandEffect::Drop));
        assert_eq!(meter.measure(1, 60, 31 * MILLISECOND), None);
    }

    #[test]
    fn remarking_moves_af21_to_af22_and_no_further_than_af23() {
        assert_eq!([1, 2, 9].map(|levels| remarked(18 << 2 | 1, levels)), [20 << 2 | 1, 22 << 2 | 1, 22 << 2 | 1]);
        assert_eq!(remarked(46 << 2, 1), 46 << 2);
    }
}
