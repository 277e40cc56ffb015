//! The handles from which the agent's workers are built.

use std::sync::Arc;

use oklog_common::supervisor::Supervisor;
use oklog_common::time::{Clock, SystemClock};

use crate::notices::Notices;
use crate::stats::Stats;
use crate::waker::ReaderWaker;

/// Handles to what the agent's threads and tasks have in common.
///
/// A worker's constructor borrows this struct, and clones only the handles that the worker uses.
#[derive(Clone, Debug)]
pub(crate) struct Shared {
    pub stats: Arc<Stats>,
    pub notices: Arc<Notices>,
    pub clock: Arc<dyn Clock>,
    pub supervisor: Arc<Supervisor>,
    pub waker: ReaderWaker,
}

impl Default for Shared {
    fn default() -> Self {
        Self {
            stats: Arc::default(),
            notices: Arc::default(),
            clock: Arc::new(SystemClock),
            supervisor: Arc::default(),
            waker: ReaderWaker::default(),
        }
    }
}
