//! Keeps the host's own stack and a member NIC apart. Hearing the NIC, the stack would answer its traffic a second
//! time or reset connections; and it would send neighbour discovery, multicast reports and ARP from it.
//!
//! Incoming frames are dropped at an ingress hook, which runs after packet sockets for every protocol have seen them.
//! An nftables chain comes first: attaching to tcx holds the kernel's network lock for a whole RCU grace period, which
//! would stall the next port even from another thread. The stack's own packets are dropped where it makes them, so
//! that the switch's frames pay nothing. Every hook dies with the process.

use std::io;
use std::os::fd::OwnedFd;

use parking_lot::Mutex;

use super::background::DropInBackground;
use super::bpf;
use super::nftables::{Chain, Family, Rule, Tables};
use crate::netlink::Link;

/// What hostapd, wpa_supplicant and lldpd speak on the NIC itself: EAPOL, 802.11 pre-authentication and LLDP.
const LINK_PROTOCOLS: [u16; 3] = [0x888e, 0x88c7, 0x88cc];
const INGRESS: u32 = 0;
const EGRESS: u32 = 1;
/// The last hook that a packet of the host's passes in each family: postrouting, and output.
const OUTPUT_HOOKS: [(Family, u32); 2] = [(Family::Inet, 4), (Family::Arp, 1)];
/// The packet mark that lets the switch's frames through a [`DeviceChain::egress`].
pub(crate) const SWITCH_MARK: u32 = 0x0054_0000;

/// Made when first needed.
static RULESET: Mutex<Option<Ruleset>> = Mutex::new(None);

struct Ruleset {
    tables: Tables,
    chains_made: u64,
}

fn with_ruleset<T>(work: impl FnOnce(&mut Ruleset) -> io::Result<T>) -> io::Result<T> {
    match &mut *RULESET.lock() {
        Some(ruleset) => work(ruleset),
        empty => {
            let mut tables = Tables::open()?;
            // A kernel may lack any one family. That shows when its table is used.
            let _ = tables.add_table(Family::Netdev);
            for (family, hook) in OUTPUT_HOOKS {
                let chain = Chain { name: "output", hook, priority: 0, device: None, rules: &[Rule::DropOutputToSet] };
                let _ = tables.add_table(family).and_then(|()| tables.add_chain(family, &chain));
            }
            work(empty.insert(Ruleset { tables, chains_made: 0 }))
        }
    }
}

/// A chain that passes only [`LINK_PROTOCOLS`] at one of a device's hooks, while it lives.
pub(crate) struct DeviceChain(String);

impl DeviceChain {
    /// Stops even what programs send through packet sockets, as DHCP clients do. It takes Linux 5.16.
    pub(crate) fn egress(device: &str) -> io::Result<Self> {
        Self::add(device, EGRESS, Rule::AcceptMark(SWITCH_MARK))
    }

    /// Nearly every frame meets its verdict in the `first` rule.
    fn add(device: &str, hook: u32, first: Rule) -> io::Result<Self> {
        with_ruleset(|ruleset| {
            ruleset.chains_made += 1;
            let name = format!("port-{}", ruleset.chains_made);
            let rules = [&[first], &LINK_PROTOCOLS.map(Rule::AcceptEtherType)[..]].concat();
            let chain = Chain { name: &name, hook, priority: 0, device: Some(device), rules: &rules };
            ruleset.tables.add_chain(Family::Netdev, &chain).map(|()| Self(name))
        })
    }
}

impl Drop for DeviceChain {
    fn drop(&mut self) {
        // Some kernels delete the chain along with an unplugged interface.
        let _ = with_ruleset(|ruleset| ruleset.tables.delete_chain(Family::Netdev, &self.0));
    }
}

/// Filters one NIC while it lives.
pub(super) struct HostFilter {
    index: u32,
    _chain: Option<DeviceChain>,
    _program: Option<DropInBackground<OwnedFd>>,
    /// Why the host still hears the NIC, and why it can still send from it.
    pub input_error: Option<io::Error>,
    pub output_error: Option<io::Error>,
}

impl HostFilter {
    pub(super) fn new(link: &Link) -> Self {
        let chain = DeviceChain::add(&link.name, INGRESS, Rule::DropEtherTypesBelow(LINK_PROTOCOLS[0]));
        let program = chain.as_ref().err().map(|error| {
            log::debug!("{}: no nftables ingress hook ({error}); trying tcx", link.name);
            bpf::drop_at_ingress(link.index, &LINK_PROTOCOLS)
        });
        let (program, input_error) = match program.transpose() {
            Ok(program) => (program.map(DropInBackground::new), None),
            Err(error) => (None, Some(error)),
        };
        let output_error = block_output(link.index, true).err();
        Self { index: link.index, _chain: chain.ok(), _program: program, input_error, output_error }
    }
}

fn block_output(interface: u32, blocked: bool) -> io::Result<()> {
    with_ruleset(|ruleset| {
        let [ip, arp] = OUTPUT_HOOKS.map(|(family, _)| ruleset.tables.set_member(family, interface, blocked));
        // Linux sends ARP only for an IP packet, so a kernel that cannot filter it is all but silent too.
        ip.inspect(|()| drop(arp))
    })
}

impl Drop for HostFilter {
    fn drop(&mut self) {
        // This fails only if blocking did.
        let _ = block_output(self.index, false);
    }
}
