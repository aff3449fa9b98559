//! Lists what the memory budget is refusing.

use problems::{Problems, problem};
use resources::{MEMORY, Purpose};

/// A purpose stops being listed once it could have one part in this many of the budget.
const RELIEF: usize = 32;
/// A refused message is over once it has been refused.
const LASTING: [Purpose; 5] = [Purpose::Rows, Purpose::Ports, Purpose::Flows, Purpose::Connections, Purpose::Stations];

/// For each purpose, its refusals so far and its problem.
#[derive(Default)]
pub(super) struct Shortages([(usize, Problems); LASTING.len()]);

impl Shortages {
    pub(super) fn check(&mut self) {
        for (purpose, (seen, problems)) in LASTING.into_iter().zip(&mut self.0) {
            let has_refused = std::mem::replace(seen, MEMORY.refusals(purpose)) != *seen;
            if problems.is_empty() && has_refused {
                let (limit, name) = (MEMORY.limit() >> 20, purpose.name());
                let problem = problem!("memory", "the memory budget of {limit} MiB has no room for more {name}");
                problems.add(problem.remedy("`appctl memory/budget` shows what holds it"));
            }
            if !problems.is_empty() && MEMORY.room(purpose) > MEMORY.limit() / RELIEF {
                problems.clear();
            }
        }
    }
}
