//! Works out when an alert rule would have fired on the stored records.
//!
//! It asks the server only for histograms, so no record's text is fetched. A first histogram of the
//! whole span shows where there are matches at all, and only those parts are counted in detail.

use std::collections::BTreeSet;
use std::io;
use std::time::Duration;

use oklog_common::api::{Breakdown, Histogram, Statistics, Summary};
use oklog_common::client::{Client, ClientError};
use oklog_common::id::IdRange;
use oklog_common::time::{TimeSpan, UnixMillis};
use oklog_common::time_text::format_duration;
use oklog_query::api::{GroupRow, Point, Rows};
use oklog_query::{GroupTest, MAX_TESTED_GROUPS, fetch_rows};
use oklog_server::{AlertEpisode, AlertRule, AlertTrial};

use crate::error::TaskError;

/// The most buckets that a server puts in a histogram.
const BUCKETS: u32 = 10_000;
/// How many of the rule's windows one detailed search covers. The server rounds the length of a
/// bucket up, and at this size a bucket is still at most a 400th of a window.
const WINDOWS_PER_SEARCH: u32 = 10;
/// The least time that a detailed search covers, so that a rule with a short window needs few
/// searches. The buckets of such a search are 100 ms long.
const SHORTEST_SEARCH: Duration = Duration::from_secs(900);

/// The totals of one rule's backtest.
#[derive(Debug)]
pub struct Report {
    /// The time that was judged. It starts no earlier than the oldest stored record.
    pub span: TimeSpan,
    /// How many times the rule would have fired.
    pub episodes: u64,
    pub matches: u64,
    /// The reasons why matches may be missing from the counts.
    pub problems: BTreeSet<String>,
}

/// Replays `rule` over `span`, and passes each episode of firing to `on_episode`, oldest first.
pub async fn run(
    client: &Client,
    rule: &AlertRule,
    span: TimeSpan,
    mut on_episode: impl FnMut(AlertEpisode) -> io::Result<()>,
) -> Result<Report, TaskError> {
    if let Some(test) = rule.group_test().map_err(anyhow::Error::msg)? {
        return run_groups(client, rule, &test, span, on_episode).await;
    }
    let Statistics { histogram: overview, matches, summary, .. } =
        count(client, rule, span).await?;
    let (mut problems, mut episodes) = (BTreeSet::from_iter(summary.problems), 0);
    let mut emit = |episode: Option<AlertEpisode>| {
        episodes += u64::from(episode.is_some());
        episode.map_or(Ok(()), &mut on_episode).map_err(anyhow::Error::from)
    };
    // The time before the oldest stored record does not count as silence.
    let start = summary.stored.map_or(span.to, |stored| stored.from).clamp(span.from, span.to);
    let length = (rule.condition.window() * WINDOWS_PER_SEARCH).max(SHORTEST_SEARCH);
    let (mut trial, mut next) = (AlertTrial::new(rule.condition, start), span.from);
    for (rough, _) in filled_buckets(&overview) {
        next = next.max(rough.from);
        while next <= rough.to.min(span.to) && next < UnixMillis::MAX {
            let part = TimeSpan { from: next, to: next.saturating_add(length).min(span.to) };
            let detail = count(client, rule, part).await?;
            problems.extend(detail.summary.problems);
            for (bucket, matches) in filled_buckets(&detail.histogram) {
                emit(trial.add(bucket.from.max(part.from), matches))?;
            }
            next = part.to.just_after();
        }
    }
    emit(trial.finish(span.to))?;
    Ok(Report { span: TimeSpan { from: start, to: span.to }, episodes, matches, problems })
}

/// Replays a rule that tests groups. A server slides its window, but this tests one whole window
/// after another, so it may miss a breach that lies across two.
async fn run_groups(
    client: &Client,
    rule: &AlertRule,
    test: &GroupTest,
    span: TimeSpan,
    on_episode: impl FnMut(AlertEpisode) -> io::Result<()>,
) -> Result<Report, TaskError> {
    let (mut query, window) = (rule.query.clone(), rule.condition.window());
    query.range = IdRange::during(span);
    let mut parameters = query.to_parameters();
    test.grouping.by.iter().for_each(|field| parameters.push("by", field));
    test.grouping.calcs.iter().for_each(|calc| parameters.push("calc", calc));
    parameters.push("every", format_duration(window));
    parameters.push("limit", MAX_TESTED_GROUPS);
    let Rows { rows, summary } =
        fetch_rows::<GroupRow>(client, "/v1/top", parameters, drop).await?;

    let points = rows.iter().flat_map(|row| &row.series);
    let mut breaches =
        Vec::from_iter(points.filter(|own| test.is_breach(own.count, &own.calc, &summary)));
    breaches.sort_by_key(|point| point.time);
    let episode_of = |points: &[&Point]| {
        let mut episode = AlertEpisode::starting(points[0].time.max(span.from));
        let end = points[points.len() - 1].time.saturating_add(window);
        episode.recovered = Some(end).filter(|&end| end <= span.to);
        episode.peak_matches = points.iter().map(|point| point.count).max().unwrap_or(0);
        episode
    };
    let episodes =
        Vec::from_iter(breaches.chunk_by(|a, b| b.time.since(a.time) <= window).map(episode_of));
    episodes.iter().copied().try_for_each(on_episode).map_err(anyhow::Error::from)?;

    let is_cut = summary.approximate || summary.search.limited;
    let too_many =
        is_cut.then(|| "there are too many groups to test; try a shorter time".to_owned());
    let Summary { matches, problems, stored, .. } = summary.search;
    let from = stored.map_or(span.to, |stored| stored.from).clamp(span.from, span.to);
    let problems = problems.into_iter().chain(too_many).collect();
    Ok(Report {
        span: TimeSpan { from, ..span },
        episodes: episodes.len() as u64,
        matches,
        problems,
    })
}

async fn count(
    client: &Client,
    rule: &AlertRule,
    span: TimeSpan,
) -> Result<Statistics, ClientError> {
    let (mut query, mut breakdown) = (rule.query.clone(), Breakdown::default());
    query.range = IdRange::during(span);
    (breakdown.buckets, breakdown.sources) = (BUCKETS, 0);
    client.statistics(&query, breakdown).await
}

/// Returns the span and the count of each bucket that has matches.
fn filled_buckets(histogram: &Histogram) -> impl Iterator<Item = (TimeSpan, u64)> {
    let filled = histogram.counts.iter().enumerate().filter(|(_, matches)| **matches > 0);
    filled.map(|(index, &matches)| (histogram.span_of(index), matches))
}
