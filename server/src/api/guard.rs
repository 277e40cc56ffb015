//! The checks that a request must pass before its handler runs: credentials, host and origin.

use std::sync::Arc;

use axum::Extension;
use axum::extract::{Request, State};
use axum::http::{HeaderMap, HeaderValue, Method, StatusCode, header};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use base64::Engine;
use base64::engine::general_purpose::STANDARD as BASE64;

use super::connection::ClientAddress;
use super::error::ApiError;
use super::{Api, parameters};
use crate::base::access::{Grant, KEY_HEADER, Scope};
use crate::base::facts::Incarnation;
use crate::engine::rpc::{Ability, CLUSTER_HEADER};

/// The credentials that a route requires.
#[derive(Clone, Copy, Debug)]
pub(super) enum Permission {
    Nothing,
    Ingest,
    Read,
    Admin,
    /// The admin scope, with no limit on streams.
    Operator,
    /// The cluster's name and secret.
    Node,
}

/// Extracts the client's grant. A handler must keep to the streams that the grant allows.
pub(super) type Caller = Extension<Arc<Grant>>;

fn forbidden(reason: impl ToString) -> ApiError {
    ApiError::new(StatusCode::FORBIDDEN, reason)
}

/// Returns the bearer token, or else the password of basic authentication, which is all that some
/// shippers can send.
fn token(headers: &HeaderMap) -> Option<Vec<u8>> {
    let value = headers.get(header::AUTHORIZATION)?.as_bytes();
    let (scheme, rest) = value.split_at(memchr::memchr(b' ', value).unwrap_or(0));
    if !scheme.eq_ignore_ascii_case(b"basic") {
        return Some(rest.trim_ascii().to_vec());
    }
    let pair = BASE64.decode(rest.trim_ascii()).unwrap_or_default();
    Some(pair.splitn(2, |&byte| byte == b':').last().unwrap_or_default().to_vec())
}

pub(super) async fn admit(
    State((api, permission)): State<(Arc<Api>, Permission)>,
    Extension(ClientAddress(client)): Extension<ClientAddress>,
    mut request: Request,
    next: Next,
) -> Response {
    match check(&api, permission, &mut request) {
        Ok(()) => next.run(request).await,
        Err(refusal) => {
            if refusal.status() != StatusCode::GONE {
                api.environment.refusals.note(client, &refusal);
            }
            refusal.into_response()
        }
    }
}

fn check(api: &Api, permission: Permission, request: &mut Request) -> Result<(), ApiError> {
    let scope = match permission {
        Permission::Nothing => return Ok(()),
        Permission::Node => return check_node(api, request),
        Permission::Ingest => Scope::Ingest,
        Permission::Read => Scope::Read,
        Permission::Admin | Permission::Operator => Scope::Admin,
    };
    let access = &api.access;
    let grant = access.identify(token(request.headers()).as_deref())?;
    grant.check_scope(scope)?;
    if matches!(permission, Permission::Operator) && grant.is_limited() {
        return Err(grant.excludes("work on the whole cluster").into());
    }
    if !access.may_be_exposed() {
        access.web.check_host(request.method(), request.headers()).map_err(forbidden)?;
    }
    request.extensions_mut().insert(grant);
    Ok(())
}

/// Refuses requests that come from another cluster, that are meant for an earlier process at this
/// address, or that need a later release.
fn check_node(api: &Api, request: &Request) -> Result<(), ApiError> {
    let given = |name| request.headers().get(name).map(HeaderValue::as_bytes).unwrap_or_default();
    if given(CLUSTER_HEADER) != api.cluster.settings.name.as_bytes()
        || !api.access.cluster_key.accepts(given(KEY_HEADER))
    {
        return Err(forbidden(
            "this route is for nodes with the same --cluster.name and cluster secret",
        ));
    }
    if !api.access.may_be_exposed() {
        api.access.web.check_host(request.method(), request.headers()).map_err(forbidden)?;
    }
    let mut parameters = parameters::parse(request.uri().query())?;
    let to: Option<String> = parameters.take("to")?;
    let incarnation: Option<Incarnation> = parameters.take("incarnation")?;
    if to.is_some_and(|to| to != api.cluster.id().to_string())
        || incarnation.is_some_and(|incarnation| incarnation != api.cluster.incarnation)
    {
        return Err(ApiError::new(StatusCode::GONE, "another node has this address now"));
    }
    parameters
        .take_all::<Ability>("must")
        .map_err(|lacking| ApiError::new(StatusCode::NOT_IMPLEMENTED, lacking))?;
    Ok(())
}

/// Refuses requests from web pages, unless their origin is allowed. Allowed origins get CORS
/// headers.
pub(super) async fn check_origin(
    State(api): State<Arc<Api>>,
    Extension(ClientAddress(client)): Extension<ClientAddress>,
    request: Request,
    next: Next,
) -> Response {
    if let Err(reason) = api.access.web.check_origin(request.headers()) {
        api.environment.refusals.note(client, &reason);
        return forbidden(reason).into_response();
    }
    let Some(origin) = request.headers().get(header::ORIGIN).cloned() else {
        return next.run(request).await;
    };
    let mut response = match *request.method() {
        Method::OPTIONS => {
            let allowed = [
                (header::ACCESS_CONTROL_ALLOW_METHODS, "GET, HEAD, POST, PUT"),
                (
                    header::ACCESS_CONTROL_ALLOW_HEADERS,
                    "authorization, content-encoding, content-type, x-scope-orgid",
                ),
            ];
            (StatusCode::NO_CONTENT, allowed).into_response()
        }
        _ => next.run(request).await,
    };
    response.headers_mut().insert(header::ACCESS_CONTROL_ALLOW_ORIGIN, origin);
    response.headers_mut().insert(header::VARY, HeaderValue::from_static("origin"));
    response
}
