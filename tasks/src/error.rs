//! Why a job stopped.

use oklog_common::client::ClientError;

/// Why a job stopped. A failed request is kept apart, because it may be the user's mistake.
#[derive(Debug, thiserror::Error)]
pub enum TaskError {
    #[error(transparent)]
    Request(#[from] ClientError),
    #[error(transparent)]
    Other(#[from] anyhow::Error),
}
