//! Posts one rule's notices in order. Each is retried until the webhook accepts it or refuses it
//! for good.

use std::time::Duration;

use oklog_common::retry::Backoff;
use tokio::time::sleep;
use tokio_util::sync::CancellationToken;

use super::rule::Rule;
use super::slot::Slot;
use super::webhook::WebhookRefusal;
use super::{Alerts, payload};

const FIRST_PAUSE: Duration = Duration::from_millis(500);
const LONGEST_PAUSE: Duration = Duration::from_secs(30);

/// Delivers notices until `stop`. An attempt that is in progress then is finished, so that the next
/// evaluator does not repeat it.
pub(super) async fn deliver(alerts: &Alerts, slot: &Slot, rule: &Rule, stop: &CancellationToken) {
    let (metrics, clock) = (&alerts.environment.metrics.alerts, &alerts.environment.clock);
    let mut pauses = Backoff::new(FIRST_PAUSE, LONGEST_PAUSE);
    while !stop.is_cancelled() {
        let next = slot.state.lock().memory.undelivered.front().cloned();
        let Some(notice) = next else {
            stop.run_until_cancelled(slot.has_notice.notified()).await;
            continue;
        };
        let json = payload::render(rule, &notice, clock.now()).to_string();
        let refusal = rule.endpoint.post(json).await.err();

        let problem = refusal.as_ref().map(describe);
        let before =
            std::mem::replace(&mut slot.state.lock().findings.delivery_problem, problem.clone());
        if let Some(problem) = problem.filter(|problem| Some(problem) != before.as_ref()) {
            tracing::warn!("alert {}: {problem}", rule.settings.name);
        }
        match refusal {
            None => _ = metrics.deliveries.inc(),
            Some(refusal) => {
                metrics.failed_deliveries.inc();
                if !refusal.is_final {
                    stop.run_until_cancelled(sleep(pauses.next_pause().max(refusal.retry_after)))
                        .await;
                    continue;
                }
                metrics.dropped.inc();
            }
        }
        pauses.reset();
        let memory = &mut slot.state.lock().memory;
        // The notice may have been dropped from a full queue during the post.
        memory.undelivered.pop_front_if(|first| *first == notice);
        memory.revise(clock.now());
        alerts.needs_saving.notify_one();
    }
}

fn describe(WebhookRefusal { reason, is_final, .. }: &WebhookRefusal) -> String {
    if *is_final {
        format!(
            "a notification was dropped, because the webhook refuses it: {reason}; check the rule's format"
        )
    } else {
        format!("the webhook fails, and is being retried: {reason}")
    }
}
