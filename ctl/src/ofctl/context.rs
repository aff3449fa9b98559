//! What a command works with: the settings, the switch, and its names, which are fetched only when needed.

use std::sync::OnceLock;

use openflow::message::{Envelope, Message, Request, print_message};
use openflow::{Names, ParseError, PortNo, Style, Version};

use super::negotiation::Requirements;
use super::session::Session;
use super::{Settings, diagnostics, json};
use crate::common::{self, Error, Result};

pub struct Context<'a> {
    pub settings: &'a Settings,
    pub target: &'a str,
    names: OnceLock<Result<Names>>,
}

impl<'a> Context<'a> {
    pub fn new(settings: &'a Settings, target: &'a str) -> Self {
        Self { settings, target, names: OnceLock::new() }
    }

    /// For a command that has no switch to ask for names.
    pub fn offline(settings: &'a Settings) -> Self {
        Self { settings, target: "", names: Ok(Names::default()).into() }
    }

    pub fn connect(&self, requirements: Requirements) -> Result<Session> {
        Session::open(self.target, self.settings, requirements)
    }

    fn names(&self) -> Result<&Names> {
        self.names.get_or_init(|| self.fetch_names()).as_ref().map_err(Error::clone)
    }

    fn fetch_names(&self) -> Result<Names> {
        let (mut session, mut names) = (self.connect(Requirements::ANY)?, Names::default());
        for port in session.ports(PortNo::ANY)? {
            names.ports.insert(port.port, &port.name);
        }
        let features = Request::TableFeatures { tables: Vec::new(), more: false };
        let request = if session.version() < Version::Of13 { Request::TableStats } else { features };
        for reply in session.exchange(&Message::Request(request))? {
            // A switch that will not describe its tables has no names for them.
            let tables = Envelope::open(&reply).and_then(|reply| reply.table_names()).unwrap_or_default();
            for (table, name) in tables {
                // Older switches make up a name for every table.
                if !name.is_empty() && name != "classifier" && name != format!("table{table}") {
                    names.tables.insert(table, &name);
                }
            }
        }
        Ok(names)
    }

    /// Parses text that may use names. The switch is asked for them only if the text makes no sense without.
    pub fn resolve<T>(&self, parse: impl Fn(&Names) -> Result<T, ParseError>) -> Result<T, Unresolved> {
        let error = match parse(Names::none()) {
            Ok(value) => return Ok(value),
            Err(error) => error,
        };
        match self.settings.accept_names.then(|| self.names()) {
            None => Err(Unresolved { error, unreachable: None }),
            Some(Ok(names)) => parse(names).map_err(|error| Unresolved { error, unreachable: None }),
            Some(Err(unreachable)) => Err(Unresolved { error, unreachable: Some(unreachable) }),
        }
    }

    /// Parses one argument.
    pub fn parse<T>(&self, text: &str, parse: impl Fn(&str, &Names) -> Result<T, ParseError>) -> Result<T> {
        self.resolve(|names| parse(text, names)).map_err(|failure| diagnostics::parse_error(failure, None, text))
    }

    /// A port given as an optional argument.
    pub fn port(&self, argument: Option<&&str>) -> Result<PortNo> {
        argument.map_or(Ok(PortNo::ANY), |text| self.parse(text, |text, names| names.parse_port(text)))
    }

    pub fn style(&self) -> Result<Style<'_>> {
        let names = if self.settings.show_names { self.names()? } else { Names::none() };
        Ok(Style { names, colors: self.settings.colors.as_ref() })
    }

    /// Prints messages on standard output, as text or as one JSON value.
    pub fn print(&self, messages: &[Vec<u8>]) -> Result<()> {
        let style = self.style()?;
        if self.settings.common.json {
            return common::print_json(&json::replies(messages, style)?);
        }
        let mut text = String::new();
        messages.iter().try_for_each(|message| {
            text.clear();
            print_message(&mut text, message, style, self.settings.verbosity + 1);
            common::print(&text)
        })
    }
}

/// Why text could not be parsed.
pub struct Unresolved {
    pub error: ParseError,
    /// Why the switch's names, which might have helped, are not known.
    pub unreachable: Option<Error>,
}
