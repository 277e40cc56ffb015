//! Cancels a search, and keeps the reason to show to its user.

use std::sync::{Arc, OnceLock};

use tokio_util::sync::CancellationToken;

#[derive(Clone, Debug, Default)]
pub(crate) struct Cancel {
    pub token: CancellationToken,
    reason: Arc<OnceLock<String>>,
}

impl Cancel {
    /// Returns a `Cancel` that also fires when `parent` is cancelled.
    pub(crate) fn under(parent: &CancellationToken) -> Self {
        Self { token: parent.child_token(), reason: Arc::default() }
    }

    /// Cancels the search. If this is called more than once, the first reason is kept.
    pub(crate) fn because(&self, reason: String) {
        self.reason.get_or_init(|| reason);
        self.token.cancel();
    }

    pub(crate) fn is_cancelled(&self) -> bool {
        self.token.is_cancelled()
    }

    /// Whether a reason was given. There is none if the client has left or the server is stopping.
    pub(crate) fn has_reason(&self) -> bool {
        self.reason.get().is_some()
    }

    pub(crate) fn describe(&self) -> String {
        let reason = self.reason.get().map(|reason| format!(", because {reason}"));
        format!("the search was cancelled{}", reason.unwrap_or_default())
    }
}
