//! What a request passes before it reaches its route.

use std::sync::Arc;

use axum::Extension;
use axum::extract::{Request, State};
use axum::http::{HeaderMap, HeaderValue, Method, StatusCode, header};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use base64::Engine;
use base64::engine::general_purpose::STANDARD as BASE64;

use super::{ApiError, App, Peer, parameters};
use crate::access::{Grant, KEY_HEADER, Scope};
use crate::cluster::{Ability, CLUSTER_HEADER, Incarnation};

/// What a client needs to use a route.
#[derive(Clone, Copy, Debug)]
pub(super) enum Need {
    Nothing,
    Ingest,
    Read,
    Admin,
    /// The admin scope, with no limit on streams.
    Operator,
    /// The cluster's name and secret.
    Node,
}

/// What the client may do. Routes for clients take it, and keep to its streams.
pub(super) type Caller = Extension<Arc<Grant>>;

fn forbidden(reason: impl ToString) -> ApiError {
    ApiError::new(StatusCode::FORBIDDEN, reason)
}

/// A bearer token, or the password of basic authentication, which is all that some shippers can send.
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
    State((app, need)): State<(Arc<App>, Need)>,
    Extension(Peer(client)): Extension<Peer>,
    mut request: Request,
    next: Next,
) -> Response {
    match check(&app, need, &mut request) {
        Ok(()) => next.run(request).await,
        Err(refusal) => {
            if refusal.status() != StatusCode::GONE {
                app.node.note_refusal(client, &refusal);
            }
            refusal.into_response()
        }
    }
}

fn check(app: &App, need: Need, request: &mut Request) -> Result<(), ApiError> {
    let scope = match need {
        Need::Nothing => return Ok(()),
        Need::Node => return check_node(app, request),
        Need::Ingest => Scope::Ingest,
        Need::Read => Scope::Read,
        Need::Admin | Need::Operator => Scope::Admin,
    };
    let access = &app.node.access;
    let grant = access.identify(token(request.headers()).as_deref())?;
    grant.check_scope(scope)?;
    if matches!(need, Need::Operator) && grant.is_limited() {
        return Err(grant.excludes("work on the whole cluster").into());
    }
    if !access.may_be_exposed() {
        access.web.check_host(request.method(), request.headers()).map_err(forbidden)?;
    }
    request.extensions_mut().insert(grant);
    Ok(())
}

/// Turns away other clusters, requests for an earlier process at this address, and those that need a later release.
fn check_node(app: &App, request: &Request) -> Result<(), ApiError> {
    let (node, given) = (&app.node, |name| {
        request.headers().get(name).map(HeaderValue::as_bytes).unwrap_or_default()
    });
    if given(CLUSTER_HEADER) != node.cluster.settings.name.as_bytes()
        || !node.access.cluster_key.accepts(given(KEY_HEADER))
    {
        return Err(forbidden(
            "this route is for nodes with the same --cluster.name and cluster secret",
        ));
    }
    if !node.access.may_be_exposed() {
        node.access.web.check_host(request.method(), request.headers()).map_err(forbidden)?;
    }
    let mut parameters = parameters::parse(request.uri().query())?;
    let to: Option<String> = parameters.take("to")?;
    let incarnation: Option<Incarnation> = parameters.take("incarnation")?;
    if to.is_some_and(|to| to != node.id().to_string())
        || incarnation.is_some_and(|incarnation| incarnation != node.incarnation)
    {
        return Err(ApiError::new(StatusCode::GONE, "another node has this address now"));
    }
    parameters
        .take_all::<Ability>("must")
        .map_err(|lacking| ApiError::new(StatusCode::NOT_IMPLEMENTED, lacking))?;
    Ok(())
}

/// Refuses what web pages send, and gives those of an allowed origin their CORS headers.
pub(super) async fn keep_pages_out(
    State(app): State<Arc<App>>,
    Extension(Peer(client)): Extension<Peer>,
    request: Request,
    next: Next,
) -> Response {
    if let Err(reason) = app.node.access.web.check_origin(request.headers()) {
        app.node.note_refusal(client, &reason);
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
