//! A report in Prometheus's text format, version 0.0.4.

use std::collections::BTreeMap;
use std::fmt::{Display, Write};
use std::iter::once;
use std::rc::Rc;

use datapath::{DropReason, PmdInfo};
use ofproto::Role;

use super::{BridgeReport, ControllerReport, InterfaceReport, Pieces, Report, TableReport, each_part};

/// A metric of each `T`: its name after the prefix, its help and its value. A name that ends in `_total` is a counter's.
type Metric<T> = (&'static str, &'static str, fn(&T) -> Option<u64>);

pub(crate) fn render(report: &Rc<Report>) -> Pieces {
    let (mut first, mut last) = (Page::default(), Page::default());
    let version = labels(&[("version", crate::version::VERSION)]);
    first.family("build_info", "Always 1; the label has Turnout's version.", [(version, 1)]);
    problems(&mut first, report);
    pmds(&mut last, report);
    datapath(&mut last, report);
    let of_bridges = [interfaces, bridge_descriptions, bridges, tables, controllers].map(|part| part(report.clone()));
    Box::new(once(first.0).chain(of_bridges.into_iter().flatten()).chain(once(last.0)))
}

fn heading(name: &str, help: &str) -> String {
    let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
    format!("# HELP turnout_{name} {help}\n# TYPE turnout_{name} {kind}\n")
}

/// Metrics that do not grow with the configuration.
#[derive(Default)]
struct Page(String);

impl Page {
    fn family(&mut self, name: &str, help: &str, samples: impl IntoIterator<Item = (impl Display, impl Display)>) {
        self.0 += &heading(name, help);
        for (labels, value) in samples {
            let _ = writeln!(self.0, "turnout_{name}{labels} {value}");
        }
    }

    /// Each of `metrics` for each of the labelled `subjects`.
    fn families<T>(&mut self, prefix: &str, subjects: &[(String, &T)], metrics: &[Metric<T>]) {
        for (name, help, read) in metrics {
            let samples = subjects.iter().filter_map(|(labels, subject)| Some((labels, read(subject)?)));
            self.family(&format!("{prefix}_{name}"), help, samples);
        }
    }
}

fn labels(pairs: &[(&str, &str)]) -> String {
    let escaped = |value: &str| value.replace('\\', r"\\").replace('"', r#"\""#).replace('\n', r"\n");
    let pairs: Vec<String> = pairs.iter().map(|(name, value)| format!("{name}=\"{}\"", escaped(value))).collect();
    format!("{{{}}}", pairs.join(","))
}

fn count(number: usize) -> Option<u64> {
    number.try_into().ok()
}

/// Each of `metrics` for each of the `parts` of every bridge.
fn of_bridges<T>(
    report: Rc<Report>,
    prefix: &'static str,
    metrics: &'static [Metric<T>],
    parts: fn(&BridgeReport) -> &[T],
    labels: fn(&str, &T) -> String,
) -> Pieces {
    Box::new(metrics.iter().flat_map(move |(name, help, read)| {
        let sample = move |bridge: &BridgeReport, _, part: &T| {
            let line = |value| format!("turnout_{prefix}_{name}{} {value}\n", labels(&bridge.name, part));
            read(part).map(line).unwrap_or_default()
        };
        let report = report.clone();
        let samples =
            (0..report.bridges.len()).flat_map(move |bridge| each_part(report.clone(), bridge, parts, sample));
        once(heading(&format!("{prefix}_{name}"), help)).chain(samples)
    }))
}

fn problems(page: &mut Page, report: &Report) {
    page.family("problems", "Current problems, which `vsctl doctor` describes.", [("", report.problems.len())]);
    let mut kinds = BTreeMap::<_, u64>::new();
    for listed in &report.problems {
        *kinds.entry(listed.problem.kind()).or_default() += 1;
    }
    let samples = kinds.into_iter().map(|(kind, count)| (labels(&[("kind", kind)]), count));
    page.family("problems_by_kind", "Current problems of each kind that has any.", samples);
}

fn interfaces(report: Rc<Report>) -> Pieces {
    let metrics: &[Metric<InterfaceReport>] = &[
        ("rx_packets_total", "Packets received.", |it| Some(it.counters.rx.packets)),
        ("rx_bytes_total", "Bytes received.", |it| Some(it.counters.rx.bytes)),
        ("rx_dropped_total", "Packets dropped on receipt.", |it| Some(it.counters.rx_dropped)),
        ("rx_errors_total", "Receive errors.", |it| Some(it.counters.rx_errors)),
        ("tx_packets_total", "Packets sent.", |it| Some(it.counters.tx.packets)),
        ("tx_bytes_total", "Bytes sent.", |it| Some(it.counters.tx.bytes)),
        ("tx_dropped_total", "Packets that could not be sent.", |it| Some(it.counters.tx_dropped)),
        ("tx_errors_total", "Transmit errors.", |it| Some(it.counters.tx_errors)),
        ("admin_up", "Whether the interface is administratively up.", |it| Some(it.admin_up.into())),
        ("link_up", "Whether the interface is present, up and has a link.", |it| Some(it.link_up.into())),
        ("link_resets_total", "Times that the link has come or gone.", |it| Some(it.link_resets)),
        ("link_speed_bits_per_second", "The link's speed, where it is known.", |it| it.speed),
        ("mtu_bytes", "The MTU, for interfaces that have one.", |it| it.mtu.map(u64::from)),
        ("ofport", "The OpenFlow port number.", |it| it.number.map(|number| number.0.into())),
    ];
    let label = |bridge: &str, it: &InterfaceReport| labels(&[("bridge", bridge), ("interface", &it.name)]);
    of_bridges(report, "interface", metrics, |bridge| &bridge.interfaces, label)
}

fn bridge_descriptions(report: Rc<Report>) -> Pieces {
    let metrics: &[Metric<BridgeReport>] = &[("info", "Always 1; the labels describe the bridge.", |_| Some(1))];
    of_bridges(report, "bridge", metrics, std::slice::from_ref, |bridge, it| {
        labels(&[("bridge", bridge), ("datapath_id", &format!("{:016x}", it.datapath_id)), ("fail_mode", it.fail_mode)])
    })
}

fn bridges(report: Rc<Report>) -> Pieces {
    let metrics: &[Metric<BridgeReport>] = &[
        ("flows", "OpenFlow flows in all tables.", |it| count(it.usage.flows)),
        ("groups", "OpenFlow groups.", |it| count(it.usage.groups)),
        ("meters", "OpenFlow meters.", |it| count(it.usage.meters)),
        ("mac_entries", "Entries in the MAC table.", |it| count(it.stations)),
        ("mac_entries_limit", "Learned entries that the MAC table may hold.", |it| count(it.station_limit)),
    ];
    of_bridges(report, "bridge", metrics, std::slice::from_ref, |bridge, _| labels(&[("bridge", bridge)]))
}

fn tables(report: Rc<Report>) -> Pieces {
    let metrics: &[Metric<TableReport>] = &[
        ("flows", "OpenFlow flows in the table.", |it| count(it.flows)),
        ("lookups_total", "Packets looked up in the table.", |it| Some(it.matched + it.missed)),
        ("matches_total", "Lookups that found a flow.", |it| Some(it.matched)),
    ];
    let label = |bridge: &str, it: &TableReport| labels(&[("bridge", bridge), ("table", &it.id.0.to_string())]);
    of_bridges(report, "table", metrics, |bridge| &bridge.tables, label)
}

fn controllers(report: Rc<Report>) -> Pieces {
    let metrics: &[Metric<ControllerReport>] = &[
        ("connected", "Whether the controller is connected.", |it| Some(it.session.connected.into())),
        ("primary", "Whether the controller has the primary role.", |it| {
            Some((it.session.connected && it.session.role == Role::Primary).into())
        }),
    ];
    let label = |bridge: &str, it: &ControllerReport| labels(&[("bridge", bridge), ("target", &it.target)]);
    of_bridges(report, "controller", metrics, |bridge| &bridge.controllers, label)
}

fn pmds(page: &mut Page, report: &Report) {
    let metrics: &[Metric<PmdInfo>] = &[
        ("rx_packets_total", "Packets that the thread received.", |it| Some(it.stats.received)),
        ("tx_packets_total", "Packets that the thread sent.", |it| Some(it.stats.sent)),
        ("rx_queues", "Receive queues that the thread serves.", |it| count(it.queues.len())),
        ("megaflows", "Megaflows in the thread's cache.", |it| count(it.flows)),
        ("masks", "Masks in the thread's cache.", |it| count(it.masks)),
    ];
    let subjects: Vec<_> = report.pmds.iter().map(|pmd| (labels(&[("core", &pmd.core.to_string())]), pmd)).collect();
    page.families("pmd", &subjects, metrics);
    let busy = subjects.iter().map(|(labels, pmd)| (labels, pmd.stats.busy.as_secs_f64()));
    page.family("pmd_busy_seconds_total", "Time that the thread spent on packets.", busy);
}

fn datapath(page: &mut Page, report: &Report) {
    let whole = [(String::new(), report)];
    let cache: &[Metric<Report>] = &[
        ("lookups_total", "Cache lookups; each is a hit or an upcall.", |it| Some(it.totals.lookups)),
        ("exact_hits_total", "Hits in the exact-match cache.", |it| Some(it.totals.exact_hits)),
        ("megaflow_hits_total", "Hits in the megaflow classifier.", |it| Some(it.totals.megaflow_hits())),
        ("upcalls_total", "Packets that took the slow path.", |it| Some(it.totals.upcalls)),
        ("full_total", "Upcalls that found no room for a megaflow.", |it| Some(it.totals.not_cached)),
    ];
    page.families("cache", &whole, cache);
    let conntrack: &[Metric<Report>] = &[
        ("connections", "Connections tracked.", |it| Some(it.connections.into())),
        ("connections_limit", "Connections that may be tracked.", |it| Some(it.connection_limit.into())),
        ("full_total", "Connections refused at a limit.", |it| Some(it.connection_refusals.full)),
        ("clashes_total", "Connections refused for want of a free tuple.", |it| Some(it.connection_refusals.clashes)),
    ];
    page.families("conntrack", &whole, conntrack);
    let drop = |&reason: &DropReason| (labels(&[("reason", reason.name())]), report.totals.dropped(reason));
    page.family("dropped_packets_total", "Packets dropped, by reason.", DropReason::ALL.iter().map(drop));
}
