//! Log line patterns, with the `%` escapes of ovs-appctl(8).

use std::ffi::CString;
use std::time::{Duration, SystemTime};

use super::levels::Level;

/// The widest field that a pattern can ask for; more is treated as this much.
const MAX_WIDTH: usize = 200;

/// Everything that a pattern can show.
pub(super) struct Line<'a> {
    pub program: &'a str,
    pub module: &'a str,
    pub level: Level,
    pub facility: u8,
    pub serial: u64,
    pub uptime: Duration,
    pub time: SystemTime,
    pub message: &'a str,
}

impl Line<'_> {
    pub(super) fn format(&self, pattern: &str) -> String {
        let mut text = String::with_capacity(self.message.len() + 64);
        let mut rest = pattern;
        while let Some((literal, escape)) = rest.split_once('%') {
            text.push_str(literal);
            let left = escape.starts_with('-');
            let escape = &escape[usize::from(left)..];
            let (digits, escape) = escape.split_at(escape.bytes().take_while(u8::is_ascii_digit).count());
            let mut characters = escape.chars();
            let letter = characters.next().unwrap_or('%');
            rest = characters.as_str();
            let field = self.field(letter, &mut rest);
            let width = digits.parse().unwrap_or(0).min(MAX_WIDTH);
            let padding = if digits.starts_with('0') { "0" } else { " " }.repeat(width.saturating_sub(field.len()));
            text.extend(if left { [field, padding] } else { [padding, field] });
        }
        text + rest
    }

    /// Expands one escape, taking its `{argument}`, if any, off the front of `rest`.
    fn field(&self, letter: char, rest: &mut &str) -> String {
        let thread = || std::thread::current().name().unwrap_or("main").to_owned();
        match letter {
            'A' => self.program.to_owned(),
            'B' => (self.facility * 8 + self.level.syslog_severity()).to_string(),
            'c' => self.module.to_owned(),
            'd' | 'D' => {
                let argument = rest.strip_prefix('{').and_then(|inner| inner.split_once('}'));
                let (format, after) = argument.unwrap_or(("%Y-%m-%d %H:%M:%S.###", rest));
                *rest = after;
                format_time(format, self.time, letter == 'D')
            }
            'E' => nix::unistd::gethostname().unwrap_or_default().to_string_lossy().into_owned(),
            'm' => self.message.to_owned(),
            'N' => self.serial.to_string(),
            'n' => "\n".to_owned(),
            'p' => self.level.name().to_owned(),
            'P' => std::process::id().to_string(),
            'r' => self.uptime.as_millis().to_string(),
            't' => thread(),
            'T' => Some(thread()).filter(|name| name != "main").map(|name| format!("({name})")).unwrap_or_default(),
            other => other.to_string(),
        }
    }
}

/// strftime(3), where a run of `#` stands for that many digits of the second's fraction.
fn format_time(format: &str, time: SystemTime, utc: bool) -> String {
    let since_epoch = time.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default();
    let fraction = format!("{:09}", since_epoch.subsec_nanos());
    let mut digits = fraction.chars();
    let format: String = format.chars().map(|c| if c == '#' { digits.next().unwrap_or('0') } else { c }).collect();
    strftime(&CString::new(format).unwrap_or_default(), since_epoch.as_secs(), utc)
}

#[allow(unsafe_code)]
fn strftime(format: &CString, seconds: u64, utc: bool) -> String {
    let seconds = seconds.try_into().unwrap_or_default();
    let mut buffer = [0_u8; 256];
    // SAFETY: all zeros is a valid `tm`; each pointer is valid for its call, `format` ends in a NUL, and strftime
    // writes at most `buffer.len()` bytes.
    let length = unsafe {
        let mut parts: libc::tm = std::mem::zeroed();
        if utc {
            libc::gmtime_r(&seconds, &mut parts);
        } else {
            libc::localtime_r(&seconds, &mut parts);
        }
        libc::strftime(buffer.as_mut_ptr().cast(), buffer.len(), format.as_ptr(), &parts)
    };
    String::from_utf8_lossy(&buffer[..length]).into_owned()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn escapes_expand_as_the_manual_describes() {
        let line = Line {
            program: "vswitchd",
            module: "bridge",
            level: Level::Warning,
            facility: 3,
            serial: 7,
            uptime: Duration::from_millis(1500),
            time: SystemTime::UNIX_EPOCH + Duration::from_millis(1_000_000_000_042),
            message: "100%d",
        };
        let text = line.format("%D{%Y-%m-%dT%H:%M:%S.###Z}|%05N|%c|%p|%m");
        assert_eq!(text, "2001-09-09T01:46:40.042Z|00007|bridge|WARN|100%d");
        assert_eq!(line.format("<%B> %-10A|%6r %% %"), "<28> vswitchd  |  1500 % %");
    }
}
