//! The response to a tail or a reader: its flow control, its heartbeats and its final error line.
//!
//! Records are sent one chunk at a time, and a chunk is formatted only after the previous one has
//! been written to the socket. A client that stops reading therefore holds only one chunk, and is
//! disconnected if other clients need that memory.

use std::net::SocketAddr;
use std::sync::Arc;

use axum::body::Body;
use bytes::Bytes;
use oklog_common::api::HEARTBEAT_INTERVAL;
use oklog_common::query::Query;
use tokio::sync::{OwnedSemaphorePermit, oneshot};
use tokio::time::{Instant, sleep, timeout_at};
use tokio_util::sync::CancellationToken;

use super::follower::Follower;
use super::{FollowError, FollowService, SessionLimits};
use crate::base::access::Grant;
use crate::base::cost::{AccountKind, Purpose};
use crate::base::memory::{Reservation, STALL_TIMEOUT};
use crate::engine::rpc::{BodySender, channel_body};
use crate::flow::reader::{Cursor, Match};
use crate::state::ring::Bookmark;

/// The size of a chunk, unless one record is larger.
pub(super) const CHUNK_BYTES: usize = 128 << 10;

/// Bytes that are queued for the socket. The connection drops the chunk once it is written, which
/// wakes the sender.
struct Chunk {
    bytes: Vec<u8>,
    _until_written: oneshot::Sender<()>,
}

impl AsRef<[u8]> for Chunk {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

/// The channel to one client.
#[derive(Clone)]
struct Outlet {
    limits: Arc<SessionLimits>,
    sender: BodySender,
    hangup: CancellationToken,
}

impl Outlet {
    /// Writes `bytes`, and waits until the socket has taken them. Returns `None` if the client has
    /// left, or was disconnected for stalling.
    async fn write(&self, bytes: Vec<u8>, holds_memory: bool) -> Option<()> {
        let (_until_written, written) = oneshot::channel();
        let write = async {
            self.sender.send(Ok(Bytes::from_owner(Chunk { bytes, _until_written }))).await.ok()?;
            let _ = written.await;
            Some(())
        };
        tokio::select! {
            biased;
            outcome = write => return outcome,
            () = sleep(self.limits.idle) => {}
            _ = self.limits.memory.evict_after(STALL_TIMEOUT), if holds_memory => {}
        }
        self.hangup.cancel();
        None
    }
}

/// A client that requests a tail or a reader.
#[derive(Debug)]
pub(crate) struct FollowClient {
    pub address: SocketAddr,
    pub grant: Arc<Grant>,
    /// Closes the client's connection when it is cancelled. Only closing the connection frees the
    /// output that is queued for a client that does not read.
    pub hangup: CancellationToken,
}

/// A follower, and the client that it writes to.
pub(super) struct Session {
    pub follower: Arc<Follower>,
    outlet: Outlet,
    /// The line with the client's current position. It is repeated while there is no other output.
    heartbeat: Bytes,
    heartbeat_due: Instant,
    grant: Arc<Grant>,
    _place: OwnedSemaphorePermit,
}

impl Session {
    /// Compiles the client's query, and opens its follower. Dropping the body ends the session.
    pub(super) async fn open(
        service: &Arc<FollowService>,
        client: FollowClient,
        kind: AccountKind,
        query: Query,
        resume: Option<Bookmark>,
    ) -> Result<(Self, Body), FollowError> {
        let (FollowClient { address, grant, hangup }, limits) =
            (client, Arc::clone(&service.sessions));
        let criteria = service.query.compile(query, grant.streams()).await?;
        let _place = Arc::clone(&limits.places)
            .try_acquire_owned()
            .map_err(|_| FollowError::TooManySessions)?;
        let account = service.query.open_account(Purpose::new(kind, address, &criteria.query));
        let (sender, body) = channel_body(account.cancel.token.clone());
        let follower = service.follow(criteria, account, resume).await;
        let outlet = Outlet { limits, sender, hangup };
        Ok((
            Self {
                follower,
                outlet,
                heartbeat: Bytes::new(),
                heartbeat_due: Instant::now(),
                grant,
                _place,
            },
            body,
        ))
    }

    /// Returns the body's sender, so that a tail can stream its stored records as a search does.
    pub(super) fn sender(&self) -> BodySender {
        self.outlet.sender.clone()
    }

    /// Spawns `work`, which runs until it ends, the client leaves, or the session is cancelled. If
    /// the cancellation has a reason, `error_line` formats that reason as the final line.
    pub(super) fn run<F: Future + Send + 'static>(
        self,
        work: impl FnOnce(Self) -> F,
        error_line: impl FnOnce(String) -> Vec<u8> + Send + 'static,
    ) {
        let (cancel, outlet) = (self.follower.account.cancel.clone(), self.outlet.clone());
        let work = work(self);
        tokio::spawn(async move {
            cancel.token.run_until_cancelled(work).await;
            if cancel.has_reason() {
                outlet.write(error_line(cancel.describe()), false).await;
            }
        });
    }

    /// Sends `lines`, followed by `heartbeat`, which gives the client's position after them. With
    /// no lines, the heartbeat is sent only if it is due or is the first.
    ///
    /// Returns `None` if the client has left or stopped reading, or if its token was revoked.
    pub(super) async fn send(&mut self, mut lines: Vec<u8>, heartbeat: Vec<u8>) -> Option<()> {
        self.outlet.limits.access.still_grants(&self.grant).then_some(())?;
        let is_first = self.heartbeat.is_empty() && !heartbeat.is_empty();
        self.heartbeat = heartbeat.into();
        if is_first || !lines.is_empty() || Instant::now() >= self.heartbeat_due {
            self.follower.account.note_memory(lines.len());
            let holds_memory = !lines.is_empty();
            lines.extend_from_slice(&self.heartbeat);
            self.outlet.write(lines, holds_memory).await?;
            self.heartbeat_due = Instant::now() + HEARTBEAT_INTERVAL;
        }
        Some(())
    }

    /// Waits until the session is not paused, and then awaits `work`. Sends heartbeats meanwhile.
    pub(super) async fn during<T>(&mut self, work: impl Future<Output = T>) -> Option<T> {
        let account = Arc::clone(&self.follower.account);
        let mut work = std::pin::pin!(async {
            account.wait_while_paused().await;
            work.await
        });
        loop {
            match timeout_at(self.heartbeat_due, &mut work).await {
                Ok(outcome) => return Some(outcome),
                Err(_) => self.offer_heartbeat()?,
            }
        }
    }

    /// Queues a heartbeat without waiting for the client, because the work in progress may hold a
    /// scan turn that other followers need.
    fn offer_heartbeat(&mut self) -> Option<()> {
        self.outlet.limits.access.still_grants(&self.grant).then_some(())?;
        if !self.heartbeat.is_empty() {
            // If the queue is full, the client has output pending and needs no heartbeat.
            let _ = self.outlet.sender.try_send(Ok(self.heartbeat.clone()));
        }
        self.heartbeat_due = Instant::now() + HEARTBEAT_INTERVAL;
        Some(())
    }

    /// Formats a page of matches chunk by chunk. Each chunk is sent with the `position_after` line
    /// for its last match. The final chunk is returned unsent, so that the caller can send it with
    /// the position at the end of the page.
    pub(super) async fn send_all_but_last_chunk(
        &mut self,
        matches: Vec<Match>,
        memory: &mut Option<Reservation>,
        write: impl Fn(Match, &mut Vec<u8>) + Copy + Send + 'static,
        position_after: impl Fn(Cursor) -> Vec<u8>,
    ) -> Option<Vec<u8>> {
        let follower = Arc::clone(&self.follower);
        let page_bytes = memory.as_ref().map_or(0, Reservation::bytes);
        let (mut rest, mut lines) = (matches.into_iter(), Vec::new());
        while let Some(mut last) = rest.as_slice().first().map(|found| found.cursor) {
            let format = follower.turns().scan(&follower.account, move || {
                while lines.len() < CHUNK_BYTES
                    && let Some(found) = rest.next()
                {
                    last = found.cursor;
                    write(found, &mut lines);
                }
                (rest, lines, last)
            });
            (rest, lines, last) = self.during(format).await?.ok()?;
            memory.iter_mut().for_each(|memory| memory.resize(page_bytes + lines.len()));
            if !rest.as_slice().is_empty() {
                self.send(std::mem::take(&mut lines), position_after(last)).await?;
            }
        }
        Some(lines)
    }

    /// Waits for `news`, or until a heartbeat is due. Call this once the follower has caught up.
    pub(super) async fn idle(&self, news: impl Future) {
        self.follower.rest().await;
        let _ = timeout_at(self.heartbeat_due, news).await;
    }
}
