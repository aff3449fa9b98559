//! `dpctl top`: samples the daemon's counters, and shows their rates.

mod layout;
mod rates;
mod screen;

use std::io::{self, IsTerminal};
use std::time::{Duration, Instant};

use clap::{Arg, ArgMatches};

use self::screen::{Screen, Wakeup};
use super::Daemon;
use crate::bail;
use crate::common::{self, Result};

/// The size of a frame that goes to a file or a pipe, or to a terminal that does not know its own.
const PLAIN_SIZE: (usize, usize) = (80, 24);
/// The first frame on a terminal comes no later than this.
const FIRST_INTERVAL: Duration = Duration::from_millis(500);

/// The options that only `top` takes.
pub(super) fn options() -> [Arg; 1] {
    let parse = |text: &str| match text.parse() {
        Ok(seconds @ 0.1..=60.0) => Ok(Duration::from_secs_f64(seconds)),
        _ => Err("it must be from 0.1 to 60"),
    };
    [Arg::new("interval").long("interval").value_name("SECS").value_parser(parse).help("Time between frames of top")]
}

pub(super) fn run(daemon: &mut Daemon, matches: &ArgMatches, arguments: &[String]) -> Result<()> {
    if !arguments.is_empty() {
        bail!("usage: top [--interval SECS] [-c N]");
    }
    let interval = matches.get_one("interval").copied().unwrap_or(Duration::from_secs(1));
    let count = matches.get_one::<u64>("count").copied();
    let mut before = daemon.ask("insight/sample", &[])?;
    let is_live = count.is_none() && !daemon.json && io::stdout().is_terminal() && io::stdin().is_terminal();
    let mut next_rates = |daemon: &mut Daemon| -> Result<_> {
        let sample = daemon.ask("insight/sample", &[])?;
        let rates = rates::Rates::between(&before, &sample);
        before = sample;
        Ok(rates)
    };
    if is_live {
        return show_live(interval, || next_rates(daemon));
    }
    for frame in 0..count.unwrap_or(u64::MAX) {
        std::thread::sleep(interval);
        let rates = next_rates(daemon)?;
        if daemon.json {
            common::print_json(&rates.to_json())?;
        } else {
            let lines =
                layout::frame(&rates, PLAIN_SIZE).into_iter().map(|line| line.text.trim_end().to_owned() + "\n");
            common::print(&(if frame > 0 { "\n" } else { "" }.to_owned() + &String::from_iter(lines)))?;
        }
    }
    Ok(())
}

fn show_live(interval: Duration, mut next_rates: impl FnMut() -> Result<rates::Rates>) -> Result<()> {
    let mut screen = Screen::open()?;
    let (mut due, mut rates) = (Instant::now() + interval.min(FIRST_INTERVAL), None);
    loop {
        match screen.wait(due)? {
            Wakeup::Quit => return Ok(()),
            Wakeup::Resized => {}
            Wakeup::Due => (due, rates) = (Instant::now() + interval, Some(next_rates()?)),
        }
        if let Some(rates) = &rates {
            screen.draw(&layout::frame(rates, screen.size().unwrap_or(PLAIN_SIZE)))?;
        }
    }
}
