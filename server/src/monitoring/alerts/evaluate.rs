//! Follows one rule's matches, and judges its condition.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use oklog_common::retry::Backoff;
use oklog_common::time::UnixMillis;
use tokio::time::{Instant, sleep};

use super::Alerts;
use super::announcer::Announcer;
use super::feed::{Feed, StoredMatches};
use super::groups::evaluate_groups;
use super::rule::Rule;
use super::slot::Slot;
use super::tally::Tally;
use crate::base::metrics::Counted;

/// How often a rule is evaluated while no records arrive.
const TICK: Duration = Duration::from_millis(250);
/// After an evaluator starts or is interrupted, senders get this long to reach it before a silence
/// rule may fire.
const GRACE: Duration = Duration::from_secs(30);
/// Ticks this far apart mean that the process was held up, or that the clock was set.
const LEAP: Duration = Duration::from_secs(3);
const FIRST_RECOUNT: Duration = Duration::from_secs(2);
const LONGEST_RECOUNT_PAUSE: Duration = Duration::from_secs(600);

struct Evaluator<'a> {
    alerts: &'a Arc<Alerts>,
    slot: &'a Slot,
    rule: &'a Arc<Rule>,
    listening_since: Instant,
    recount_pauses: Backoff,
    announcer: Announcer<'a>,
}

/// A period during which the count may be too low.
struct Doubt {
    recount_at: Instant,
    /// The time by which any missed records have left the window.
    ends_at: UnixMillis,
}

/// Evaluates the rule until the future is dropped.
pub(super) async fn evaluate(alerts: &Arc<Alerts>, slot: &Slot, rule: &Arc<Rule>) {
    let _counted = Counted::new(&alerts.environment.metrics.alerts.evaluated);
    let announcer = Announcer { alerts, slot, rule, firing: None };
    if let Some(test) = &rule.group_test {
        return evaluate_groups(announcer, test).await;
    }
    let mut evaluator = Evaluator {
        alerts,
        slot,
        rule,
        listening_since: Instant::now(),
        recount_pauses: Backoff::new(FIRST_RECOUNT, LONGEST_RECOUNT_PAUSE),
        announcer,
    };
    loop {
        if let Err(error) = evaluator.count_and_follow().await {
            evaluator.doubt(&format!("{error:#}"));
            sleep(FIRST_RECOUNT).await;
        }
    }
}

impl Evaluator<'_> {
    /// Counts the stored window, and then follows the live matches. Returns when a recount is due.
    async fn count_and_follow(&mut self) -> anyhow::Result<()> {
        let mut counted = self.alerts.cluster.roster().holders();
        let (feed, StoredMatches { mut tally, problems }) =
            Feed::open(self.alerts, self.rule).await?;
        self.slot.state.lock().findings.count_problem = None;
        let mut doubt = problems.first().map(|problem| self.doubt(problem));
        let mut now = self.alerts.environment.clock.now();
        tally.expire(now);
        let opened = Instant::now();
        loop {
            self.judge(&tally, now);
            let arrivals = feed.next(TICK).await?;
            let before = std::mem::replace(&mut now, self.alerts.environment.clock.now());
            if before.since(now) > LEAP {
                return Ok(());
            }
            if now.since(before) > LEAP {
                self.listening_since = Instant::now();
            }
            tally.add(now, arrivals.matches, arrivals.earliest);
            arrivals.samples.into_iter().for_each(|sample| tally.add_sample(now, sample));

            tally.drop_deleted_samples(&self.alerts.environment.tombstones.current());
            // The records that a node already holds when it joins or returns are never delivered
            // live.
            let roster = self.alerts.cluster.roster();
            let known = std::mem::replace(&mut counted, roster.holders());
            if roster.peers().any(|peer| !known.contains(&peer.node()) && peer.has_records()) {
                self.recount_pauses.reset();
                doubt = Some(self.doubt("a node has joined with records of its own"));
            }
            if arrivals.has_gap && doubt.is_none() {
                // The pauses between recounts grow only while recounts follow each other closely.
                if opened.elapsed() >= LONGEST_RECOUNT_PAUSE {
                    self.recount_pauses.reset();
                }
                self.listening_since = Instant::now();
                doubt =
                    Some(self.doubt(
                        "records passed unseen while the rule was behind, or a node restarted",
                    ));
            }
            if doubt.take_if(|doubt| doubt.ends_at <= now).is_some() {
                self.slot.state.lock().findings.count_problem = None;
                self.recount_pauses.reset();
            }
            // A recount is useless while a node is missing, because it would be incomplete too.
            let is_whole =
                || self.alerts.cluster.roster().absence(&BTreeSet::new()).problems.is_empty();
            if doubt.as_ref().is_some_and(|doubt| doubt.recount_at <= Instant::now()) && is_whole()
            {
                self.judge(&tally, now);
                return Ok(());
            }
        }
    }

    fn doubt(&mut self, cause: &str) -> Doubt {
        let problem = format!("its count may be too low: {cause}");
        tracing::warn!("alert {}: {problem}", self.rule.settings.name);
        self.slot.state.lock().findings.count_problem = Some(problem);
        let window = self.rule.settings.condition.window();
        Doubt {
            recount_at: Instant::now() + self.recount_pauses.next_pause(),
            ends_at: self.alerts.environment.clock.now().saturating_add(window),
        }
    }

    fn judge(&mut self, tally: &Tally, now: UnixMillis) {
        let (rule, condition) = (self.rule, self.rule.settings.condition);
        let may_start = !condition.is_silence()
            || self.listening_since.elapsed() >= condition.window().min(GRACE);
        self.announcer
            .announce(tally.matches(), |history| history.judge(rule, tally, now, may_start));
    }
}
