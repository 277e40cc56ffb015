//! The ways in which a call to a peer fails.

use axum::http::StatusCode;
use oklog_common::codec::Malformed;

/// Why a peer gave no usable answer. The text follows the peer's name in a message.
#[derive(Debug, thiserror::Error)]
pub(crate) enum PeerError {
    /// The connection could not be made, or it broke.
    #[error("{0}")]
    Connection(String),
    #[error("it does not answer")]
    Timeout,
    #[error("{status}: {reason}")]
    Refused { status: StatusCode, reason: String },
    /// A stream stopped sending, and sent no heartbeats either.
    #[error("it fell silent")]
    Silent,
    #[error("its answer ended early")]
    EndedEarly,
    #[error("{0}")]
    Malformed(String),
}

impl PeerError {
    pub(crate) fn connection(error: impl std::error::Error + Send + Sync + 'static) -> Self {
        let error = anyhow::Error::new(error);
        let mut causes: Vec<_> = error.chain().map(ToString::to_string).collect();
        // A wrapper often has the same text as the error in it.
        causes.dedup();
        Self::Connection(causes.join(": "))
    }

    pub(crate) fn malformed(error: impl ToString) -> Self {
        Self::Malformed(error.to_string())
    }

    /// Whether the peer lacks the route, for example because it runs the first release.
    pub(crate) fn is_unknown_route(&self) -> bool {
        matches!(self, Self::Refused { status: StatusCode::NOT_FOUND, .. })
    }

    /// Whether a different node or process has taken over the peer's address.
    pub(crate) fn is_replaced(&self) -> bool {
        matches!(self, Self::Refused { status: StatusCode::GONE, .. })
    }
}

impl From<Malformed> for PeerError {
    fn from(error: Malformed) -> Self {
        Self::malformed(error)
    }
}
