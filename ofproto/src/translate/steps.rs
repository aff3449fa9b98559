//! The steps of a translation, and their layout as text.

use std::fmt::{self, Write};

/// Lines in one pass, and their bytes. A loop in the flows can make millions; those beyond these are left out.
const MAX_STEPS: usize = 50_000;
const MAX_BYTES: usize = 8 << 20;
/// Deeper nesting is shown at this level.
const MAX_LEVEL: usize = 80;

/// What a line is about. The first four are headings.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Kind {
    Bridge,
    Table,
    Bucket,
    Thaw,
    Action,
    Detail,
    Warning,
    Error,
}

struct Step {
    /// One more than that of the heading which it falls under.
    depth: u16,
    kind: Kind,
    text: String,
}

/// A tree of steps, in the order in which they happened.
#[derive(Default)]
pub(crate) struct Steps {
    list: Vec<Step>,
    bytes: usize,
    is_cut: bool,
}

impl Steps {
    pub fn add(&mut self, depth: u16, kind: Kind, text: fmt::Arguments<'_>) {
        if self.list.len() < MAX_STEPS && self.bytes < MAX_BYTES {
            let text = text.to_string();
            self.bytes += text.len();
            self.list.push(Step { depth, kind, text });
        } else if !std::mem::replace(&mut self.is_cut, true) {
            self.list.push(Step { depth: 0, kind: Kind::Error, text: "the rest is left out".to_owned() });
        }
    }

    /// For each step, whether another follows it under the same heading.
    fn has_successor(&self) -> Vec<bool> {
        let mut later_depths = Vec::new();
        let mut answers = vec![false; self.list.len()];
        for (step, answer) in self.list.iter().zip(&mut answers).rev() {
            while later_depths.pop_if(|depth| *depth > step.depth).is_some() {}
            *answer = later_depths.last() == Some(&step.depth);
            later_depths.push(step.depth);
        }
        answers
    }

    /// As in Open vSwitch, a heading is indented only if something comes after all that is under it.
    /// A chain of tables therefore stays at the margin.
    pub fn print(&self, out: &mut String) {
        // The depth of each open heading, and the level of what is under it.
        let mut headings: Vec<(u16, usize)> = Vec::new();
        for (step, more) in self.list.iter().zip(self.has_successor()) {
            while headings.pop_if(|(depth, _)| *depth >= step.depth).is_some() {}
            let level = headings.last().map_or(0, |&(_, level)| level).min(MAX_LEVEL);
            let more = usize::from(more);
            headings.push((step.depth, level + 2 * more));
            let margin = |extra: usize| " ".repeat(4 * (level + extra));
            let text = &step.text;
            _ = match step.kind {
                Kind::Bridge => writeln!(out, "\n{0}{text}\n{0}{1}", margin(more), "-".repeat(text.chars().count())),
                Kind::Table | Kind::Thaw => writeln!(out, "{}{text}", margin(more)),
                Kind::Bucket | Kind::Action => writeln!(out, "{}{text}", margin(1)),
                Kind::Detail => writeln!(out, "{} -> {text}", margin(1)),
                Kind::Warning => writeln!(out, "{} >> {text}", margin(1)),
                Kind::Error => writeln!(out, "{} >>>> {text} <<<<", margin(1)),
            };
            if step.kind == Kind::Bucket && more == 0 {
                headings.push((step.depth, level + 2));
            }
        }
    }
}
