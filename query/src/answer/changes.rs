//! What sets a range apart from a baseline.
//!
//! The rows come in this order:
//!
//! 1. New patterns that are too frequent to be chance.
//! 2. Rare new patterns that came just before the leading increase began, as a cause would.
//! 3. The other patterns and values that have changed, the most surprising first.
//! 4. A few rare new patterns.
//!
//! The values that the leading increase's records have in common follow it, or the second part.

use std::collections::BTreeSet;
use std::time::Duration;

use oklog_common::api::Summary;
use oklog_common::time::{TimeSpan, UnixMillis};
use oklog_common::time_text::format_duration;

use super::patterns::{by_pattern, joined};
use super::surprise::{Pair, Surprise};
use super::templates::templates;
use crate::aggregate::{Aggregate, FieldTally};
use crate::api::{Change, ChangeRow, Rows};
use crate::condition::equals;
use crate::name::FieldName;

/// The most new patterns that lead the answer. Further ones are ranked with the other changes.
const MAX_LEADING: usize = 2;
const MAX_SUSPECTS: usize = 2;
const MAX_RARE: usize = 3;
const MAX_COMMON_VALUES: usize = 3;
/// A rare new pattern is a suspect if it came at most this long before the leading one.
const SUSPECT_LEAD: Duration = Duration::from_secs(300);
/// A field with this many values, most of them in one period alone, holds IDs.
const MIN_ID_VALUES: usize = 12;

/// The state of one period's matches, grouped by pattern and with a census.
#[derive(Debug)]
pub struct Period {
    pub state: Aggregate,
    /// The part of the period for which records are stored.
    pub span: TimeSpan,
}

impl Period {
    fn field(&self, name: &FieldName) -> Option<&FieldTally> {
        self.state.census.as_ref()?.field(name)
    }

    fn count_of(&self, name: &FieldName, value: &[u8]) -> u64 {
        self.field(name).and_then(|tally| tally.values.get(value).copied()).unwrap_or(0)
    }
}

/// The differences between two periods.
#[derive(Debug)]
pub struct Comparison {
    range: Period,
    baseline: Period,
    rows: Vec<ChangeRow>,
    /// The position of the leading increase, and that at which its common values go.
    lead: Option<(usize, usize)>,
}

fn row(counts: Pair, surprise: Surprise) -> ChangeRow {
    let rounded = |value: f64| (value * 10.0).round() / 10.0;
    ChangeRow {
        change: match surprise.is_increase {
            _ if counts.baseline == 0.0 => Change::New,
            _ if counts.range == 0.0 => Change::Gone,
            true => Change::More,
            false => Change::Less,
        },
        pattern: None,
        field: None,
        value: None,
        count: counts.range as u64,
        baseline: counts.baseline as u64,
        expected: rounded(surprise.expected),
        score: rounded(surprise.score),
        condition: None,
        example: None,
        first_seen: None,
    }
}

fn value_row(name: &FieldName, value: &[u8], counts: Pair, surprise: Surprise) -> ChangeRow {
    ChangeRow {
        field: Some(name.to_string()),
        value: Some(String::from_utf8_lossy(value).into()),
        condition: Some(equals(name, value)),
        ..row(counts, surprise)
    }
}

/// Sorts the most surprising rows first. Among equals, patterns stay before values.
fn sort(rows: &mut [ChangeRow]) {
    rows.sort_by(|a, b| b.score.total_cmp(&a.score));
}

impl Comparison {
    pub fn new(range: Period, baseline: Period) -> Self {
        let mut comparison = Self { range, baseline, rows: Vec::new(), lead: None };
        if comparison.baseline.state.groups.records() > 0 {
            comparison.rank();
        }
        comparison
    }

    fn pair(&self, of: impl Fn(&Period) -> u64) -> Pair {
        Pair::of(of(&self.range), of(&self.baseline))
    }

    fn times(&self) -> Pair {
        self.pair(|period| period.span.to.since(period.span.from).as_millis() as u64 + 1)
    }

    /// Whether the baseline is too short to show that a rare pattern is new.
    fn has_short_baseline(&self) -> bool {
        self.times().range > 4.0 * self.times().baseline
    }

    fn rank(&mut self) {
        let (mut changed, mut rare) = self.pattern_changes();
        sort(&mut changed);
        let is_new = |row: &mut ChangeRow| row.change == Change::New;
        let mut rows = Vec::from_iter(changed.extract_if(.., is_new).take(MAX_LEADING));
        if let Some(onset) = rows.iter().filter_map(|row| row.first_seen).min() {
            let lead = |row: &ChangeRow| {
                let first_seen = row.first_seen.unwrap_or(UnixMillis::MAX);
                (first_seen <= onset).then(|| onset.since(first_seen))
            };
            rare.sort_by_key(|row| lead(row).unwrap_or(Duration::MAX));
            let is_suspect =
                |row: &mut ChangeRow| lead(row).is_some_and(|lead| lead <= SUSPECT_LEAD);
            rows.extend(rare.extract_if(.., is_suspect).take(MAX_SUSPECTS));
        }
        let leading = rows.len();
        changed.extend(self.value_changes());
        sort(&mut changed);
        rows.append(&mut changed);
        let is_increase = |row: &ChangeRow| matches!(row.change, Change::New | Change::More);
        self.lead = rows.iter().position(is_increase).map(|lead| (lead, leading.max(lead + 1)));

        let totals = self.pair(|period| period.state.groups.records());
        let volume = Surprise::given(totals, self.times());
        rows.extend(volume.is_significant(1).then(|| row(totals, volume)));
        rare.sort_by_key(|row| std::cmp::Reverse(row.count));
        rows.extend(rare.into_iter().take(if self.has_short_baseline() { 0 } else { MAX_RARE }));
        self.rows = rows;
    }

    /// Returns the patterns that have changed beyond chance, and the new ones that are too rare for
    /// that.
    fn pattern_changes(&self) -> (Vec<ChangeRow>, Vec<ChangeRow>) {
        let periods = [&self.range, &self.baseline].map(|period| by_pattern(&period.state.groups));
        let patterns = BTreeSet::from_iter(periods.iter().flat_map(|all| all.keys().copied()));
        let patterns = Vec::from_iter(patterns);
        let totals = self.pair(|period| period.state.groups.records());
        let error = self.range.state.groups.error().max(self.baseline.state.groups.error());
        let (all, mut changed, mut rare) = (templates(&patterns), Vec::new(), Vec::new());
        for template in &all {
            let [now, before] = periods.each_ref().map(|groups| {
                let members = template.members.iter().map(|&member| patterns[member]);
                joined(members.filter_map(|pattern| groups.get(pattern).copied()))
            });
            let counts = Pair::of(now.count(), before.count());
            let surprise = Surprise::of(counts, self.times(), totals.without(counts));
            let list = match surprise.is_significant(all.len()) {
                // The other period may have dropped the pattern.
                _ if counts.total() <= 4.0 * error as f64 => continue,
                true => &mut changed,
                false if before.count() == 0 => &mut rare,
                false => continue,
            };
            let first_seen = now.example.as_ref().map(|example| example.id.time());
            list.push(ChangeRow {
                pattern: Some(template.text()),
                condition: Some(template.condition()),
                first_seen: first_seen.filter(|_| before.count() == 0),
                example: now.example.or(before.example).map(|example| example.text),
                ..row(counts, surprise)
            });
        }
        (changed, rare)
    }

    /// Returns the fields that are worth comparing, each with its values in either period.
    fn fields(&self) -> Vec<(&FieldName, BTreeSet<&[u8]>)> {
        let periods = [&self.range, &self.baseline];
        let all = periods.iter().flat_map(|period| &period.state.census).flat_map(|c| c.fields());
        let names = BTreeSet::from_iter(all.map(|(name, _)| name));
        let with_values = |name| {
            let tallies = || periods.iter().filter_map(|period| period.field(name));
            let values = tallies().flat_map(|tally| tally.values.keys().map(|value| &**value));
            let values = BTreeSet::from_iter(values);
            let is_exact = tallies().all(|tally| tally.error == 0);
            (is_exact && !self.holds_ids_or_messages(name, &values)).then_some((name, values))
        };
        names.into_iter().filter_map(with_values).collect()
    }

    fn holds_ids_or_messages(&self, name: &FieldName, values: &BTreeSet<&[u8]>) -> bool {
        let key = name.key().unwrap_or_default();
        let last_word = key.rsplit(['_', '.', '-']).next().unwrap_or_default();
        let is_named_id =
            last_word.eq_ignore_ascii_case("id") || key.ends_with("Id") || key.ends_with("ID");
        let is_in_both = |value: &&&[u8]| {
            [&self.range, &self.baseline].iter().all(|period| period.count_of(name, value) > 0)
        };
        let is_fleeting = 2 * values.iter().filter(is_in_both).count() < values.len();
        // A message's changes are those of its pattern.
        ["msg", "message"].iter().any(|message| key.eq_ignore_ascii_case(message))
            || (values.len() >= MIN_ID_VALUES && (is_named_id || is_fleeting))
    }

    fn value_changes(&self) -> Vec<ChangeRow> {
        let (fields, mut rows) = (self.fields(), Vec::new());
        let comparisons = fields.iter().map(|(_, values)| values.len()).sum();
        let all = self.pair(|period| period.state.groups.records());
        for (name, values) in &fields {
            let totals = self.pair(|period| period.field(name).map_or(0, |tally| tally.records));
            // A field's only value comes and goes with the patterns that have the field.
            for value in values.iter().filter(|_| values.len() > 1) {
                let counts = self.pair(|period| period.count_of(name, value));
                let others = totals.without(counts);
                let is_alone = others.range < 1.0 || others.baseline < 1.0;
                let others = if is_alone { all.without(counts) } else { others };
                let surprise = Surprise::of(counts, self.times(), others);
                if surprise.is_significant(comparisons) {
                    rows.push(value_row(name, value, counts, surprise));
                }
            }
        }
        rows
    }

    /// Returns the expression for the records of the leading increase, if there is one.
    pub fn leading_condition(&self) -> Option<&str> {
        self.rows[self.lead?.0].condition.as_deref()
    }

    /// Adds the values that set the leading increase's records apart from the range's others, such
    /// as the one host that has the errors. `lead` has the census of those records.
    pub fn explain(&mut self, lead: &Aggregate) {
        let (Some((index, place)), Some(census)) = (self.lead, &lead.census) else { return };
        let sizes = Pair::of(lead.groups.records(), self.range.state.groups.records());
        let (fields, mut rows) = (self.fields(), Vec::new());
        for (name, _) in fields.iter().filter(|(name, _)| **name != FieldName::Level) {
            let Some((tally, whole)) = census.field(name).zip(self.range.field(name)) else {
                continue;
            };
            let exposures = Pair::of(tally.records, whole.records.saturating_sub(tally.records));
            for (value, &count) in
                tally.values.iter().filter(|(_, n)| 2.0 * **n as f64 > sizes.range)
            {
                let elsewhere = self.range.count_of(name, value).saturating_sub(count);
                let surprise = Surprise::given(Pair::of(count, elsewhere), exposures);
                // A value that no other record has only says the same in other words.
                if elsewhere > 0 && surprise.is_increase && surprise.is_significant(fields.len()) {
                    let counts = Pair::of(count, self.baseline.count_of(name, value));
                    let mut row = value_row(name, value, counts, surprise);
                    let lead = self.rows[index].condition.as_deref().unwrap_or_default();
                    row.condition = row.condition.map(|own| format!("{lead} and {own}"));
                    rows.push(ChangeRow { change: Change::Common, ..row });
                }
            }
        }
        let is_listed = |row: &ChangeRow| {
            self.rows[..place]
                .iter()
                .any(|own| (&own.field, &own.value) == (&row.field, &row.value))
        };
        rows.retain(|row| !is_listed(row));
        sort(&mut rows);
        self.rows.splice(place..place, rows.into_iter().take(MAX_COMMON_VALUES));
    }

    pub fn into_rows(self, limit: usize, search: Summary) -> Rows<ChangeRow> {
        let has_short_baseline = self.has_short_baseline();
        let Self { range, baseline, rows, .. } = self;
        let mut answer = Rows::first_of(rows, limit, search, std::convert::identity);
        let summary = &mut answer.summary;
        (summary.span, summary.baseline) = (Some(range.span), Some(baseline.span));
        summary.note_error(range.state.groups.error().max(baseline.state.groups.error()));
        if baseline.state.groups.records() == 0 {
            let notice = "the baseline has no matching record, so there is nothing to compare \
                          with; choose another with --baseline FROM..TO";
            summary.search.notices.push(notice.to_owned());
        } else if has_short_baseline {
            let length = Duration::from_secs(baseline.span.to.since(baseline.span.from).as_secs());
            summary.search.notices.push(format!(
                "the baseline covers only {}, so only large changes show",
                format_duration(length)
            ));
        }
        answer
    }
}
