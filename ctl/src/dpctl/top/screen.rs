//! The terminal, taken over for as long as `top` runs.

use std::io::{self, Stdin};
use std::os::fd::AsFd;
use std::time::Instant;

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::signal::{SigSet, Signal};
use nix::sys::signalfd::SignalFd;
use nix::sys::termios::{LocalFlags, SetArg, SpecialCharacterIndices, Termios, tcgetattr, tcsetattr};

use super::layout::Line;
use crate::common::{self, Result};

/// The alternate screen, with no cursor and no wrapping; and back.
const ENTER: &str = "\x1b[?1049h\x1b[?25l\x1b[?7l";
const LEAVE: &str = "\x1b[?7h\x1b[?25h\x1b[?1049l";

pub(super) enum Wakeup {
    Due,
    Resized,
    Quit,
}

pub(super) struct Screen {
    keyboard: Stdin,
    signals: SignalFd,
    modes: Termios,
}

impl Screen {
    pub(super) fn open() -> Result<Self> {
        let caught = SigSet::from_iter([Signal::SIGINT, Signal::SIGTERM, Signal::SIGALRM, Signal::SIGWINCH]);
        caught.thread_block()?;
        let keyboard = io::stdin();
        let screen = Self { signals: SignalFd::new(&caught)?, modes: tcgetattr(&keyboard)?, keyboard };
        let mut modes = screen.modes.clone();
        modes.local_flags.remove(LocalFlags::ICANON | LocalFlags::ECHO);
        modes.control_chars[SpecialCharacterIndices::VMIN as usize] = 1;
        // These two would leave the shell on this screen.
        modes.control_chars[SpecialCharacterIndices::VSUSP as usize] = 0;
        modes.control_chars[SpecialCharacterIndices::VQUIT as usize] = 0;
        tcsetattr(&screen.keyboard, SetArg::TCSANOW, &modes)?;
        common::print(ENTER).map(|()| screen)
    }

    /// Columns and rows.
    pub(super) fn size(&self) -> Option<(usize, usize)> {
        console::Term::stdout().size_checked().map(|(rows, columns)| (columns.into(), rows.into()))
    }

    pub(super) fn wait(&mut self, due: Instant) -> Result<Wakeup> {
        loop {
            let timeout = PollTimeout::try_from(due.saturating_duration_since(Instant::now()))?;
            let mut sources =
                [self.signals.as_fd(), self.keyboard.as_fd()].map(|fd| PollFd::new(fd, PollFlags::POLLIN));
            if poll(&mut sources, timeout)? == 0 {
                return Ok(Wakeup::Due);
            }
            if sources[0].any() == Some(true) {
                let is_resize = self.signals.read_signal()?.is_some_and(|it| it.ssi_signo == Signal::SIGWINCH as u32);
                return Ok(if is_resize { Wakeup::Resized } else { Wakeup::Quit });
            }
            let mut keys = [0; 64];
            let count = nix::unistd::read(&self.keyboard, &mut keys)?;
            if count == 0 || keys[..count].iter().any(|key| key.eq_ignore_ascii_case(&b'q')) {
                return Ok(Wakeup::Quit);
            }
        }
    }

    pub(super) fn draw(&mut self, lines: &[Line]) -> Result<()> {
        let paint = |line: &Line| format!("\x1b[2K\x1b[{}m{}\x1b[m", if line.is_heading { "7" } else { "" }, line.text);
        let lines: Vec<String> = lines.iter().map(paint).collect();
        // Clearing first would flicker, and clearing last would take the last line's last character.
        let count = lines.len();
        common::print(&format!("\x1b[{count}H\x1b[J\x1b[H{}", lines.join("\r\n")))
    }
}

impl Drop for Screen {
    fn drop(&mut self) {
        // A terminal that has gone needs no restoring.
        let _ = tcsetattr(&self.keyboard, SetArg::TCSAFLUSH, &self.modes);
        let _ = common::print(LEAVE);
    }
}
