//! The test that an alert rule makes of each group, such as "the p99 of `took` is above 2s".

use std::fmt;

use crate::aggregate::Grouping;
use crate::api::{Figures, RowsSummary};
use crate::calc::Calc;
use crate::number::{Number, Unit};

/// The most groups that are tested. The worst come first.
pub const MAX_TESTED_GROUPS: usize = 10_000;

/// A test as it was typed.
#[derive(Clone, Copy, Debug)]
pub struct GroupTestText<'a> {
    pub by: &'a [String],
    pub calc: Option<&'a str>,
    pub above: Option<&'a str>,
    pub below: Option<&'a str>,
}

#[derive(Clone, Debug)]
struct Bound {
    calc: Calc,
    number: Number,
    text: String,
    is_upper: bool,
}

/// Tells which groups are in breach: those with enough records, whose calculation is out of bounds.
#[derive(Clone, Debug)]
pub struct GroupTest {
    pub grouping: Grouping,
    min_count: u64,
    bound: Option<Bound>,
}

impl GroupTest {
    /// The error says which key of the rule is wrong.
    pub fn new(text: GroupTestText<'_>, min_count: u64) -> Result<Self, String> {
        let by = text.by.iter().map(|name| name.parse().map_err(|error| format!("by: {error}")));
        let by = by.collect::<Result<_, _>>()?;
        let bound = match (text.calc, text.above, text.below) {
            (None, None, None) => None,
            (None, ..) => {
                return Err("above and below need a calc, as in calc = \"p99(took)\"".into());
            }
            (Some(calc), Some(bound), None) | (Some(calc), None, Some(bound)) => Some(Bound {
                calc: calc.parse().map_err(|error| format!("calc: {error}"))?,
                number: Number::parse(bound.as_bytes()).ok_or_else(|| {
                    format!("{bound:?} is not a number; write one such as 500 or 1.5s")
                })?,
                text: bound.to_owned(),
                is_upper: text.above.is_some(),
            }),
            (Some(_), ..) => {
                return Err("calc needs either above or below, as in above = \"2s\"".into());
            }
        };
        let calcs = bound.iter().map(|bound| bound.calc.clone()).collect();
        Ok(Self { grouping: Grouping { by, calcs, ..Grouping::default() }, min_count, bound })
    }

    /// Returns the `--sort` that puts the worst groups first.
    pub fn sort(&self) -> String {
        match &self.bound {
            Some(Bound { calc, is_upper, .. }) => {
                format!("{}{calc}", if *is_upper { "" } else { "-" })
            }
            None => "count".to_owned(),
        }
    }

    /// Whether a group with these results is in breach. `summary` is that of the group's answer.
    pub fn is_breach(&self, count: u64, figures: &Figures, summary: &RowsSummary) -> bool {
        let is_out_of = |Bound { calc, number, is_upper, .. }: &Bound| {
            let name = calc.to_string();
            let is_bare = summary.calc.get(&name).is_none_or(|report| report.unit == Unit::None);
            let key = calc.field.key().unwrap_or_default();
            let bound = if is_bare { number.in_unit_of(key).value } else { number.value };
            let figure = figures.get(&name).copied().flatten();
            figure.is_some_and(|own| if *is_upper { own.get() > bound } else { own.get() < bound })
        };
        count >= self.min_count && self.bound.as_ref().is_none_or(is_out_of)
    }
}

impl fmt::Display for GroupTest {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.bound {
            Some(Bound { calc, text, is_upper, .. }) => {
                write!(f, "{calc} {} {text}", if *is_upper { "above" } else { "below" })?;
                if self.min_count > 1 {
                    write!(f, " over {} or more", self.min_count)?;
                }
            }
            None => write!(f, "{} or more", self.min_count)?,
        }
        let by = Vec::from_iter(self.grouping.by.iter().map(ToString::to_string));
        if by.is_empty() { Ok(()) } else { write!(f, " by {}", by.join(", ")) }
    }
}
