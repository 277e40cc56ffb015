//! The fields that occur.

use std::cmp::Reverse;

use oklog_common::api::Summary;

use crate::aggregate::{Aggregate, CensusDetail};
use crate::api::{FieldRow, Rows, ValueCount};

/// Returns the `limit` commonest fields, each with up to `values` of its commonest values.
pub fn field_rows(
    Aggregate { groups, census }: &Aggregate,
    limit: usize,
    values: usize,
    search: Summary,
) -> Rows<FieldRow> {
    let mut fields = Vec::from_iter(census.iter().flat_map(|census| census.fields()));
    fields.sort_by_key(|(_, tally)| Reverse(tally.records));
    let is_full = census.as_ref().is_some_and(|census| census.detail() == CensusDetail::Full);
    let mut answer = Rows::first_of(fields, limit, search, |(name, tally)| {
        // A count within the error may belong to a value that is no more common than any other.
        let known = tally.values.iter().filter(|(_, count)| **count > tally.error);
        let mut commonest = Vec::from_iter(known.map(|(value, &count)| (Reverse(count), &**value)));
        commonest.sort_unstable();
        let counted = |(Reverse(count), value): (_, &[u8])| ValueCount {
            value: String::from_utf8_lossy(value).into(),
            count,
        };
        FieldRow {
            field: name.to_string(),
            count: tally.records,
            share: tally.records as f64 / groups.records().max(1) as f64,
            kind: is_full.then(|| tally.kind()),
            distinct: is_full.then(|| tally.distinct()),
            values: commonest.into_iter().take(values).map(counted).collect(),
            count_error: if is_full { tally.error } else { 0 },
        }
    });
    if census.as_ref().is_some_and(|census| census.lacks_fields) {
        answer.summary.approximate = true;
        let notice = "there are too many fields to hold, so some are left out or counted too low; \
                      narrow the search";
        answer.summary.search.notices.push(notice.to_owned());
    }
    answer
}
