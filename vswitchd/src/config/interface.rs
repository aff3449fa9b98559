//! An Interface row. Its BFD, CFM and LACP settings are read with its port.

use std::collections::BTreeMap;

use datapath::Policing;
use drivers::{DummyMode, PortKind};
use ofproto::tunnel::TunnelConfig;
use ovsdb_lite::{Row, Uuid};
use packet::MacAddr;
use settings::{Affinity, TUNNELS, interface, options};

use super::tunnel::read_tunnel;
use super::{Warnings, count};

/// The highest ordinary OpenFlow port number.
const LAST_PORT_NUMBER: u16 = 65_279;

/// What an interface's `type` and `options` ask for.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum InterfaceType {
    Device(PortKind),
    Patch {
        peer: String,
    },
    Tunnel(TunnelConfig),
    /// They make no sense, for this reason.
    Invalid(String),
}

impl InterfaceType {
    /// Whether the interface can take the new settings without leaving the switch.
    pub(crate) fn can_become(&self, new: &Self) -> bool {
        match (self, new) {
            (Self::Device(old), Self::Device(new)) => old.is_same_device(new),
            _ => self == new || matches!((self, new), (Self::Tunnel(_), Self::Tunnel(_))),
        }
    }
}

#[derive(Clone, Debug)]
pub(crate) struct InterfaceSettings {
    /// `None` for the local port of a bridge that has no row for it.
    pub uuid: Option<Uuid>,
    pub kind: InterfaceType,
    pub type_name: String,
    pub options: BTreeMap<String, String>,
    pub mac: Option<MacAddr>,
    pub mtu_request: Option<u32>,
    pub requested_number: Option<u16>,
    /// The number last reported, perhaps before a restart.
    pub previous_number: Option<u16>,
    pub affinity: Vec<(usize, u32)>,
    pub policing: Policing,
    pub warnings: Warnings,
}

impl InterfaceSettings {
    /// The local port of a bridge, if nothing else is said of it.
    pub(crate) fn local(dummies: DummyMode) -> Self {
        Self {
            uuid: None,
            kind: read_kind("internal", &BTreeMap::new(), dummies),
            type_name: "internal".to_owned(),
            options: BTreeMap::new(),
            mac: None,
            mtu_request: None,
            requested_number: None,
            previous_number: None,
            affinity: Vec::new(),
            policing: Policing::default(),
            warnings: Warnings::default(),
        }
    }

    /// `is_local` says that the interface is named after its bridge, which makes it internal whatever its type.
    pub(crate) fn read(row: &Row, is_local: bool, dummies: DummyMode) -> Self {
        let mut warnings = Warnings::default();
        let type_name = if is_local { "internal" } else { row.string("type") };
        let options = super::string_map(row, "options");
        let number = |column| {
            u16::try_from(row.integer(column)?).ok().filter(|n| !is_local && (1..=LAST_PORT_NUMBER).contains(n))
        };
        let mac = row.optional_string("mac").and_then(|text| {
            let problem = match super::unicast_mac(text) {
                None => "it must be a unicast Ethernet address",
                Some(_) if is_local => "set the bridge's other_config:hwaddr instead",
                Some(_) if !type_name.ends_with("internal") => "it applies only to internal interfaces",
                mac => return mac,
            };
            warnings.add(format!("mac={text:?} is ignored; {problem}"));
            None
        });
        let Affinity(affinity) = interface::PMD_RXQ_AFFINITY.get(&super::string_map(row, "other_config"));
        let kind = if TUNNELS.contains(&type_name) {
            let invalid = |reason| InterfaceType::Invalid(format!("{}: {reason}", row.string("name")));
            read_tunnel(type_name, &options).map_or_else(invalid, InterfaceType::Tunnel)
        } else {
            read_kind(type_name, &options, dummies)
        };
        let effective_type = match &kind {
            InterfaceType::Device(PortKind::Internal) => Some(type_name),
            InterfaceType::Device(device) => Some(device.type_name()),
            InterfaceType::Invalid(_) => None,
            _ => Some(type_name),
        };
        if let Some(effective_type) = effective_type {
            warnings.check_type(&options::COLUMN, &options, effective_type, "");
        }
        let limit = |column| count(row, column).unwrap_or(0);
        Self {
            uuid: Some(row.uuid()),
            kind,
            type_name: if type_name.is_empty() { "system" } else { type_name }.to_owned(),
            options,
            mac,
            mtu_request: count(row, "mtu_request"),
            requested_number: number("ofport_request"),
            previous_number: number("ofport"),
            affinity,
            policing: Policing {
                kbps: limit("ingress_policing_rate"),
                burst_kb: limit("ingress_policing_burst"),
                kpps: limit("ingress_policing_kpkts_rate"),
                burst_kpkts: limit("ingress_policing_kpkts_burst"),
            },
            warnings,
        }
    }

    /// Whether the host itself is at the other end.
    pub(crate) fn is_internal(&self) -> bool {
        self.type_name.ends_with("internal")
    }
}

fn read_kind(type_name: &str, options: &BTreeMap<String, String>, dummies: DummyMode) -> InterfaceType {
    match (type_name, options::PEER.get(options)) {
        ("patch", Some(peer)) => InterfaceType::Patch { peer },
        ("patch", None) => InterfaceType::Invalid("patch type requires valid 'peer' argument".to_owned()),
        _ => PortKind::parse(type_name, options, dummies)
            .map_or_else(|error| InterfaceType::Invalid(error.to_string()), InterfaceType::Device),
    }
}
