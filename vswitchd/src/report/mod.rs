//! The switch's state and counters at one moment, from which the metrics, the status page and `dpctl top` are made.

pub(crate) mod causes;
pub(crate) mod columns;
pub(crate) mod flow_rates;
pub(crate) mod flows;
pub(crate) mod history;
pub(crate) mod json;
pub(crate) mod metrics;

use std::rc::Rc;
use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant};

use bridging::lldp::Advertisement;
use datapath::conntrack::Refusals;
use datapath::{PmdInfo, PmdStats, PortCounters, PortId, Traffic};
use hashbrown::HashMap;
use ofproto::{BridgeSnapshot, ControllerStatus, Counters, FailMode, Usage};
use openflow::{PortNo, TableId};
use problems::Listed;

use crate::running::Running;
use crate::running::bridges::Bridge;
use crate::running::interfaces::Interface;

static FIRST_REPORT: LazyLock<Instant> = LazyLock::new(Instant::now);

/// A text that is made as it is read, a line or a record at a time.
pub(crate) type Pieces = Box<dyn Iterator<Item = String>>;

/// What `piece` makes of each of the `parts` of one bridge, which it is given with their place.
fn each_part<T: 'static>(
    report: Rc<Report>,
    bridge: usize,
    parts: fn(&BridgeReport) -> &[T],
    piece: impl Fn(&BridgeReport, usize, &T) -> String,
) -> impl Iterator<Item = String> {
    (0..).map_while(move |place| {
        let bridge = report.bridges.get(bridge)?;
        Some(piece(bridge, place, parts(bridge).get(place)?))
    })
}

pub(crate) struct Report {
    /// Since the first report, on a clock that never steps.
    pub time: Duration,
    /// In order of name.
    pub bridges: Vec<BridgeReport>,
    /// Oldest first.
    pub problems: Vec<Listed>,
    pub pmds: Vec<PmdInfo>,
    pub totals: PmdStats,
    pub connections: u32,
    pub connection_limit: u32,
    pub connection_refusals: Refusals,
}

pub(crate) struct BridgeReport {
    pub name: Box<str>,
    pub datapath_id: u64,
    pub fail_mode: &'static str,
    pub usage: Usage,
    pub stations: usize,
    pub station_limit: usize,
    pub controllers: Vec<ControllerReport>,
    /// In order of number.
    pub interfaces: Vec<InterfaceReport>,
    /// Table 0, and those with a flow or a lookup.
    pub tables: Vec<TableReport>,
}

pub(crate) struct ControllerReport {
    pub target: Box<str>,
    pub session: ControllerStatus,
    pub last_error: Option<String>,
}

pub(crate) struct InterfaceReport {
    pub name: Box<str>,
    pub kind: Box<str>,
    pub number: Option<PortNo>,
    pub admin_up: bool,
    pub link_up: bool,
    pub link_resets: u64,
    /// In bit/s.
    pub speed: Option<u64>,
    pub mtu: Option<u32>,
    pub error: Option<String>,
    pub counters: PortCounters,
    /// What LLDP has heard; `None` where it is off.
    pub neighbors: Option<Vec<Advertisement>>,
}

pub(crate) struct TableReport {
    pub id: TableId,
    pub flows: usize,
    pub matched: u64,
    pub missed: u64,
}

impl Report {
    pub(crate) fn gather(running: &Running) -> Self {
        let datapath = running.switch.datapath();
        datapath.sync_counters();
        let (snapshot, conntrack) = (Arc::clone(&running.switch.shared().snapshot()), datapath.conntrack());
        let counters: HashMap<PortId, PortCounters> = datapath.all_port_counters().into_iter().collect();
        let time = FIRST_REPORT.elapsed();
        let mut interfaces: HashMap<_, Vec<_>> = HashMap::new();
        for interface in running.interfaces.iter() {
            let published = snapshot.bridges.get(&interface.bridge).map(|bridge| &**bridge);
            let report = InterfaceReport::new(running, interface, published, &counters);
            interfaces.entry(interface.bridge).or_default().push(report);
        }
        let bridges = running.bridges.iter().filter_map(|(name, bridge)| {
            let interfaces = interfaces.remove(&bridge.id).unwrap_or_default();
            Some(BridgeReport::new(running, name, bridge, snapshot.bridges.get(&bridge.id)?, interfaces))
        });
        Self {
            time,
            bridges: bridges.collect(),
            problems: problems::current(),
            pmds: datapath.pmds(),
            totals: datapath.totals(),
            connections: conntrack.len(),
            connection_limit: conntrack.limits().total,
            connection_refusals: conntrack.refusals(),
        }
    }

    /// Roughly the memory held, in bytes.
    pub(crate) fn size(&self) -> usize {
        const TEXTS: usize = 128;
        let of_bridge = |bridge: &BridgeReport| {
            let named = 1 + bridge.interfaces.len() + bridge.controllers.len();
            let lists = size_of_val(&bridge.interfaces[..]) + size_of_val(&bridge.controllers[..]);
            size_of_val(bridge) + lists + size_of_val(&bridge.tables[..]) + named * TEXTS
        };
        self.bridges.iter().map(of_bridge).sum::<usize>() + self.problems.len() * (size_of::<Listed>() + 2 * TEXTS)
    }
}

impl BridgeReport {
    fn new(
        running: &Running,
        name: &str,
        bridge: &Bridge,
        published: &BridgeSnapshot,
        mut interfaces: Vec<InterfaceReport>,
    ) -> Self {
        let number = |interface: &InterfaceReport| interface.number.unwrap_or(PortNo::NONE);
        interfaces.sort_by(|a, b| (number(a), &a.name).cmp(&(number(b), &b.name)));
        let controllers = bridge.settings.controllers.iter().map(|controller| {
            let target = controller.session.target.as_str();
            let session = running.switch.controller_status(bridge.id, target);
            let status = running.connections.status(bridge.id, target, &session, running.now());
            let last_error = status.into_iter().find(|(key, _)| *key == "last_error").map(|(_, error)| error);
            ControllerReport {
                target: target.into(),
                session,
                last_error: controller.remote.as_ref().err().cloned().or(last_error),
            }
        });
        let usage = running.switch.usage(bridge.id);
        let tables = published.tables.flows.iter().map(|(&id, table)| TableReport {
            id,
            flows: table.classifier.len(),
            matched: table.matched.packets(),
            missed: table.missed.packets(),
        });
        let mut tables: Vec<_> =
            tables.filter(|table| table.id.0 == 0 || table.flows > 0 || table.matched + table.missed > 0).collect();
        // The hidden flows, which no dump shows, are all in table 0.
        if let [first, others @ ..] = &mut tables[..] {
            first.flows = usage.flows.saturating_sub(others.iter().map(|table| table.flows).sum());
        }
        let stations = running.switch.l2(name).map(|l2| l2.fdb_statistics());
        Self {
            name: name.into(),
            datapath_id: bridge.settings.switch.datapath_id,
            fail_mode: match bridge.settings.switch.fail_mode {
                FailMode::Standalone => "standalone",
                FailMode::Secure => "secure",
            },
            usage,
            stations: stations.as_ref().map_or(0, |stations| stations.dynamic + stations.fixed),
            station_limit: stations.map_or(0, |stations| stations.capacity),
            controllers: controllers.collect(),
            interfaces,
            tables,
        }
    }
}

impl InterfaceReport {
    fn new(
        running: &Running,
        interface: &Interface,
        bridge: Option<&BridgeSnapshot>,
        devices: &HashMap<PortId, PortCounters>,
    ) -> Self {
        let fault = interface.fault.as_ref().map(|fault| fault.message.clone());
        let error = fault.or_else(|| running.switch.interface_error(&interface.name));
        let state = interface.device.as_ref().map(|open| &open.state);
        let traffic = |counters: &Counters| Traffic { packets: counters.packets(), bytes: counters.bytes() };
        let counters = match &interface.device {
            Some(open) => devices.get(&open.port).copied(),
            None => interface.attached.and_then(|number| bridge?.ports.get(&number)).map(|port| PortCounters {
                rx: traffic(&port.received),
                tx: traffic(&port.sent),
                ..PortCounters::default()
            }),
        };
        let lldp = bridge.and_then(|bridge| running.switch.l2(&bridge.name)?.lldp(&interface.name));
        Self {
            name: interface.name.as_str().into(),
            kind: Some(interface.settings.type_name.as_str())
                .filter(|kind| !kind.is_empty())
                .unwrap_or("system")
                .into(),
            number: interface.attached.or(interface.kept_number.map(PortNo)),
            admin_up: state.map_or(interface.attached.is_some(), |state| state.admin_up),
            link_up: state.map_or(error.is_none(), |state| state.admin_up && state.carrier),
            link_resets: interface.earlier_resets + state.map_or(0, |state| state.link_resets),
            speed: state.and_then(|state| state.speed),
            mtu: state.map(|state| state.mtu),
            error,
            counters: counters.unwrap_or_default(),
            neighbors: lldp.map(|lldp| lldp.neighbors().cloned().collect()),
        }
    }
}
