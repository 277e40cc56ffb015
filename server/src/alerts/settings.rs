//! A rule, as an operator writes it.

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

/// A search, when its matches are worth a word, and whom to tell. `docs/alerts.md` explains each.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct AlertRule {
    pub name: AlertName,
    /// Its range is not used.
    pub query: Query,
    pub condition: AlertCondition,
    /// A server refuses a rule without one.
    pub webhook: Option<Webhook>,
    /// Without one, the server's `webhook_proxy` applies.
    pub proxy: Option<Proxy>,
    pub format: WebhookFormat,
    /// The pause between reminders while it fires. [`Duration::MAX`] is for none.
    pub repeat: Duration,
    /// They are passed on to the webhook.
    pub tags: BTreeMap<String, String>,
}

impl AlertRule {
    pub fn new(name: AlertName, query: Query, condition: AlertCondition) -> Self {
        Self {
            name,
            query,
            condition,
            webhook: None,
            proxy: None,
            format: WebhookFormat::Json,
            repeat: Duration::from_secs(3600),
            tags: BTreeMap::new(),
        }
    }
}

/// When a rule fires.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum AlertCondition {
    /// From the match that makes `matches` within `window`, until a window has passed without
    /// another such. So a count that hovers at the threshold does not fire again and again.
    Threshold { matches: NonZeroU64, window: Duration },
    /// From when nothing has matched for this long, until something does.
    Silence(Duration),
}

impl AlertCondition {
    /// How long a match counts.
    pub fn window(self) -> Duration {
        match self {
            Self::Threshold { window, .. } | Self::Silence(window) => window,
        }
    }

    pub(super) fn is_silence(self) -> bool {
        matches!(self, Self::Silence(_))
    }

    /// A match that brings the window's count to this is a *hit*.
    pub(super) fn matches_for_a_hit(self) -> u64 {
        match self {
            Self::Threshold { matches, .. } => matches.get(),
            Self::Silence(_) => 1,
        }
    }

    pub(super) fn holds(self, last_hit: Option<UnixMillis>, now: UnixMillis) -> bool {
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
    /// It holds the URL, and is read again when it changes.
    File(PathBuf),
}

/// What the webhook expects.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum WebhookFormat {
    Json,
    Slack,
    Alertmanager,
}
