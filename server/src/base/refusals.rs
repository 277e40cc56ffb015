//! Counts the clients that are turned away.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use prometheus_client::metrics::counter::Counter;

use crate::base::metrics::Metrics;

const LOG_INTERVAL: Duration = Duration::from_secs(10);

/// Counts every refusal, but logs only a few, because a client may try thousands of times.
#[derive(Debug)]
pub(crate) struct RefusalLog {
    refusals: Counter,
    logged_at: Mutex<Option<Instant>>,
}

impl RefusalLog {
    pub(crate) fn new(metrics: &Metrics) -> Self {
        Self { refusals: metrics.refused_clients.clone(), logged_at: Mutex::default() }
    }

    pub(crate) fn note(&self, client: SocketAddr, reason: impl std::fmt::Display) {
        self.refusals.inc();
        let mut logged_at = self.logged_at.lock();
        if logged_at.is_none_or(|at| at.elapsed() >= LOG_INTERVAL) {
            *logged_at = Some(Instant::now());
            tracing::warn!("turning away {client}: {reason}");
        }
    }
}
