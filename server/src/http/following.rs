//! An answer without end: its place among the tails, its heartbeats, and its last words.

use std::io;
use std::sync::Arc;

use axum::body::Body;
use axum::http::header;
use axum::response::{IntoResponse, Response};
use bytes::Bytes;
use oklog_common::api::HEARTBEAT_INTERVAL;
use tokio::sync::{OwnedSemaphorePermit, mpsc};
use tokio::time::{Instant, timeout_at};

use super::streaming::channel_body;
use super::{ApiError, App, MAX_TAILS};
use crate::access::Grant;
use crate::cost::{Account, Purpose};
use crate::live::Relay;
use crate::metrics::Counted;

pub(super) struct Following {
    pub app: Arc<App>,
    pub account: Arc<Account>,
    pub sender: mpsc::Sender<io::Result<Bytes>>,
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
                app,
                account,
                sender,
                heartbeat: Bytes::new(),
                heartbeat_due: Instant::now(),
                grant,
                _place,
            },
            body,
        ))
    }

    /// Runs `work` until it ends, the client leaves, or it is cancelled. `last_words` tell the reason, if there is one.
    pub(super) fn run<F: Future + Send + 'static>(
        self,
        work: impl FnOnce(Self) -> F,
        last_words: impl FnOnce(String) -> Vec<u8> + Send + 'static,
    ) {
        let (cancel, sender, idle) =
            (self.account.cancel.clone(), self.sender.clone(), self.app.node.limits.idle);
        let work = work(self);
        tokio::spawn(async move {
            cancel.token.run_until_cancelled(work).await;
            if cancel.has_reason() {
                // The client may have stopped reading.
                let _ = sender.send_timeout(Ok(last_words(cancel.describe()).into()), idle).await;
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
            news.extend_from_slice(&self.heartbeat);
            self.sender.send_timeout(Ok(news.into()), self.app.node.limits.idle).await.ok()?;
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
                Err(_) => self.send(Vec::new(), self.heartbeat.to_vec()).await?,
            }
        }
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
