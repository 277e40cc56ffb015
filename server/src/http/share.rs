//! This node's share in another's search.

use std::sync::Arc;

use axum::extract::State;
use axum::http::StatusCode;
use axum::response::{AppendHeaders, IntoResponse, Response};
use oklog_common::query::{BadParameter, Parameters, Query};
use oklog_common::source::Source;

use super::parameters::required;
use super::search::compile;
use super::streaming::Admitted;
use super::{ApiError, App};
use crate::arrival::SpanText;
use crate::cluster::wire::with_heartbeats;
use crate::search::{Criteria, HOLDERS_HEADER, HORIZON_HEADER, Holder, Inquiry, STORED_HEADER};
use crate::truncation::Digest;

type Answer = Result<Response, ApiError>;

pub(super) async fn search_ingester(State(app): State<Arc<App>>, body: String) -> Answer {
    search(&app, &Holder::Ingester, Parameters::parse(&body)?).await
}

pub(super) async fn search_store(State(app): State<Arc<App>>, body: String) -> Answer {
    search(&app, &Holder::Store, Parameters::parse(&body)?).await
}

pub(super) async fn search_archive(State(app): State<Arc<App>>, body: String) -> Answer {
    let mut parameters = Parameters::parse(&body)?;
    let division = serde_json::from_str(&required::<String>(&mut parameters, "division")?);
    let division = division.map_err(|error| BadParameter::new("division", error))?;
    search(&app, &Holder::Archive(division), parameters).await
}

/// The parameters are the body, because patterns and a source may not fit a URL.
async fn search(app: &App, holder: &Holder, mut parameters: Parameters) -> Answer {
    let own_truncations = app.node.environment.truncations.markers().digest();
    if parameters.take::<Digest>("truncations")?.is_some_and(|digest| digest != own_truncations) {
        return Ok(StatusCode::RESET_CONTENT.into_response());
    }
    let snapshot = app.node.snapshot_as(holder);
    let stored = snapshot.stored().map(|span| (STORED_HEADER, SpanText(span).to_string()));
    let horizon = (HORIZON_HEADER, serde_json::json!(snapshot.store.horizon).to_string());
    let holders =
        (HOLDERS_HEADER, serde_json::json!(app.node.cluster.roster().holders()).to_string());
    let headers = AppendHeaders(Vec::from_iter(stored.into_iter().chain([horizon, holders])));
    let admitted = Admitted::for_peer(app, required(&mut parameters, "search")?, snapshot)?;

    let body = if let Some(inquiry) = parameters.take::<Inquiry>("batches")? {
        admitted.stream(move |search, body| search.share_batches(&inquiry, &mut body.buffer))
    } else {
        let (wanted, is_newest_first) =
            (required(&mut parameters, "wanted")?, parameters.take_switch("newest_first")?);
        let criteria = criteria(app, parameters).await?;
        admitted.stream(move |search, body| {
            search.share(&criteria, wanted, is_newest_first, &mut |chunk| {
                body.buffer = chunk;
                body.flush();
            });
        })
    };
    Ok((headers, with_heartbeats(body)).into_response())
}

async fn criteria(app: &App, mut parameters: Parameters) -> Result<Arc<Criteria>, ApiError> {
    let query = Query::from_parameters(&mut parameters, app.node.environment.clock.now())?;
    let SpanText(arrivals) = required(&mut parameters, "arrivals")?;
    let criteria = match parameters.take::<String>("source")? {
        Some(json) => {
            let source: Source =
                serde_json::from_str(&json).map_err(|error| BadParameter::new("source", error))?;
            Criteria::all_of(&Arc::new(source), query.range)
        }
        None => compile(app, query, &parameters.take_all::<String>("within")?).await?,
    };
    Ok(criteria.narrowed(criteria.range, arrivals))
}
