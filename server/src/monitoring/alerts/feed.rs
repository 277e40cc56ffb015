//! A rule's matches from the whole cluster: first the stored ones of its window, then live ones.

use std::collections::VecDeque;
use std::ops::ControlFlow;
use std::sync::Arc;
use std::time::Duration;

use oklog_common::api::Breakdown;
use oklog_common::id::IdRange;
use oklog_common::query::{Page, Take};
use oklog_common::record::Record;
use oklog_common::time::{TimeSpan, UnixMillis};
use tokio::time::{sleep, timeout};
use tokio_util::sync::DropGuard;

use super::Alerts;
use super::notice::Sample;
use super::rule::Rule;
use super::tally::{BUCKETS, MAX_SAMPLES, Tally};
use crate::base::cost::{Account, AccountKind, Cancel, Purpose};
use crate::engine::scan::Criteria;
use crate::flow::follow::Follower;
use crate::services::query::{Admission, EachRecord, Search};

/// Stored records that are dated within this of the present may also be delivered live, so they are
/// read one by one and their IDs are noted. Older records are only counted.
const OVERLAP: Duration = Duration::from_secs(30);
/// A feed that has caught up rests for this long, so that small batches are scanned together.
const REST: Duration = Duration::from_millis(50);

pub(super) struct Feed {
    follower: Arc<Follower>,
    _cancel_on_drop: DropGuard,
}

/// The matches that were already stored when a feed opened.
pub(super) struct StoredMatches {
    pub tally: Tally,
    /// The reasons why the tally may lack matches.
    pub problems: Vec<String>,
}

/// The matches that have arrived since the previous call of [`Feed::next`].
#[derive(Default)]
pub(super) struct Arrivals {
    pub matches: u64,
    /// The earliest timestamp among the matches.
    pub earliest: UnixMillis,
    pub samples: Vec<Sample>,
    /// Some batches were missed, so `matches` may be too low.
    pub has_gap: bool,
}

fn keep_newest(newest: &mut VecDeque<Record>, record: Record) {
    if newest.len() == MAX_SAMPLES {
        newest.pop_front();
    }
    newest.push_back(record);
}

impl Feed {
    pub(super) async fn open(
        alerts: &Arc<Alerts>,
        rule: &Arc<Rule>,
    ) -> anyhow::Result<(Self, StoredMatches)> {
        let _permit = alerts.recount_permits.acquire().await?;
        let account = alerts.query.accounts.open(
            Purpose::new(AccountKind::Rule, &rule.settings.name, &rule.settings.query),
            Cancel::default(),
        );
        let _cancel_on_drop = account.cancel.token.clone().drop_guard();
        let (window, now) = (rule.settings.condition.window(), alerts.environment.clock.now());
        let recent_from = now.saturating_sub(window.min(OVERLAP));
        let mut stored =
            StoredMatches { tally: Tally::new(rule.settings.condition), problems: Vec::new() };
        if window > OVERLAP {
            let to = recent_from.saturating_sub(Duration::from_millis(1));
            let older = TimeSpan { from: now.saturating_sub(window), to };
            let is_silence = rule.settings.condition.is_silence();
            stored = search(alerts, rule, &account, older, move |search, criteria| {
                stored.count_older(search, criteria, now, is_silence);
                stored
            })
            .await?;
        }

        let follower =
            alerts.follow.follow(Arc::clone(&rule.criteria), Arc::clone(&account), None).await;
        let now = alerts.environment.clock.now();
        let recent = TimeSpan { from: recent_from, to: now.saturating_add(OVERLAP) };
        let noting = Arc::clone(&follower);
        let stored = search(alerts, rule, &account, recent, move |search, criteria| {
            let mut newest = VecDeque::new();
            let mut take = EachRecord(|record: Record| {
                stored.tally.add(record.id.time().min(now), 1, record.id.time());
                keep_newest(&mut newest, record);
            });
            let summary = noting.deliver_stored(search, criteria, Page::default(), &mut take);
            stored.problems.extend(summary.problems);
            for record in &newest {
                stored.tally.add_sample(record.id.time().min(now), Sample::new(record));
            }
            stored
        })
        .await?;
        Ok((Self { follower, _cancel_on_drop }, stored))
    }

    /// Returns what has arrived, or nothing once about `longest_wait` has passed.
    pub(super) async fn next(&self, longest_wait: Duration) -> anyhow::Result<Arrivals> {
        if self.follower.is_caught_up() {
            tokio::join!(sleep(REST), self.follower.rest());
        }
        if timeout(longest_wait, self.follower.wait_for_live()).await.is_err() {
            return Ok(Arrivals::default());
        }
        let follower = Arc::clone(&self.follower);
        let scan = move || {
            let (mut matches, mut earliest, mut newest) = (0, None, VecDeque::new());
            let count = |record: Record| {
                let time = record.id.time();
                matches += 1;
                earliest = Some(earliest.map_or(time, |earliest| time.min(earliest)));
                keep_newest(&mut newest, record);
                ControlFlow::Continue(())
            };
            let missed_since = follower.deliver_live(count);
            Arrivals {
                matches,
                earliest: earliest.unwrap_or_default(),
                samples: newest.iter().map(Sample::new).collect(),
                has_gap: missed_since.is_some(),
            }
        };
        Ok(self.follower.turns().scan(&self.follower.account, scan).await?)
    }
}

impl StoredMatches {
    /// Counts the matches that are older than the overlap. A silence rule needs only the newest
    /// match, so it skips the full count, which is costly for a long window.
    fn count_older(
        &mut self,
        search: &Search,
        criteria: &Arc<Criteria>,
        now: UnixMillis,
        is_silence: bool,
    ) {
        let mut times = Vec::new();
        let mut take = EachRecord(|record: Record| {
            times.push(record.id.time());
            self.tally.add_sample(record.id.time(), Sample::new(&record));
        });
        let summary =
            search.records(criteria, Page::new(Take::Newest(MAX_SAMPLES as u64), 0), &mut take);
        self.problems.extend(summary.problems);
        if is_silence || !summary.limited {
            return times.into_iter().for_each(|time| self.tally.add(time, 1, time));
        }
        let mut breakdown = Breakdown::default();
        // Bucket lengths are rounded, so the histogram may have well under half of the buckets that
        // were requested.
        (breakdown.buckets, breakdown.sources) = (4 * BUCKETS, 0);
        let statistics = search.statistics(criteria, breakdown, now, None);
        self.problems.extend(statistics.summary.problems);
        for (index, &matches) in statistics.histogram.counts.iter().enumerate() {
            let from = statistics.histogram.span_of(index).from;
            self.tally.add(from, matches, from);
        }
    }
}

/// Runs `work` on the rule's search over `span`, off the runtime.
async fn search<T: Send + 'static>(
    alerts: &Arc<Alerts>,
    rule: &Rule,
    account: &Arc<Account>,
    span: TimeSpan,
    work: impl FnOnce(&Search, &Arc<Criteria>) -> T + Send + 'static,
) -> anyhow::Result<T> {
    let criteria = rule.criteria.narrowed(IdRange::during(span), TimeSpan::ALL);
    // Alerts matter most when a node is in trouble, so a rule never waits for memory.
    let search = alerts.query.start(Arc::clone(account), Admission::Immediate).await?;
    Ok(search.run(move |search| work(search, &criteria)).await?)
}
