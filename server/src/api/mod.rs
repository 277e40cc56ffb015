//! The HTTP API. `docs/api.md` describes each route.
//!
//! A handler parses its request, calls one service, and formats the answer. Any rule about records
//! or nodes belongs in that service.

mod admin;
mod analysis;
mod batches;
mod connection;
mod error;
mod follow;
mod guard;
mod legacy;
mod legacy_state;
mod lines;
mod observe;
mod parameters;
mod peer;
mod ports;
mod push;
mod response;
mod routes;
mod search;
mod streams;

use std::sync::Arc;

use oklog_common::api::Mode;
use oklog_common::time::UnixMillis;

#[cfg(test)]
pub(crate) use self::connection::ClientAddress;
pub(crate) use self::connection::serve_connection;
use self::error::ApiError;
pub(crate) use self::ports::serve_ingest_connection;
pub(crate) use self::routes::api_routes;
use crate::base::access::Access;
use crate::base::environment::Environment;
use crate::flow::follow::FollowService;
use crate::flow::intake::{BodyLimits, Intake};
use crate::flow::joining::Joiner;
use crate::flow::resend::Resends;
use crate::flow::truncation::Truncator;
use crate::flow::watermark::Watermarks;
use crate::monitoring::alerts::Alerts;
use crate::monitoring::health::Health;
use crate::monitoring::status::StatusService;
use crate::replication::segments::Handover;
use crate::replication::tombstones::TombstoneExchange;
use crate::services::admin::Admin;
use crate::services::query::QueryService;
use crate::services::repair::Repairer;
use crate::services::searches::RunningSearches;
use crate::state::folders::Folders;
use crate::state::ingest::Ingester;
use crate::state::membership::Cluster;
use crate::state::store::Store;

/// The services that the routes call. A service that needs an ingester or a store is `None` on a
/// node without that role.
#[derive(Debug)]
pub(crate) struct Api {
    pub environment: Environment,
    pub access: Arc<Access>,
    pub cluster: Arc<Cluster>,
    pub folders: Arc<Folders>,
    pub bodies: BodyLimits,
    pub intake: Option<Arc<Intake>>,
    pub handover: Option<Handover>,
    pub repairer: Option<Arc<Repairer>>,
    pub query: Arc<QueryService>,
    pub follow: Arc<FollowService>,
    pub searches: RunningSearches,
    pub truncator: Truncator,
    pub admin: Admin,
    pub tombstones: Arc<TombstoneExchange>,
    pub watermarks: Arc<Watermarks>,
    pub resends: Arc<Resends>,
    pub joiner: Arc<Joiner>,
    pub alerts: Arc<Alerts>,
    pub health: Arc<Health>,
    pub status: StatusService,
}

impl Api {
    fn intake(&self) -> Result<&Arc<Intake>, ApiError> {
        self.intake.as_ref().ok_or_else(ApiError::no_ingester)
    }

    fn ingester(&self) -> Result<&Arc<Ingester>, ApiError> {
        self.folders.ingester.as_ref().ok_or_else(ApiError::no_ingester)
    }

    fn handover(&self) -> Result<Handover, ApiError> {
        self.handover.clone().ok_or_else(ApiError::no_ingester)
    }

    fn store(&self) -> Result<Arc<Store>, ApiError> {
        self.folders.store.clone().ok_or_else(ApiError::no_store)
    }

    fn repairer(&self) -> Result<Arc<Repairer>, ApiError> {
        self.repairer.clone().ok_or_else(ApiError::no_store)
    }

    fn now(&self) -> UnixMillis {
        self.environment.clock.now()
    }
}

/// The mode for a batch whose request does not specify a mode.
#[derive(Clone, Copy, Debug)]
struct DefaultMode(Mode);
