//! Prints the messages about the connection and the switch's settings.

use std::net::{IpAddr, Ipv6Addr};

use super::{Printer, bit_names, hex_dump};
use crate::message::asynchronous::valid_reasons;
use crate::message::*;
use crate::{Error, Field, TlvMapping, Version};

impl Capabilities {
    /// As `show` lists them.
    pub fn names(self) -> impl Iterator<Item = &'static str> {
        const NAMES: [(Capabilities, &str); 11] = [
            (Capabilities::FLOW_STATS, "FLOW_STATS"),
            (Capabilities::TABLE_STATS, "TABLE_STATS"),
            (Capabilities::PORT_STATS, "PORT_STATS"),
            (Capabilities::STP, "STP"),
            (Capabilities::GROUP_STATS, "GROUP_STATS"),
            (Capabilities::IP_REASM, "IP_REASM"),
            (Capabilities::QUEUE_STATS, "QUEUE_STATS"),
            (Capabilities::ARP_MATCH_IP, "ARP_MATCH_IP"),
            (Capabilities::PORT_BLOCKED, "PORT_BLOCKED"),
            (Capabilities::BUNDLES, "BUNDLES"),
            (Capabilities::FLOW_MONITORING, "FLOW_MONITORING"),
        ];
        NAMES.into_iter().filter(move |(flag, _)| self.contains(*flag)).map(|(_, name)| name)
    }
}

/// The words with spaces between, or `none` if there are none.
pub(super) fn words<'a>(words: impl Iterator<Item = &'a str>, none: &str) -> String {
    let text = words.collect::<Vec<_>>().join(" ");
    if text.is_empty() { none.to_owned() } else { text }
}

impl Printer<'_> {
    pub(super) fn hello(&mut self, envelope: &Envelope<'_>, bytes: &[u8]) {
        let (hello, understood) = Hello::decode(envelope.body, bytes[0]);
        let versions = (0..32).filter(|version| hello.versions >> version & 1 != 0);
        let versions: Vec<_> = versions.map(|version| format!("{version:#04x}")).collect();
        put!(self.out, "\n version bitmap: {}", versions.join(", "));
        if !understood {
            self.out.push_str("\n unknown data in hello:\n");
            hex_dump(self.out, bytes, true);
        }
    }

    pub(super) fn error(&mut self, message: &ErrorMessage, version: Version) -> Result<(), Error> {
        let error = message.known(version).ok_or(Error::OFPBRC_BAD_LEN)?;
        put!(self.out, " {error}\n");
        if matches!(error, Error::OFPHFC_INCOMPATIBLE | Error::OFPHFC_EPERM) {
            for &byte in &message.data {
                match byte {
                    b' '..=b'~' => self.out.push(byte.into()),
                    _ => put!(self.out, "\\{byte:03o}"),
                }
            }
        } else {
            self.nested(&message.data, 1);
        }
        Ok(())
    }

    pub(super) fn features(&mut self, features: &Features, version: Version) {
        put!(self.out, " dpid:{:016x}\n", features.datapath_id);
        put!(self.out, "n_tables:{}, n_buffers:{}", features.tables, features.buffers);
        if features.auxiliary_id != 0 {
            put!(self.out, ", auxiliary_id:{}", features.auxiliary_id);
        }
        put!(self.out, "\ncapabilities: {}\n", words(features.capabilities.names(), "0"));
        if version == Version::Of10 {
            put!(self.out, "actions: {}\n", words(features.actions.names(), "<none>"));
        }
        self.port_descs(&features.ports);
    }

    pub(super) fn config(&mut self, config: SwitchConfig) {
        let ttl = if config.invalid_ttl_to_controller == Some(true) { " invalid_ttl_to_controller" } else { "" };
        put!(self.out, " frags={}{ttl} miss_send_len={}", config.fragments.name(), config.miss_send_len);
    }

    pub(super) fn role(&mut self, role: Role, generation_id: Option<u64>) {
        put!(self.out, " role={}", ["nochange", "equal", "primary", "secondary"][role as usize]);
        if let Some(generation) = generation_id {
            put!(self.out, " generation_id={generation}");
        }
    }

    pub(super) fn role_status(&mut self, status: RoleStatus) {
        self.role(status.role, status.generation_id);
        put!(self.out, " reason={}", bit_names(1 << status.reason as u8, ASYNC_REASONS[3].1, " "));
    }

    pub(super) fn async_config(&mut self, config: &AsyncConfig, version: Version) {
        for (role, masks) in [("primary", config.primary), ("secondary", config.secondary)] {
            put!(self.out, "\n {role}:\n");
            for (index, (kind, reasons)) in ASYNC_REASONS.into_iter().enumerate() {
                match masks[index] & valid_reasons(index, version) {
                    0 => put!(self.out, "{kind:>16}: (off)\n"),
                    mask => put!(self.out, "{kind:>16}: {}\n", bit_names(mask, reasons, " ")),
                }
            }
        }
    }

    pub(super) fn bundle(&mut self, id: u32, command: Option<BundleCommand>, flags: BundleFlags) {
        self.out.push_str("\n bundle_id=");
        crate::text::push_hex(self.out, id);
        if let Some(command) = command {
            let step = ["OPEN", "CLOSE", "COMMIT", "DISCARD"][command as usize / 2];
            put!(self.out, " type={step}_{}", ["REQUEST", "REPLY"][command as usize % 2]);
        }
        put!(self.out, " flags={}", bit_names(flags.bits().into(), "atomic ordered", " "));
    }

    pub(super) fn tlv_mod(&mut self, change: &TlvTableMod) {
        put!(self.out, "\n {}", ["ADD", "DEL", "CLEAR"][change.command as usize]);
        if change.command != TlvCommand::Clear {
            self.tlv_mappings(&change.mappings);
        }
    }

    pub(super) fn tlv_table(&mut self, table: &TlvTableReply) {
        let allocated: u32 = table.mappings.iter().map(|mapping| u32::from(mapping.length)).sum();
        put!(self.out, "\n max option space={} max fields={}\n", table.max_option_space, table.max_fields);
        put!(self.out, " allocated option space={allocated}\n\n");
        self.tlv_mappings(&table.mappings);
    }

    fn tlv_mappings(&mut self, mappings: &[TlvMapping]) {
        self.out.push_str(" mapping table:\n  class  type  length  match field\n ------  ----  ------  --------------");
        let hex = |value: u16| if value == 0 { "0".to_owned() } else { format!("{value:#x}") };
        for &TlvMapping { class, kind, length, index } in mappings {
            put!(self.out, "\n {:>6}  {:>4}  {length:6}  tun_metadata{index}", hex(class), hex(kind.into()));
        }
    }

    pub(super) fn ct_flush(&mut self, flush: &CtFlush) {
        let addresses = [flush.original, flush.reply].map(|tuple| [tuple.source, tuple.destination]);
        let family = if addresses.as_flattened().iter().flatten().any(IpAddr::is_ipv4) { "nw" } else { "ipv6" };
        let tuple = |tuple: CtTuple| {
            let [source, destination] =
                [tuple.source, tuple.destination].map(|address| address.unwrap_or(Ipv6Addr::UNSPECIFIED.into()));
            let rest = match flush.ip_protocol {
                1 | 58 => {
                    format!("icmp_id={},icmp_type={},icmp_code={}", tuple.icmp_id, tuple.icmp_type, tuple.icmp_code)
                }
                _ => format!("ct_tp_src={},ct_tp_dst={}", tuple.source_port, tuple.destination_port),
            };
            format!("ct_{family}_src={source},ct_{family}_dst={destination},{rest}")
        };
        put!(self.out, " zone={}", flush.zone.unwrap_or(0));
        let mark = (flush.mark.0.into(), flush.mark.1.into());
        for (key, field, (value, mask)) in [(" mark=", Field::CtMark, mark), (" labels=", Field::CtLabel, flush.labels)]
        {
            if mask != 0 {
                self.out.push_str(key);
                field.print_value(self.out, value, mask, self.style);
            }
        }
        put!(self.out, " '{},", tuple(flush.original));
        put!(self.out, "ct_nw_proto={}' '{}'", flush.ip_protocol, tuple(flush.reply));
    }
}

const ASYNC_REASONS: [(&str, &str); 6] = [
    ("PACKET_IN", "no_match action invalid_ttl action_set group packet_out"),
    ("PORT_STATUS", "add delete modify"),
    ("FLOW_REMOVED", "idle hard delete group_delete meter_delete eviction"),
    ("ROLE_STATUS", "primary_request configuration_changed experimenter_data_changed"),
    ("TABLE_STATUS", "- - - vacancy_down vacancy_up"),
    ("REQUESTFORWARD", "group_mod_request meter_mod_request"),
];
