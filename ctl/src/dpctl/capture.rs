//! `dpctl capture`: passes on the pcapng that the daemon makes, or prints a line for each packet in it.

use std::fs::File;
use std::io::{self, IsTerminal, Read, Write};
use std::os::fd::{AsFd, AsRawFd, OwnedFd};

use clap::{Arg, ArgAction, ArgMatches, value_parser};
use nix::sys::signal::{SigSet, Signal};
use nix::sys::socket::{Shutdown, shutdown};
use openflow::{Flow, PortNo, Style, TlvTable};
use pcap_file::PcapError;
use pcap_file::pcapng::blocks::enhanced_packet::{EnhancedPacketBlock, EnhancedPacketOption};
use pcap_file::pcapng::blocks::interface_description::InterfaceDescriptionOption;
use pcap_file::pcapng::blocks::interface_statistics::InterfaceStatisticsOption;
use pcap_file::pcapng::{Block, PcapNgReader};
use serde_json::json;
use transport::{BlockingStream, Endpoint, SocketOptions};

use super::{Daemon, printable};
use crate::bail;
use crate::common::{self, Error, Result, Stdout};

/// The direction bits of `epb_flags` for a packet that was sent.
const OUTBOUND: u32 = 2;

/// The options that only `capture` takes.
pub(super) fn options() -> [Arg; 6] {
    let option = |name, value, help| Arg::new(name).long(name).value_name(value).help(help);
    [
        option("filter", "MATCH", "Capture only packets that match, as in tcp,tp_dst=22"),
        option("write", "FILE", "Write pcapng to FILE, or with - to standard output").short('w'),
        option("direction", "WAY", "Capture only what the port receives, or sends").value_parser(["in", "out"]),
        option("snaplen", "BYTES", "Keep only the start of each packet").value_parser(value_parser!(u32)),
        Arg::new("drops").long("drops").action(ArgAction::SetTrue).help("Capture dropped packets, with the reason"),
        Arg::new("samples")
            .long("samples")
            .action(ArgAction::SetTrue)
            .conflicts_with_all(["drops", "direction"])
            .help("Capture what sample actions give to local groups"),
    ]
}

/// The socket from the daemon, and where to copy what is read from it.
struct Source {
    socket: BlockingStream,
    copy: Option<(String, Box<dyn Write>)>,
}

impl Read for Source {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.socket.read(buffer)?;
        if let Some((name, copy)) = &mut self.copy {
            let written = copy.write_all(&buffer[..count]).and_then(|()| copy.flush());
            written.map_err(|error| io::Error::other(Error::io(name, &error).to_string()))?;
        }
        Ok(count)
    }
}

pub(super) fn run(daemon: &mut Daemon, matches: &ArgMatches, arguments: &[String]) -> Result<()> {
    let (drops, file) = (matches.get_flag("drops"), matches.get_one::<String>("write"));
    let (subject, title) = match (arguments, matches.get_flag("samples")) {
        ([], true) => (Some("samples".to_owned()), "samples of all groups".to_owned()),
        ([group], true) => (Some(format!("samples={group}")), format!("samples of group {}", printable(group))),
        ([], false) if drops => (None, "on all ports".to_owned()),
        ([port], false) => (Some(format!("port={port}")), format!("on {}", printable(port))),
        _ => bail!(
            "usage: capture PORT [--filter MATCH] [-c N] [-w FILE], capture --drops [PORT], or capture --samples [GROUP]"
        ),
    };
    if file.is_some_and(|file| file == "-") && io::stdout().is_terminal() {
        bail!("pcapng is not for a terminal: name a file, or pipe it into `wireshark -k -i -`");
    }
    let setting = |key| Some(format!("{key}={}", matches.get_raw(key)?.next()?.to_string_lossy()));
    let settings = ["filter", "direction", "snaplen", "count"].into_iter().filter_map(setting);
    let wish: Vec<String> = settings.chain(subject).chain(drops.then(|| "drops".to_owned())).collect();
    let answer = daemon.ask("insight/capture", &wish)?;
    let path = answer["reply"].as_str().unwrap_or_default().trim_end_matches('\n');
    let socket = BlockingStream::connect(&Endpoint::unix(path), &SocketOptions::default(), None)
        .map_err(|error| Error::io(path, &error))?;
    // The file is opened only now, so that a mistyped filter does not cost an earlier capture.
    let copy = file.map(|name| create(name)).transpose()?;
    stop_on_signal(socket.stream().as_fd().try_clone_to_owned()?)?;
    let reader = PcapNgReader::new(Source { socket, copy }).map_err(explain)?;
    let what = if drops { "drops " } else { "" };
    common::warn(&format!("capturing {what}{title}"));
    follow(reader, file.is_none().then_some(daemon.json))
}

fn create(name: &str) -> Result<(String, Box<dyn Write>)> {
    if name == "-" {
        return Ok(("standard output".to_owned(), Box::new(Stdout::default())));
    }
    Ok((name.to_owned(), Box::new(File::create(name).map_err(|error| Error::io(name, &error))?)))
}

/// The first signal asks the daemon to finish, so that the file ends whole. The second ends the program.
fn stop_on_signal(socket: OwnedFd) -> Result<()> {
    let signals = SigSet::from_iter([Signal::SIGINT, Signal::SIGTERM]);
    signals.thread_block()?;
    std::thread::spawn(move || {
        if signals.wait().is_ok() {
            // This fails only if the capture has ended anyway.
            let _ = shutdown(socket.as_raw_fd(), Shutdown::Write);
        }
        if let Ok(signal) = signals.wait() {
            std::process::exit(128 + signal as i32);
        }
    });
    Ok(())
}

fn daemon_gone() -> Error {
    Error::new("the daemon has gone, so the capture ends here")
}

fn explain(error: PcapError) -> Error {
    match error {
        PcapError::IoError(error) if error.kind() == io::ErrorKind::Other => Error::new(error.to_string()),
        PcapError::IoError(_) => daemon_gone(),
        other => other.into(),
    }
}

/// Reads the capture to its end. `print_json` is `None` if packets are not to be printed at all.
fn follow(mut reader: PcapNgReader<Source>, print_json: Option<bool>) -> Result<()> {
    let (mut ports, mut captured) = (Vec::new(), 0_u64);
    loop {
        match reader.next_block().ok_or_else(daemon_gone)?.map_err(explain)? {
            Block::InterfaceDescription(interface) => {
                let name = interface.options.iter().find_map(|option| match option {
                    InterfaceDescriptionOption::IfName(name) => Some(name.to_string()),
                    _ => None,
                });
                ports.push(name.unwrap_or_default());
            }
            Block::EnhancedPacket(packet) => {
                captured += 1;
                if let Some(json) = print_json {
                    print(&packet, ports.get(packet.interface_id as usize).map_or("", String::as_str), json)?;
                }
            }
            Block::InterfaceStatistics(statistics) => return conclude(captured, &statistics.options),
            _ => {}
        }
    }
}

fn conclude(captured: u64, statistics: &[InterfaceStatisticsOption]) -> Result<()> {
    let (mut summary, mut outcome) =
        (format!("{captured} packet{} captured", if captured == 1 { "" } else { "s" }), Ok(()));
    for option in statistics {
        match option {
            InterfaceStatisticsOption::IsbIfDrop(lost @ 1..) => {
                summary += &format!(", {lost} missed because they came faster than they were read");
            }
            InterfaceStatisticsOption::Comment(complaint) => outcome = Err(Error::new(printable(complaint))),
            _ => {}
        }
    }
    common::warn(&summary);
    outcome
}

fn print(packet: &EnhancedPacketBlock, port: &str, json: bool) -> Result<()> {
    let (event, reason, sample) = match packet.options.first() {
        Some(EnhancedPacketOption::Comment(comment)) => match comment.strip_prefix("sample: ") {
            None => ("drop", Some(comment.as_ref()), None),
            sample => ("sample", None, sample),
        },
        Some(EnhancedPacketOption::Flags(OUTBOUND)) => ("out", None, None),
        _ => ("in", None, None),
    };
    let (mut flow, length) = (String::new(), packet.original_len);
    Flow::new(packet::parse(&packet.data).0, PortNo(0)).print(&mut flow, Style::default(), &TlvTable::default());
    if json {
        let mut object = json!({
            "time": packet.timestamp.as_secs_f64(),
            "port": port,
            "event": event,
            "length": length,
            "flow": flow,
            "reason": reason.and_then(|reason| reason.split(':').next()),
        });
        for (key, number) in sample.iter().flat_map(|sample| sample.split(',')).filter_map(|pair| pair.split_once('='))
        {
            object[key] = number.parse::<u32>().ok().into();
        }
        return common::print_json(&object);
    }
    let (seconds, micros) = (packet.timestamp.as_secs(), packet.timestamp.subsec_micros());
    let time = format!("{:02}:{:02}:{:02}.{micros:06}Z", seconds / 3600 % 24, seconds / 60 % 60, seconds % 60);
    let reason = reason.or(sample).map(|reason| format!(" ({reason})")).unwrap_or_default();
    common::print(&format!("{time} {} {event:3} {length:4} {flow}{reason}\n", printable(port)))
}
