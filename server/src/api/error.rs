//! Error responses: a status code, and one line of plain text with the cause and the fix.

use axum::http::{HeaderValue, StatusCode, header};
use axum::response::{IntoResponse, Response};
use oklog_common::query::BadParameter;

use crate::base::access::Denial;
use crate::flow::follow::FollowError;
use crate::flow::intake::IntakeError;
use crate::services::admin::AdminError;
use crate::services::query::QueryError;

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

    pub(super) fn no_ingester() -> Self {
        Self::new(
            StatusCode::NOT_FOUND,
            "this node only stores; send logs to an ingest or ingeststore node",
        )
    }

    pub(super) fn no_store() -> Self {
        Self::new(StatusCode::NOT_FOUND, "this node is not a store")
    }

    /// Returns a 503, which tells the client that the same request may succeed later.
    pub(super) fn unavailable(message: impl std::fmt::Display) -> Self {
        Self::new(StatusCode::SERVICE_UNAVAILABLE, format!("{message:#}"))
    }
}

impl From<BadParameter> for ApiError {
    fn from(error: BadParameter) -> Self {
        Self::bad_request(error)
    }
}

fn status_of_denial(denial: &Denial) -> StatusCode {
    match denial {
        Denial::NoToken | Denial::UnknownToken => StatusCode::UNAUTHORIZED,
        Denial::Scope(_) | Denial::Stream { .. } => StatusCode::FORBIDDEN,
    }
}

impl From<Denial> for ApiError {
    fn from(denial: Denial) -> Self {
        Self::new(status_of_denial(&denial), denial)
    }
}

fn status_of_refusal(error: &IntakeError) -> StatusCode {
    use IntakeError::*;
    match error {
        Denied(denial) => status_of_denial(denial),
        TooManySources(_) | OverRate(_) => StatusCode::TOO_MANY_REQUESTS,
        Memory(_) | NoMemoryForBody(_) | BodyStalled(_) | CannotWrite(_) => {
            StatusCode::SERVICE_UNAVAILABLE
        }
        BodyIdle(_) => StatusCode::REQUEST_TIMEOUT,
        RequestTooLarge(_) | BodyTooLarge(_) | TextTooLarge(_) => StatusCode::PAYLOAD_TOO_LARGE,
        BadPush(push) if push.is_too_large() => StatusCode::PAYLOAD_TOO_LARGE,
        BodyBrokeOff(_) | BadEncoding(_) | BadPush(_) => StatusCode::BAD_REQUEST,
        UnknownEncoding | UnsupportedFrame(_) => StatusCode::UNSUPPORTED_MEDIA_TYPE,
        MalformedFrame(_) => StatusCode::UNPROCESSABLE_ENTITY,
        Panic(_) => StatusCode::INTERNAL_SERVER_ERROR,
        Midway { cause, .. } => status_of_refusal(cause),
    }
}

impl From<IntakeError> for ApiError {
    fn from(error: IntakeError) -> Self {
        match error {
            IntakeError::Panic(error) => error.into(),
            _ => Self::new(status_of_refusal(&error), error),
        }
    }
}

impl From<QueryError> for ApiError {
    fn from(error: QueryError) -> Self {
        match error {
            QueryError::BadQuery(_) => Self::bad_request(error),
            QueryError::Memory(_) | QueryError::TooManySearches | QueryError::TooManySubqueries => {
                Self::unavailable(error)
            }
            QueryError::Panic(error) => error.into(),
        }
    }
}

impl From<FollowError> for ApiError {
    fn from(error: FollowError) -> Self {
        match error {
            FollowError::Query(error) => error.into(),
            FollowError::TooManySessions => Self::unavailable(error),
            FollowError::CursorBehind(_) | FollowError::CursorAhead(_) => {
                Self::new(StatusCode::GONE, error)
            }
        }
    }
}

impl From<AdminError> for ApiError {
    fn from(error: AdminError) -> Self {
        Self::bad_request(error)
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
