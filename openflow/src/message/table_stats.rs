//! Table counters on the wire. Before OpenFlow 1.3 they come with a summary of the table's features.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::table_features::TABLE_NAME_LEN;
use super::{
    ActionFeatures, ActionKinds, InstructionFeatures, InstructionKinds, TableCapabilities, TableFeatures, TableMiss,
    TableStats,
};
use crate::{Error, Field, Reader, TableId, Version, Writer};

/// The field that each bit of a version's bitmaps stands for, by name.
const OF10_FIELDS: &str = "in_port vlan_vid eth_src eth_dst eth_type nw_proto tcp_src tcp_dst \
    ip_src ip_src ip_src ip_src ip_src ip_src ip_dst ip_dst ip_dst ip_dst ip_dst ip_dst vlan_pcp nw_tos";
const OF11_FIELDS: &str = "in_port vlan_vid vlan_pcp eth_type nw_tos nw_proto tcp_src tcp_dst mpls_label mpls_tc - \
    eth_src eth_dst ip_src ip_dst metadata";
const OF12_FIELDS: &str = "in_port_oxm - metadata eth_dst eth_src eth_type vlan_vid vlan_pcp ip_dscp nw_ecn nw_proto \
    ip_src ip_dst tcp_src tcp_dst udp_src udp_dst sctp_src sctp_dst icmp_type icmp_code arp_op arp_spa arp_tpa \
    arp_sha arp_tha ipv6_src ipv6_dst ipv6_label icmpv6_type icmpv6_code nd_target nd_sll nd_tll mpls_label mpls_tc";

/// Converts the table statistics of one version.
pub(super) struct TableStatsCodec {
    version: Version,
    fields: Vec<(usize, Field)>,
}

impl TableStatsCodec {
    pub(super) fn new(version: Version) -> Self {
        let names = [OF10_FIELDS, OF11_FIELDS, OF12_FIELDS][usize::from(version.wire() - 1).min(2)].split(' ');
        let fields = names.enumerate().filter_map(|(bit, name)| Some((bit, Field::from_name(name)?))).collect();
        Self { version, fields }
    }

    fn bitmap_len(&self) -> usize {
        if self.version == Version::Of12 { 8 } else { 4 }
    }

    fn decode_fields(&self, reader: &mut Reader<'_>) -> Result<BTreeSet<Field>, Error> {
        let bitmap = reader.uint(self.bitmap_len())?;
        Ok(self.fields.iter().filter(|(bit, _)| bitmap >> bit & 1 != 0).map(|&(_, field)| field).collect())
    }

    fn encode_fields(&self, fields: &BTreeSet<Field>, writer: &mut Writer) {
        let present = self.fields.iter().filter(|(_, field)| fields.contains(field));
        writer.uint(present.fold(0, |bitmap, (bit, _)| bitmap | 1 << bit), self.bitmap_len());
    }

    pub(super) fn decode(&self, reader: &mut Reader<'_>) -> Result<(TableFeatures, TableStats), Error> {
        let mut features = TableFeatures { table: TableId(reader.array::<4>()?[0]), ..TableFeatures::default() };
        if self.version < Version::Of13 {
            reader.skip(if self.version == Version::Of10 { 0 } else { 4 })?;
            features.name = reader.string(TABLE_NAME_LEN)?;
            features.capabilities = Some(Arc::new(self.decode_capabilities(reader, &mut features)?));
            if self.version != Version::Of10 {
                features.miss = TableMiss::from_config(reader.u32()?, self.version);
            }
            features.max_entries = reader.u32()?;
        }
        Ok((features, TableStats { active: reader.u32()?, lookups: reader.u64()?, matched: reader.u64()? }))
    }

    fn decode_capabilities(
        &self,
        reader: &mut Reader<'_>,
        table: &mut TableFeatures,
    ) -> Result<TableCapabilities, Error> {
        let first = self.decode_fields(reader)?;
        let second = if self.version == Version::Of10 { first.clone() } else { self.decode_fields(reader)? };
        let (matchable, wildcardable) = if self.version == Version::Of12 { (first, second) } else { (second, first) };
        let mut regular = InstructionFeatures::default();
        if self.version == Version::Of11 {
            regular.instructions = InstructionKinds::from_bits_truncate(reader.u32()?);
        }
        if self.version != Version::Of10 {
            regular.write.actions = ActionKinds::from_wire(reader.u32()?, self.version);
            regular.apply.actions = ActionKinds::from_wire(reader.u32()?, self.version);
        }
        if self.version == Version::Of12 {
            (regular.write.set_fields, regular.apply.set_fields) =
                (self.decode_fields(reader)?, self.decode_fields(reader)?);
            (table.metadata_match, table.metadata_write) = (reader.u64()?, reader.u64()?);
            regular.instructions = InstructionKinds::from_bits_truncate(reader.u32()?);
        }
        Ok(TableCapabilities { miss: regular.clone(), regular, matchable, maskable: BTreeSet::new(), wildcardable })
    }

    pub(super) fn encode(&self, (features, stats): &(TableFeatures, TableStats), writer: &mut Writer) {
        writer.u8(features.table.0).zeros(3);
        if self.version < Version::Of13 {
            writer.zeros(if self.version == Version::Of10 { 0 } else { 4 }).string(&features.name, TABLE_NAME_LEN);
            self.encode_capabilities(features, writer);
            if self.version != Version::Of10 {
                writer.u32(features.miss.map_or(0, |miss| miss as u32));
            }
            writer.u32(features.max_entries);
        }
        writer.u32(stats.active).u64(stats.lookups).u64(stats.matched);
    }

    fn encode_capabilities(&self, table: &TableFeatures, writer: &mut Writer) {
        let capabilities = table.capabilities.clone().unwrap_or_default();
        let InstructionFeatures { instructions, write, apply } = &capabilities.regular;
        let actions = |features: &ActionFeatures| features.actions.to_wire(self.version);
        match self.version {
            Version::Of10 => self.encode_fields(&capabilities.wildcardable, writer),
            Version::Of11 => {
                self.encode_fields(&capabilities.wildcardable, writer);
                self.encode_fields(&capabilities.matchable, writer);
                writer.u32(instructions.to_wire(self.version)).u32(actions(write)).u32(actions(apply));
            }
            _ => {
                self.encode_fields(&capabilities.matchable, writer);
                self.encode_fields(&capabilities.wildcardable, writer);
                self.encode_fields(&write.set_fields, writer.u32(actions(write)).u32(actions(apply)));
                self.encode_fields(&apply.set_fields, writer);
                writer.u64(table.metadata_match).u64(table.metadata_write).u32(instructions.to_wire(self.version));
            }
        }
    }
}
