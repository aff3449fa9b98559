//! Meters, and the changes that a meter-mod makes to them.

use std::sync::Arc;

use datapath::{BandEffect, RateUnit};
use openflow::message::{self, BandType, Counts, MeterCommand, MeterFlags, MeterMod, MeterStats};
use openflow::{Error, FlowRemovedReason, MeterId};
use resources::FlowShare;

use super::Store;
use crate::dependency::DependsOn;
use crate::time::Moment;

/// Meters in one bridge. Another is refused with `OFPMMFC_OUT_OF_METERS`.
pub const MAX_METERS: u32 = 262_144;
/// Bands in one meter. More are refused with `OFPMMFC_OUT_OF_BANDS`.
pub const MAX_BANDS: u8 = 8;

/// What a meter with all its bands takes, in bytes.
const METER_SIZE: usize = 1024;

/// A meter. A modification keeps its limiter, so cached flows follow at once.
pub struct Meter {
    pub definition: message::Meter,
    pub limiter: Arc<datapath::Meter>,
    pub created: Moment,
    _memory: FlowShare,
}

/// A definition in the datapath's terms.
fn compile(meter: &message::Meter) -> Result<(RateUnit, Vec<datapath::Band>), Error> {
    let unit = match (meter.flags.contains(MeterFlags::KBPS), meter.flags.contains(MeterFlags::PKTPS)) {
        (true, false) => RateUnit::Kilobits,
        (false, true) => RateUnit::Packets,
        _ => return Err(Error::OFPMMFC_BAD_FLAGS),
    };
    if !MeterFlags::all().contains(meter.flags) {
        return Err(Error::OFPMMFC_BAD_FLAGS);
    }
    if !(1..=usize::from(MAX_BANDS)).contains(&meter.bands.len()) {
        return Err(Error::OFPMMFC_OUT_OF_BANDS);
    }
    if meter.bands.iter().any(|band| band.rate == 0) {
        return Err(Error::OFPMMFC_BAD_RATE);
    }
    let band = |band: &message::Band| datapath::Band {
        rate: band.rate,
        burst: if meter.flags.contains(MeterFlags::BURST) { band.burst_size } else { 0 },
        effect: match band.kind {
            BandType::Drop => BandEffect::Drop,
            BandType::DscpRemark(levels) => BandEffect::RemarkDscp(levels),
        },
    };
    Ok((unit, meter.bands.iter().map(band).collect()))
}

impl Store {
    pub fn meter_mod(&mut self, request: &MeterMod, now: Moment) -> Result<(), Error> {
        let (definition, id) = (&request.meter, request.meter.id);
        let real = (1..=MeterId::MAX.0).contains(&id.0) || id == MeterId::CONTROLLER || id == MeterId::SLOWPATH;
        let meter = match (request.command, self.tables.meters.get(&id)) {
            (MeterCommand::Delete, _) => {
                self.delete_meters(id);
                return Ok(());
            }
            _ if !real => return Err(Error::OFPMMFC_INVALID_METER),
            (MeterCommand::Add, Some(_)) => return Err(Error::OFPMMFC_METER_EXISTS),
            (MeterCommand::Modify, None) => return Err(Error::OFPMMFC_UNKNOWN_METER),
            (MeterCommand::Add, None)
                if self.tables.meters.len() >= MAX_METERS as usize || !self.has_memory(METER_SIZE, 0) =>
            {
                return Err(Error::OFPMMFC_OUT_OF_METERS);
            }
            (MeterCommand::Add, None) => {
                let (unit, bands) = compile(definition)?;
                let limiter = Arc::new(datapath::Meter::new(id.0, unit, &bands));
                Meter { definition: definition.clone(), limiter, created: now, _memory: FlowShare::new(METER_SIZE) }
            }
            (MeterCommand::Modify, Some(old)) => {
                let (unit, bands) = compile(definition)?;
                old.limiter.configure(unit, &bands);
                let (limiter, created) = (old.limiter.clone(), old.created);
                Meter { definition: definition.clone(), limiter, created, _memory: FlowShare::new(METER_SIZE) }
            }
        };
        self.tables.meters.insert(id, Arc::new(meter));
        self.touch(DependsOn::Meter(self.bridge, id));
        Ok(())
    }

    /// Deletes one meter or all, with the flows that use them.
    pub(super) fn delete_meters(&mut self, id: MeterId) {
        let ids = if id == MeterId::ALL { self.tables.meters.keys().copied().collect() } else { vec![id] };
        for id in ids {
            if self.tables.meters.remove(&id).is_some() {
                self.touch(DependsOn::Meter(self.bridge, id));
                for rule in self.indexes.by_meter.get(id).cloned().collect::<Vec<_>>() {
                    self.remove(&rule, FlowRemovedReason::MeterDelete);
                }
            }
        }
    }

    pub fn meter_stats(&self, meter: &Meter, now: Moment) -> MeterStats {
        let counts = |traffic: &datapath::Traffic| Counts { packets: traffic.packets, bytes: traffic.bytes };
        let (id, stats) = (meter.definition.id, meter.limiter.stats());
        MeterStats {
            id,
            flows: u32::try_from(self.indexes.by_meter.get(id).count()).unwrap_or(u32::MAX),
            counts: counts(&stats.input),
            duration: now.since(meter.created),
            bands: stats.bands.iter().map(counts).collect(),
        }
    }
}
