//! `problems/show`: what is wrong at present.

use problems::Listed;
use serde_json::Value;

use super::{Command, Context, Reply, Request};
use crate::report::json;

pub(super) static COMMANDS: &[Command] = &[Command::with_context("problems/show", USAGE, 0..=2, show)];

/// With the Open_vSwitch row and a value of its `next_cfg`, only the problems which that change caused.
const USAGE: &str = "[uuid next_cfg]";

fn show(context: &mut Context, request: &Request) -> Reply {
    let mut problems = problems::current();
    if let Some(root) = request.argument(0) {
        let change = root.parse().ok().zip(request.argument(1).and_then(|number| number.parse().ok()));
        let (root, next_cfg) = change.ok_or_else(|| format!("usage: problems/show {USAGE}"))?;
        let caused = context.causes.of(root, next_cfg);
        problems.retain(|listed| caused.contains(&listed.serial));
    }
    if request.json {
        return Ok(Value::from_iter(problems.iter().map(json::problem)).into());
    }
    let line = |Listed { problem, .. }: &Listed| format!("{}: {}\n", problem.kind(), problem.text());
    Ok(problems.iter().map(line).collect::<String>().into())
}
