//! An answer on its way out, made a window at a time.
//!
//! Its head states the body's length, so a body longer than a window is made twice: to measure it, and to send it.

use std::io::{self, Write};

use super::message::Response;
use crate::report::Pieces;

/// The bytes that are made in one turn, and that wait for the socket.
const WINDOW: usize = 64 << 10;

pub(super) struct Answer {
    response: Response,
    with_body: bool,
    pieces: Pieces,
    /// The body's length so far, until the head has been made.
    measured: Option<usize>,
    bytes: Vec<u8>,
    sent: usize,
    is_complete: bool,
}

impl Answer {
    pub(super) fn new(response: Response, with_body: bool) -> Self {
        let pieces = (response.body)();
        Self { response, with_body, pieces, measured: Some(0), bytes: Vec::new(), sent: 0, is_complete: false }
    }

    /// The memory held, in bytes.
    pub(super) fn size(&self) -> usize {
        self.response.size + self.bytes.capacity()
    }

    pub(super) fn needs_work(&self) -> bool {
        self.sent == self.bytes.len() && !self.is_complete
    }

    /// Makes the next window.
    pub(super) fn work(&mut self) {
        let mut text = String::new();
        let is_last = !self.pieces.any(|piece| {
            text += &piece;
            text.len() >= WINDOW
        });
        (self.is_complete, self.sent) = (is_last, 0);
        self.bytes = match self.measured.take() {
            None => text,
            Some(earlier) if !is_last => {
                self.measured = Some(earlier + text.len());
                String::new()
            }
            Some(earlier) if !self.with_body => self.response.head(earlier + text.len()),
            Some(0) => self.response.head(text.len()) + &text,
            Some(earlier) => {
                (self.pieces, self.is_complete) = ((self.response.body)(), false);
                self.response.head(earlier + text.len())
            }
        }
        .into_bytes();
    }

    /// Writes once, and says whether that was the end.
    pub(super) fn write(&mut self, out: &mut impl Write) -> io::Result<bool> {
        if self.sent < self.bytes.len() {
            self.sent += out.write(&self.bytes[self.sent..])?;
        }
        Ok(self.is_complete && self.sent == self.bytes.len())
    }
}
