//! Answers the messages that nodes send each other.

use std::sync::Arc;

use axum::body::Body;
use axum::extract::{RawQuery, State};
use axum::http::StatusCode;
use axum::routing::{MethodRouter, get, post};
use tokio::task::spawn_blocking;

use super::Api;
use super::error::ApiError;
use super::parameters::parse;
use crate::engine::rpc::{
    AskRelease, PeerMessage, PeerReply, PeerRequest, PeerRoute, Release, Verb,
};
use crate::flow::joining::Introduction;
use crate::flow::live::RelayFrom;
use crate::flow::resend::{AskCustody, HoldReaders};
use crate::flow::watermark::AskWatermark;
use crate::monitoring::alerts::AskAlerts;
use crate::monitoring::status::{AskNotes, AskNotices};
use crate::replication::segments::{ClaimSegment, ResolveClaim, SegmentCopy};
use crate::replication::tombstones::KnownTombstones;
use crate::services::admin::RunRepair;
use crate::services::query::{Assignment, Subquery};
use crate::services::repair::{AskInventory, AskOffers, Challenge, FetchSegment, QueueRepair};
use crate::services::searches::ListSearches;

type Answer<M> = Result<<M as PeerMessage>::Reply, ApiError>;

/// Makes the handler for a route: it decodes the message, calls `answer`, and encodes the reply.
pub(super) fn handler<M, F>(
    route: PeerRoute,
    answer: fn(Arc<Api>, M) -> F,
) -> MethodRouter<Arc<Api>>
where
    M: PeerMessage,
    F: Future<Output = Answer<M>> + Send + 'static,
{
    let handle = move |State(api): State<Arc<Api>>, RawQuery(raw): RawQuery, body: Body| async move {
        let request =
            PeerRequest { route, parameters: parse(raw.as_deref())?, body, now: api.now() };
        let message = M::decode(request)
            .await
            .map_err(|error| ApiError::bad_request(format!("{error:#}")))?;
        Ok::<_, ApiError>(answer(api, message).await?.encode())
    };
    match route.verb {
        Verb::Get => get(handle),
        Verb::Post => post(handle),
    }
}

pub(super) async fn claim(api: Arc<Api>, message: ClaimSegment) -> Answer<ClaimSegment> {
    let handover = api.handover()?;
    spawn_blocking(move || handover.answer_claim(message)).await?.map_err(ApiError::unavailable)
}

pub(super) async fn resolve(api: Arc<Api>, message: ResolveClaim) -> Answer<ResolveClaim> {
    let handover = api.handover()?;
    Ok(spawn_blocking(move || handover.answer_settle(message)).await?)
}

pub(super) async fn relay(api: Arc<Api>, message: RelayFrom) -> Answer<RelayFrom> {
    Ok(message.answer(Arc::clone(api.ingester()?.own_ring()), &api.environment.shutdown.requests))
}

pub(super) async fn watermark(api: Arc<Api>, message: AskWatermark) -> Answer<AskWatermark> {
    api.watermarks.answer(message).await.map_err(ApiError::unavailable)
}

pub(super) async fn custody(api: Arc<Api>, message: AskCustody) -> Answer<AskCustody> {
    Ok(api.ingester()?.custody_since(message.receipt))
}

pub(super) async fn subquery(api: Arc<Api>, message: Subquery) -> Answer<Subquery> {
    Ok(api.query.answer(message).await?)
}

pub(super) async fn assign(api: Arc<Api>, message: Assignment) -> Answer<Assignment> {
    let ended = || ApiError::new(StatusCode::CONFLICT, "the lease of that snapshot has ended");
    api.query.leases.assign(message).then_some(()).ok_or_else(ended)
}

pub(super) async fn replicate(api: Arc<Api>, message: SegmentCopy) -> Answer<SegmentCopy> {
    message.keep(&api.store()?, &api.cluster).await.map_err(ApiError::unavailable)
}

pub(super) async fn inventory(api: Arc<Api>, message: AskInventory) -> Answer<AskInventory> {
    let store = api.store()?;
    Ok(spawn_blocking(move || message.answer(&store)).await?)
}

pub(super) async fn offers(api: Arc<Api>, message: AskOffers) -> Answer<AskOffers> {
    let store = api.store()?;
    Ok(spawn_blocking(move || message.answer(&store)).await?)
}

pub(super) async fn segment(api: Arc<Api>, message: FetchSegment) -> Answer<FetchSegment> {
    let missing =
        || ApiError::new(StatusCode::NOT_FOUND, "this store has no whole segment of that name");
    message.answer(&api.folders.catalog()).ok_or_else(missing)?.map_err(ApiError::unavailable)
}

pub(super) async fn prove(api: Arc<Api>, message: Challenge) -> Answer<Challenge> {
    api.repairer()?.prove(message).await.map_err(ApiError::unavailable)
}

pub(super) async fn repair(api: Arc<Api>, message: RunRepair) -> Answer<RunRepair> {
    Ok(message.answer(api.repairer()?, &api.environment.shutdown.requests))
}

pub(super) async fn queue_repair(api: Arc<Api>, _: QueueRepair) -> Answer<QueueRepair> {
    api.repairer.iter().for_each(|repairer| repairer.request());
    Ok(())
}

pub(super) async fn welcome(api: Arc<Api>, message: Introduction) -> Answer<Introduction> {
    Ok(api.joiner.welcome(message).await)
}

pub(super) async fn hold_readers(api: Arc<Api>, message: HoldReaders) -> Answer<HoldReaders> {
    Ok(api.resends.hold_readers(message))
}

pub(super) async fn tombstones(api: Arc<Api>, message: KnownTombstones) -> Answer<KnownTombstones> {
    api.tombstones.answer(message).await.map_err(ApiError::unavailable)
}

pub(super) async fn searches(api: Arc<Api>, message: ListSearches) -> Answer<ListSearches> {
    Ok(api.searches.answer(message))
}

pub(super) async fn alerts(api: Arc<Api>, _: AskAlerts) -> Answer<AskAlerts> {
    Ok(api.alerts.reports())
}

pub(super) async fn notes(api: Arc<Api>, _: AskNotes) -> Answer<AskNotes> {
    Ok(api.status.notes())
}

pub(super) async fn notices(api: Arc<Api>, _: AskNotices) -> Answer<AskNotices> {
    Ok(api.status.notices())
}

pub(super) async fn release(_: Arc<Api>, _: AskRelease) -> Answer<AskRelease> {
    Ok(Release::own())
}
