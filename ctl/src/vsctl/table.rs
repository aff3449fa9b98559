//! The output of `list` and `find`, in each `--format`.

use clap::ArgMatches;
use ovsdb_lite::{Column, Datum, parse_uuid};
use serde_json::{Map, Value, json};

use super::values::{bare_datum, format_datum, plain_json};
use crate::bail;
use crate::common::Result;

const UUID_LENGTH: usize = 36;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Format {
    List,
    Table,
    Csv,
    Html,
    Json,
}

#[derive(Clone, Copy, Debug)]
enum Cells {
    String,
    Bare,
    Json,
}

#[derive(Debug)]
pub(super) struct Style {
    format: Format,
    cells: Cells,
    headings: bool,
    pretty: bool,
    max_width: usize,
}

impl Style {
    pub(super) fn from_options(matches: &ArgMatches) -> Result<Self> {
        // `--bare` overrides the options before it, and those after it override it.
        let bare = matches.index_of("bare").filter(|_| matches.get_flag("bare"));
        let text = |name| matches.get_one::<String>(name).filter(|_| matches.index_of(name) > bare).map(String::as_str);
        let format = match text("format") {
            None | Some("list") => Format::List,
            Some("table") => Format::Table,
            Some("csv") => Format::Csv,
            Some("html") => Format::Html,
            Some("json") => Format::Json,
            Some(other) => bail!("unknown output format \"{other}\"; use list, table, csv, html or json"),
        };
        let cells = match text("data").or(bare.map(|_| "bare")) {
            None | Some("string") => Cells::String,
            Some("bare") => Cells::Bare,
            Some("json") => Cells::Json,
            Some(other) => bail!("unknown data format \"{other}\"; use string, bare or json"),
        };
        let max_width = matches.get_one("max-column-width").copied().filter(|&width| width > 0).unwrap_or(usize::MAX);
        Ok(Self {
            format,
            cells,
            headings: bare.is_none() && !matches.get_flag("no-headings"),
            pretty: matches.get_flag("pretty"),
            max_width,
        })
    }
}

#[derive(Debug)]
pub(super) struct Table {
    pub(super) columns: Vec<Column>,
    pub(super) rows: Vec<Vec<Datum>>,
}

impl Table {
    /// An object for each row.
    pub(super) fn to_plain_json(&self) -> Value {
        let cell = |(column, value): (&Column, _)| (column.name.clone(), plain_json(value, &column.kind));
        self.rows.iter().map(|row| self.columns.iter().zip(row).map(cell).collect::<Map<_, _>>()).collect()
    }

    fn cells<T>(&self, convert: impl Fn(&Datum, &Column) -> T) -> Vec<Vec<T>> {
        self.rows
            .iter()
            .map(|row| row.iter().zip(&self.columns).map(|(value, column)| convert(value, column)).collect())
            .collect()
    }

    pub(super) fn render(&self, style: &Style, is_first: bool, out: &mut String) {
        let names: Vec<_> = self.columns.iter().map(|column| column.name.clone()).collect();
        if style.format == Format::Json {
            let json = json!({"data": self.cells(|value, column| value.to_json(&column.kind)), "headings": names});
            if style.pretty {
                write_pretty(&json, 1, out)
            } else {
                *out += &json.to_string()
            }
            return out.push('\n');
        }
        let rows = self.cells(|value, column| match style.cells {
            Cells::String => format_datum(value, &column.kind),
            Cells::Bare => bare_datum(value),
            Cells::Json => value.to_json(&column.kind).to_string(),
        });
        if !is_first && style.format != Format::Html {
            out.push('\n');
        }
        let headings = Some(&names).filter(|_| style.headings);
        match style.format {
            Format::Table => write_aligned(headings, &rows, style.max_width, out),
            Format::Csv => headings.into_iter().chain(&rows).for_each(|row| write_csv(row, out)),
            Format::Html => write_html(&names, style.headings, &rows, out),
            Format::List | Format::Json => write_list(headings, &rows, out),
        }
    }
}

fn write_list(headings: Option<&Vec<String>>, rows: &[Vec<String>], out: &mut String) {
    for (index, row) in rows.iter().enumerate() {
        out.extend((index > 0).then_some('\n'));
        for (column, cell) in row.iter().enumerate() {
            out.extend(headings.map(|headings| format!("{:20}: ", headings[column])));
            out.extend([cell, "\n"]);
        }
    }
}

/// Widths count bytes, as Open vSwitch's do.
fn write_aligned(headings: Option<&Vec<String>>, rows: &[Vec<String>], max_width: usize, out: &mut String) {
    let width = |column: usize| {
        let widest = rows.iter().map(|row| row[column].len()).max().unwrap_or(0);
        widest.min(max_width).max(headings.map_or(0, |headings| headings[column].len()))
    };
    let widths: Vec<_> = (0..headings.or(rows.first()).map_or(0, Vec::len)).map(width).collect();
    let rule = headings.map(|_| widths.iter().map(|&width| "-".repeat(width)).collect::<Vec<_>>());
    for row in headings.into_iter().chain(&rule).chain(rows) {
        let mut line = String::new();
        for (cell, &width) in row.iter().zip(&widths) {
            let cut = (0..=width).rev().find_map(|end| cell.get(..end)).unwrap_or_default();
            line.extend([cut, &" ".repeat(width - cut.len() + 1)]);
        }
        out.extend([line.trim_end_matches(' '), "\n"]);
    }
}

fn write_csv(row: &[String], out: &mut String) {
    let quote = |cell: &String| {
        if cell.contains(['\n', '"', ',']) { format!("\"{}\"", cell.replace('"', "\"\"")) } else { cell.clone() }
    };
    out.extend([&row.iter().map(quote).collect::<Vec<_>>().join(","), "\n"]);
}

fn write_html(names: &[String], headings: bool, rows: &[Vec<String>], out: &mut String) {
    out.push_str("<table border=1>\n");
    let mut write_row = |tag: &str, cells: &mut dyn Iterator<Item = String>| {
        out.push_str("  <tr>\n");
        out.extend(cells.map(|cell| format!("    <{tag}>{cell}</{tag}>\n")));
        out.push_str("  </tr>\n");
    };
    if headings {
        write_row("th", &mut names.iter().cloned());
    }
    for row in rows {
        write_row("td", &mut row.iter().zip(names).map(|(cell, name)| html_cell(cell, name == "_uuid")));
    }
    out.push_str("</table>\n");
}

/// Escapes a cell, and makes each UUID a link or, in its own row, the link's target.
fn html_cell(mut text: &str, is_target: bool) -> String {
    let mut html = String::new();
    while let Some(c) = text.chars().next() {
        let uuid = text.get(..UUID_LENGTH).filter(|start| parse_uuid(start).is_some());
        match (uuid, c) {
            (Some(uuid), _) => {
                html += &format!("<a {}{uuid}\">{}</a>", if is_target { "name=\"" } else { "href=\"#" }, &uuid[..8])
            }
            (_, '&') => html += "&amp;",
            (_, '<') => html += "&lt;",
            (_, '>') => html += "&gt;",
            (_, '"') => html += "&quot;",
            (_, other) => html.push(other),
        }
        text = &text[uuid.map_or(c.len_utf8(), str::len)..];
    }
    html
}

/// Open vSwitch's indentation, in which brackets close on the line of their last member.
fn write_pretty(json: &Value, depth: usize, out: &mut String) {
    let (brackets, members): (_, Vec<_>) = match json {
        Value::Array(members) => (['[', ']'], members.iter().map(|member| (String::new(), member)).collect()),
        Value::Object(members) => {
            (['{', '}'], members.iter().map(|(name, member)| (format!("{}: ", json!(name)), member)).collect())
        }
        scalar => return *out += &scalar.to_string(),
    };
    out.push(brackets[0]);
    for (index, (label, member)) in members.into_iter().enumerate() {
        out.extend([if index > 0 { ",\n" } else { "\n" }, &"  ".repeat(depth), &label]);
        write_pretty(member, depth + 1, out);
    }
    out.push(brackets[1]);
}
