//! The agent's own warnings, rate-limited: they may land in a log that it ships.

use std::collections::{BTreeMap, HashMap};
use std::time::{Duration, Instant};

use oklog_common::visible::Visible;
use parking_lot::Mutex;

const WINDOW: Duration = Duration::from_secs(60);
const MAX_PER_WINDOW: u32 = 10;
const MAX_STANDING: usize = 20_000;

/// A kind of warning. Each has its own allowance, so a flood of one hides no other.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum Topic {
    Unreadable,
    Read,
    NoMatch,
    Encoding,
    LongLines,
    Timestamps,
    /// An input has no times at all. Most hosts have such logs, so this is no fault.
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
    said: u32,
}

#[derive(Debug, Default)]
struct State {
    allowances: HashMap<Topic, Allowance>,
    /// What is wrong now, by topic and subject.
    standing: BTreeMap<Topic, BTreeMap<String, String>>,
}

#[derive(Debug, Default)]
pub(crate) struct Notices(Mutex<State>);

impl State {
    fn may_say(&mut self, topic: Topic) -> bool {
        let fresh = || Allowance { since: Instant::now(), said: 0 };
        let allowance = self.allowances.entry(topic).or_insert_with(fresh);
        if allowance.since.elapsed() >= WINDOW {
            *allowance = fresh();
        }
        allowance.said = allowance.said.saturating_add(1);
        if allowance.said == MAX_PER_WINDOW + 1 {
            tracing::warn!("more warnings like the last are held back; see `oklog-agent status`");
        }
        allowance.said <= MAX_PER_WINDOW
    }
}

impl Notices {
    /// Reports an event.
    pub(crate) fn warn(&self, topic: Topic, message: &str) {
        if self.0.lock().may_say(topic) {
            tracing::warn!("{}", Visible::line(message));
        }
    }

    /// Reports a state once, and lists it in the status until it is cleared.
    pub(crate) fn raise(&self, topic: Topic, subject: &str, message: &str) {
        let mut state = self.0.lock();
        let standing = state.standing.entry(topic).or_default();
        let message = Visible::line(message).to_string();
        if standing.len() < MAX_STANDING
            && standing.insert(subject.to_owned(), message.clone()).is_none()
            && state.may_say(topic)
        {
            tracing::warn!("{message}");
        }
    }

    /// Ends a state. If it stood, `good_news` is reported.
    pub(crate) fn clear(&self, topic: Topic, subject: &str, good_news: Option<&str>) {
        let mut state = self.0.lock();
        let stood = state.standing.get_mut(&topic).and_then(|standing| standing.remove(subject));
        if let (Some(_), Some(good_news)) = (stood, good_news)
            && state.may_say(topic)
        {
            tracing::info!("{}", Visible::line(good_news));
        }
    }

    /// Makes `problems`, by subject, the only standing ones of the topic.
    pub(crate) fn replace(&self, topic: Topic, problems: &BTreeMap<String, String>) {
        if let Some(standing) = self.0.lock().standing.get_mut(&topic) {
            standing.retain(|subject, _| problems.contains_key(subject));
        }
        problems.iter().for_each(|(subject, message)| self.raise(topic, subject, message));
    }

    pub(crate) fn stands(&self, topic: Topic) -> bool {
        self.0.lock().standing.get(&topic).is_some_and(|standing| !standing.is_empty())
    }

    pub(crate) fn stands_for(&self, topic: Topic, subject: &str) -> bool {
        self.0.lock().standing.get(&topic).is_some_and(|standing| standing.contains_key(subject))
    }

    pub(crate) fn standing_of(&self, topics: impl IntoIterator<Item = Topic>) -> Vec<String> {
        let state = self.0.lock();
        let standing = topics.into_iter().filter_map(|topic| state.standing.get(&topic));
        standing.flat_map(BTreeMap::values).cloned().collect()
    }

    /// What is wrong now.
    pub(crate) fn problems(&self) -> Vec<String> {
        let state = self.0.lock();
        let faults = state.standing.iter().filter(|(topic, _)| **topic != Topic::Undated);
        faults.flat_map(|(_, standing)| standing.values()).cloned().collect()
    }
}
