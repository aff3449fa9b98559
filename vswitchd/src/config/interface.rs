//! An Interface row. Its BFD, CFM and LACP settings are read with its port.

use std::collections::BTreeMap;

use datapath::Policing;
use drivers::{DummyMode, PortKind};
use ofproto::tunnel::TunnelConfig;
use ovsdb_lite::{Row, Uuid};
use packet::MacAddr;

use super::count;
use super::keys::{Keys, Warnings};
use super::tunnel::{TUNNEL_TYPES, read_tunnel};

/// The `other_config` keys that are read with its port.
const FEATURE_KEYS: &[&str] = &["cfm_", "lacp-"];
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
    /// Whether the interface can take the new settings without being closed.
    pub(crate) fn can_become(&self, new: &Self) -> bool {
        self == new || matches!((self, new), (Self::Tunnel(_), Self::Tunnel(_)))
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
        if row.option("lldp", "enable") == Some("true") {
            warnings.add("lldp:enable has no effect: there is no LLDP");
        }
        let mut keys = Keys::new("other_config", super::string_map(row, "other_config"), &mut warnings);
        let affinity =
            keys.parsed("pmd-rxq-affinity", "a list of QUEUE:CORE pairs", parse_affinity).unwrap_or_default();
        keys.without_effect("emc-enable", "true", "the exact-match cache steps aside by itself when it does not help");
        keys.without_effect("tx-steering", "thread", "each PMD thread sends on one queue");
        keys.finish(FEATURE_KEYS);
        let kind = if TUNNEL_TYPES.contains(&type_name) {
            let invalid = |reason| InterfaceType::Invalid(format!("{}: {reason}", row.string("name")));
            read_tunnel(type_name, &options, &mut warnings).map_or_else(invalid, InterfaceType::Tunnel)
        } else {
            read_kind(type_name, &options, dummies)
        };
        if let InterfaceType::Device(device) = &kind {
            for key in device.ignored_options(&options) {
                warnings.add(format!("options:{key} has no effect on this type of interface"));
            }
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
    match (type_name, options.get("peer")) {
        ("patch", Some(peer)) => InterfaceType::Patch { peer: peer.clone() },
        ("patch", None) => InterfaceType::Invalid("patch type requires valid 'peer' argument".to_owned()),
        _ => PortKind::parse(type_name, options, dummies)
            .map_or_else(|error| InterfaceType::Invalid(error.to_string()), InterfaceType::Device),
    }
}

fn parse_affinity(list: &str) -> Option<Vec<(usize, u32)>> {
    let pair = |text: &str| {
        let (queue, core) = text.split_once(':')?;
        Some((queue.trim().parse().ok()?, core.trim().parse().ok()?))
    };
    list.split(',').filter(|text| !text.trim().is_empty()).map(pair).collect()
}
