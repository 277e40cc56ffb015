//! The kinds of line.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::num::NonZeroU64;

use oklog_common::api::{Histogram, Summary};

use super::templates::templates;
use crate::aggregate::{Group, Grouping, Groups};
use crate::api::{PatternRow, Rows};
use crate::name::FieldName;

/// Returns the grouping from which patterns are made.
pub fn pattern_grouping(every_ms: Option<NonZeroU64>) -> Grouping {
    Grouping { by: vec![FieldName::Pattern], calcs: Vec::new(), every_ms, keeps_examples: true }
}

/// Returns the groups of a [`pattern_grouping`] by their patterns.
pub(super) fn by_pattern(groups: &Groups) -> BTreeMap<&str, &Group> {
    let patterns = groups
        .iter()
        .filter_map(|(values, group)| Some((str::from_utf8((*values.first()?)?).ok()?, group)));
    patterns.collect()
}

/// Returns one group with the records of all `groups`.
pub(super) fn joined<'a>(groups: impl Iterator<Item = &'a Group>) -> Group {
    let mut all = Group::default();
    groups.for_each(|group| all.merge(group.clone()));
    all
}

/// Returns the `limit` commonest patterns. `buckets` is an empty histogram with the grouping's step.
pub fn pattern_rows(
    groups: &Groups,
    buckets: &Histogram,
    limit: usize,
    search: Summary,
) -> Rows<PatternRow> {
    let (patterns, members): (Vec<_>, Vec<_>) = by_pattern(groups).into_iter().unzip();
    let mut all = templates(&patterns);
    all.sort_by_cached_key(|template| {
        let count: u64 = template.members.iter().map(|&member| members[member].count()).sum();
        (Reverse(count), template.members[0])
    });
    let mut answer = Rows::first_of(all, limit, search, |template| {
        let group = joined(template.members.iter().map(|&member| members[member]));
        let mut histogram = buckets.clone();
        for point in groups.series(&group) {
            let index = point.time.since(buckets.start).as_millis() as u64 / buckets.step_ms;
            histogram.counts[(index as usize).min(buckets.counts.len() - 1)] += point.count;
        }
        PatternRow {
            pattern: template.text(),
            count: group.count(),
            condition: template.condition(),
            histogram,
            count_error: group.missed,
            example: group.example.map(|example| example.text).unwrap_or_default(),
        }
    });
    answer.summary.note_error(groups.error());
    answer
}
