//! What every way in checks before records are stored.

use std::sync::Arc;

use axum::http::StatusCode;
use oklog_common::source::Source;
use parking_lot::Mutex;

use super::{ApiError, App};
use crate::access::{Grant, Scope};
use crate::ingest::NewSources;

/// One sender's permission to write, for when its sources are not known at once.
#[derive(Clone, Debug)]
pub(crate) struct Gate {
    pub app: Arc<App>,
    pub grant: Arc<Grant>,
    /// For a request that may yet be refused: the sources that it has added so far.
    added: Option<Arc<Mutex<Vec<NewSources>>>>,
}

impl Gate {
    /// For a sender that does not come by HTTP. This checks that it may write to `source`.
    pub(crate) fn open(
        app: &Arc<App>,
        token: Option<&[u8]>,
        source: &Source,
    ) -> Result<Self, ApiError> {
        let grant = app.node.access.identify(token)?;
        grant.check_scope(Scope::Ingest)?;
        grant.check_source(source)?;
        Ok(Self { app: Arc::clone(app), grant, added: None })
    }

    /// The sources that this gate admits count only after [`Self::keep_sources`].
    pub(super) fn for_request(app: Arc<App>, grant: Arc<Grant>) -> Self {
        Self { app, grant, added: Some(Arc::default()) }
    }

    pub(crate) fn admit(&self, source: &Source) -> Result<(), ApiError> {
        self.admit_all([source].into_iter())
    }

    /// Whether the sender may write to all of these sources now.
    pub(super) fn admit_all<'a>(
        &self,
        sources: impl Iterator<Item = &'a Source> + Clone,
    ) -> Result<(), ApiError> {
        let check = || {
            sources.clone().try_for_each(|source| self.grant.check_source(source))?;
            let admitted = self.app.sources.admit(sources);
            admitted.map_err(|reason| ApiError::new(StatusCode::TOO_MANY_REQUESTS, reason))
        };
        let refused_clients = &self.app.node.environment.metrics.refused_clients;
        let mut new = check().inspect_err(|_| _ = refused_clients.inc())?;
        match &self.added {
            Some(added) => added.lock().push(new),
            None => new.keep(),
        }
        Ok(())
    }

    /// Call this once the request has stored records, or has succeeded.
    pub(super) fn keep_sources(&self) {
        if let Some(added) = &self.added {
            added.lock().drain(..).for_each(|mut new| new.keep());
        }
    }
}

impl App {
    /// For a sender that can be asked to send again.
    pub(super) fn check_rates<'a>(
        &self,
        mut sources: impl Iterator<Item = &'a Source>,
    ) -> Result<(), ApiError> {
        let rates = &self.ingester()?.rates;
        sources.try_for_each(|source| rates.check(source)).map_err(|over| {
            self.node.environment.metrics.throttled_requests.inc();
            ApiError::new(StatusCode::TOO_MANY_REQUESTS, over)
        })
    }
}
