//! Keeps a member NIC's traffic from the host's own stack, which would answer it a second time or reset connections.
//!
//! The frames are dropped at an ingress hook, which runs after packet sockets have seen them. Both hooks used here die
//! with the process. An nftables table that this process owns comes first: attaching to tcx holds the kernel's
//! network lock for a whole RCU grace period, which would stall the next port even from another thread.

use std::io;
use std::os::fd::OwnedFd;

use nix::sys::socket::SockProtocol;
use parking_lot::Mutex;

use super::{background, bpf};
use crate::netlink::{Request, Socket};

const SUBSYSTEM: u16 = 10;
const BATCH_BEGIN: u16 = 0x10;
const BATCH_END: u16 = 0x11;
const NEW_TABLE: u16 = 0;
const NEW_CHAIN: u16 = 3;
const DELETE_CHAIN: u16 = 5;
const FAMILY_NETDEV: u8 = 5;
const TABLE_NAME: u16 = 1;
const TABLE_FLAGS: u16 = 2;
/// The table goes when its socket closes, and nobody else can change or flush it. Needs Linux 5.12.
const TABLE_OWNED: u32 = 2;
const CHAIN_TABLE: u16 = 1;
const CHAIN_NAME: u16 = 3;
const CHAIN_HOOK: u16 = 4;
const CHAIN_POLICY: u16 = 5;
const CHAIN_TYPE: u16 = 7;
const HOOK_NUMBER: u16 = 1;
const HOOK_PRIORITY: u16 = 2;
const HOOK_DEVICE: u16 = 3;
const HOOK_INGRESS: u32 = 0;
const POLICY_DROP: u32 = 0;

/// Made when first needed.
static TABLE: Mutex<Option<Table>> = Mutex::new(None);

struct Table {
    socket: Socket,
    name: String,
    chains_made: u64,
}

impl Table {
    fn create() -> io::Result<Self> {
        // Daemons that share a network namespace may have the same process ID in different PID namespaces.
        let name = format!("turnout-{:08x}", fastrand::u32(..));
        let mut table = Self { socket: Socket::open(SockProtocol::NetlinkNetFilter, 0)?, name, chains_made: 0 };
        table
            .commit(NEW_TABLE, |request, name| request.text(TABLE_NAME, name).u32(TABLE_FLAGS, TABLE_OWNED.to_be()))?;
        Ok(table)
    }

    /// Runs a transaction of one change. `fill` gets the table's name.
    fn commit(&mut self, change: u16, fill: impl FnOnce(Request, &str) -> Request) -> io::Result<()> {
        let [high, low] = SUBSYSTEM.to_be_bytes();
        let marker = |kind| Request::new(kind, 0, &[0, 0, high, low]);
        let flags = if change == DELETE_CHAIN { 0 } else { libc::NLM_F_CREATE };
        let request = fill(Request::new(SUBSYSTEM << 8 | change, flags, &[FAMILY_NETDEV, 0, 0, 0]), &self.name);
        self.socket.transact([marker(BATCH_BEGIN), request, marker(BATCH_END)], |_| {}).map(drop)
    }
}

/// Hides an interface from the host while it lives.
pub(super) enum Shield {
    /// The name of a chain with a policy of dropping.
    Chain(String),
    Tcx(Option<OwnedFd>),
}

impl Shield {
    pub(super) fn raise(index: u32, name: &str) -> io::Result<Self> {
        Self::add_chain(name).or_else(|error| {
            log::debug!("{name}: no nftables ingress hook ({error}); trying tcx");
            bpf::drop_at_ingress(index).map(|link| Self::Tcx(Some(link)))
        })
    }

    fn add_chain(device: &str) -> io::Result<Self> {
        let mut slot = TABLE.lock();
        let table = match &mut *slot {
            Some(table) => table,
            empty => empty.insert(Table::create()?),
        };
        table.chains_made += 1;
        let chain = format!("port-{}", table.chains_made);
        table.commit(NEW_CHAIN, |request, table| {
            let hook =
                |hook: Request| hook.u32(HOOK_NUMBER, HOOK_INGRESS).u32(HOOK_PRIORITY, 0).text(HOOK_DEVICE, device);
            let request = request.text(CHAIN_TABLE, table).text(CHAIN_NAME, &chain).text(CHAIN_TYPE, "filter");
            request.nested(CHAIN_HOOK, hook).u32(CHAIN_POLICY, POLICY_DROP)
        })?;
        Ok(Self::Chain(chain))
    }
}

impl Drop for Shield {
    fn drop(&mut self) {
        match self {
            Self::Tcx(link) => background::release(link.take()),
            Self::Chain(chain) => {
                if let Some(table) = &mut *TABLE.lock() {
                    // Some kernels delete the chain along with an unplugged interface.
                    let _ = table.commit(DELETE_CHAIN, |request, table| {
                        request.text(CHAIN_TABLE, table).text(CHAIN_NAME, chain)
                    });
                }
            }
        }
    }
}
