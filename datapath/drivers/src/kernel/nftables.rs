//! Just enough of nftables: tables that die with the process, with chains, sets and a few kinds of rule.

use std::io;

use nix::sys::socket::SockProtocol;

use crate::netlink::{Request, Socket};

const SUBSYSTEM: u16 = 10;
const BATCH_BEGIN: u16 = 0x10;
const BATCH_END: u16 = 0x11;
const NEW_TABLE: u16 = 0;
const NEW_CHAIN: u16 = 3;
const DELETE_CHAIN: u16 = 5;
const NEW_RULE: u16 = 6;
const NEW_SET: u16 = 9;
const NEW_ELEMENT: u16 = 12;
const DELETE_ELEMENT: u16 = 14;
/// Every message names its table in attribute 1, and each entry of a list is an attribute 1.
const TABLE: u16 = 1;
const ENTRY: u16 = 1;
const VALUE: u16 = 1;
const REGISTER: u32 = 1;
const DROP: u32 = 0;
const ACCEPT: u32 = 1;
/// Each table's one set, of interface indexes.
const SET: &str = "members";

#[derive(Clone, Copy)]
#[repr(u8)]
pub(super) enum Family {
    Inet = 1,
    Arp = 3,
    Netdev = 5,
}

#[derive(Clone, Copy)]
pub(super) enum Rule {
    AcceptEtherType(u16),
    DropEtherTypesBelow(u16),
    AcceptMark(u32),
    /// Drops what would leave by an interface in the table's set.
    DropOutputToSet,
    /// Drops a packet of this priority unless its route leads through IPsec.
    DropClearWithPriority(u32),
    /// Makes this priority zero.
    ResetPriority(u32),
    /// Marks the packets of an IP protocol and destination port that came through IPsec, or those that did not.
    MarkInput {
        protocol: u8,
        port: Option<u16>,
        by_ipsec: bool,
        mark: u32,
    },
}

pub(super) struct Chain<'a> {
    pub name: &'a str,
    pub hook: u32,
    /// The lowest runs first.
    pub priority: i32,
    /// A chain on a device drops what no rule accepts. Any other accepts what no rule drops.
    pub device: Option<&'a str>,
    pub rules: &'a [Rule],
}

/// A table of the same name in each family. They go when this is dropped, and nobody else can change or flush them.
/// That takes Linux 5.12.
pub(super) struct Tables {
    socket: Socket,
    name: String,
}

impl Tables {
    pub(super) fn open() -> io::Result<Self> {
        // Daemons that share a network namespace may have the same process ID in different PID namespaces.
        let name = format!("turnout-{:08x}", fastrand::u32(..));
        Ok(Self { socket: Socket::open(SockProtocol::NetlinkNetFilter, 0)?, name })
    }

    fn request(&self, family: Family, change: u16) -> Request {
        let creates = !matches!(change, DELETE_CHAIN | DELETE_ELEMENT);
        let flags = if creates { libc::NLM_F_CREATE | libc::NLM_F_APPEND } else { 0 };
        Request::new(SUBSYSTEM << 8 | change, flags, &[family as u8, 0, 0, 0]).text(TABLE, &self.name)
    }

    /// Makes all of the changes or none.
    fn commit(&mut self, changes: Vec<Request>) -> io::Result<()> {
        let [high, low] = SUBSYSTEM.to_be_bytes();
        let marker = |kind| [Request::new(kind, 0, &[0, 0, high, low])];
        self.socket.transact(marker(BATCH_BEGIN).into_iter().chain(changes).chain(marker(BATCH_END)), |_| {}).map(drop)
    }

    /// Adds a family's table, with an empty set.
    pub(super) fn add_table(&mut self, family: Family) -> io::Result<()> {
        const FLAGS: u16 = 2;
        const OWNED: u32 = 2;
        let [name, key_type, key_len, id] = [2, 4, 5, 10];
        const INTERFACE_INDEX: u32 = 20;
        let set = self.request(family, NEW_SET).text(name, SET).be32(key_type, INTERFACE_INDEX);
        self.commit(vec![self.request(family, NEW_TABLE).be32(FLAGS, OWNED), set.be32(key_len, 4).be32(id, 1)])
    }

    pub(super) fn add_chain(&mut self, family: Family, chain: &Chain<'_>) -> io::Result<()> {
        let [name, hook, policy, kind] = [3, 4, 5, 7];
        let place = |request: Request| {
            let [number, priority, device] = [1, 2, 3];
            let request = request.be32(number, chain.hook).be32(priority, chain.priority.cast_unsigned());
            chain.device.into_iter().fold(request, |request, name| request.text(device, name))
        };
        let new = self.request(family, NEW_CHAIN).text(name, chain.name).text(kind, "filter").nested(hook, place);
        let mut changes = vec![new.be32(policy, if chain.device.is_some() { DROP } else { ACCEPT })];
        let [in_chain, expressions] = [2, 4];
        changes.extend(chain.rules.iter().map(|rule| {
            self.request(family, NEW_RULE).text(in_chain, chain.name).nested(expressions, |list| rule.write(list))
        }));
        self.commit(changes)
    }

    pub(super) fn delete_chain(&mut self, family: Family, chain: &str) -> io::Result<()> {
        const NAME: u16 = 3;
        self.commit(vec![self.request(family, DELETE_CHAIN).text(NAME, chain)])
    }

    pub(super) fn set_member(&mut self, family: Family, interface: u32, present: bool) -> io::Result<()> {
        let [set, elements, key] = [2, 3, 1];
        let request = self.request(family, if present { NEW_ELEMENT } else { DELETE_ELEMENT }).text(set, SET);
        let element = |element: Request| element.nested(key, |key| key.u32(VALUE, interface));
        self.commit(vec![request.nested(elements, |list| list.nested(ENTRY, element))])
    }
}

/// A property of a packet: the expression that loads it, and its key there. These, and the attributes of each
/// expression, are numbered as in `linux/netfilter/nf_tables.h`.
type Property = (&'static str, u32);

const ETHER_TYPE: Property = ("meta", 1);
const PRIORITY: Property = ("meta", 2);
const MARK: Property = ("meta", 3);
const OUTPUT_INTERFACE: Property = ("meta", 5);
const IP_PROTOCOL: Property = ("meta", 16);
const CAME_BY_IPSEC: Property = ("meta", 25);
const GOES_BY_IPSEC: Property = ("rt", 4);
const EQUAL: u32 = 0;
const LESS: u32 = 2;

/// A rule's list of expressions, which work on one register.
struct Expressions(Request);

impl Expressions {
    fn add(self, kind: &str, fill: impl FnOnce(Request) -> Request) -> Self {
        let [name, data] = [1, 2];
        Self(self.0.nested(ENTRY, |entry| entry.text(name, kind).nested(data, fill)))
    }

    fn load(self, (kind, key): Property) -> Self {
        self.add(kind, |load| load.be32(1, REGISTER).be32(2, key))
    }

    fn compare(self, operator: u32, operand: &[u8]) -> Self {
        self.add("cmp", |test| {
            test.be32(1, REGISTER).be32(2, operator).nested(3, |data| data.attribute(VALUE, operand))
        })
    }

    fn when(self, property: Property, value: &[u8]) -> Self {
        self.load(property).compare(EQUAL, value)
    }

    fn when_destination_port(self, port: u16) -> Self {
        let [transport_header, offset, len] = [2, 2, 2];
        self.add("payload", |load| load.be32(1, REGISTER).be32(2, transport_header).be32(3, offset).be32(4, len))
            .compare(EQUAL, &port.to_be_bytes())
    }

    fn set(self, (kind, key): Property, value: u32) -> Self {
        self.add("immediate", |immediate| immediate.be32(1, REGISTER).nested(2, |data| data.u32(VALUE, value)))
            .add(kind, |store| store.be32(2, key).be32(3, REGISTER))
    }

    fn verdict(self, verdict: u32) -> Self {
        self.add("immediate", |immediate| {
            immediate.be32(1, 0).nested(2, |data| data.nested(2, |code| code.be32(1, verdict)))
        })
    }
}

impl Rule {
    fn write(self, list: Request) -> Request {
        let rule = Expressions(list);
        let Expressions(list) = match self {
            Self::AcceptEtherType(kind) => rule.when(ETHER_TYPE, &kind.to_be_bytes()).verdict(ACCEPT),
            Self::DropEtherTypesBelow(kind) => rule.load(ETHER_TYPE).compare(LESS, &kind.to_be_bytes()).verdict(DROP),
            Self::AcceptMark(mark) => rule.when(MARK, &mark.to_ne_bytes()).verdict(ACCEPT),
            Self::DropOutputToSet => {
                rule.load(OUTPUT_INTERFACE).add("lookup", |test| test.text(1, SET).be32(2, REGISTER)).verdict(DROP)
            }
            Self::DropClearWithPriority(priority) => {
                rule.when(PRIORITY, &priority.to_ne_bytes()).when(GOES_BY_IPSEC, &[0]).verdict(DROP)
            }
            Self::ResetPriority(priority) => rule.when(PRIORITY, &priority.to_ne_bytes()).set(PRIORITY, 0),
            Self::MarkInput { protocol, port, by_ipsec, mark } => {
                let rule =
                    port.into_iter().fold(rule.when(IP_PROTOCOL, &[protocol]), Expressions::when_destination_port);
                rule.when(CAME_BY_IPSEC, &[by_ipsec.into()]).set(MARK, mark)
            }
        };
        list
    }
}
