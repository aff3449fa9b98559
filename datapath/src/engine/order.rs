//! Keeps a batch's packets in the order in which they were received, though some take more stages than others.

use crate::PortId;
use crate::cache::BATCH;

/// Outputs that wait for earlier packets of their batch. A packet's *position* is that of its frame in the batch.
pub(super) struct HeldOutputs {
    /// Some packet has been left for a later stage, so outputs must wait here.
    pub active: bool,
    /// The port and frame of the first output of each position that has its bit in `filled`.
    first: [(PortId, u32); BATCH],
    filled: u64,
    further: Vec<(u8, PortId, u32)>,
}

impl Default for HeldOutputs {
    fn default() -> Self {
        Self { active: false, first: [(PortId::NONE, 0); BATCH], filled: 0, further: Vec::new() }
    }
}

impl HeldOutputs {
    #[inline(always)]
    pub fn is_empty(&self) -> bool {
        self.filled == 0
    }

    #[inline(always)]
    pub fn hold(&mut self, position: u8, port: PortId, frame: u32) {
        if self.filled & 1 << position == 0 {
            self.first[usize::from(position) % BATCH] = (port, frame);
            self.filled |= 1 << position;
        } else {
            self.further.push((position, port, frame));
        }
    }

    /// Gives `output` all that is held, by position.
    #[inline]
    pub fn release(&mut self, mut output: impl FnMut(PortId, u32)) {
        self.active = false;
        self.further.sort_by_key(|&(position, ..)| position);
        let mut further = self.further.drain(..).peekable();
        while self.filled != 0 {
            let position = self.filled.trailing_zeros() as usize;
            self.filled &= self.filled - 1;
            let (port, frame) = self.first[position % BATCH];
            output(port, frame);
            while let Some((_, port, frame)) = further.next_if(|&(each, ..)| usize::from(each) == position) {
                output(port, frame);
            }
        }
    }
}
