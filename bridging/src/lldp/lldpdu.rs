//! LLDP frames (IEEE 802.1AB, clause 8), with the two TLVs of Auto Attach (draft-unbehagen-lldp-spb).

use std::net::IpAddr;

use packet::MacAddr;

use super::{ADDRESS, ETHERTYPE, LldpConfig, MAX_MAPPINGS};
use crate::frame::{Malformed, Reader, ethernet};

const END: u8 = 0;
const CHASSIS_ID: u8 = 1;
const PORT_ID: u8 = 2;
const TIME_TO_LIVE: u8 = 3;
const PORT_DESCRIPTION: u8 = 4;
const SYSTEM_NAME: u8 = 5;
const SYSTEM_DESCRIPTION: u8 = 6;
const CAPABILITIES: u8 = 7;
const MANAGEMENT_ADDRESS: u8 = 8;
const ORGANIZATION: u8 = 127;

/// Subtypes of a chassis ID, and then of a port ID.
const CHASSIS_MAC: u8 = 4;
const CHASSIS_IP: u8 = 5;
const PORT_MAC: u8 = 3;
const PORT_IP: u8 = 4;
const PORT_NAME: u8 = 5;

/// Each is the organization's number and a subtype. A digest follows, which is zero without authentication.
const ELEMENT: [u8; 4] = [0x00, 0x04, 0x0d, 11];
const ASSIGNMENTS: [u8; 4] = [0x00, 0x04, 0x0d, 12];
const DIGEST: [u8; 32] = [0; 32];
/// The element's type (a client that is a virtual switch), state, management VLAN and a reserved byte.
const VIRTUAL_SWITCH: [u8; 4] = [14 << 2, 0, 0, 0];
/// A bridge, both as what the system can be and as what it is.
const BRIDGE: [u8; 4] = [0, 4, 0, 4];
/// The most bytes of a name or a description.
const MAX_TEXT: usize = 255;
const MIN_FRAME: usize = 60;

/// What a neighbour says of itself. The texts have no control characters.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Advertisement {
    /// Each is a subtype and an identifier. Together they tell one neighbour from another.
    pub(super) chassis_id: Vec<u8>,
    pub(super) port_id: Vec<u8>,
    pub(super) seconds_to_live: u16,
    pub port_description: Option<String>,
    pub system_name: Option<String>,
    pub system_description: Option<String>,
    pub management_address: Option<IpAddr>,
    /// Its system ID, if it speaks Auto Attach.
    pub(super) element: Option<[u8; 10]>,
    /// Each I-SID, its VLAN and the status that the neighbour gives it.
    pub(super) assignments: Vec<(u32, u16, u8)>,
}

carry::record!(Advertisement {
    chassis_id,
    port_id,
    seconds_to_live,
    port_description,
    system_name,
    system_description,
    management_address,
    element,
    assignments
});

fn text(bytes: &[u8]) -> String {
    String::from_utf8_lossy(bytes).replace(char::is_control, " ").trim().to_owned()
}

pub(super) fn octets(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect::<Vec<_>>().join(":")
}

/// After its family, as IANA numbers those.
fn ip_address(bytes: &[u8]) -> Option<IpAddr> {
    match bytes.split_first()? {
        (1, address) => <[u8; 4]>::try_from(address).ok().map(IpAddr::from),
        (2, address) => <[u8; 16]>::try_from(address).ok().map(IpAddr::from),
        _ => None,
    }
}

fn identifier(id: &[u8], mac_subtype: u8, ip_subtype: u8) -> String {
    let Some((&subtype, value)) = id.split_first() else { return String::new() };
    let is_text = str::from_utf8(value).is_ok_and(|text| !text.contains(char::is_control));
    match ip_address(value).filter(|_| subtype == ip_subtype) {
        Some(address) => address.to_string(),
        None if is_text && subtype != mac_subtype => text(value),
        None => octets(value),
    }
}

fn next_tlv<'a>(reader: &mut Reader<'a>) -> Result<(u8, &'a [u8]), Malformed> {
    let header = reader.u16()?;
    Ok(((header >> 9).to_le_bytes()[0], reader.take(usize::from(header & 0x1ff))?))
}

impl Advertisement {
    pub fn chassis(&self) -> String {
        identifier(&self.chassis_id, CHASSIS_MAC, CHASSIS_IP)
    }

    pub fn port(&self) -> String {
        identifier(&self.port_id, PORT_MAC, PORT_IP)
    }

    /// Also gives the number of TLVs that were not understood.
    pub(super) fn parse(frame: &[u8]) -> Result<(Self, u64), Malformed> {
        let (mut reader, _) = Reader::after_ethernet(frame)?;
        let mut mandatory = |wanted| match next_tlv(&mut reader)? {
            (kind, value) if kind == wanted && (2..=256).contains(&value.len()) => Ok(value),
            _ => Err(Malformed("it does not start with a chassis ID, a port ID and a time to live")),
        };
        let (chassis_id, port_id) = (mandatory(CHASSIS_ID)?.to_vec(), mandatory(PORT_ID)?.to_vec());
        let seconds_to_live = Reader(mandatory(TIME_TO_LIVE)?).u16()?;
        let (mut all, mut unknown) = (Self { chassis_id, port_id, seconds_to_live, ..Self::default() }, 0);
        // The last TLV has been optional since 802.1AB-2016, and padding reads as one.
        while reader.0.len() >= 2 {
            match next_tlv(&mut reader)? {
                (END, _) => break,
                (CHASSIS_ID..=TIME_TO_LIVE, _) => return Err(Malformed("a mandatory TLV is repeated")),
                (PORT_DESCRIPTION, value) => all.port_description = Some(text(value)),
                (SYSTEM_NAME, value) => all.system_name = Some(text(value)),
                (SYSTEM_DESCRIPTION, value) => all.system_description = Some(text(value)),
                (CAPABILITIES, _) => {}
                (MANAGEMENT_ADDRESS, value) => {
                    let address = value.split_first().and_then(|(length, rest)| rest.get(..usize::from(*length)));
                    all.management_address = all.management_address.or(address.and_then(ip_address));
                }
                (ORGANIZATION, value) if all.read_auto_attach(value).is_some() => {}
                _ => unknown += 1,
            }
        }
        Ok((all, unknown))
    }

    fn read_auto_attach(&mut self, value: &[u8]) -> Option<()> {
        let (kind, body) = (*value.first_chunk()?, value.get(ELEMENT.len() + DIGEST.len()..)?);
        match kind {
            ELEMENT => self.element = Some(*body.get(VIRTUAL_SWITCH.len()..)?.first_chunk()?),
            ASSIGNMENTS => {
                let assignment = |it: &[u8]| {
                    (u32::from_be_bytes([0, it[2], it[3], it[4]]), u16::from_be_bytes([it[0] & 15, it[1]]), it[0] >> 4)
                };
                self.assignments = body.chunks_exact(5).map(assignment).collect();
            }
            _ => return None,
        }
        Some(())
    }
}

fn put_tlv(frame: &mut Vec<u8>, kind: u8, parts: &[&[u8]]) {
    let value = parts.concat();
    frame.extend(&(usize::from(kind) << 9 | value.len()).to_be_bytes()[size_of::<usize>() - 2..]);
    frame.extend(value);
}

fn shortened(text: &str) -> &[u8] {
    (0..=text.len().min(MAX_TEXT)).rev().find_map(|end| text.get(..end)).unwrap_or_default().as_bytes()
}

/// With no time to live, it tells the neighbours to forget this port.
pub(super) fn build(config: &LldpConfig, address: MacAddr, seconds_to_live: u16) -> Vec<u8> {
    let mut frame = ethernet(ADDRESS, address, ETHERTYPE);
    put_tlv(&mut frame, CHASSIS_ID, &[&[CHASSIS_MAC], &address.0]);
    put_tlv(&mut frame, PORT_ID, &[&[PORT_NAME], shortened(&config.port_name)]);
    put_tlv(&mut frame, TIME_TO_LIVE, &[&seconds_to_live.to_be_bytes()]);
    if seconds_to_live > 0 {
        for (kind, text) in [(SYSTEM_NAME, &config.system_name), (SYSTEM_DESCRIPTION, &config.system_description)] {
            if !text.is_empty() {
                put_tlv(&mut frame, kind, &[shortened(text)]);
            }
        }
        put_tlv(&mut frame, CAPABILITIES, &[&BRIDGE]);
        put_tlv(&mut frame, ORGANIZATION, &[&ELEMENT, &DIGEST, &VIRTUAL_SWITCH, &address.0, &[0; 4]]);
        let request = |(isid, vlan): (&u32, &packet::VlanId)| {
            vlan.get().to_be_bytes().into_iter().chain(isid.to_be_bytes().into_iter().skip(1))
        };
        let requests: Vec<u8> = config.mappings.iter().take(MAX_MAPPINGS).flat_map(request).collect();
        if !requests.is_empty() {
            put_tlv(&mut frame, ORGANIZATION, &[&ASSIGNMENTS, &DIGEST, &requests]);
        }
    }
    put_tlv(&mut frame, END, &[]);
    frame.resize(frame.len().max(MIN_FRAME), 0);
    frame
}
