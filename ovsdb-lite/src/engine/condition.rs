//! The `where` of an operation or a monitor.

use serde_json::Value;

use crate::json::{self, Symbols};
use crate::{AtomType, Datum, Error, Row, TableSchema};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Function {
    Equal,
    NotEqual,
    Includes,
    Excludes,
    Less,
    LessOrEqual,
    Greater,
    GreaterOrEqual,
}

#[derive(Clone, Debug)]
enum Clause {
    Constant(bool),
    Test { column: usize, function: Function, value: Datum },
}

impl Clause {
    fn parse(json: &Value, table: &TableSchema, symbols: Option<&mut Symbols>) -> Result<Self, Error> {
        if let Some(constant) = json.as_bool() {
            return Ok(Self::Constant(constant));
        }
        let [column, function, value] = json::array(json, "a condition")? else {
            return Err(Error::syntax("a condition must be [column, function, value]"));
        };
        let column = table.require(json::string(column, "a column")?)?;
        let (name, mut kind) = (json::string(function, "a function")?, table.columns[column].kind.clone());
        let function = match name {
            "==" => Function::Equal,
            "!=" => Function::NotEqual,
            "includes" => Function::Includes,
            "excludes" => Function::Excludes,
            "<" => Function::Less,
            "<=" => Function::LessOrEqual,
            ">" => Function::Greater,
            ">=" => Function::GreaterOrEqual,
            _ => return Err(Error::new("unknown function", format!("no function named {name}"))),
        };
        let is_number = matches!(kind.key.atom, AtomType::Integer | AtomType::Real) && kind.max == 1 && !kind.is_map();
        match function {
            Function::Equal | Function::NotEqual => {}
            Function::Includes | Function::Excludes if kind.is_scalar() => {}
            Function::Includes => kind.min = 0,
            Function::Excludes => (kind.min, kind.max) = (0, usize::MAX),
            _ if is_number => kind.min = 1,
            _ => {
                return Err(Error::syntax(format!(
                    "\"{name}\" does not apply to column {}",
                    table.columns[column].name
                )));
            }
        }
        Ok(Self::Test { column, function, value: Datum::parse(value, &kind, symbols)? })
    }

    fn holds(&self, row: &Row) -> bool {
        let (actual, function, value) = match self {
            Self::Constant(constant) => return *constant,
            Self::Test { column, function, value } => (row.at(*column), function, value),
        };
        match function {
            Function::Equal => actual == value,
            Function::NotEqual => actual != value,
            Function::Includes => actual.includes(value),
            Function::Excludes => actual.excludes(value),
            _ if actual.is_empty() => false,
            Function::Less => actual < value,
            Function::LessOrEqual => actual <= value,
            Function::Greater => actual > value,
            Function::GreaterOrEqual => actual >= value,
        }
    }
}

/// A list of clauses. An empty one selects every row.
#[derive(Clone, Debug, Default)]
pub(crate) struct Condition(Vec<Clause>);

impl Condition {
    pub(crate) fn parse(json: &Value, table: &TableSchema, mut symbols: Option<&mut Symbols>) -> Result<Self, Error> {
        let clauses = json::array(json, "\"where\"")?.iter();
        clauses.map(|clause| Clause::parse(clause, table, symbols.as_deref_mut())).collect::<Result<_, _>>().map(Self)
    }

    /// An operation's reading: every clause must hold.
    pub(crate) fn all_hold(&self, row: &Row) -> bool {
        self.0.iter().all(|clause| clause.holds(row))
    }

    /// A monitor's reading: one clause is enough.
    pub(crate) fn any_holds(&self, row: &Row) -> bool {
        self.0.is_empty() || self.0.iter().any(|clause| clause.holds(row))
    }

    pub(crate) fn extend(&mut self, other: Self) {
        self.0.extend(other.0);
    }

    /// Roughly the memory held, in bytes.
    pub(crate) fn size(&self) -> usize {
        let size = |clause: &Clause| {
            size_of_val(clause) + if let Clause::Test { value, .. } = clause { value.size() } else { 0 }
        };
        self.0.iter().map(size).sum()
    }

    pub(super) fn columns(&self) -> impl Iterator<Item = usize> {
        self.0.iter().filter_map(|clause| if let Clause::Test { column, .. } = clause { Some(*column) } else { None })
    }

    /// The columns that must equal a value.
    pub(super) fn equalities(&self) -> impl Iterator<Item = (usize, &Datum)> {
        self.0.iter().filter_map(|clause| match clause {
            Clause::Test { column, function: Function::Equal, value } => Some((*column, value)),
            _ => None,
        })
    }
}
