//! The largest groups.

use std::cmp::Ordering;

use oklog_common::api::Summary;

use crate::aggregate::{Grouping, Groups};
use crate::api::{Figure, GroupRow, Rows};
use crate::calc::Calc;
use crate::level::Level;
use crate::name::FieldName;
use crate::number::Number;

/// What groups are sorted by.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Order {
    key: SortKey,
    is_reversed: bool,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
enum SortKey {
    #[default]
    Count,
    Calc(Calc),
    /// The position of a field among those that are grouped by.
    Field(usize),
}

impl Order {
    /// Reads `count` or a calculation, which sort largest first, or a field, which sorts in rising
    /// order. A leading `-` turns the order around.
    pub fn parse(text: &str, Grouping { by, calcs, .. }: &Grouping) -> Result<Self, String> {
        let name = text.trim_prefix('-');
        let key = if name == "count" {
            SortKey::Count
        } else if let Some(calc) = calcs.iter().find(|calc| calc.to_string() == name) {
            SortKey::Calc(calc.clone())
        } else if let Some(position) = by.iter().position(|field| field.to_string() == name) {
            SortKey::Field(position)
        } else {
            let names = by.iter().map(ToString::to_string).chain(calcs.iter().map(Calc::to_string));
            let names: String = names.map(|name| format!(", {name}")).collect();
            return Err(format!("{name:?} is not a column; write one of count{names}"));
        };
        Ok(Self { key, is_reversed: name != text })
    }
}

/// Returns the first `limit` groups.
pub fn group_rows(groups: &Groups, order: &Order, limit: usize, search: Summary) -> Rows<GroupRow> {
    let Grouping { by, calcs, .. } = groups.grouping();
    let mut ranked = Vec::from_iter(groups.iter().map(|(values, group)| {
        let rank = match &order.key {
            SortKey::Count => Some(-(group.count() as f64)),
            SortKey::Calc(calc) => groups.figure(group, calc).map(|figure| -Figure::get(figure)),
            SortKey::Field(position) if by[*position] == FieldName::Level => {
                values[*position].and_then(Level::of_word).map(|level| f64::from(level as u8))
            }
            SortKey::Field(position) => values[*position].and_then(Number::parse).map(|n| n.value),
        };
        (rank, values, group)
    }));
    let turn = |order_of: Ordering| if order.is_reversed { order_of.reverse() } else { order_of };
    ranked.sort_unstable_by(|(a_rank, a_values, _), (b_rank, b_values, _)| {
        let by_key = match (a_rank, b_rank, &order.key) {
            (Some(a), Some(b), _) => turn(a.total_cmp(b)),
            (None, None, SortKey::Field(position)) => {
                turn(a_values[*position].cmp(&b_values[*position]))
            }
            // Groups without a number come last, in either direction.
            _ => b_rank.is_some().cmp(&a_rank.is_some()),
        };
        by_key.then_with(|| a_values.cmp(b_values))
    });
    let mut answer = Rows::first_of(ranked, limit, search, |(_, values, group)| {
        let texts = values.into_iter().map(|value| Some(String::from_utf8_lossy(value?).into()));
        GroupRow {
            by: by.iter().map(ToString::to_string).zip(texts).collect(),
            count: group.count(),
            calc: groups.figures(group),
            series: groups.series(group),
            count_error: group.missed,
        }
    });
    if by.is_empty() && answer.summary.rows == 0 && groups.records() == 0 {
        let (calc, by, series) = (groups.figures(&Default::default()), [].into(), Vec::new());
        answer.rows.push(GroupRow { by, count: 0, calc, series, count_error: 0 });
        answer.summary.rows = 1;
    }
    answer.summary.note_error(groups.error());
    for calc in calcs {
        let report = groups.report(calc);
        if let Some(example) = &report.example {
            let (field, unreadable, values) = (&calc.field, report.unreadable, report.values);
            let notice = format!(
                "{unreadable} of {values} values of {field} are not numbers, such as {example:?}, \
                 and were left out"
            );
            if !answer.summary.search.notices.contains(&notice) {
                answer.summary.search.notices.push(notice);
            }
        }
        answer.summary.calc.insert(calc.to_string(), report);
    }
    answer
}
