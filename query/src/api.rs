//! The lines of the answers of `/v1/top`, `/v1/fields`, `/v1/patterns` and `/v1/changes`. Each
//! answer is progress lines if they were asked for, then rows, then a summary.

use std::collections::BTreeMap;

use jiff::tz::TimeZone;
use oklog_common::api::{Histogram, Summary};
use oklog_common::id::{IdRange, RecordId};
use oklog_common::time::{TimeSpan, UnixMillis};
use oklog_common::time_text::parse_time;
use serde::{Deserialize, Serialize};

use crate::number::Unit;

/// Reads the baseline of a comparison, which is two times with `..` between them.
pub fn parse_baseline(text: &str, now: UnixMillis, zone: &TimeZone) -> Result<IdRange, String> {
    let no_range = || format!("{text:?} is not FROM..TO; write one such as 25h..24h");
    let (from, to) = text.split_once("..").ok_or_else(no_range)?;
    let [from, to] =
        [from, to].map(|time| parse_time(time.trim(), now, zone).map_err(|e| e.to_string()));
    let range = IdRange { first: from?.first, last: to?.last };
    if range.is_empty() {
        Err(format!("{text:?} ends before it starts; give the earlier time first"))
    } else {
        Ok(range)
    }
}

/// The result of a calculation.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(untagged)]
pub enum Figure {
    Whole(i64),
    Fraction(f64),
}

impl Figure {
    pub fn get(self) -> f64 {
        match self {
            Self::Whole(whole) => whole as f64,
            Self::Fraction(fraction) => fraction,
        }
    }
}

impl From<f64> for Figure {
    fn from(value: f64) -> Self {
        let is_whole = value.fract() == 0.0 && value.abs() < 2_f64.powi(53);
        if is_whole { Self::Whole(value as i64) } else { Self::Fraction(value) }
    }
}

impl std::fmt::Display for Figure {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Whole(whole) => whole.fmt(f),
            Self::Fraction(fraction) => fraction.fmt(f),
        }
    }
}

/// The result of each calculation, by its name. It is `None` where there was no number.
pub type Figures = BTreeMap<String, Option<Figure>>;

/// One group of `/v1/top`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct GroupRow {
    /// The value of each field, or `None` for records that lack it.
    pub by: BTreeMap<String, Option<String>>,
    pub count: u64,
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub calc: Figures,
    /// The intervals that have records.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub series: Vec<Point>,
    /// How many more records the group may have.
    #[serde(default, skip_serializing_if = "is_zero")]
    pub count_error: u64,
}

/// One interval of a group's series.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Point {
    pub time: UnixMillis,
    pub count: u64,
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub calc: Figures,
}

/// What most of a field's values are.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum FieldKind {
    Text,
    Number,
    Duration,
    Size,
}

impl FieldKind {
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Text => "text",
            Self::Number => "number",
            Self::Duration => "duration",
            Self::Size => "size",
        }
    }
}

/// One field of `/v1/fields`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct FieldRow {
    pub field: String,
    pub count: u64,
    /// The share of the matches that have the field, from 0 to 1.
    pub share: f64,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub kind: Option<FieldKind>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub distinct: Option<u64>,
    /// The commonest values, most first.
    pub values: Vec<ValueCount>,
    /// How many more records each value may have.
    #[serde(default, skip_serializing_if = "is_zero")]
    pub count_error: u64,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ValueCount {
    pub value: String,
    pub count: u64,
}

/// The earliest record of a group, with the start of its text.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Example {
    pub id: RecordId,
    pub text: String,
}

/// One pattern of `/v1/patterns`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct PatternRow {
    pub pattern: String,
    pub count: u64,
    /// The expression that selects exactly the pattern's records.
    #[serde(rename = "where")]
    pub condition: String,
    pub example: String,
    pub histogram: Histogram,
    /// How many more records the pattern may have.
    #[serde(default, skip_serializing_if = "is_zero")]
    pub count_error: u64,
}

/// How a range differs from its baseline in one pattern or value.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Change {
    New,
    More,
    Less,
    Gone,
    /// The records of another change have this value far more often than the other records do.
    Common,
}

impl Change {
    pub fn as_str(self) -> &'static str {
        match self {
            Self::New => "new",
            Self::More => "more",
            Self::Less => "less",
            Self::Gone => "gone",
            Self::Common => "common",
        }
    }
}

/// One row of `/v1/changes`. It has a pattern, or a field and a value, or neither if it is about
/// all records.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct ChangeRow {
    pub change: Change,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub pattern: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub field: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub value: Option<String>,
    pub count: u64,
    /// The count in the baseline.
    pub baseline: u64,
    /// The count that the range would have if nothing had changed.
    pub expected: f64,
    /// How surprising the difference is: its G statistic.
    pub score: f64,
    #[serde(rename = "where", default, skip_serializing_if = "Option::is_none")]
    pub condition: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub example: Option<String>,
    /// The time of a new pattern's first record.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub first_seen: Option<UnixMillis>,
}

/// How the values for one calculation could be read.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct CalcReport {
    /// How many records have the field.
    pub values: u64,
    /// How many of the values were not numbers, and were left out.
    pub unreadable: u64,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub example: Option<String>,
    pub unit: Unit,
}

/// The usual summary, and what it means for the rows.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct RowsSummary {
    #[serde(flatten)]
    pub search: Summary,
    /// How many rows there are, listed or not.
    pub rows: u64,
    /// Groups or fields were dropped to stay within the memory bound.
    pub approximate: bool,
    /// The most records that a dropped group can have.
    #[serde(skip_serializing_if = "is_zero")]
    pub count_error: u64,
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub calc: BTreeMap<String, CalcReport>,
    /// The time that the series cover, or that `/v1/changes` has compared.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub span: Option<TimeSpan>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub baseline: Option<TimeSpan>,
}

/// A line that is not a row.
#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum OtherLine {
    /// The share of the search that is done, from 0 to 1.
    Progress(f64),
    Summary(Box<RowsSummary>),
}

/// A whole answer.
#[derive(Clone, Debug, PartialEq)]
pub struct Rows<T> {
    pub rows: Vec<T>,
    pub summary: RowsSummary,
}

impl<T> Rows<T> {
    /// Keeps the first `limit` of `rows`, and makes each into a `T`.
    pub(crate) fn first_of<U>(
        rows: Vec<U>,
        limit: usize,
        search: Summary,
        make: impl FnMut(U) -> T,
    ) -> Self {
        let mut summary = RowsSummary { search, rows: rows.len() as u64, ..RowsSummary::default() };
        summary.search.limited = rows.len() > limit;
        Self { rows: rows.into_iter().take(limit).map(make).collect(), summary }
    }
}

impl RowsSummary {
    /// Notes that groups of up to `error` records may have been dropped.
    pub(crate) fn note_error(&mut self, error: u64) {
        if error > 0 {
            (self.approximate, self.count_error) = (true, error);
            self.search.notices.push(format!(
                "the answer is approximate, because there are too many groups to hold: a count \
                 may be up to {error} too low, and a group of up to {error} records may be \
                 missing; narrow the search, or group by fewer fields"
            ));
        }
    }
}

fn is_zero(number: &u64) -> bool {
    *number == 0
}
