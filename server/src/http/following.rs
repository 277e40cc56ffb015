//! An answer without end: its place among the tails, its heartbeats, and its last words.
//!
//! Records go out one chunk at a time, and the next is made only when the socket has taken the last.
//! So a client that stops reading holds one chunk, and loses its connection if others need that memory.

use std::io;
use std::sync::Arc;

use axum::body::Body;
use axum::http::header;
use axum::response::{IntoResponse, Response};
use bytes::Bytes;
use oklog_common::api::HEARTBEAT_INTERVAL;
use tokio::sync::{OwnedSemaphorePermit, mpsc, oneshot};
use tokio::time::{Instant, sleep, timeout_at};

use super::streaming::channel_body;
use super::{ApiError, App, Hangup, MAX_TAILS};
use crate::access::Grant;
use crate::cost::{Account, Purpose};
use crate::live::Relay;
use crate::memory::{Reservation, STALL_TIMEOUT};
use crate::metrics::Counted;
use crate::reader::{Cursor, Match};

/// The size of a chunk, unless one record is larger.
pub(super) const CHUNK_BYTES: usize = 128 << 10;

/// Bytes on their way to the socket. The connection drops them once they are written.
struct Chunk {
    bytes: Vec<u8>,
    _until_written: oneshot::Sender<()>,
}

impl AsRef<[u8]> for Chunk {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

/// The way to one client.
#[derive(Clone)]
struct Outlet {
    app: Arc<App>,
    sender: mpsc::Sender<io::Result<Bytes>>,
    hangup: Hangup,
}

impl Outlet {
    /// Returns once `bytes` are written. `None` if the client has left, or was hung up on.
    async fn write(&self, bytes: Vec<u8>, holds_memory: bool) -> Option<()> {
        let (node, (_until_written, written)) = (&self.app.node, oneshot::channel());
        let write = async {
            self.sender.send(Ok(Bytes::from_owner(Chunk { bytes, _until_written }))).await.ok()?;
            let _ = written.await;
            Some(())
        };
        tokio::select! {
            biased;
            outcome = write => return outcome,
            () = sleep(node.limits.idle) => {}
            _ = node.memory.tails.evict_after(STALL_TIMEOUT), if holds_memory => {}
        }
        self.hangup.0.cancel();
        None
    }
}

pub(super) struct Following {
    pub app: Arc<App>,
    pub account: Arc<Account>,
    outlet: Outlet,
    /// The line that says where the client is. It is repeated while there is nothing else to say.
    heartbeat: Bytes,
    heartbeat_due: Instant,
    grant: Arc<Grant>,
    _place: (OwnedSemaphorePermit, Counted),
}

impl Following {
    pub(super) fn open(
        app: Arc<App>,
        grant: Arc<Grant>,
        purpose: Purpose,
        hangup: Hangup,
    ) -> Result<(Self, Body), ApiError> {
        let permit = Arc::clone(&app.tail_permits).try_acquire_owned();
        let permit = permit.map_err(|_| {
            ApiError::unavailable(format!(
                "{MAX_TAILS} tails and readers are open, which is the limit"
            ))
        })?;
        let account = app.open_account(purpose);
        let (sender, body) = channel_body(account.cancel.token.clone());
        let _place = (permit, Counted::new(&app.node.environment.metrics.tails));
        Ok((
            Self {
                outlet: Outlet { app: Arc::clone(&app), sender, hangup },
                app,
                account,
                heartbeat: Bytes::new(),
                heartbeat_due: Instant::now(),
                grant,
                _place,
            },
            body,
        ))
    }

    /// For the stored records that a tail starts with, which are sent as a search's are.
    pub(super) fn sender(&self) -> mpsc::Sender<io::Result<Bytes>> {
        self.outlet.sender.clone()
    }

    /// Runs `work` until it ends, the client leaves, or it is cancelled. `last_words` tell the reason, if there is one.
    pub(super) fn run<F: Future + Send + 'static>(
        self,
        work: impl FnOnce(Self) -> F,
        last_words: impl FnOnce(String) -> Vec<u8> + Send + 'static,
    ) {
        let (cancel, outlet) = (self.account.cancel.clone(), self.outlet.clone());
        let work = work(self);
        tokio::spawn(async move {
            cancel.token.run_until_cancelled(work).await;
            if cancel.has_reason() {
                outlet.write(last_words(cancel.describe()), false).await;
            }
        });
    }

    /// Sends `news`, if there is any or a heartbeat is due, and then the line that says where it leaves the client.
    /// `None` once the client has left, stopped reading, or lost its token.
    pub(super) async fn send(&mut self, mut news: Vec<u8>, heartbeat: Vec<u8>) -> Option<()> {
        self.app.node.access.still_grants(&self.grant).then_some(())?;
        let is_first = self.heartbeat.is_empty() && !heartbeat.is_empty();
        self.heartbeat = heartbeat.into();
        if is_first || !news.is_empty() || Instant::now() >= self.heartbeat_due {
            self.account.note_memory(news.len());
            let holds_memory = !news.is_empty();
            news.extend_from_slice(&self.heartbeat);
            self.outlet.write(news, holds_memory).await?;
            self.heartbeat_due = Instant::now() + HEARTBEAT_INTERVAL;
        }
        Some(())
    }

    /// Sits out any pause, and waits for `work`, with heartbeats meanwhile.
    pub(super) async fn during<T>(&mut self, work: impl Future<Output = T>) -> Option<T> {
        let account = Arc::clone(&self.account);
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

    /// This never waits for the client, because the work under way may hold a turn that others need.
    fn offer_heartbeat(&mut self) -> Option<()> {
        self.app.node.access.still_grants(&self.grant).then_some(())?;
        if !self.heartbeat.is_empty() {
            // A client whose queue is full has no need of one.
            let _ = self.outlet.sender.try_send(Ok(self.heartbeat.clone()));
        }
        self.heartbeat_due = Instant::now() + HEARTBEAT_INTERVAL;
        Some(())
    }

    /// Words a page of matches chunk by chunk, and sends each with the line `position_after` its
    /// last match. It returns the last chunk unsent, for the caller to send with the page's end.
    pub(super) async fn send_most_of(
        &mut self,
        matches: Vec<Match>,
        memory: &mut Option<Reservation>,
        write: impl Fn(Match, &mut Vec<u8>) + Copy + Send + 'static,
        position_after: impl Fn(Cursor) -> Vec<u8>,
    ) -> Option<Vec<u8>> {
        let (node, account) = (Arc::clone(&self.app.node), Arc::clone(&self.account));
        let page_bytes = memory.as_ref().map_or(0, Reservation::bytes);
        let (mut rest, mut lines) = (matches.into_iter(), Vec::new());
        while let Some(mut last) = rest.as_slice().first().map(|found| found.cursor) {
            let word = node.relay.scan(&account, move || {
                while lines.len() < CHUNK_BYTES
                    && let Some(found) = rest.next()
                {
                    last = found.cursor;
                    write(found, &mut lines);
                }
                (rest, lines, last)
            });
            (rest, lines, last) = self.during(word).await?.ok()?;
            memory.iter_mut().for_each(|memory| memory.resize(page_bytes + lines.len()));
            if !rest.as_slice().is_empty() {
                self.send(std::mem::take(&mut lines), position_after(last)).await?;
            }
        }
        Some(lines)
    }

    /// For one that has caught up: waits for `news`, or until a heartbeat is due.
    pub(super) async fn idle(&self, news: impl Future) {
        Relay::rest(&self.app.node).await;
        let _ = timeout_at(self.heartbeat_due, news).await;
    }
}

pub(super) fn respond(content_type: &'static str, body: Body) -> Response {
    let headers =
        [(header::CONTENT_TYPE, content_type), (header::CACHE_CONTROL, "no-cache, no-transform")];
    // The last keeps nginx from holding lines back.
    (headers, [("x-accel-buffering", "no")], body).into_response()
}
