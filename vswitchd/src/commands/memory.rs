//! `memory/budget`.

use resources::{MEMORY, Purpose};
use serde_json::{Value, json};

use super::{Command, Reply, Request};
use crate::running::Running;

pub(super) static COMMANDS: &[Command] = &[Command::new("memory/budget", "", 0..=0, show_budget)];

fn show_budget(_: &mut Running, request: &Request) -> Reply {
    let rows = Purpose::ALL.map(|it| (it.name(), MEMORY.held(it), MEMORY.room(it), MEMORY.refusals(it)));
    if request.json {
        let purposes =
            rows.map(|(name, held, room, refused)| (name, json!({"held": held, "room": room, "refused": refused})));
        return Ok(json!({"limit": MEMORY.limit(), "purposes": Value::from_iter(purposes)}).into());
    }
    let lines = rows.map(|(name, held, room, refused)| {
        format!("{name}: holds {} KiB, has room for {} KiB, refused {refused} times\n", held >> 10, room >> 10)
    });
    Ok(format!("limit: {} KiB\n{}", MEMORY.limit() >> 10, lines.concat()).into())
}
