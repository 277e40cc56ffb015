//! A refusal: a status, and one line of plain text with the cause and the fix.

use axum::http::{HeaderValue, StatusCode, header};
use axum::response::{IntoResponse, Response};
use oklog_common::query::BadParameter;

use crate::access::Denial;
use crate::memory::{CompileError, Shortage};
use crate::push::BadPush;
use crate::search::BadQuery;

#[derive(Debug, thiserror::Error)]
#[error("{message}")]
pub(crate) struct ApiError {
    status: StatusCode,
    message: String,
}

impl ApiError {
    pub(super) fn new(status: StatusCode, message: impl ToString) -> Self {
        Self { status, message: message.to_string() }
    }

    pub(crate) fn status(&self) -> StatusCode {
        self.status
    }

    pub(super) fn bad_request(message: impl ToString) -> Self {
        Self::new(StatusCode::BAD_REQUEST, message)
    }

    /// The same request may succeed later.
    pub(super) fn unavailable(message: impl ToString) -> Self {
        Self::new(StatusCode::SERVICE_UNAVAILABLE, message)
    }

    pub(super) fn cannot_write(error: impl std::fmt::Display) -> Self {
        Self::unavailable(format!("the ingester cannot write: {error}; send again later"))
    }

    pub(super) fn unknown_encoding() -> Self {
        Self::new(
            StatusCode::UNSUPPORTED_MEDIA_TYPE,
            "header Content-Encoding: use gzip or zstd, or leave it out",
        )
    }

    pub(super) fn with_note(self, note: &str) -> Self {
        Self { message: format!("{}; {note}", self.message), ..self }
    }
}

impl From<BadParameter> for ApiError {
    fn from(error: BadParameter) -> Self {
        Self::bad_request(error)
    }
}

impl From<Denial> for ApiError {
    fn from(denial: Denial) -> Self {
        let is_stranger = matches!(denial, Denial::NoToken | Denial::UnknownToken);
        Self::new(
            if is_stranger { StatusCode::UNAUTHORIZED } else { StatusCode::FORBIDDEN },
            denial,
        )
    }
}

impl From<BadPush> for ApiError {
    fn from(error: BadPush) -> Self {
        let is_large = matches!(error, BadPush::TooLarge(_));
        Self::new(
            if is_large { StatusCode::PAYLOAD_TOO_LARGE } else { StatusCode::BAD_REQUEST },
            error,
        )
        .with_note("none of it was stored")
    }
}

impl From<BadQuery> for ApiError {
    fn from(error: BadQuery) -> Self {
        Self::bad_request(error)
    }
}

impl From<Shortage> for ApiError {
    fn from(shortage: Shortage) -> Self {
        Self::unavailable(shortage)
    }
}

impl From<CompileError> for ApiError {
    fn from(error: CompileError) -> Self {
        match error {
            CompileError::Pattern(error) => BadQuery::from(error).into(),
            CompileError::Memory(shortage) => shortage.into(),
            CompileError::Panic(error) => error.into(),
        }
    }
}

impl From<tokio::task::JoinError> for ApiError {
    fn from(_: tokio::task::JoinError) -> Self {
        let message = "the request met a bug in oklog; the server's log has more";
        Self::new(StatusCode::INTERNAL_SERVER_ERROR, message)
    }
}

impl IntoResponse for ApiError {
    fn into_response(self) -> Response {
        let mut response = (self.status, self.message + "\n").into_response();
        let advice = match self.status {
            StatusCode::SERVICE_UNAVAILABLE | StatusCode::TOO_MANY_REQUESTS => {
                Some((header::RETRY_AFTER, "1"))
            }
            StatusCode::UNAUTHORIZED => Some((header::WWW_AUTHENTICATE, "Bearer")),
            _ => None,
        };
        response
            .headers_mut()
            .extend(advice.map(|(name, value)| (name, HeaderValue::from_static(value))));
        response
    }
}
