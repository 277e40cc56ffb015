//! Evaluates a rule that tests each group. It folds the rule's window again and again, because a
//! percentile cannot forget the records that leave a window, as a count can.

use std::sync::Arc;
use std::time::Duration;

use oklog_common::id::IdRange;
use oklog_common::time::{TimeSpan, UnixMillis};
use oklog_query::answer::Order;
use oklog_query::api::{GroupRow, Rows};
use oklog_query::{GroupTest, MAX_TESTED_GROUPS};
use tokio::time::{Instant, sleep};

use super::Alerts;
use super::announcer::Announcer;
use super::notice::Breach;
use super::rule::Rule;
use crate::base::cost::{Account, AccountKind, Cancel, Purpose};
use crate::services::query::{Admission, Analysis};

const SHORTEST_PAUSE: Duration = Duration::from_millis(500);
const LONGEST_PAUSE: Duration = Duration::from_secs(30);
const EVALUATIONS_IN_WINDOW: u32 = 20;
/// A costly rule rests this many times as long as it has worked.
const REST_FACTOR: u32 = 10;

/// Evaluates the rule until the future is dropped.
pub(super) async fn evaluate_groups(mut announcer: Announcer<'_>, test: &GroupTest) {
    let Announcer { alerts, slot, rule, .. } = announcer;
    let purpose = Purpose::new(AccountKind::Rule, &rule.settings.name, &rule.settings.query);
    let account = alerts.query.accounts.open(purpose, Cancel::default());
    let _cancel_on_drop = account.cancel.token.clone().drop_guard();
    let pause = rule.settings.condition.window() / EVALUATIONS_IN_WINDOW;
    loop {
        let (started, now) = (Instant::now(), alerts.environment.clock.now());
        let problem = match fold_window(alerts, rule, test, &account, now).await {
            Ok(Rows { rows, summary }) => {
                let is_breach = |row: &&GroupRow| test.is_breach(row.count, &row.calc, &summary);
                let breaches = Vec::from_iter(rows.iter().filter(is_breach).map(Breach::new));
                let matches = summary.search.matches;
                // A gap must not pass for a recovery.
                let is_judged = summary.search.complete || !breaches.is_empty();
                announcer.announce(matches, |history| {
                    is_judged.then(|| history.judge_groups(rule, matches, breaches, now))?
                });
                let approximate = summary.approximate.then(|| "it has too many groups".to_owned());
                summary.search.problems.into_iter().next().or(approximate)
            }
            Err(error) => Some(format!("{error:#}")),
        };
        let problem = problem.map(|cause| format!("its count may be too low: {cause}"));
        slot.state.lock().findings.count_problem = problem;
        sleep(pause.clamp(SHORTEST_PAUSE, LONGEST_PAUSE).max(started.elapsed() * REST_FACTOR))
            .await;
    }
}

async fn fold_window(
    alerts: &Alerts,
    rule: &Rule,
    test: &GroupTest,
    account: &Arc<Account>,
    now: UnixMillis,
) -> anyhow::Result<Rows<GroupRow>> {
    let _permit = alerts.recount_permits.acquire().await?;
    let window = TimeSpan { from: now.saturating_sub(rule.settings.condition.window()), to: now };
    let criteria = rule.criteria.narrowed(IdRange::during(window), TimeSpan::ALL);
    let grouping = test.grouping.clone();
    let order = Order::parse(&test.sort(), &grouping).map_err(anyhow::Error::msg)?;
    // Alerts matter most when a node is in trouble, so a rule never waits for memory.
    let search = alerts.query.start(Arc::clone(account), Admission::Immediate).await?;
    let answer = search.run(move |search| {
        let (criteria, limit, progress) = (&criteria, MAX_TESTED_GROUPS, &mut drop);
        Analysis { search, criteria, now, limit, progress }.top(&grouping, &order)
    });
    Ok(answer.await?)
}
