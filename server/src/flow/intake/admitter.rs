//! Admission control for every input: the sender's token, the limit on sources, and rate limits.

use std::sync::Arc;

use oklog_common::source::Source;
use parking_lot::Mutex;

use super::Intake;
use super::census::NewSources;
use super::error::IntakeError;
use crate::base::access::{Denial, Grant, Scope};

/// Decides what one sender may write. Clones refer to the same sender.
#[derive(Clone, Debug)]
pub(crate) struct Admitter {
    pub(super) intake: Arc<Intake>,
    grant: Arc<Grant>,
    /// The new sources of a request that may still be refused. `None` for a socket's sender.
    added: Option<Arc<Mutex<Vec<NewSources>>>>,
}

impl Admitter {
    /// Creates an admitter for a plain socket, after checking that `token` may write to `source`.
    pub(super) fn for_socket(
        intake: &Arc<Intake>,
        token: Option<&[u8]>,
        source: &Source,
    ) -> Result<Self, Denial> {
        let grant = intake.access.identify(token)?;
        grant.check_scope(Scope::Ingest)?;
        grant.check_source(source)?;
        Ok(Self { intake: Arc::clone(intake), grant, added: None })
    }

    /// Creates an admitter for an HTTP request. The request's new sources are removed from the
    /// census again unless [`Self::keep_sources`] is called.
    pub(super) fn for_request(intake: &Arc<Intake>, grant: Arc<Grant>) -> Self {
        Self { intake: Arc::clone(intake), grant, added: Some(Arc::default()) }
    }

    /// Checks that the sender may write to `source`. Rate limits are not checked.
    pub(super) fn admit(&self, source: &Source) -> Result<(), IntakeError> {
        self.admit_all([source].into_iter())
    }

    /// Admits all of `sources` or none, and refuses them if any is over its rate limit. Use this
    /// for senders that can retry.
    pub(super) fn admit_within_rates<'a>(
        &self,
        mut sources: impl Iterator<Item = &'a Source> + Clone,
    ) -> Result<(), IntakeError> {
        self.admit_all(sources.clone())?;
        let checked = sources.try_for_each(|source| self.intake.rates.check(source));
        Ok(checked.inspect_err(|_| _ = self.intake.environment.metrics.throttled_requests.inc())?)
    }

    /// Waits until `source` is within its rate limit, or the node stops. Use this for senders that
    /// cannot retry.
    pub(super) async fn slow_down(&self, source: &Source) {
        self.intake.closing().run_until_cancelled(self.intake.rates.slow_down(source)).await;
    }

    /// Returns whether the sender's token has been revoked. Long-lived connections poll this.
    pub(super) fn is_revoked(&self) -> bool {
        !self.intake.access.still_grants(&self.grant)
    }

    fn admit_all<'a>(
        &self,
        sources: impl Iterator<Item = &'a Source> + Clone,
    ) -> Result<(), IntakeError> {
        let check = || {
            sources.clone().try_for_each(|source| self.grant.check_source(source))?;
            Ok::<_, IntakeError>(self.intake.sources.admit(sources)?)
        };
        let mut new =
            check().inspect_err(|_| _ = self.intake.environment.metrics.refused_clients.inc())?;
        match &self.added {
            Some(added) => added.lock().push(new),
            None => new.keep(),
        }
        Ok(())
    }

    /// Keeps the request's new sources in the census. Call this once the request has stored
    /// records, or has succeeded.
    pub(super) fn keep_sources(&self) {
        if let Some(added) = &self.added {
            added.lock().drain(..).for_each(|mut new| new.keep());
        }
    }
}
