//! Followers: searches that keep delivering records as they arrive.
//!
//! Tails, exact readers and alert rules each hold a [`Follower`], which keeps the relay connected
//! to every ingester and joins the stored records to the live ones. A client's follower also has a
//! `Session`, which paces its output and sends its heartbeats.

mod follower;
mod read;
mod session;
mod tail;

use std::sync::Arc;
use std::time::Duration;

use oklog_common::time::UnixMillis;
use tokio::sync::Semaphore;

pub(crate) use self::follower::Follower;
pub(crate) use self::read::ReadStart;
pub(crate) use self::session::FollowClient;
pub(crate) use self::tail::{TailFormat, TailRequest};
use crate::base::access::Access;
use crate::base::environment::Environment;
use crate::base::memory::{MemoryBudget, MemoryShare};
use crate::base::settings::Limits;
use crate::flow::live::{Relay, ScanTurns};
use crate::flow::reader::{CursorExpired, Readers};
use crate::flow::watermark::Watermarks;
use crate::services::query::{QueryError, QueryService};
use crate::state::folders::Folders;

const MAX_SESSIONS: usize = 1024;

/// Opens every follower on this node.
#[derive(Debug)]
pub(crate) struct FollowService {
    environment: Environment,
    query: Arc<QueryService>,
    relay: Arc<Relay>,
    readers: Arc<Readers>,
    watermarks: Arc<Watermarks>,
    folders: Arc<Folders>,
    sessions: Arc<SessionLimits>,
    /// Alert rules have their own queue for scans, so that many tails cannot delay an alert.
    rule_turns: ScanTurns,
}

/// The limits that apply to clients' tails and readers.
#[derive(Debug)]
pub(crate) struct SessionLimits {
    access: Arc<Access>,
    /// The memory for records that are yet to be sent.
    memory: MemoryShare,
    /// How long a client may leave its answer unread.
    idle: Duration,
    places: Arc<Semaphore>,
}

impl SessionLimits {
    pub(crate) fn new(access: Arc<Access>, memory: &MemoryBudget, limits: &Limits) -> Self {
        Self {
            access,
            memory: memory.tails.clone(),
            idle: limits.idle,
            places: Arc::new(Semaphore::new(MAX_SESSIONS)),
        }
    }
}

/// Why a client's tail or reader did not start.
#[derive(Debug, thiserror::Error)]
pub(crate) enum FollowError {
    #[error(transparent)]
    Query(#[from] QueryError),
    #[error("{MAX_SESSIONS} tails and readers are open, which is the limit")]
    TooManySessions,
    #[error("{0}; to go on with what is left, drop the cursor and start with all")]
    CursorBehind(#[from] CursorExpired),
    #[error(
        "the cursor is at {0}, which a clock that was ahead gave it; drop the cursor, and start at the time when that was set right"
    )]
    CursorAhead(UnixMillis),
}

impl FollowService {
    pub(crate) fn new(
        environment: Environment,
        query: Arc<QueryService>,
        relay: Arc<Relay>,
        readers: Arc<Readers>,
        watermarks: Arc<Watermarks>,
        folders: Arc<Folders>,
        sessions: SessionLimits,
    ) -> Self {
        Self {
            environment,
            query,
            relay,
            readers,
            watermarks,
            folders,
            sessions: Arc::new(sessions),
            rule_turns: ScanTurns::new(),
        }
    }
}
