//! The daemon's list of current problems, for `doctor` and for the warnings that follow a change.

use ovsdb_lite::Uuid;
use serde_json::Value;

use crate::common::unixctl::{self, SWITCH_DAEMON};
use crate::common::{self, Options, Result};

/// The kinds that vsctl reads from the status columns, which it can do over any connection and with Open vSwitch.
const IN_STATUS_COLUMNS: [&str; 3] = ["bridge-missing", "missing-interface", "controller-unreachable"];

pub(super) struct Problem {
    /// A fixed name for the kind of problem.
    pub check: String,
    pub problem: String,
    pub remedy: Option<String>,
}

/// Open vSwitch keeps no such list, and so has nothing on it.
pub(super) fn fetch(daemon: &mut unixctl::Client, arguments: &[String]) -> Result<Vec<Problem>> {
    let reply = daemon.call_json("problems/show", arguments)?.unwrap_or_default();
    let read = |entry: &Value| {
        let text = |key: &str| entry[key].as_str().map(str::to_owned);
        Some(Problem { check: text("check")?, problem: text("problem")?, remedy: text("remedy") })
    };
    let problems = reply.as_array().into_iter().flatten().filter_map(read);
    Ok(problems.filter(|problem| !IN_STATUS_COLUMNS.contains(&problem.check.as_str())).collect())
}

/// Prints the problems that the change numbered `next_cfg` caused. It has succeeded, so failing to ask is no error.
pub(super) fn warn_of_caused(root: Uuid, next_cfg: i64, options: &Options) {
    let caused = unixctl::Client::connect(SWITCH_DAEMON, options)
        .and_then(|mut daemon| fetch(&mut daemon, &[root.to_string(), next_cfg.to_string()]));
    caused.into_iter().flatten().for_each(|caused| common::warn(&caused.problem));
}
