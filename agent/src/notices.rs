//! The agent's own warnings. They are rate-limited, because they may land in a log that the agent
//! ships.

use std::collections::{BTreeMap, HashMap};
use std::time::{Duration, Instant};

use oklog_common::visible::Visible;
use parking_lot::Mutex;

const RATE_LIMIT_PERIOD: Duration = Duration::from_secs(60);
const MAX_PER_PERIOD: u32 = 10;
const MAX_ACTIVE: usize = 20_000;

/// A kind of warning. Each topic has its own rate limit, so a flood in one hides no other.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum Topic {
    Unreadable,
    Read,
    NoMatch,
    Encoding,
    LongLines,
    Timestamps,
    /// An input has no timestamps at all. Most hosts have such logs, so this is not a problem.
    Undated,
    Joins,
    Skipped,
    Loss,
    Watch,
    Journal,
    Disk,
    Full,
    Dns,
    Target,
    Copies,
    Resend,
}

#[derive(Debug)]
struct Allowance {
    since: Instant,
    logged: u32,
}

#[derive(Debug, Default)]
struct NoticeState {
    allowances: HashMap<Topic, Allowance>,
    /// The messages of the active notices, by topic and subject.
    active: BTreeMap<Topic, BTreeMap<String, String>>,
}

#[derive(Debug, Default)]
pub(crate) struct Notices(Mutex<NoticeState>);

impl NoticeState {
    fn may_log(&mut self, topic: Topic) -> bool {
        let fresh = || Allowance { since: Instant::now(), logged: 0 };
        let allowance = self.allowances.entry(topic).or_insert_with(fresh);
        if allowance.since.elapsed() >= RATE_LIMIT_PERIOD {
            *allowance = fresh();
        }
        allowance.logged = allowance.logged.saturating_add(1);
        if allowance.logged == MAX_PER_PERIOD + 1 {
            tracing::warn!("more warnings like the last are held back; see `oklog-agent status`");
        }
        allowance.logged <= MAX_PER_PERIOD
    }
}

impl Notices {
    /// Logs a one-off warning.
    pub(crate) fn warn(&self, topic: Topic, message: &str) {
        if self.0.lock().may_log(topic) {
            tracing::warn!("{}", Visible::line(message));
        }
    }

    /// Logs a lasting condition once, and lists it in the status until it is cleared.
    pub(crate) fn raise(&self, topic: Topic, subject: &str, message: &str) {
        let mut state = self.0.lock();
        let active = state.active.entry(topic).or_default();
        let message = Visible::line(message).to_string();
        if active.len() < MAX_ACTIVE
            && active.insert(subject.to_owned(), message.clone()).is_none()
            && state.may_log(topic)
        {
            tracing::warn!("{message}");
        }
    }

    /// Clears a notice. If the notice was active, logs `good_news`.
    pub(crate) fn clear(&self, topic: Topic, subject: &str, good_news: Option<&str>) {
        let mut state = self.0.lock();
        let was_active = state.active.get_mut(&topic).and_then(|active| active.remove(subject));
        if let (Some(_), Some(good_news)) = (was_active, good_news)
            && state.may_log(topic)
        {
            tracing::info!("{}", Visible::line(good_news));
        }
    }

    /// Replaces the topic's active notices with `problems`, which maps subjects to messages.
    pub(crate) fn replace(&self, topic: Topic, problems: &BTreeMap<String, String>) {
        if let Some(active) = self.0.lock().active.get_mut(&topic) {
            active.retain(|subject, _| problems.contains_key(subject));
        }
        problems.iter().for_each(|(subject, message)| self.raise(topic, subject, message));
    }

    pub(crate) fn is_active(&self, topic: Topic) -> bool {
        self.0.lock().active.get(&topic).is_some_and(|active| !active.is_empty())
    }

    pub(crate) fn is_active_for(&self, topic: Topic, subject: &str) -> bool {
        self.0.lock().active.get(&topic).is_some_and(|active| active.contains_key(subject))
    }

    pub(crate) fn active_of(&self, topics: impl IntoIterator<Item = Topic>) -> Vec<String> {
        let state = self.0.lock();
        let active = topics.into_iter().filter_map(|topic| state.active.get(&topic));
        active.flat_map(BTreeMap::values).cloned().collect()
    }

    /// Returns the messages of the active notices that are problems.
    pub(crate) fn problems(&self) -> Vec<String> {
        let state = self.0.lock();
        let faults = state.active.iter().filter(|(topic, _)| **topic != Topic::Undated);
        faults.flat_map(|(_, active)| active.values()).cloned().collect()
    }
}
