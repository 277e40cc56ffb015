//! Stops a search, and keeps the reason for its user.

use std::sync::{Arc, OnceLock};

use tokio_util::sync::CancellationToken;

#[derive(Clone, Debug, Default)]
pub(crate) struct Cancel {
    pub token: CancellationToken,
    reason: Arc<OnceLock<String>>,
}

impl Cancel {
    /// It also stops when `parent` does.
    pub(crate) fn under(parent: &CancellationToken) -> Self {
        Self { token: parent.child_token(), reason: Arc::default() }
    }

    /// The first reason counts.
    pub(crate) fn because(&self, reason: String) {
        self.reason.get_or_init(|| reason);
        self.token.cancel();
    }

    pub(crate) fn is_cancelled(&self) -> bool {
        self.token.is_cancelled()
    }

    /// False if it is only that the client has left, or the server stops.
    pub(crate) fn has_reason(&self) -> bool {
        self.reason.get().is_some()
    }

    pub(crate) fn describe(&self) -> String {
        let reason = self.reason.get().map(|reason| format!(", because {reason}"));
        format!("the search was cancelled{}", reason.unwrap_or_default())
    }
}
