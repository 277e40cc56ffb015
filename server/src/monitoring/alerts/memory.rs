//! The state of a rule that cannot be recounted from stored records. It is copied between nodes,
//! and saved to disk.

use std::collections::{BTreeSet, VecDeque};
use std::time::Duration;

use oklog_common::time::UnixMillis;
use serde::{Deserialize, Serialize};

use super::notice::{Breach, Notice, NoticeKind};
use super::rule::{Definition, Rule};
use super::tally::Tally;

/// The most notices that are queued. Beyond this, the oldest is dropped.
const MAX_UNDELIVERED: usize = 16;
const MAX_LISTED_GROUPS: usize = 10;
/// Once this many groups have been announced, further ones wait for the usual reminder.
const MAX_ANNOUNCED_GROUPS: usize = 100;
/// New groups are announced at most this often.
const NEW_GROUP_INTERVAL: Duration = Duration::from_secs(60);

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct RuleHistory {
    /// Orders the copies of a memory: the higher revision is the newer. It is roughly the time of
    /// the last evaluation.
    pub revision: UnixMillis,
    /// The definition that the rule had when `last_hit` was recorded.
    definition: Definition,
    last_hit: Option<UnixMillis>,
    pub firing: Option<Firing>,
    /// The identities of the groups that have been in breach since the rule began to fire.
    #[serde(default, skip_serializing_if = "BTreeSet::is_empty")]
    announced_groups: BTreeSet<u32>,
    /// The notices that are still to be delivered, oldest first. They are delivered in that order.
    pub undelivered: VecDeque<Notice>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Firing {
    pub since: UnixMillis,
    announced_at: UnixMillis,
    /// The time of the earliest record that contributed to the alert.
    pub earliest: UnixMillis,
}

impl RuleHistory {
    /// Raises the revision, even if this node's clock is behind that of the previous evaluator.
    pub(super) fn revise(&mut self, now: UnixMillis) {
        self.revision = now.max(self.revision.saturating_add(Duration::from_millis(1)));
    }

    /// Returns the memory without the fields that change at every evaluation.
    pub(super) fn lasting(self) -> Self {
        Self { revision: UnixMillis::MIN, last_hit: None, ..self }
    }

    /// Evaluates the rule at `now`, and returns the notice to send, if any. A rule that is not
    /// firing starts to fire only if `may_start` is set.
    pub(super) fn judge(
        &mut self,
        rule: &Rule,
        tally: &Tally,
        now: UnixMillis,
        may_start: bool,
    ) -> Option<Notice> {
        self.revise(now);
        if std::mem::replace(&mut self.definition, rule.definition) != rule.definition {
            self.last_hit = None;
        }
        // Clamp the hit to `now`, so that a time from a clock that was ahead does not freeze the
        // rule until this node's clock catches up.
        self.last_hit = self.last_hit.max(tally.last_hit()).min(Some(now));
        let condition = rule.settings.condition;
        let window_start = now.saturating_sub(condition.window());
        let earliest = tally.earliest().unwrap_or(window_start);
        let holds = condition.holds(self.last_hit, now) && (may_start || self.firing.is_some());
        let mut notice = self.advance(rule, holds, earliest, rule.reminder_interval(), now)?;
        let is_silent = condition.is_silence() && notice.news != NoticeKind::Resolved;
        notice.matches = tally.matches();
        notice.samples = tally.samples(if is_silent { UnixMillis::MIN } else { window_start });
        Some(notice)
    }

    /// As [`Self::judge`], for a rule that tests groups. `breaches` come worst first. A group that
    /// has not been announced yet brings the next reminder forward.
    pub(super) fn judge_groups(
        &mut self,
        rule: &Rule,
        matches: u64,
        mut breaches: Vec<Breach>,
        now: UnixMillis,
    ) -> Option<Notice> {
        self.revise(now);
        let window = rule.settings.condition.window();
        let is_new = |breach: &Breach| !self.announced_groups.contains(&breach.identity());
        breaches.sort_by_key(|breach| !is_new(breach));
        let mut interval = rule.reminder_interval();
        if breaches.first().is_some_and(is_new)
            && self.announced_groups.len() < MAX_ANNOUNCED_GROUPS
        {
            interval = interval.min(window).min(NEW_GROUP_INTERVAL);
        }
        let notice =
            self.advance(rule, !breaches.is_empty(), now.saturating_sub(window), interval, now)?;
        if notice.news == NoticeKind::Resolved {
            self.announced_groups.clear();
        }
        let room = MAX_ANNOUNCED_GROUPS.saturating_sub(self.announced_groups.len());
        self.announced_groups.extend(breaches.iter().take(room).map(Breach::identity));
        breaches.truncate(MAX_LISTED_GROUPS);
        Some(Notice { matches, groups: breaches, ..notice })
    }

    /// Starts or ends the firing, as the condition now `holds` or not. Returns the notice that is
    /// due, without its findings. `earliest` is the time of the earliest record that counts.
    fn advance(
        &mut self,
        rule: &Rule,
        holds: bool,
        earliest: UnixMillis,
        reminder_interval: Duration,
        now: UnixMillis,
    ) -> Option<Notice> {
        let (news, firing) = match (&mut self.firing, holds) {
            (None, true) => {
                let firing = Firing { since: now, announced_at: now, earliest };
                (NoticeKind::Firing, *self.firing.insert(firing))
            }
            (None, false) => return None,
            (Some(_), false) => (NoticeKind::Resolved, self.firing.take()?),
            (Some(firing), true) => {
                firing.announced_at = firing.announced_at.min(now);
                let is_due = now.since(firing.announced_at) >= reminder_interval;
                // Reminders do not pile up behind a webhook that is down.
                if !is_due || !self.undelivered.is_empty() {
                    return None;
                }
                firing.announced_at = now;
                (NoticeKind::Reminder, *firing)
            }
        };
        Some(Notice {
            news,
            since: firing.since,
            time: now.max(firing.since),
            matches: 0,
            samples: Vec::new(),
            groups: Vec::new(),
            command: match news {
                NoticeKind::Resolved => rule.command(firing.earliest, Some(now)),
                NoticeKind::Firing | NoticeKind::Reminder => rule.command(earliest, None),
            },
        })
    }

    /// Queues a notice. Returns the oldest notice if that had to be dropped to make room.
    pub(super) fn enqueue(&mut self, notice: Notice) -> Option<Notice> {
        self.undelivered.push_back(notice);
        (self.undelivered.len() > MAX_UNDELIVERED).then(|| self.undelivered.pop_front())?
    }
}

#[cfg(test)]
mod tests {
    use std::path::Path;
    use std::sync::Arc;

    use oklog_common::query::Query;

    use super::*;
    use crate::base::settings::{
        AlertCondition, AlertRule, ServerSettings, Webhook, WebhookFormat,
    };
    use crate::monitoring::alerts::rule::Rules;

    const MINUTE: Duration = Duration::from_secs(60);

    fn rule(threshold: u64, format: WebhookFormat) -> Arc<Rule> {
        let matches = threshold.try_into().unwrap();
        let condition = AlertCondition::Threshold { matches, window: MINUTE };
        let mut rule = AlertRule::new("a".parse().unwrap(), Query::default(), condition);
        rule.webhook = Some(Webhook::Url("http://127.0.0.1/".parse().unwrap()));
        rule.format = format;
        let mut settings = ServerSettings::new(Path::new(""));
        settings.alerts = vec![rule];
        Rules::new(&settings).unwrap().0.remove(0)
    }

    /// Runs a rule for `seconds`, with `matches(second)` matches in each second. Returns each
    /// announcement with the second in which it was made.
    fn announced(
        rule: &Rule,
        seconds: u64,
        matches: impl Fn(u64) -> u64,
    ) -> Vec<(u64, NoticeKind)> {
        let (mut memory, mut tally) = (RuleHistory::default(), Tally::new(rule.settings.condition));
        let step = |second| {
            let now = UnixMillis::new(1000 * second);
            tally.add(now, matches(second), now);
            Some((second, memory.judge(rule, &tally, now, true)?.news))
        };
        (0..seconds).filter_map(step).collect()
    }

    #[test]
    fn a_count_that_hovers_at_the_threshold_fires_once_and_reminds_every_hour() {
        // With a match every 25 seconds, the window holds either two or three.
        let hovering = |second| u64::from(second % 25 == 0 && second <= 5000);
        assert_eq!(
            announced(&rule(3, WebhookFormat::Json), 9000, hovering),
            [(50, NoticeKind::Firing), (3650, NoticeKind::Reminder), (5060, NoticeKind::Resolved)]
        );
        assert_eq!(announced(&rule(4, WebhookFormat::Json), 9000, hovering), []);
    }

    #[test]
    fn alertmanager_is_reminded_every_minute() {
        assert_eq!(
            announced(&rule(1, WebhookFormat::Alertmanager), 200, |second| u64::from(second < 90)),
            [
                (0, NoticeKind::Firing),
                (60, NoticeKind::Reminder),
                (120, NoticeKind::Reminder),
                (149, NoticeKind::Resolved)
            ]
        );
    }

    #[test]
    fn behind_a_dead_webhook_only_the_newest_changes_wait() {
        let rule = rule(1, WebhookFormat::Alertmanager);
        let (mut memory, mut tally) = (RuleHistory::default(), Tally::new(rule.settings.condition));
        let mut dropped = 0;
        for minute in 0..200 {
            let now = UnixMillis::MIN.saturating_add(minute * MINUTE);
            tally.add(now, u64::from(minute % 10 < 5), now);
            let notice = memory.judge(&rule, &tally, now, true);
            dropped += notice.and_then(|notice| memory.enqueue(notice)).iter().count();
        }
        let waiting: Vec<_> = memory.undelivered.iter().map(|notice| notice.news).collect();
        assert_eq!(waiting, [NoticeKind::Firing, NoticeKind::Resolved].repeat(MAX_UNDELIVERED / 2));
        assert_eq!(dropped, 40 - MAX_UNDELIVERED);
    }
}
