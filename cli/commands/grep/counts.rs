//! Counts the selected records, for `-c`, `-l`, `-L` and `-q`. Where it can, it asks for
//! statistics, so that no records are sent.

use std::collections::BTreeMap;

use oklog_common::api::{Breakdown, Summary};
use oklog_common::client::{AnswerPart, Client};
use oklog_common::query::{Page, Query, Take};
use oklog_common::source::Source;

use super::printer::name_of;
use crate::failure::Failure;

/// The most sources that a server lists in its statistics.
const MAX_LISTED_SOURCES: u32 = 10_000;
/// Up to this limit, a count fetches the records, because only such a search stops early.
const MAX_FETCHED_RECORDS: u64 = 10_000;

/// Returns a summary whose `matches` is the number of selected records, up to `limit`.
pub(super) async fn total(
    client: &Client,
    query: &Query,
    limit: Option<u64>,
) -> Result<Summary, Failure> {
    if let Some(limit @ ..=MAX_FETCHED_RECORDS) = limit {
        return each_record(client, query, Take::Oldest(limit), |_| {}).await;
    }
    let mut summary = client.statistics(query, breakdown(0)).await?.summary;
    summary.matches = summary.matches.min(limit.unwrap_or(u64::MAX));
    Ok(summary)
}

/// The number of selected records under each name. Sources that have one name count together.
pub(super) struct Counts {
    pub by_name: BTreeMap<String, u64>,
    pub summary: Summary,
}

impl Counts {
    /// Counts up to `limit` for each name that has a match.
    pub(super) async fn by_name(
        client: &Client,
        query: &Query,
        limit: Option<u64>,
    ) -> Result<Self, Failure> {
        let mut by_name = BTreeMap::<String, u64>::new();
        let mut add = |source: &Source, matches: u64| {
            let count = by_name.entry(name_of(source).into_owned()).or_default();
            *count = count.saturating_add(matches).min(limit.unwrap_or(u64::MAX));
        };
        let statistics = client.statistics(query, breakdown(MAX_LISTED_SOURCES)).await?;
        let mut summary = if statistics.source_count > statistics.sources.len() as u64 {
            each_record(client, query, Take::All, |source| add(source, 1)).await?
        } else {
            statistics.sources.iter().for_each(|listed| add(&listed.source, listed.matches));
            statistics.summary
        };
        summary.matches = by_name.values().copied().fold(0, u64::saturating_add);
        Ok(Self { by_name, summary })
    }

    /// Adds a count of 0 for each other source that `query` covers and that has records in its
    /// range.
    pub(super) async fn add_unmatched(
        &mut self,
        client: &Client,
        query: &Query,
    ) -> Result<(), Failure> {
        let mut everything = Query::default();
        everything.selection.clone_from(&query.selection);
        everything.range = query.range;
        let all = Self::by_name(client, &everything, None).await?;
        for name in all.by_name.into_keys() {
            self.by_name.entry(name).or_default();
        }
        if self.summary.complete {
            self.summary.complete = all.summary.complete;
            self.summary.problems = all.summary.problems;
        }
        Ok(())
    }
}

fn breakdown(sources: u32) -> Breakdown {
    let mut breakdown = Breakdown::default();
    (breakdown.buckets, breakdown.sources) = (1, sources);
    breakdown
}

async fn each_record(
    client: &Client,
    query: &Query,
    take: Take,
    mut found: impl FnMut(&Source),
) -> Result<Summary, Failure> {
    let mut answer = client.query(query, Page::new(take, 0)).await?;
    loop {
        match answer.next().await? {
            AnswerPart::Record(record) => found(&record.source),
            AnswerPart::Summary(summary) => return Ok(summary),
        }
    }
}
