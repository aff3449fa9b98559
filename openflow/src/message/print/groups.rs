//! Prints groups and meters.

use super::connection::words;
use super::{Printer, bit_names};
use crate::action::print_actions;
use crate::message::group::is_extensible;
use crate::message::*;
use crate::text::{push_duration, push_hex};
use crate::{Style, Version};

const METER_FLAGS: &str = "kbps pktps burst stats";

impl Group {
    /// As `dump-groups` prints it in `version`, and as [`GroupMod::parse`] reads it.
    pub fn print(&self, out: &mut String, style: Style<'_>, version: Version) {
        put!(out, "group_id={},type={}", self.id.0, self.kind.name());
        if let Some((method, parameter, fields)) = self.selection.parts() {
            put!(out, ",selection_method={method}");
            if parameter != 0 {
                put!(out, ",selection_method_param={parameter}");
            }
            let exact = |&(field, mask): &(crate::Field, u128)| mask == field.all_ones();
            let lone = matches!(fields, [only] if exact(only));
            for (index, item @ &(field, mask)) in fields.iter().enumerate() {
                out.push_str(if index > 0 {
                    ","
                } else if lone {
                    ",fields="
                } else {
                    ",fields("
                });
                out.push_str(field.name());
                if !exact(item) {
                    out.push('=');
                    field.print_value(out, mask, field.all_ones(), style);
                }
            }
            if !lone && !fields.is_empty() {
                out.push(')');
            }
        }
        self.print_buckets(out, style, version);
    }

    fn print_buckets(&self, out: &mut String, style: Style<'_>, version: Version) {
        for bucket in &self.buckets {
            out.push_str(",bucket=");
            if is_extensible(version) {
                put!(out, "bucket_id:{},", bucket.id);
            }
            if bucket.weight != u16::from(self.kind == GroupType::Select) {
                put!(out, "weight:{},", bucket.weight);
            }
            if let Some(port) = bucket.watch_port {
                out.push_str("watch_port:");
                style.port(out, port);
                out.push(',');
            }
            if let Some(group) = bucket.watch_group {
                put!(out, "watch_group:{},", group.0);
            }
            out.push_str("actions=");
            print_actions(&bucket.actions, out, style);
        }
    }
}

impl Meter {
    /// As `dump-meters` prints it, a band a line, and as [`MeterMod::parse`] reads it.
    pub fn print(&self, out: &mut String) {
        put!(out, "meter={} ", self.id);
        let (known, unknown) = (self.flags.bits() & 15, self.flags.bits() & !15);
        if known != 0 {
            put!(out, "{} ", bit_names(known.into(), METER_FLAGS, " "));
        }
        if unknown != 0 {
            put!(out, "flags:{unknown:#x} ");
        }
        out.push_str("bands=");
        for band in &self.bands {
            put!(out, "\ntype={} rate={}", band.kind.name(), band.rate);
            if self.flags.contains(MeterFlags::BURST) {
                put!(out, " burst_size={}", band.burst_size);
            }
            if let BandType::DscpRemark(level) = band.kind {
                put!(out, " prec_level={level}");
            }
        }
    }
}

impl BandType {
    pub fn name(self) -> &'static str {
        if self == Self::Drop { "drop" } else { "dscp_remark" }
    }
}

impl Printer<'_> {
    pub(super) fn group_mod(&mut self, GroupMod { command, group }: &GroupMod, version: Version) {
        let (name, position) = match *command {
            GroupCommand::Add => ("ADD", None),
            GroupCommand::Modify => ("MOD", None),
            GroupCommand::AddOrModify => ("ADD_OR_MOD", None),
            GroupCommand::Delete => ("DEL", None),
            GroupCommand::InsertBuckets(position) => ("INSERT_BUCKET", Some(position)),
            GroupCommand::RemoveBuckets(position) => ("REMOVE_BUCKET", Some(position)),
        };
        put!(self.out, "\n {name} ");
        let position = match position {
            None => return group.print(self.out, self.style, version),
            Some(BucketPosition::First) => "first".to_owned(),
            Some(BucketPosition::Last) => "last".to_owned(),
            Some(BucketPosition::All) => "all".to_owned(),
            Some(BucketPosition::Id(id)) => id.to_string(),
        };
        put!(self.out, "command_bucket_id:{position},group_id={}", group.id.0);
        group.print_buckets(self.out, self.style, version);
    }

    pub(super) fn group_stats(&mut self, group: &GroupStats) {
        put!(self.out, "\n group_id={},", group.id.0);
        if let Some(duration) = group.duration {
            self.out.push_str("duration=");
            push_duration(self.out, duration);
            self.out.push(',');
        }
        let Counts { packets, bytes } = group.counts;
        put!(self.out, "ref_count={},packet_count={packets},byte_count={bytes}", group.references);
        for (index, Counts { packets, bytes }) in group.buckets.iter().enumerate() {
            put!(self.out, ",bucket{index}:packet_count={packets},byte_count={bytes}");
        }
    }

    pub(super) fn group_features(&mut self, features: &GroupFeatures) {
        put!(self.out, "\n Group table:\n    Types:  {:#x}\n", features.types);
        put!(self.out, "    Capabilities:  {:#x}\n", features.capabilities);
        for (index, name) in ["all", "select", "indirect", "fast failover"].into_iter().enumerate() {
            if features.types >> index & 1 != 0 {
                put!(self.out, "    {name} group:\n       max_groups=");
                push_hex(self.out, features.max_groups[index]);
                put!(self.out, "\n       actions: {}\n", words(features.actions[index].names(), "<none>"));
            }
        }
    }

    pub(super) fn meter_mod(&mut self, change: &MeterMod) {
        self.out.push_str([" ADD ", " MOD ", " DEL "][change.command as usize]);
        change.meter.print(self.out);
    }

    pub(super) fn meter_stats(&mut self, meter: &MeterStats) {
        let Counts { packets, bytes } = meter.counts;
        put!(self.out, "\nmeter:{} flow_count:{} ", meter.id, meter.flows);
        put!(self.out, "packet_in_count:{packets} byte_in_count:{bytes} duration:");
        push_duration(self.out, meter.duration);
        self.out.push_str(" bands:\n");
        for (index, Counts { packets, bytes }) in meter.bands.iter().enumerate() {
            put!(self.out, "{index}: packet_count:{packets} byte_count:{bytes}\n");
        }
    }

    pub(super) fn meter_features(&mut self, features: &MeterFeatures) {
        let MeterFeatures { max_meters, band_types, capabilities, max_bands, max_colors } = *features;
        put!(self.out, "\nmax_meter:{max_meters} max_bands:{max_bands} max_color:{max_colors}\n");
        put!(self.out, "band_types: {}\n", bit_names(band_types, "- drop dscp_remark", " "));
        put!(self.out, "capabilities: {}\n", bit_names(capabilities.bits().into(), METER_FLAGS, " "));
    }
}
