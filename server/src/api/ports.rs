//! The ingest ports, which accept both plain lines and an agent's HTTP requests.

use std::sync::Arc;

use oklog_common::api::Mode;

use super::Api;
use super::connection::serve_connection;
use super::routes::batch_routes;
use crate::base::environment::Environment;
use crate::base::listen::Connection;
use crate::base::metrics::{Counted, Modality};

/// Serves one connection to the ingest port for `mode`.
pub(crate) async fn serve_ingest_connection(api: Arc<Api>, mode: Mode, connection: Connection) {
    let (Some(intake), Environment { metrics, shutdown, .. }) = (&api.intake, &api.environment)
    else {
        return;
    };
    let _counted = Counted::new(
        &metrics.connected_clients.get_or_create(&Modality { modality: mode.as_str() }),
    );
    if let Some(connection) = intake.take_connection(mode, connection).await {
        serve_connection(connection, batch_routes(&api, mode), shutdown.intake.clone()).await;
    }
}
