//! Appends frames to a capture file, in the format of pcap-savefile(5).

use std::fs::File;
use std::io::{self, Write};
use std::path::Path;
use std::time::SystemTime;

use zerocopy::IntoBytes;

const MAGIC: u32 = 0xa1b2_c3d4;
const VERSION: [u16; 2] = [2, 4];
const LONGEST_FRAME: u32 = 262_144;
const ETHERNET: u32 = 1;

pub(super) struct Capture(File);

impl Capture {
    pub(super) fn open(path: &Path) -> io::Result<Self> {
        let file = File::options().create(true).append(true).open(path);
        let mut file = file.map_err(|error| io::Error::other(format!("{}: {error}", path.display())))?;
        if file.metadata()?.len() == 0 {
            file.write_all(
                &[MAGIC.as_bytes(), VERSION.as_bytes(), [0, 0, LONGEST_FRAME, ETHERNET].as_bytes()].concat(),
            )?;
        }
        Ok(Self(file))
    }

    /// Writes one record in one system call, so that threads do not interleave.
    pub(super) fn write(&self, frame: &[u8]) {
        let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        let (seconds, len) = (now.as_secs().try_into().unwrap_or(u32::MAX), frame.len().try_into().unwrap_or(u32::MAX));
        if let Err(error) = (&self.0).write_all(&[[seconds, now.subsec_micros(), len, len].as_bytes(), frame].concat())
        {
            log::warn!("cannot write to a dummy port's capture file: {error}");
        }
    }
}
