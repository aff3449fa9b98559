//! The `<mutation>`s of a `mutate` operation.

use serde_json::Value;

use super::draft::Draft;
use super::transaction::Drafts;
use crate::json::{self, Symbols, tagged};
use crate::{Atom, AtomType, ColumnType, Datum, Error, Real, Row, TableSchema};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Operator {
    Add,
    Subtract,
    Multiply,
    Divide,
    Remainder,
}

#[derive(Clone, Copy, Debug)]
enum Mutator {
    Insert,
    Delete,
    Arithmetic(Operator),
}

#[derive(Debug)]
pub(super) struct Mutation {
    column: usize,
    mutator: Mutator,
    operand: Datum,
}

impl Mutation {
    pub(super) fn parse(json: &Value, table: &TableSchema, symbols: &mut Symbols) -> Result<Self, Error> {
        let [column, mutator, operand] = json::array(json, "a mutation")? else {
            return Err(Error::syntax("a mutation must be [column, mutator, value]"));
        };
        let column = table.require(json::string(column, "a column")?)?;
        super::operations::check_mutable(table, column)?;
        let (name, kind) = (json::string(mutator, "a mutator")?, &table.columns[column].kind);
        let mutator = match name {
            "insert" => Mutator::Insert,
            "delete" => Mutator::Delete,
            "+=" => Mutator::Arithmetic(Operator::Add),
            "-=" => Mutator::Arithmetic(Operator::Subtract),
            "*=" => Mutator::Arithmetic(Operator::Multiply),
            "/=" => Mutator::Arithmetic(Operator::Divide),
            "%=" => Mutator::Arithmetic(Operator::Remainder),
            _ => return Err(Error::new("unknown mutator", format!("no mutator named {name}"))),
        };
        let operand_kind = match (mutator, kind.key.atom) {
            (Mutator::Insert | Mutator::Delete, _) if kind.is_scalar() => None,
            (Mutator::Insert, _) => Some(ColumnType { min: 0, ..kind.clone() }),
            (Mutator::Delete, _) if tagged(operand, "map").is_some() => Some(kind.any_size()),
            (Mutator::Delete, _) => Some(ColumnType { value: None, ..kind.any_size() }),
            (Mutator::Arithmetic(Operator::Remainder), AtomType::Real) => None,
            (_, atom @ (AtomType::Integer | AtomType::Real)) if !kind.is_map() => Some(ColumnType::scalar(atom)),
            _ => None,
        };
        let mismatch = || Error::syntax(format!("\"{name}\" does not apply to column {}", table.columns[column].name));
        Ok(Self {
            column,
            mutator,
            operand: Datum::parse(operand, &operand_kind.ok_or_else(mismatch)?, Some(symbols))?,
        })
    }

    /// The most bytes by which it makes a row grow.
    pub(super) fn growth(&self) -> usize {
        if matches!(self.mutator, Mutator::Insert) { self.operand.size() } else { 0 }
    }

    /// The result may be left in `drafts`, which are those of the row's table.
    pub(super) fn apply(&self, row: &mut Row, drafts: &mut Drafts) -> Result<(), Error> {
        let (uuid, drafts) = (row.uuid(), drafts.entry(self.column).or_default());
        if let Mutator::Arithmetic(_) = self.mutator {
            drafts.remove(&uuid).into_iter().for_each(|draft| row.set_at(self.column, draft.finish()));
        }
        let (old, kind) = (row.at(self.column), &row.table().columns[self.column].kind);
        let new = match self.mutator {
            Mutator::Insert | Mutator::Delete if old.len() >= Draft::MIN_MEMBERS => {
                let draft = drafts.entry(uuid).or_insert_with(|| Draft::new(old.clone()));
                let change = if matches!(self.mutator, Mutator::Insert) { Draft::insert } else { Draft::delete };
                self.operand.iter().for_each(|member| change(draft, member));
                return kind.check_count(draft.len());
            }
            Mutator::Insert => old.union(&self.operand),
            Mutator::Delete => old.without(&self.operand),
            Mutator::Arithmetic(operator) => {
                let pairs = old.keys().flat_map(|atom| self.operand.keys().map(move |operand| (atom, operand)));
                let new = Datum::set(pairs.map(|(a, b)| calculate(operator, a, b)).collect::<Result<Vec<_>, _>>()?);
                if new.len() != old.len() {
                    return Err(Error::constraint("the result of the arithmetic contains duplicates"));
                }
                kind.check(&new).map(|()| new)?
            }
        };
        kind.check_size(&new)?;
        row.set_at(self.column, new);
        Ok(())
    }
}

fn calculate(operator: Operator, left: &Atom, right: &Atom) -> Result<Atom, Error> {
    let is_zero = *right == Atom::Integer(0) || *right == Atom::Real(Real::default());
    if is_zero && matches!(operator, Operator::Divide | Operator::Remainder) {
        return Err(Error::new("domain error", "division by zero"));
    }
    let result = match (left, right) {
        (&Atom::Integer(a), &Atom::Integer(b)) => match operator {
            Operator::Add => a.checked_add(b),
            Operator::Subtract => a.checked_sub(b),
            Operator::Multiply => a.checked_mul(b),
            Operator::Divide => a.checked_div(b),
            Operator::Remainder => a.checked_rem(b),
        }
        .map(Atom::Integer),
        (Atom::Real(a), Atom::Real(b)) => Real::new(match operator {
            Operator::Add => a.get() + b.get(),
            Operator::Subtract => a.get() - b.get(),
            Operator::Multiply => a.get() * b.get(),
            Operator::Divide => a.get() / b.get(),
            Operator::Remainder => a.get() % b.get(),
        })
        .map(Atom::Real),
        _ => None,
    };
    result.ok_or_else(|| Error::new("range error", "the result of the arithmetic is out of range"))
}
