//! What each PMD thread serves and has counted. A "cycle" in Open vSwitch's text is a nanosecond here.
#![expect(clippy::cast_precision_loss, reason = "ratios are shown to two decimals")]

use std::time::Duration;

use datapath::{DropReason, PmdInfo, PmdStats};
use serde_json::{Value, json};

use super::dpctl::target::{Target, is_shared};
use super::{Command, Reply, Request};
use crate::running::Running;
use crate::running::queue_usage::LONGEST_WINDOW;

pub(super) static COMMANDS: &[Command] = &[
    Command::new("dpif-netdev/pmd-stats-show", "[-pmd core] [dp]", 0..=3, show_statistics),
    Command::new("dpif-netdev/pmd-stats-clear", "[dp]", 0..=3, clear),
    Command::new("dpif-netdev/pmd-rxq-show", "[-pmd core] [-secs secs] [dp]", 0..=5, show_queues),
    Command::new("dpif-netdev/pmd-perf-show", "[-nh] [-pmd core] [dp]", 0..=8, show_performance),
    Command::new("dpif-netdev/pmd-sleep-show", "[-pmd core] [dp]", 0..=3, show_sleep),
    Command::new("dpif-netdev/pmd-rxq-rebalance", "[dp]", 0..=1, rebalance),
];

/// The datapath and the threads that the arguments choose.
fn select(running: &Running, request: &Request) -> Result<(Target, Vec<PmdInfo>), String> {
    let (mut words, mut core, mut name) = (request.arguments.iter().map(String::as_str), None, None);
    while let Some(word) = words.next() {
        match word {
            "-pmd" => {
                core = Some(words.next().and_then(|core| core.parse::<u32>().ok()).ok_or("-pmd needs a core's number")?)
            }
            // There are no histograms to leave out.
            "-nh" => {}
            "-secs" => _ = words.next(),
            "-it" | "-ms" => return Err(format!("{word}: no history of iterations is kept")),
            _ => name = Some(word),
        }
    }
    // Here a datapath's name needs no type.
    let usual = match name {
        None => Target::shared(running),
        Some(name) => Target::all(running).into_iter().find(|each| each.name.split('@').nth(1) == Some(name)),
    };
    let target = usual.map_or_else(|| Target::find(running, name), Ok);
    let target = target.map_err(|_| "please specify an existing datapath")?;
    let mut pmds = target.datapath.pmds();
    for pmd in &mut pmds {
        let simulated = running.options.dummy_numa.as_ref().and_then(|nodes| nodes.get(pmd.core as usize));
        pmd.numa_node = simulated.map_or(pmd.numa_node, |&node| node.into());
    }
    pmds.retain(|pmd| core.is_none_or(|core| core == pmd.core));
    pmds.sort_by_key(|pmd| pmd.core);
    Ok((target, pmds))
}

fn ratio(part: u64, whole: u64) -> f64 {
    if whole == 0 { 0.0 } else { part as f64 / whole as f64 }
}

fn nanoseconds(time: Duration) -> u64 {
    time.as_nanos().try_into().unwrap_or(u64::MAX)
}

/// The polling threads, and then as one those that sleep, whose ports Open vSwitch's main thread would serve.
fn as_open_vswitch_has_them(pmds: &[PmdInfo]) -> Vec<PmdInfo> {
    let (mut threads, sleepers): (Vec<_>, Vec<_>) = pmds.iter().cloned().partition(|pmd| pmd.polled);
    threads.extend(sleepers.into_iter().reduce(|mut all, pmd| {
        all.stats += &pmd.stats;
        (all.flows, all.masks) = (all.flows + pmd.flows, all.masks + pmd.masks);
        all
    }));
    threads
}

fn heading(pmd: &PmdInfo) -> String {
    if !pmd.polled {
        return "main thread:\n".to_owned();
    }
    format!("pmd thread numa_id {} core_id {}:\n", pmd.numa_node, pmd.core)
}

fn indented(lines: impl IntoIterator<Item = String>) -> String {
    lines.into_iter().map(|line| format!("  {line}\n")).collect()
}

fn failed_upcalls(stats: &PmdStats) -> u64 {
    stats.dropped(DropReason::NoSlowPath).min(stats.upcalls)
}

fn json(target: &Target, pmds: &[PmdInfo]) -> Value {
    let thread = |pmd: &PmdInfo| {
        let stats = &pmd.stats;
        let queues = pmd.queues.iter().map(|queue| {
            json!({"port": target.port_text(queue.port, true), "queue": queue.queue, "busy_ns": nanoseconds(queue.busy)})
        });
        json!({
            "core": pmd.core, "numa": pmd.numa_node, "polling": pmd.polled, "isolated": pmd.isolated,
            "max_sleep_ns": nanoseconds(pmd.max_sleep),
            "flows": pmd.flows, "masks": pmd.masks, "queues": Value::from_iter(queues),
            "received": stats.received, "rx_batches": stats.rx_bursts, "recirculated": stats.recirculated,
            "emc_hits": stats.exact_hits, "megaflow_hits": stats.megaflow_hits(), "subtable_lookups": stats.probes,
            "upcalls": stats.upcalls, "sent": stats.sent, "tx_batches": stats.tx_bursts,
            "busy_ns": nanoseconds(stats.busy), "elapsed_ns": nanoseconds(stats.elapsed),
        })
    };
    pmds.iter().map(thread).collect()
}

/// Answers with JSON, or with `text` of the chosen threads.
fn answer(running: &Running, request: &Request, text: impl Fn(&Target, &[PmdInfo]) -> String) -> Reply {
    let (target, pmds) = select(running, request)?;
    Ok(if request.json { json(&target, &pmds).into() } else { text(&target, &pmds).into() })
}

fn statistics(pmd: &PmdInfo) -> String {
    let stats = &pmd.stats;
    let (received, busy) = (stats.received, nanoseconds(stats.busy));
    let elapsed = nanoseconds(stats.elapsed).max(busy);
    let mut lines = vec![
        format!("packets received: {received}"),
        format!("packet recirculations: {}", stats.recirculated),
        format!("avg. datapath passes per packet: {:.2}", ratio(received + stats.recirculated, received)),
        "phwol hits: 0".into(),
        "mfex opt hits: 0".into(),
        "simple match hits: 0".into(),
        format!("emc hits: {}", stats.exact_hits),
        "smc hits: 0".into(),
        format!("megaflow hits: {}", stats.megaflow_hits()),
        format!("avg. subtable lookups per megaflow hit: {:.2}", ratio(stats.probes, stats.megaflow_hits())),
        format!("miss with success upcall: {}", stats.upcalls - failed_upcalls(stats)),
        format!("miss with failed upcall: {}", failed_upcalls(stats)),
        format!("avg. packets per output batch: {:.2}", ratio(stats.sent, stats.tx_bursts)),
        format!("idle cycles: {} ({:.2}%)", elapsed - busy, 100.0 * ratio(elapsed - busy, elapsed)),
        format!("processing cycles: {busy} ({:.2}%)", 100.0 * ratio(busy, elapsed)),
    ];
    if received != 0 {
        lines.push(format!("avg cycles per packet: {:.2} ({elapsed}/{received})", ratio(elapsed, received)));
        lines.push(format!("avg processing cycles per packet: {:.2} ({busy}/{received})", ratio(busy, received)));
    }
    heading(pmd) + &indented(lines)
}

fn show_statistics(running: &mut Running, request: &Request) -> Reply {
    answer(running, request, |_, pmds| as_open_vswitch_has_them(pmds).iter().map(statistics).collect())
}

fn clear(running: &mut Running, request: &Request) -> Reply {
    if request.arguments.iter().any(|word| word == "-pmd") {
        return Err("-pmd: the threads' statistics are cleared together".into());
    }
    select(running, request)?.0.datapath.clear_pmd_stats();
    Ok("".into())
}

fn queues(running: &Running, target: &Target, pmd: &PmdInfo, window: Duration) -> String {
    let usage = |busy: &dyn Fn(&PmdInfo) -> Option<Duration>| {
        let share = running.queue_usage.share(pmd, busy, window, running.now()).filter(|_| is_shared(&target.name));
        share.map_or("NOT AVAIL".to_owned(), |share| format!("{:2.0} %", 100.0 * share))
    };
    let mut queues: Vec<_> =
        pmd.queues.iter().map(|each| (target.port_text(each.port, true), each.queue, each.port)).collect();
    queues.sort();
    let mut lines = vec![format!("isolated : {}", pmd.isolated)];
    lines.extend(queues.into_iter().map(|(name, queue, port)| {
        let usage = usage(&|pmd| Some(pmd.queues.iter().find(|each| (each.port, each.queue) == (port, queue))?.busy));
        format!("port: {name:16}  queue-id: {queue:2} (enabled)   pmd usage: {usage}")
    }));
    let overhead = |pmd: &PmdInfo| Some(pmd.stats.busy.saturating_sub(pmd.queues.iter().map(|each| each.busy).sum()));
    lines.push(format!("overhead: {}", usage(&overhead)));
    heading(pmd) + &indented(lines)
}

fn longest_measurement(pmds: &[PmdInfo]) -> Duration {
    pmds.iter().map(|pmd| pmd.stats.elapsed).max().unwrap_or_default()
}

fn show_queues(running: &mut Running, request: &Request) -> Reply {
    let seconds = request.arguments.iter().skip_while(|word| *word != "-secs").nth(1);
    let seconds = seconds.map(|text| text.parse::<u64>().map_err(|_| "-secs needs a number")).transpose()?;
    let longest = LONGEST_WINDOW.as_secs();
    let seconds = seconds.filter(|seconds| (1..longest).contains(seconds)).unwrap_or(longest).next_multiple_of(5);
    answer(running, request, |target, pmds| {
        let polling = pmds.iter().filter(|pmd| pmd.polled);
        let threads: String = polling.map(|pmd| queues(running, target, pmd, Duration::from_secs(seconds))).collect();
        format!("Displaying last {seconds} seconds pmd usage %\n{threads}")
    })
}

fn show_sleep(running: &mut Running, request: &Request) -> Reply {
    let default = running.settings.datapath.max_sleep.default.as_micros();
    answer(running, request, |_, pmds| {
        let thread = |pmd: &PmdInfo| heading(pmd) + &format!("  max sleep: {:4} us\n", pmd.max_sleep.as_micros());
        format!(
            "Default max sleep: {default:4} us\n{}",
            pmds.iter().filter(|pmd| pmd.polled).map(thread).collect::<String>()
        )
    })
}

fn performance(pmd: &PmdInfo) -> String {
    let stats = &pmd.stats;
    let (busy, elapsed) = (nanoseconds(stats.busy), nanoseconds(stats.elapsed));
    let kpps = |packets| 1e6 * ratio(packets, elapsed);
    let share = |count| 100.0 * ratio(count, stats.lookups);
    let line = |name: &str, count: u64, remark: String| format!("{name:20}{count:12}  ({remark})");
    let lines = [
        line("Busy time (ns):", busy, format!("{:5.1} % of total time", 100.0 * ratio(busy, elapsed))),
        line(
            "Rx packets:",
            stats.received,
            format!("{:.0} Kpps, {:.0} ns/pkt", kpps(stats.received), ratio(busy, stats.received)),
        ),
        line("Rx batches:", stats.rx_bursts, format!("{:.2} pkts/batch", ratio(stats.received, stats.rx_bursts))),
        line("Datapath passes:", stats.lookups, format!("{:.2} passes/pkt", ratio(stats.lookups, stats.received))),
        line("- EMC hits:", stats.exact_hits, format!("{:5.1} %", share(stats.exact_hits))),
        line(
            "- Megaflow hits:",
            stats.megaflow_hits(),
            format!(
                "{:5.1} %, {:.2} subtbl lookups/hit",
                share(stats.megaflow_hits()),
                ratio(stats.probes, stats.megaflow_hits())
            ),
        ),
        line("- Upcalls:", stats.upcalls, format!("{:5.1} %, {} not cached", share(stats.upcalls), stats.not_cached)),
        line("- Lost upcalls:", failed_upcalls(stats), format!("{:5.1} %", share(failed_upcalls(stats)))),
        line("Tx packets:", stats.sent, format!("{:.0} Kpps", kpps(stats.sent))),
        line("Tx batches:", stats.tx_bursts, format!("{:.2} pkts/batch", ratio(stats.sent, stats.tx_bursts))),
        line("Megaflows:", pmd.flows as u64, format!("{} masks", pmd.masks)),
    ];
    format!("{}\n{}\n", heading(pmd), indented(lines))
}

fn show_performance(running: &mut Running, request: &Request) -> Reply {
    answer(running, request, |_, pmds| {
        let threads: String = as_open_vswitch_has_them(pmds).iter().map(performance).collect();
        format!("\nMeasurement duration: {:.3} s\n\n{threads}", longest_measurement(pmds).as_secs_f64())
    })
}

fn rebalance(running: &mut Running, request: &Request) -> Reply {
    select(running, request)?.0.datapath.rebalance();
    Ok("pmd rxq rebalance requested.\n".into())
}
