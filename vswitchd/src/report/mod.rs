//! The switch's state and counters at one moment, from which the metrics, the status page and `dpctl top` are made.

pub(crate) mod causes;
pub(crate) mod columns;
pub(crate) mod flow_rates;
pub(crate) mod flows;
pub(crate) mod history;
pub(crate) mod json;
pub(crate) mod metrics;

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

pub(crate) struct Report<'a> {
    /// Since the first report, on a clock that never steps.
    pub time: Duration,
    /// In order of name.
    pub bridges: Vec<BridgeReport<'a>>,
    /// Oldest first.
    pub problems: Vec<Listed>,
    pub pmds: Vec<PmdInfo>,
    pub totals: PmdStats,
    pub connections: u32,
    pub connection_limit: u32,
    pub connection_refusals: Refusals,
}

pub(crate) struct BridgeReport<'a> {
    pub name: &'a str,
    pub datapath_id: u64,
    pub fail_mode: &'static str,
    pub usage: Usage,
    pub stations: usize,
    pub station_limit: usize,
    pub controllers: Vec<ControllerReport<'a>>,
    /// In order of number.
    pub interfaces: Vec<InterfaceReport<'a>>,
    /// Table 0, and those with a flow or a lookup.
    pub tables: Vec<TableReport>,
}

pub(crate) struct ControllerReport<'a> {
    pub target: &'a str,
    pub session: ControllerStatus,
    pub last_error: Option<String>,
}

pub(crate) struct InterfaceReport<'a> {
    pub name: &'a str,
    pub kind: &'a str,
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

impl<'a> Report<'a> {
    pub(crate) fn gather(running: &'a Running) -> Self {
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
}

impl<'a> BridgeReport<'a> {
    fn new(
        running: &Running,
        name: &'a str,
        bridge: &'a Bridge,
        published: &BridgeSnapshot,
        mut interfaces: Vec<InterfaceReport<'a>>,
    ) -> Self {
        interfaces.sort_by_key(|interface| (interface.number.unwrap_or(PortNo::NONE), interface.name));
        let controllers = bridge.settings.controllers.iter().map(|controller| {
            let target = controller.session.target.as_str();
            let session = running.switch.controller_status(bridge.id, target);
            let status = running.connections.status(bridge.id, target, &session, running.now());
            let last_error = status.into_iter().find(|(key, _)| *key == "last_error").map(|(_, error)| error);
            ControllerReport { target, session, last_error: controller.remote.as_ref().err().cloned().or(last_error) }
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
            name,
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

impl<'a> InterfaceReport<'a> {
    fn new(
        running: &Running,
        interface: &'a Interface,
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
            name: &interface.name,
            kind: Some(interface.settings.type_name.as_str()).filter(|kind| !kind.is_empty()).unwrap_or("system"),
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
