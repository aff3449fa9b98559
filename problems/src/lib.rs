//! The one list of what is wrong with the switch at present. `vsctl doctor`, the status page and a metric show it.
//!
//! Whatever can be in a bad state owns a [`Problems`]. What it puts there is listed until it says otherwise or is
//! dropped, so a problem cannot outlive the port or the bridge that has it. An event that is over once it has happened
//! belongs in the log instead.
//!
//! ```
//! use problems::{Problems, problem};
//!
//! let mut saving = Problems::default();
//! saving.set([problem!("disk", "cannot save {}", "br0.flows").remedy("free some space")]);
//! assert_eq!(problems::current()[0].problem.text(), "cannot save br0.flows");
//! saving.clear();
//! assert!(problems::current().is_empty());
//! ```
//!
//! Like the log, the list belongs to the process, so that any thread of any crate can reach it.

use std::collections::BTreeMap;
use std::panic::Location;
use std::sync::Arc;

use parking_lot::Mutex;

/// Longer texts, which only a user's long value can make, lose their middle.
const MAX_TEXT: usize = 1000;
/// The most problems listed for one owner. One more then says how many were left out.
const MAX_PER_OWNER: usize = 100;

/// A [`Problem`] of some kind, with a text as for `format!` that names what has the problem.
#[macro_export]
macro_rules! problem {
    ($kind:expr, $($text:tt)+) => {
        $crate::Problem::new($kind, &format!($($text)+), module_path!())
    };
}

/// One thing that is wrong.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Problem {
    kind: &'static str,
    text: String,
    remedy: Option<String>,
    level: log::Level,
    module: &'static str,
    site: &'static Location<'static>,
}

impl Problem {
    #[doc(hidden)]
    #[track_caller]
    pub fn new(kind: &'static str, text: &str, module: &'static str) -> Self {
        Self { kind, text: one_line(text), remedy: None, level: log::Level::Warn, module, site: Location::caller() }
    }

    /// Says what the user can do about it.
    #[must_use]
    pub fn remedy(self, remedy: impl AsRef<str>) -> Self {
        Self { remedy: Some(one_line(remedy.as_ref())), ..self }
    }

    /// Has it logged as an error and not as a warning.
    #[must_use]
    pub fn error(self) -> Self {
        Self { level: log::Level::Error, ..self }
    }

    /// A fixed name, for scripts and for the metric's label. docs/problems.md lists them.
    pub fn kind(&self) -> &'static str {
        self.kind
    }

    pub fn text(&self) -> &str {
        &self.text
    }

    pub fn advice(&self) -> Option<&str> {
        self.remedy.as_deref()
    }

    /// Logs as the place that made the problem, whose module decides the log level and whose line the rate limit.
    fn log(&self) {
        if self.level <= log::max_level() {
            let remedy = self.remedy.as_ref().map(|remedy| format!("; {remedy}")).unwrap_or_default();
            let mut record = log::Record::builder();
            record.level(self.level).target(self.module).file_static(Some(self.site.file()));
            log::logger().log(&record.line(Some(self.site.line())).args(format_args!("{}{remedy}", self.text)).build());
        }
    }
}

/// Keeps a text short, and away from a terminal's controls, whatever it quotes.
fn one_line(text: &str) -> String {
    let (mut line, count) = (String::new(), text.chars().count());
    for (position, character) in text.chars().enumerate() {
        if position >= MAX_TEXT / 2 && count - position > MAX_TEXT / 2 {
            line.extend((position == MAX_TEXT / 2).then_some('…'));
        } else if character.is_control() {
            line.extend(character.escape_default());
        } else {
            line.push(character);
        }
    }
    line
}

struct List {
    next_serial: u64,
    entries: BTreeMap<u64, Arc<Problem>>,
}

static LIST: Mutex<List> = Mutex::new(List { next_serial: 0, entries: BTreeMap::new() });

/// A problem on the list.
#[derive(Clone, Debug)]
pub struct Listed {
    /// Problems are numbered in the order in which they arose.
    pub serial: u64,
    pub problem: Arc<Problem>,
}

/// Everything that is wrong now, oldest first.
pub fn current() -> Vec<Listed> {
    LIST.lock().entries.iter().map(|(&serial, problem)| Listed { serial, problem: Arc::clone(problem) }).collect()
}

/// The serial number that the next problem will get. Two of them tell which problems arose in between.
pub fn next_serial() -> u64 {
    LIST.lock().next_serial
}

/// One owner's entries in the list. They leave it when this is dropped.
#[derive(Debug, Default)]
pub struct Problems(Vec<Listed>);

impl Problems {
    /// Makes these the owner's problems, and logs those that are new. It takes an `Option` too.
    pub fn set(&mut self, problems: impl IntoIterator<Item = Problem>) {
        let (mut old, mut problems) = (std::mem::take(self), problems.into_iter());
        for problem in problems.by_ref().take(MAX_PER_OWNER) {
            self.keep_or_list(problem, &mut old);
        }
        if let Some(next) = problems.next() {
            let text = one_line(&format!("{} (and {} more like it)", next.text, problems.count()));
            self.keep_or_list(Problem { text, ..next }, &mut old);
        }
    }

    /// Adds one to those that the owner has.
    pub fn add(&mut self, problem: Problem) {
        if self.0.len() < MAX_PER_OWNER {
            self.keep_or_list(problem, &mut Self::default());
        }
    }

    /// Says whether there were any.
    pub fn clear(&mut self) -> bool {
        !std::mem::take(self).is_empty()
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    fn keep_or_list(&mut self, problem: Problem, old: &mut Self) {
        let is_same = |listed: &Listed| *listed.problem == problem;
        if let Some(position) = old.0.iter().position(is_same) {
            self.0.push(old.0.swap_remove(position));
        } else if !self.0.iter().any(is_same) {
            problem.log();
            let mut list = LIST.lock();
            let listed = Listed { serial: list.next_serial, problem: Arc::new(problem) };
            list.next_serial += 1;
            list.entries.insert(listed.serial, Arc::clone(&listed.problem));
            self.0.push(listed);
        }
    }
}

impl Drop for Problems {
    fn drop(&mut self) {
        for listed in &self.0 {
            LIST.lock().entries.remove(&listed.serial);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Tests share the list, so each has a kind of its own.
    fn listed(kind: &str) -> Vec<(u64, String)> {
        let of_kind = current().into_iter().filter(|each| each.problem.kind() == kind);
        of_kind.map(|each| (each.serial, each.problem.text().to_owned())).collect()
    }

    #[test]
    fn a_problem_that_goes_on_is_not_new_and_one_that_ends_leaves_the_list() {
        let (mut owner, named) = (Problems::default(), |name| problem!("lasting", "{name}"));
        owner.set(["a", "b"].map(named));
        let (before, mark) = (listed("lasting"), next_serial());
        owner.set(["c", "b", "b"].map(named));
        let after = listed("lasting");
        assert_eq!((after.len(), &after[0]), (2, &before[1]));
        assert!(after[1].0 >= mark && after[1].1 == "c");
        assert!(owner.clear() && !owner.clear());
        assert_eq!(listed("lasting"), []);
    }

    #[test]
    fn problems_go_with_their_owner_and_leave_those_of_others() {
        let [mut first, mut second] = [Problems::default(), Problems::default()];
        first.add(problem!("owned", "first"));
        second.add(problem!("owned", "second"));
        drop(first);
        assert_eq!(listed("owned").into_iter().map(|(_, text)| text).collect::<Vec<_>>(), ["second"]);
    }

    #[test]
    fn a_flood_is_counted_and_a_text_stays_one_short_line() {
        let mut owner = Problems::default();
        owner.set((0..150).map(|number| problem!("flood", "{number}")));
        let all = listed("flood");
        assert_eq!((all.len(), all[100].1.as_str()), (101, "100 (and 49 more like it)"));
        let long = problem!("flood", "\u{1b}\n{} is ignored", "é".repeat(5000));
        assert!(long.text().starts_with("\\u{1b}\\né") && long.text().ends_with("é is ignored"));
        assert!(long.text().chars().count() < 1010);
    }
}
