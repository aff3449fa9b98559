//! Firewall rules that hold a tunnel to IPsec, whatever policies and keys the host has at the moment.
//!
//! They judge each packet by what the kernel did with it. An XFRM policy would not do: a global one can be flushed, and
//! a socket's own finds only keys with its request ID, which the IKE daemon chooses.

use std::io;

use super::nftables::{Chain, Family, Rule, Tables};

/// A packet that is sent with this `SO_PRIORITY` leaves through IPsec or not at all.
pub(crate) const MUST_PROTECT: u32 = 0x7475_726e;
/// An incoming tunnel packet has this mark if, and only if, it came through IPsec.
pub(crate) const WAS_PROTECTED: u32 = 0x7475_726e;

const INPUT: u32 = 1;
const OUTPUT: u32 = 3;
const POSTROUTING: u32 = 4;

/// The rules hold while this lives. Nobody else can change or flush them.
pub(crate) struct IpsecGuard {
    _tables: Tables,
}

impl IpsecGuard {
    /// Marks the incoming packets of this IP protocol and destination port.
    pub(crate) fn new(protocol: u8, port: Option<u16>) -> io::Result<Self> {
        let mut tables = Tables::open()?;
        tables.add_table(Family::Inet)?;
        let mark = |by_ipsec, mark| Rule::MarkInput { protocol, port, by_ipsec, mark };
        let drop_clear = Rule::DropClearWithPriority(MUST_PROTECT);
        let chains: [(_, _, _, &[Rule]); 3] = [
            ("input", INPUT, i32::MAX, &[mark(false, 0), mark(true, WAS_PROTECTED)]),
            // Before another table can change the packet's priority.
            ("output", OUTPUT, i32::MIN, &[drop_clear]),
            // After NAT, which may take it out of its policy. Once encrypted, it passes both hooks again.
            ("postrouting", POSTROUTING, i32::MAX - 1, &[drop_clear, Rule::ResetPriority(MUST_PROTECT)]),
        ];
        for (name, hook, priority, rules) in chains {
            tables.add_chain(Family::Inet, &Chain { name, hook, priority, device: None, rules })?;
        }
        Ok(Self { _tables: tables })
    }
}
