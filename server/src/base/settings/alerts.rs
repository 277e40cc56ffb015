//! The settings of an alert rule.

use std::collections::BTreeMap;
use std::fmt;
use std::num::NonZeroU64;
use std::path::PathBuf;
use std::time::Duration;

use oklog_common::alert::AlertName;
use oklog_common::proxy::Proxy;
use oklog_common::query::Query;
use oklog_common::secret::Secret;
use oklog_common::time::UnixMillis;
use oklog_common::time_text::format_duration;
use oklog_query::{GroupTest, GroupTestText};

/// An alert rule: a search, the condition under which it fires, and the webhook to notify.
/// `docs/alerts.md` explains each field.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct AlertRule {
    pub name: AlertName,
    /// The search. Its time range is ignored.
    pub query: Query,
    pub condition: AlertCondition,
    /// If this is set, the rule fires while some group of the matches in its window has the
    /// condition's number of matches, and a calculation out of bounds.
    pub groups: Option<AlertGroups>,
    /// Where to send notifications. A server refuses a rule without a webhook.
    pub webhook: Option<Webhook>,
    /// The proxy for the webhook. If not set, the server's `webhook_proxy` applies.
    pub proxy: Option<Proxy>,
    pub format: WebhookFormat,
    /// The interval between reminders while the rule fires. [`Duration::MAX`] turns them off.
    pub repeat: Duration,
    /// Tags that are passed on to the webhook.
    pub tags: BTreeMap<String, String>,
}

impl AlertRule {
    pub fn new(name: AlertName, query: Query, condition: AlertCondition) -> Self {
        Self {
            name,
            query,
            condition,
            groups: None,
            webhook: None,
            proxy: None,
            format: WebhookFormat::Json,
            repeat: Duration::from_secs(3600),
            tags: BTreeMap::new(),
        }
    }

    /// Compiles [`Self::groups`]. This is for oklog's own crates, and may change in any release.
    #[doc(hidden)]
    pub fn group_test(&self) -> Result<Option<GroupTest>, String> {
        let Some(AlertGroups { by, calc, above, below }) = &self.groups else { return Ok(None) };
        if self.condition.is_silence() {
            return Err("silence excludes by and calc; make two rules".into());
        }
        let [calc, above, below] = [calc, above, below].map(Option::as_deref);
        let text = GroupTestText { by, calc, above, below };
        GroupTest::new(text, self.condition.matches_for_a_hit()).map(Some)
    }

    /// Returns when the rule fires, in words.
    pub fn describe(&self) -> String {
        match self.group_test() {
            Ok(Some(test)) => format!("{test} in {}", format_duration(self.condition.window())),
            _ => self.condition.to_string(),
        }
    }
}

/// How a rule groups its matches, and what it tests of each group, as typed.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct AlertGroups {
    /// The fields to group by. Without any, all matches are one group.
    pub by: Vec<String>,
    /// A calculation such as `p99(took)`. It needs one of `above` and `below`.
    pub calc: Option<String>,
    pub above: Option<String>,
    pub below: Option<String>,
}

/// When a rule fires.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum AlertCondition {
    /// Fires at a match that brings the count within `window` to at least `matches`, and resolves
    /// once a whole window passes without another such match. So a count that hovers at the
    /// threshold does not fire again and again.
    Threshold { matches: NonZeroU64, window: Duration },
    /// Fires once nothing has matched for this long, and resolves at the next match.
    Silence(Duration),
}

impl AlertCondition {
    /// Returns how long a match counts towards the condition.
    pub fn window(self) -> Duration {
        match self {
            Self::Threshold { window, .. } | Self::Silence(window) => window,
        }
    }

    pub(crate) fn is_silence(self) -> bool {
        matches!(self, Self::Silence(_))
    }

    /// Returns the count at which a match is a *hit*: a match that leaves at least this many
    /// matches in the window.
    pub(crate) fn matches_for_a_hit(self) -> u64 {
        match self {
            Self::Threshold { matches, .. } => matches.get(),
            Self::Silence(_) => 1,
        }
    }

    pub(crate) fn holds(self, last_hit: Option<UnixMillis>, now: UnixMillis) -> bool {
        let is_recent = last_hit.is_some_and(|hit| now.since(hit) < self.window());
        is_recent != self.is_silence()
    }
}

impl fmt::Display for AlertCondition {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let window = format_duration(self.window());
        match self {
            Self::Threshold { matches, .. } => write!(f, "{matches} or more in {window}"),
            Self::Silence(_) => write!(f, "none for {window}"),
        }
    }
}

/// Where notifications are posted. The URL is a secret.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Webhook {
    Url(Secret),
    /// A file that holds the URL. It is read again when it changes.
    File(PathBuf),
}

/// The payload format that the webhook expects.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum WebhookFormat {
    Json,
    Slack,
    Alertmanager,
}
