//! Reads the parts of a request that several routes share.

use std::sync::Arc;

use axum::extract::FromRequestParts;
use axum::http::request::Parts;
use axum::http::{HeaderMap, HeaderValue, header};
use axum::response::Response;
use axum::{Extension, RequestPartsExt};
use oklog_common::query::{BadParameter, Parameters};

use super::connection::{ClientAddress, Hangup};
use crate::base::access::Grant;
use crate::flow::follow::FollowClient;
use crate::flow::intake::ContentEncoding;

pub(super) fn parse(raw: Option<&str>) -> Result<Parameters, BadParameter> {
    Parameters::parse(raw.unwrap_or_default())
}

pub(super) fn content_encoding(headers: &HeaderMap) -> ContentEncoding {
    ContentEncoding::named(headers.get(header::CONTENT_ENCODING).map(HeaderValue::as_bytes))
}

/// Lets the handlers of tails and readers take a [`FollowClient`] as an extractor.
impl<S: Send + Sync> FromRequestParts<S> for FollowClient {
    type Rejection = Response;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, Response> {
        let extracted = parts
            .extract::<(Extension<ClientAddress>, Extension<Arc<Grant>>, Extension<Hangup>)>()
            .await?;
        let (Extension(ClientAddress(address)), Extension(grant), Extension(Hangup(hangup))) =
            extracted;
        Ok(Self { address, grant, hangup })
    }
}
