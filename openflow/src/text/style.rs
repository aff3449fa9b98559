//! How text is printed: with which names, and in which colours.

use super::Names;
use crate::{PortNo, TableId};

/// The roles that `OVS_COLORS` gives colours to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Color {
    /// `actions=`
    Actions,
    /// `drop`
    Drop,
    /// `learn(`
    Learn,
    /// The name of a field or an argument.
    Param,
    /// An action with arguments in parentheses.
    Paren,
    /// `table=`, `priority=`, `output:` and a few more.
    Special,
    /// A lone word, such as `tcp`.
    Value,
}

/// A terminal's Select Graphic Rendition parameters for each [`Color`].
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Colors([String; 7]);

impl Colors {
    const DEFAULTS: [(&str, &str); 7] =
        [("ac", "1;31"), ("dr", "34"), ("le", "31"), ("pm", "36"), ("pr", "35"), ("sp", "33"), ("vl", "32")];

    /// The default colours, changed by `setting`: the value of `OVS_COLORS`, such as `ac=01;32:dr=31`, or nothing.
    pub fn new(setting: &str) -> Self {
        Self(Self::DEFAULTS.map(|(role, default)| {
            let chosen = setting
                .rsplit(':')
                .filter_map(|item| item.split_once('='))
                .find(|&(name, code)| name == role && code.bytes().all(|byte| byte.is_ascii_digit() || byte == b';'));
            format!("\x1b[{}m\x1b[K", chosen.map_or(default, |(_, code)| code))
        }))
    }
}

/// The default prints numbers, without colour.
#[derive(Clone, Copy, Debug)]
pub struct Style<'a> {
    pub names: &'a Names,
    pub colors: Option<&'a Colors>,
}

impl Default for Style<'_> {
    fn default() -> Self {
        Self::named(Names::none())
    }
}

impl<'a> Style<'a> {
    pub fn named(names: &'a Names) -> Self {
        Self { names, colors: None }
    }

    #[inline]
    pub fn paint(self, out: &mut String, color: Color, text: &str) {
        self.paint_pair(out, color, text, "");
    }

    /// `name=` in the colour of a parameter.
    #[inline]
    pub fn key(self, out: &mut String, name: &str) {
        self.paint_pair(out, Color::Param, name, "=");
    }

    #[inline]
    pub(crate) fn paint_pair(self, out: &mut String, color: Color, text: &str, suffix: &str) {
        match self.colors {
            None => {
                out.push_str(text);
                out.push_str(suffix);
            }
            Some(colors) => out.extend([&colors.0[color as usize], text, suffix, "\x1b[m\x1b[K"]),
        }
    }

    pub fn port(self, out: &mut String, port: PortNo) {
        self.names.push_port(out, port);
    }

    pub fn table(self, out: &mut String, table: TableId) {
        self.names.push_table(out, table);
    }
}
