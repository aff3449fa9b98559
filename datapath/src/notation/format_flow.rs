//! Prints a key, with or without a mask.

use packet::protocol::{VLAN_PRESENT, ether_type, fragment};
use packet::{FlowKey, KeyField};

use super::PortNames;
use super::attributes::{Attribute, GROUP_POLICY, LINK, METADATA, PAYLOAD, Part, TAGS, TUNNEL, TUNNEL_HEADERS};
use super::value::hex;
use crate::PortId;

pub(super) fn hex_bytes(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

/// Geneve options (RFC 8926, 3.5), with the mask of their contents if that is partial.
pub(super) fn geneve_options(mut options: &[u8], mut mask: Option<&[u8]>) -> String {
    let mut text = String::new();
    while let Some((&[class_high, class_low, kind, words], rest)) = options.split_first_chunk()
        && let Some((data, rest)) = rest.split_at_checked(usize::from(words & 0x1f) * 4)
    {
        let number = |bytes| match hex_bytes(bytes).trim_start_matches('0') {
            "" => "0".to_owned(),
            digits => format!("0x{digits}"),
        };
        let data_mask =
            mask.and_then(|mask| mask.get(4..4 + data.len())).filter(|mask| mask.iter().any(|&byte| byte != 0xff));
        let (class, len) = (hex(u16::from_be_bytes([class_high, class_low])), data.len());
        let data_mask = data_mask.map(|mask| format!("/{}", number(mask))).unwrap_or_default();
        let contents = if len == 0 { String::new() } else { format!(",{}{data_mask}", number(data)) };
        text += &format!("{{class={class},type={},len={len}{contents}}}", hex(kind));
        (options, mask) = (rest, mask.and_then(|mask| mask.get(4 + len..)));
    }
    text
}

struct Printer<'a> {
    key: &'a FlowKey,
    mask: Option<FlowKey>,
    verbose: bool,
}

impl Printer<'_> {
    fn is_matched(&self, part: &Part) -> bool {
        self.mask.as_ref().is_none_or(|mask| part.get(mask) != 0)
    }

    fn parts(&self, attribute: &Attribute, shown: impl Fn(&Part) -> bool) -> Vec<String> {
        attribute
            .parts
            .iter()
            .filter(|part| shown(part))
            .map(|part| part.format(self.key, self.mask.as_ref()))
            .collect()
    }

    fn attribute(&self, attribute: &Attribute) -> Option<String> {
        let mut parts = self.parts(attribute, |part| self.verbose || self.is_matched(part));
        // Open vSwitch always matches these, and scripts pick flows out by them. Here they may have an empty mask.
        if parts.is_empty() {
            let is_known_type = |part: &Part| part.field == KeyField::EthType && part.get(self.key) != 0;
            parts = self.parts(attribute, |part| is_known_type(part) || part.field == KeyField::IpFragment);
        }
        ((attribute.applies)(self.key) && !parts.is_empty()).then(|| format!("{}({})", attribute.name, parts.join(",")))
    }

    fn attributes(&self, attributes: &[Attribute]) -> Vec<String> {
        attributes.iter().filter_map(|attribute| self.attribute(attribute)).collect()
    }

    fn tunnel(&self) -> Option<String> {
        let is_used = |part: &Part| part.get(self.key) != 0 || part.field == KeyField::TunnelFlags;
        let mut parts = self.parts(&TUNNEL, |part| is_used(part) && (self.verbose || self.is_matched(part)));
        let option_mask = |mask: &FlowKey| {
            mask.words[FlowKey::TUNNEL_OPTION_WORDS].iter().flat_map(|word| word.to_be_bytes()).collect()
        };
        let mask: Option<Vec<u8>> = self.mask.as_ref().map(option_mask);
        let options = geneve_options(&self.key.tunnel_options(), mask.as_deref());
        let are_matched = self.verbose || mask.is_none_or(|mask| mask.iter().any(|&byte| byte != 0));
        let geneve = (!options.is_empty() && are_matched).then(|| format!("geneve({options})"));
        let vxlan = self.attribute(&GROUP_POLICY).map(|policy| format!("vxlan({policy})"));
        let before_flags = parts.iter().position(|part| part.starts_with("flags")).unwrap_or(parts.len());
        parts.splice(
            before_flags..before_flags,
            geneve.into_iter().chain(vxlan).chain(self.attributes(&TUNNEL_HEADERS)),
        );
        ((TUNNEL.applies)(self.key) && !parts.is_empty()).then(|| format!("tunnel({})", parts.join(",")))
    }

    /// The tags from `depth` in, and what they enclose.
    fn tagged(&self, depth: usize) -> Vec<String> {
        let Some([kind, tag]) = TAGS.get(depth) else { return self.attributes(PAYLOAD) };
        let matched =
            self.mask.as_ref().is_some_and(|mask| mask.get(tag.parts[0].field) & u128::from(VLAN_PRESENT) != 0);
        if !(tag.applies)(self.key) {
            // Open vSwitch's flows always tell tagged frames from others, so this needs no word of its own.
            return self.attributes(PAYLOAD);
        }
        let contents = self.attribute(tag);
        if contents.is_none() && !matched {
            return self.tagged(depth + 1);
        }
        // A flow that does not examine the tag's type may have lost it.
        let tpid = Some(kind.parts[0].get(self.key)).filter(|&tpid| tpid != 0).unwrap_or(ether_type::VLAN.into());
        let kind = format!("eth_type({tpid:#06x})");
        vec![kind, contents.unwrap_or("vlan()".into()), format!("encap({})", self.tagged(depth + 1).join(","))]
    }
}

/// Without a mask every field is exact. With one, wildcarded fields are left out unless `verbose` is set.
pub fn format_flow(key: &FlowKey, mask: Option<&FlowKey>, verbose: bool, ports: PortNames<'_>) -> String {
    let mut mask = mask.cloned();
    if let Some(mask) = &mut mask {
        mask.cover(KeyField::RecircId);
        mask.cover(KeyField::PacketType);
        if mask.ip_fragment() & !key.ip_fragment() & fragment::ANY != 0 {
            // What is no fragment is no later one either.
            mask.cover_bits(KeyField::IpFragment, fragment::LATER.into());
        }
    }
    let printer = Printer { key, mask, verbose };
    let mut all: Vec<String> = printer.tunnel().into_iter().collect();
    all.extend(printer.attributes(METADATA));
    all.push(format!("in_port({})", ports(PortId(key.in_port()))));
    all.extend(printer.attributes(LINK));
    all.extend(printer.tagged(0));
    all.join(",")
}
