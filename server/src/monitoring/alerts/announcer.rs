//! Records each evaluation of a rule, and queues its notice. This never waits for the webhook.

use std::sync::Arc;

use super::Alerts;
use super::memory::RuleHistory;
use super::notice::{Notice, NoticeKind};
use super::rule::Rule;
use super::slot::Slot;
use crate::base::metrics::Counted;

pub(super) struct Announcer<'a> {
    pub alerts: &'a Arc<Alerts>,
    pub slot: &'a Slot,
    pub rule: &'a Arc<Rule>,
    /// Counts the rule among those that fire.
    pub firing: Option<Counted>,
}

impl Announcer<'_> {
    /// Notes the count of the rule's window, and queues the notice that `judge` returns.
    pub(super) fn announce(
        &mut self,
        matches: u64,
        judge: impl FnOnce(&mut RuleHistory) -> Option<Notice>,
    ) {
        let (name, metrics) = (&self.rule.settings.name, &self.alerts.environment.metrics.alerts);
        let mut state = self.slot.state.lock();
        state.findings.matches = Some(matches);
        let notice = judge(&mut state.memory);
        let counted = self.firing.take();
        self.firing =
            state.memory.firing.map(|_| counted.unwrap_or_else(|| Counted::new(&metrics.firing)));
        let Some(notice) = notice else { return };
        let (news, dropped) = (notice.news, state.memory.enqueue(notice));
        drop(state);

        self.slot.has_notice.notify_one();
        self.alerts.needs_saving.notify_one();
        match news {
            NoticeKind::Firing => tracing::info!("alert {name} is firing"),
            NoticeKind::Resolved => tracing::info!("alert {name} has recovered"),
            NoticeKind::Reminder => {}
        }
        if let Some(dropped) = dropped {
            metrics.dropped.inc();
            tracing::warn!(
                "alert {name}: too many wait, so the notification of {} is dropped",
                dropped.time
            );
        }
    }
}
