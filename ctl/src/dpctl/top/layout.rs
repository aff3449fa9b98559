//! Lays rates out as lines of text that fit a screen.

use console::{Alignment, pad_str};

use super::rates::{Drops, Flow, Port, Rates};
use crate::dpctl::printable;

const BRIDGE_WIDTH: usize = 10;
/// The width of a port's row without its name.
const PORT_ROW_WIDTH: usize = 62;
const WIDEST_NAME: usize = 40;

pub(super) struct Line {
    /// Exactly as wide as the screen.
    pub text: String,
    pub is_heading: bool,
}

struct Section {
    heading: String,
    rows: Vec<String>,
    /// Its only row if it has no other.
    nothing: &'static str,
}

/// Cuts or pads to `width` columns.
fn fit(text: &str, width: usize) -> String {
    let text = printable(text);
    let cut = if console::measure_text_width(&text) > width {
        console::truncate_str(&text, width, "~")
    } else {
        text.as_str().into()
    };
    pad_str(&cut, width, Alignment::Left, None).into_owned()
}

/// Three digits and a prefix.
fn scaled(mut number: f64) -> String {
    let mut prefixes = ["k", "M", "G", "T", "P"].into_iter();
    let mut prefix = "";
    while number >= 999.5
        && let Some(next) = prefixes.next()
    {
        (number, prefix) = (number / 1000.0, next);
    }
    let decimals = match number {
        _ if prefix.is_empty() => usize::from(number > 0.0 && number < 0.95),
        ..9.995 => 2,
        ..99.95 => 1,
        _ => 0,
    };
    format!("{number:.decimals$}{prefix}")
}

fn summary(rates: &Rates) -> [String; 3] {
    let share =
        |part: f64| if rates.lookups > 0.0 { format!("{:.1}%", 100.0 * part / rates.lookups) } else { "-".into() };
    let loads: Vec<_> = rates.pmds.iter().map(|pmd| format!("core {} {:.0}%", pmd.core, 100.0 * pmd.load)).collect();
    [
        format!(
            "Lookups: {}/s   exact match {}   megaflow {}   slow path {}",
            scaled(rates.lookups),
            share(rates.exact_hits),
            share(rates.megaflow_hits),
            share(rates.upcalls)
        ),
        format!("Holding: {} megaflows   {} connections", rates.megaflows, rates.connections),
        format!("PMD load: {}", if loads.is_empty() { "no threads".into() } else { loads.join("   ") }),
    ]
}

fn ports(ports: &[Port], width: usize) -> Section {
    let name_width = width.saturating_sub(PORT_ROW_WIDTH).clamp(8, WIDEST_NAME);
    let row = |name: &str, bridge: &str, link: &str, [a, b, c, d, e]: [String; 5]| {
        format!("{} {} {link:4} {a:>8} {b:>8} {c:>8} {d:>8} {e:>9}", fit(name, name_width), fit(bridge, BRIDGE_WIDTH))
    };
    let rows = ports.iter().map(|port| {
        let rates = [port.rx.packets, port.rx.bits, port.tx.packets, port.tx.bits, port.dropped].map(scaled);
        row(&port.name, &port.bridge, if port.link_up { "up" } else { "down" }, rates)
    });
    let headings = ["RX PKT/S", "RX BIT/S", "TX PKT/S", "TX BIT/S", "DROPS/S"].map(String::from);
    Section { heading: row("PORT", "BRIDGE", "LINK", headings), rows: rows.collect(), nothing: "no ports" }
}

fn drops(drops: &[Drops]) -> Section {
    let row = |rate: &str, total: &str, reason: &str| format!("{rate:>7} {total:>7} {reason}");
    let rows = drops.iter().map(|it| row(&scaled(it.packets), &scaled(it.total as f64), &it.description));
    Section { heading: row("DROPS/S", "TOTAL", "DROPPED BECAUSE"), rows: rows.collect(), nothing: "no drops" }
}

fn flows(flows: &[Flow]) -> Section {
    let longest = flows.iter().map(|flow| console::measure_text_width(&flow.bridge)).max().unwrap_or(0);
    let row = |packets: &str, bits: &str, bridge: &str, flow: &str| {
        format!("{packets:>7} {bits:>7} {} {flow}", fit(bridge, longest.clamp("BRIDGE".len(), BRIDGE_WIDTH)))
    };
    let rows = flows.iter().map(|it| row(&scaled(it.traffic.packets), &scaled(it.traffic.bits), &it.bridge, &it.text));
    Section { heading: row("PKT/S", "BIT/S", "BRIDGE", "BUSIEST FLOWS"), rows: rows.collect(), nothing: "no traffic" }
}

/// Deals `room` out a row at a time, so that what one section does not need goes to the others.
fn share_out<const N: usize>(needs: [usize; N], mut room: usize) -> [usize; N] {
    let mut shares = [0; N];
    while room > 0 && shares != needs {
        for (share, need) in shares.iter_mut().zip(needs) {
            if *share < need && room > 0 {
                (*share, room) = (*share + 1, room - 1);
            }
        }
    }
    shares
}

pub(super) fn frame(rates: &Rates, (width, height): (usize, usize)) -> Vec<Line> {
    let line = |text: &str, is_heading| Line { text: fit(text, width.max(1)), is_heading };
    let mut lines: Vec<Line> = summary(rates).iter().map(|text| line(text, false)).collect();
    let sections = [ports(&rates.ports, width), drops(&rates.drops), flows(&rates.flows)];
    let room = height.saturating_sub(lines.len() + 2 * sections.len());
    let shares = share_out(sections.each_ref().map(|section| section.rows.len().max(1)), room);
    for (Section { heading, mut rows, nothing }, share) in sections.into_iter().zip(shares) {
        if rows.is_empty() {
            rows.push(format!("({nothing})"));
        } else if rows.len() > share && share > 1 {
            rows[share - 1] = format!("({} more)", rows.len() - share + 1);
        }
        lines.extend([line("", false), line(&heading, true)]);
        lines.extend(rows.iter().take(share).map(|row| line(row, false)));
    }
    lines.truncate(height);
    lines
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn numbers_keep_three_digits() {
        let texts = [0.0, 0.4, 12.0, 999.6, 14_880_952.0, 99_960.0, 1e10].map(scaled);
        assert_eq!(texts, ["0", "0.4", "12", "1.00k", "14.9M", "100k", "10.0G"]);
    }

    #[test]
    fn a_crowded_frame_fits_any_screen_and_has_no_control_characters() {
        let name = || "端口\x1b[2J\n".repeat(20);
        let rates = Rates {
            ports: (0..100).map(|_| Port { name: name(), bridge: name(), ..Port::default() }).collect(),
            drops: (0..30).map(|_| Drops::default()).collect(),
            flows: (0..50).map(|_| Flow { text: name(), bridge: name(), ..Flow::default() }).collect(),
            ..Rates::default()
        };
        for (width, height) in [(80, 24), (200, 60), (31, 10), (1, 1)] {
            let lines = frame(&rates, (width, height));
            assert_eq!(lines.len(), height);
            for Line { text, .. } in lines {
                assert_eq!(console::measure_text_width(&text), width, "{text}");
                assert!(!text.contains(char::is_control), "{text}");
            }
        }
        assert!(frame(&rates, (80, 24)).iter().any(|line| line.text.starts_with("(96 more)")));
    }
}
