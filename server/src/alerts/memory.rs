//! What is known of a rule and cannot be counted anew. It passes between nodes, and to disk.

use std::collections::VecDeque;
use std::time::Duration;

use oklog_common::time::UnixMillis;
use serde::{Deserialize, Serialize};

use super::notice::{News, Notice};
use super::rule::{Definition, Rule};
use super::tally::Tally;

/// Past this, the oldest notice gives way.
const MAX_UNDELIVERED: usize = 16;

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Memory {
    /// Of two copies, the higher is the newer. It is about the time of the last evaluation.
    pub revision: UnixMillis,
    /// That of the rule which `last_hit` is about.
    definition: Definition,
    last_hit: Option<UnixMillis>,
    pub firing: Option<Firing>,
    /// Oldest first. They are delivered in order.
    pub undelivered: VecDeque<Notice>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Firing {
    pub since: UnixMillis,
    announced_at: UnixMillis,
    /// The time of the earliest record that had a part in it.
    pub earliest: UnixMillis,
}

impl Memory {
    /// It rises even if this node's clock is behind that of the last one.
    pub(super) fn revise(&mut self, now: UnixMillis) {
        self.revision = now.max(self.revision.saturating_add(Duration::from_millis(1)));
    }

    /// Without what changes all the time.
    pub(super) fn lasting(self) -> Self {
        Self { revision: UnixMillis::MIN, last_hit: None, ..self }
    }

    /// Brings it up to `now`, and returns what to announce. Unless `may_start`, the rule stays quiet if it is.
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
        // A time from a clock that was ahead must not hold the rule until this one gets there.
        self.last_hit = self.last_hit.max(tally.last_hit()).min(Some(now));
        let condition = rule.settings.condition;
        let window_start = now.saturating_sub(condition.window());
        let earliest = tally.earliest().unwrap_or(window_start);
        let (news, firing) = match (&mut self.firing, condition.holds(self.last_hit, now)) {
            (None, true) if may_start => {
                let firing = Firing { since: now, announced_at: now, earliest };
                (News::Firing, *self.firing.insert(firing))
            }
            (None, _) => return None,
            (Some(_), false) => (News::Resolved, self.firing.take()?),
            (Some(firing), true) => {
                firing.announced_at = firing.announced_at.min(now);
                // Reminders do not pile up behind a webhook that is down.
                if now.since(firing.announced_at) < rule.reminder_interval()
                    || !self.undelivered.is_empty()
                {
                    return None;
                }
                firing.announced_at = now;
                (News::Reminder, *firing)
            }
        };
        let is_silent = condition.is_silence() && news != News::Resolved;
        Some(Notice {
            news,
            since: firing.since,
            time: now.max(firing.since),
            matches: tally.matches(),
            samples: tally.samples(if is_silent { UnixMillis::MIN } else { window_start }),
            command: match news {
                News::Resolved => rule.command(firing.earliest, Some(now)),
                News::Firing | News::Reminder => rule.command(earliest, None),
            },
        })
    }

    /// Returns the notice that had to give way, if any.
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
    use crate::alerts::{AlertCondition, AlertRule, Rules, Webhook, WebhookFormat};
    use crate::settings::ServerSettings;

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

    /// Each announcement with its second, given the matches in each of so many seconds.
    fn announced(rule: &Rule, seconds: u64, matches: impl Fn(u64) -> u64) -> Vec<(u64, News)> {
        let (mut memory, mut tally) = (Memory::default(), Tally::new(rule.settings.condition));
        let step = |second| {
            let now = UnixMillis::new(1000 * second);
            tally.add(now, matches(second), now);
            Some((second, memory.judge(rule, &tally, now, true)?.news))
        };
        (0..seconds).filter_map(step).collect()
    }

    #[test]
    fn a_count_that_hovers_at_the_threshold_fires_once_and_reminds_every_hour() {
        // The window holds two of these, or three.
        let hovering = |second| u64::from(second % 25 == 0 && second <= 5000);
        assert_eq!(
            announced(&rule(3, WebhookFormat::Json), 9000, hovering),
            [(50, News::Firing), (3650, News::Reminder), (5060, News::Resolved)]
        );
        assert_eq!(announced(&rule(4, WebhookFormat::Json), 9000, hovering), []);
    }

    #[test]
    fn alertmanager_is_reminded_every_minute() {
        assert_eq!(
            announced(&rule(1, WebhookFormat::Alertmanager), 200, |second| u64::from(second < 90)),
            [(0, News::Firing), (60, News::Reminder), (120, News::Reminder), (149, News::Resolved)]
        );
    }

    #[test]
    fn behind_a_dead_webhook_only_the_newest_changes_wait() {
        let rule = rule(1, WebhookFormat::Alertmanager);
        let (mut memory, mut tally) = (Memory::default(), Tally::new(rule.settings.condition));
        let mut dropped = 0;
        for minute in 0..200 {
            let now = UnixMillis::MIN.saturating_add(minute * MINUTE);
            tally.add(now, u64::from(minute % 10 < 5), now);
            let notice = memory.judge(&rule, &tally, now, true);
            dropped += notice.and_then(|notice| memory.enqueue(notice)).iter().count();
        }
        let waiting: Vec<_> = memory.undelivered.iter().map(|notice| notice.news).collect();
        assert_eq!(waiting, [News::Firing, News::Resolved].repeat(MAX_UNDELIVERED / 2));
        assert_eq!(dropped, 40 - MAX_UNDELIVERED);
    }
}
