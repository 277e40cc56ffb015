//! A rule's matches from the whole cluster: first the stored ones of its window, then live ones.

use std::collections::VecDeque;
use std::ops::ControlFlow;
use std::sync::Arc;
use std::time::Duration;

use oklog_common::api::Breakdown;
use oklog_common::id::IdRange;
use oklog_common::query::{Page, Query, Take};
use oklog_common::record::Record;
use oklog_common::time::{TimeSpan, UnixMillis};
use tokio::task::spawn_blocking;
use tokio::time::{sleep, timeout};
use tokio_util::sync::DropGuard;

use super::notice::Sample;
use super::rule::Rule;
use super::tally::{BUCKETS, MAX_SAMPLES, Tally};
use crate::cost::{Account, Cancel, Kind, Purpose};
use crate::live::{Relay, Subscriber};
use crate::metrics::Counted;
use crate::node::Node;
use crate::search::{Criteria, RecordSink, Search};

/// Stored records that are dated within this of now may also come live, so they are taken
/// one by one, and their IDs are noted. Older ones are only counted.
const OVERLAP: Duration = Duration::from_secs(30);
/// A feed that has caught up rests for this long, so that small batches are scanned together.
const REST: Duration = Duration::from_millis(50);

/// A rule's search, compiled.
#[derive(Debug)]
pub(super) struct Wanted(Arc<Criteria>);

impl Wanted {
    pub(super) fn new(query: &Query) -> anyhow::Result<Self> {
        Ok(Self(Criteria::new(query, &[])?))
    }
}

pub(super) struct Feed {
    node: Arc<Node>,
    subscriber: Subscriber,
    account: Arc<Account>,
    _cancel_on_drop: DropGuard,
    /// Keeps the other ingesters' batches coming.
    _tail: Counted,
}

/// What was stored when a feed opened.
pub(super) struct Stored {
    pub tally: Tally,
    /// Why the tally may lack some.
    pub problems: Vec<String>,
}

/// What has come since the last look.
#[derive(Default)]
pub(super) struct Arrivals {
    pub matches: u64,
    /// The earliest of their own times.
    pub earliest: UnixMillis,
    pub samples: Vec<Sample>,
    /// Some batches passed unseen.
    pub has_gap: bool,
}

struct Each<F>(F);

impl<F: FnMut(Record)> RecordSink for Each<F> {
    fn record(&mut self, record: Record) {
        (self.0)(record);
    }
}

fn keep_newest(newest: &mut VecDeque<Record>, record: Record) {
    if newest.len() == MAX_SAMPLES {
        newest.pop_front();
    }
    newest.push_back(record);
}

impl Feed {
    pub(super) async fn open(node: &Arc<Node>, rule: &Arc<Rule>) -> anyhow::Result<(Self, Stored)> {
        let _permit = node.alerts.recount_permits.acquire().await?;
        let account = node.accounts.open(
            Purpose::new(Kind::Rule, &rule.settings.name, &rule.settings.query),
            Cancel::default(),
        );
        let _cancel_on_drop = account.cancel.token.clone().drop_guard();
        let (window, now) = (rule.settings.condition.window(), node.environment.clock.now());
        let recent_from = now.saturating_sub(window.min(OVERLAP));
        let mut stored =
            Stored { tally: Tally::new(rule.settings.condition), problems: Vec::new() };
        if window > OVERLAP {
            let to = recent_from.saturating_sub(Duration::from_millis(1));
            let older = TimeSpan { from: now.saturating_sub(window), to };
            let is_silence = rule.settings.condition.is_silence();
            stored = search(node, rule, &account, older, move |search, criteria| {
                stored.count_older(search, criteria, now, is_silence);
                stored
            })
            .await?;
        }

        // The live records start before the snapshot is taken, so nothing falls between the two.
        let tail = Counted::new(&node.environment.metrics.tails);
        let ring = &node.relay.ring;
        let mut subscriber =
            Subscriber::new(Arc::clone(ring), Arc::clone(&rule.wanted.0), ring.end());
        Relay::attach(node).await;
        let now = node.environment.clock.now();
        let recent = TimeSpan { from: recent_from, to: now.saturating_add(OVERLAP) };
        let (subscriber, stored) = search(node, rule, &account, recent, move |search, criteria| {
            let mut newest = VecDeque::new();
            let mut take = Each(|record: Record| {
                subscriber.note_given(&record);
                stored.tally.add(record.id.time().min(now), 1, record.id.time());
                keep_newest(&mut newest, record);
            });
            let summary = search.records(criteria, Page::default(), &mut take);
            stored.problems.extend(summary.problems);
            for record in &newest {
                stored.tally.add_sample(record.id.time().min(now), Sample::new(record));
            }
            (subscriber, stored)
        })
        .await?;
        Ok((
            Self { node: Arc::clone(node), subscriber, account, _cancel_on_drop, _tail: tail },
            stored,
        ))
    }

    /// Waits for about `patience` at most.
    pub(super) async fn next(mut self, patience: Duration) -> anyhow::Result<(Self, Arrivals)> {
        if self.subscriber.is_caught_up() {
            tokio::join!(sleep(REST), Relay::rest(&self.node));
        }
        if timeout(patience, self.subscriber.wait()).await.is_err() {
            return Ok((self, Arrivals::default()));
        }
        let node = Arc::clone(&self.node);
        let _permit = node.alerts.scan_permits.acquire().await?;
        let visibility = node.visibility();
        let scan = move || {
            let (mut matches, mut earliest, mut newest) = (0, None, VecDeque::new());
            let count = |record: Record| {
                let time = record.id.time();
                matches += 1;
                earliest = Some(earliest.map_or(time, |earliest| time.min(earliest)));
                keep_newest(&mut newest, record);
                ControlFlow::Continue(())
            };
            let missed_since = self.account.charge(|| self.subscriber.update(&visibility, count));
            let arrivals = Arrivals {
                matches,
                earliest: earliest.unwrap_or_default(),
                samples: newest.iter().map(Sample::new).collect(),
                has_gap: missed_since.is_some(),
            };
            (self, arrivals)
        };
        Ok(spawn_blocking(scan).await?)
    }
}

impl Stored {
    /// A silence needs only the newest match, so a long one is spared the count.
    fn count_older(
        &mut self,
        search: &Search,
        criteria: &Arc<Criteria>,
        now: UnixMillis,
        is_silence: bool,
    ) {
        let mut times = Vec::new();
        let mut take = Each(|record: Record| {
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
        // Steps are round, so the histogram may have well under half of the buckets that it may.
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
    node: &Arc<Node>,
    rule: &Rule,
    account: &Arc<Account>,
    span: TimeSpan,
    work: impl FnOnce(&Search, &Arc<Criteria>) -> T + Send + 'static,
) -> anyhow::Result<T> {
    let criteria = rule.wanted.0.narrowed(IdRange::during(span), TimeSpan::ALL);
    // Alerts matter most when a node is in trouble, so a rule never waits for memory.
    let memory = node.memory.searches.force(node.memory.bytes_for_search());
    let search = node.searcher.start(node.snapshot(), Arc::clone(account));
    let search = search.within_memory(memory.bytes()).in_cluster(Arc::clone(node));
    Ok(spawn_blocking(move || search.account.charge(|| work(&search, &criteria))).await?)
}
