//! Lists of actions as text, and what the families need to parse and print their own.

use std::borrow::Cow;
use std::fmt;

use super::families::FAMILIES;
use super::structure::{self, Context};
use super::wire::MAX_DEPTH;
use super::{Action, Actions, Fault};
use crate::flow_mod::KEYWORDS;
use crate::text::{Color, KeyValue, KeyValues, is_affirmative, push_decimal, push_hex};
use crate::{Field, Names, ParseError, PortNo, Style, Subfield, TableId, Version};

#[derive(Clone, Copy)]
pub(super) struct Parser<'a> {
    pub names: &'a Names,
    depth: u8,
}

impl Parser<'_> {
    pub fn nested(self, text: &str) -> Result<Actions, ParseError> {
        if self.depth >= MAX_DEPTH {
            return Err(ParseError::at(text, "actions are nested too deeply")
                .suggest(format!("use at most {MAX_DEPTH} levels")));
        }
        Self { depth: self.depth + 1, ..self }.list(text)
    }

    fn list(self, text: &str) -> Result<Actions, ParseError> {
        let (mut actions, mut drop) = (Vec::new(), None);
        for item in KeyValues::new(text) {
            if item.key.eq_ignore_ascii_case("drop") {
                drop = Some(item.key);
            } else {
                actions.push(self.action(item)?);
            }
        }
        match drop {
            Some(drop) if !actions.is_empty() => {
                Err(ParseError::at(drop, "\"drop\" cannot be combined with other actions")
                    .suggest("remove it, or the others"))
            }
            _ => Ok(actions.into()),
        }
    }

    fn action(self, KeyValue { key, value }: KeyValue<'_>) -> Result<Action, ParseError> {
        let upper = key.bytes().any(|byte| byte.is_ascii_uppercase());
        let name = if upper { Cow::Owned(key.to_ascii_lowercase()) } else { Cow::Borrowed(key) };
        if let Some(action) = FAMILIES.iter().find_map(|family| (family.parse)(&name, value, self).transpose()) {
            return action;
        }
        match self.names.find_port(key) {
            Some(port) => bare(key, value, Action::output(port)),
            None if key.bytes().all(|byte| byte.is_ascii_digit()) => self.names.parse_port(key).map(Action::output),
            None if !value.is_empty()
                && (key != "actions" && KEYWORDS.contains(&key) || Field::from_name(key).is_some()) =>
            {
                let suggestion = match Field::from_name(key).filter(|field| field.is_writable()) {
                    Some(_) => {
                        format!("to match it, move it before actions=; to set it, write set_field:{value}->{key}")
                    }
                    None => "move it before actions=".to_owned(),
                };
                Err(ParseError::at(key, format!("{key} is no action")).suggest(suggestion))
            }
            None => {
                let keywords = FAMILIES.iter().flat_map(|family| family.keywords).copied();
                Err(ParseError::unknown(key, "action", keywords.chain(["drop", "normal", "flood", "local", "in_port"])))
            }
        }
    }

    /// Any table but 255.
    pub fn table(self, text: &str) -> Result<TableId, ParseError> {
        match self.names.parse_table(text)? {
            TableId::ALL => {
                Err(ParseError::at(text, "table 255 is out of range").suggest("use a number from 0 to 254"))
            }
            table => Ok(table),
        }
    }
}

/// An action that takes no argument.
pub(super) fn bare(name: &str, value: &str, action: Action) -> Result<Action, ParseError> {
    if is_affirmative(value) {
        Ok(action)
    } else {
        Err(ParseError::at(value, format!("{name} takes no argument")).suggest(format!("write just \"{name}\"")))
    }
}

/// `text` does not have the form `usage`.
pub(super) fn malformed(text: &str, usage: &str) -> ParseError {
    let name = usage.split([':', '(']).next().unwrap_or(usage);
    ParseError::at(text, format!("malformed {name} action")).suggest(format!("write {usage}"))
}

/// Splits `source->destination`.
pub(super) fn arrow<'a>(text: &'a str, usage: &str) -> Result<(&'a str, &'a str), ParseError> {
    text.split_once("->").ok_or_else(|| malformed(text, usage))
}

/// The value whose name is `word`.
pub(super) fn choose<T: Copy>(word: &str, what: &str, choices: &[(&'static str, T)]) -> Result<T, ParseError> {
    let names = || choices.iter().map(|choice| choice.0);
    choices.iter().find(|choice| choice.0.eq_ignore_ascii_case(word)).map(|choice| choice.1).ok_or_else(|| {
        let error = ParseError::unknown(word, what, names());
        if error.suggestion.is_some() {
            error
        } else {
            error.suggest(format!("use one of {}", names().collect::<Vec<_>>().join(", ")))
        }
    })
}

/// A subfield of `fewest` to `most` bits.
pub(super) fn sized_subfield(text: &str, fewest: u16, most: u16) -> Result<Subfield, ParseError> {
    let subfield = Subfield::parse(text)?;
    if (fewest..=most).contains(&subfield.bits) {
        return Ok(subfield);
    }
    let wanted = if fewest == most { fewest.to_string() } else { format!("{fewest} to {most}") };
    Err(ParseError::at(text, format!("{text} is {} bits wide", subfield.bits))
        .suggest(format!("use a subfield of width {wanted}")))
}

/// The error for `fault`, pointing at its action within `text`.
pub(crate) fn fault_in_text(fault: Fault, text: &str) -> ParseError {
    let name = KeyValues::new(text).nth(fault.index).map_or(text, |item| item.key);
    let (cause, remedy) =
        fault.reason.split_once(": ").map_or((fault.reason, None), |(cause, remedy)| (cause, Some(remedy)));
    let mut error = ParseError::at(name, format!("action \"{name}\" {cause}"));
    error.suggestion =
        fault.needs.map(|needs| format!("add {} to the match", needs.keywords())).or(remedy.map(str::to_owned));
    error
}

fn parse(text: &str, names: &Names, context: Context) -> Result<Actions, ParseError> {
    let actions = Parser { names, depth: 0 }.list(text).map_err(|error| error.locate(text))?;
    // Text follows OpenFlow 1.3's rules, so that it suits every version.
    structure::verify(&actions, context, Version::Of13).map_err(|fault| fault_in_text(fault, text).locate(text))?;
    Ok(actions)
}

/// A list of actions with no instructions, as in a packet-out or a bucket.
pub fn parse_actions(text: &str, names: &Names) -> Result<Actions, ParseError> {
    parse(text, names, Context::List)
}

/// What follows `actions=` in a flow.
pub fn parse_instructions(text: &str, names: &Names) -> Result<Actions, ParseError> {
    parse(text, names, Context::Flow)
}

/// Appends the actions, separated by commas, or `drop` if there are none.
pub fn print_actions(actions: &[Action], out: &mut String, style: Style<'_>) {
    Printer { out, style }.list(actions);
}

impl Action {
    pub fn print(&self, out: &mut String, style: Style<'_>) {
        print_actions(std::slice::from_ref(self), out, style);
    }
}

impl fmt::Display for Action {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut text = String::new();
        self.print(&mut text, Style::default());
        formatter.write_str(&text)
    }
}

/// Calls chain. The methods named after a [`Color`] write in it.
pub(super) struct Printer<'a> {
    pub out: &'a mut String,
    pub style: Style<'a>,
}

impl Printer<'_> {
    pub fn list(&mut self, actions: &[Action]) -> &mut Self {
        if actions.is_empty() {
            self.paint(Color::Drop, "drop");
        }
        for (index, action) in actions.iter().enumerate() {
            self.text(if index > 0 { "," } else { "" });
            FAMILIES.iter().any(|family| (family.print)(action, self).is_some());
        }
        self
    }

    pub fn paint(&mut self, color: Color, text: &str) -> &mut Self {
        self.style.paint(self.out, color, text);
        self
    }

    pub fn param(&mut self, text: &str) -> &mut Self {
        self.paint(Color::Param, text)
    }

    pub fn paren(&mut self, text: &str) -> &mut Self {
        self.paint(Color::Paren, text)
    }

    pub fn special(&mut self, text: &str) -> &mut Self {
        self.paint(Color::Special, text)
    }

    pub fn value(&mut self, text: &str) -> &mut Self {
        self.paint(Color::Value, text)
    }

    pub fn text(&mut self, text: &str) -> &mut Self {
        self.out.push_str(text);
        self
    }

    pub fn decimal(&mut self, number: impl Into<u64>) -> &mut Self {
        push_decimal(self.out, number);
        self
    }

    pub fn hex(&mut self, number: impl Into<u128>) -> &mut Self {
        push_hex(self.out, number);
        self
    }

    pub fn port(&mut self, port: PortNo) -> &mut Self {
        self.style.port(self.out, port);
        self
    }

    pub fn table(&mut self, table: TableId) -> &mut Self {
        self.style.table(self.out, table);
        self
    }

    pub fn subfield(&mut self, subfield: Subfield) -> &mut Self {
        subfield.print(self.out);
        self
    }

    /// `key`, the number and a comma, unless the number is zero.
    pub fn option(&mut self, key: &str, number: impl Into<u64>) -> &mut Self {
        match number.into() {
            0 => self,
            number => self.param(key).decimal(number).text(","),
        }
    }

    /// Ends a list of arguments, each of which was followed by a comma.
    pub fn close(&mut self) -> &mut Self {
        if self.out.ends_with(',') {
            self.out.pop();
        }
        self.paren(")")
    }
}
