//! The notation of the files in `schema/`.
//!
//! ```text
//! database NAME VERSION
//! table NAME [root] [max-rows=N] [index=COLUMN,...]
//!     COLUMN TYPE [immutable] [ephemeral]
//! ```
//!
//! A type is `BASE` or, for a map, `BASE=>BASE`. It holds exactly one value unless it ends in `?` (at most one),
//! `*` (any number), `+` (at least one) or `{N}` (at most N). A base is an atomic type, `integer(LOW..HIGH)`,
//! `string(CHOICE|CHOICE)`, `@Table` for a strong reference or `~Table` for a weak one.

use serde_json::{Value, json};

use super::Schema;

/// Parses a schema that is compiled in. Tests parse every one, so this cannot fail in a release.
pub(super) fn built_in(text: &str) -> Schema {
    let json = to_json(text).expect("a built-in schema follows the notation");
    Schema::from_json(&json).expect("a built-in schema is valid")
}

fn to_json(text: &str) -> Option<Value> {
    let (mut schema, mut table) = (json!({}), "");
    for line in text.lines().filter(|line| !line.starts_with('#') && !line.is_empty()) {
        match line.split_whitespace().collect::<Vec<_>>()[..] {
            [column, kind, ref flags @ ..] if line.starts_with(' ') => {
                schema["tables"][table]["columns"][column] = json!({
                    "type": column_type(kind)?,
                    "mutable": !flags.contains(&"immutable"),
                    "ephemeral": flags.contains(&"ephemeral"),
                });
            }
            ["database", name, version] => schema = json!({"name": name, "version": version}),
            ["table", name, ref options @ ..] => {
                table = name;
                for option in options {
                    let (member, value) = match option.split_once('=').unwrap_or((option, "")) {
                        ("root", _) => ("isRoot", json!(true)),
                        ("max-rows", count) => ("maxRows", json!(count.parse::<u32>().ok()?)),
                        ("index", columns) => ("indexes", json!([columns.split(',').collect::<Value>()])),
                        _ => return None,
                    };
                    schema["tables"][table][member] = value;
                }
            }
            _ => return None,
        }
    }
    Some(schema)
}

fn column_type(text: &str) -> Option<Value> {
    let (bases, count) = text.split_at(text.find(['?', '*', '+', '{']).unwrap_or(text.len()));
    let mut json = match count {
        "" => json!({}),
        "?" => json!({"min": 0}),
        "*" => json!({"min": 0, "max": "unlimited"}),
        "+" => json!({"max": "unlimited"}),
        _ => json!({"min": 0, "max": count.trim_matches(['{', '}']).parse::<u32>().ok()?}),
    };
    for (member, base) in ["key", "value"].into_iter().zip(bases.split("=>")) {
        json[member] = base_type(base)?;
    }
    Some(json)
}

fn base_type(text: &str) -> Option<Value> {
    Some(match (text.split_at_checked(1)?, text.trim_end_matches(')').split_once('(')) {
        (("@", table), _) => json!({"type": "uuid", "refTable": table}),
        (("~", table), _) => json!({"type": "uuid", "refTable": table, "refType": "weak"}),
        (_, Some(("string", choices))) => {
            json!({"type": "string", "enum": ["set", choices.split('|').collect::<Value>()]})
        }
        (_, Some(("integer", range))) => {
            let (low, high) = range.split_once("..")?;
            let high = if high.is_empty() { i64::MAX } else { high.parse().ok()? };
            json!({"type": "integer", "minInteger": low.parse::<i64>().ok()?, "maxInteger": high})
        }
        _ => json!(text),
    })
}
