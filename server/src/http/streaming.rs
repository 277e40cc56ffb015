//! Runs a search off the async runtime, and streams what it writes.

use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use axum::body::Body;
use bytes::Bytes;
use oklog_common::cost::SearchId;
use oklog_common::record::Record;
use oklog_common::time_text::format_duration;
use tokio::runtime::Handle;
use tokio::sync::{OwnedSemaphorePermit, mpsc};
use tokio::time::sleep;
use tokio_util::sync::CancellationToken;

use super::error::ApiError;
use super::{App, MAX_SEARCHES, Peer};
use crate::cost::{Account, Cancel, Kind, Purpose};
use crate::memory::{Reservation, STALL_TIMEOUT, Share};
use crate::search::{Criteria, RecordSink, Search, Snapshot};

const CHUNK_BYTES: usize = 64 << 10;
/// With this many chunks unread, the search waits for its client.
const MAX_QUEUED_CHUNKS: usize = 4;
/// A slow search sends what it has found this often.
const FLUSH_INTERVAL: Duration = Duration::from_millis(50);
const TIME_TO_SEND: Duration = Duration::from_millis(500);

/// A search that has its place and its snapshot, and has not started.
pub(super) struct Admitted {
    pub search: Search,
    idle: Duration,
    /// The share that a stalled client must give way in. A node that merges many answers reads each
    /// only when its turn comes, so it is never taken for stalled.
    evicted_from: Option<Share>,
    place: (OwnedSemaphorePermit, Reservation),
}

impl App {
    pub(super) fn open_account(&self, purpose: Purpose) -> Arc<Account> {
        self.node.accounts.open(purpose, Cancel::under(&self.stopping))
    }
}

impl Admitted {
    pub(super) async fn new(
        app: &App,
        Peer(client): Peer,
        criteria: &Criteria,
    ) -> Result<Self, ApiError> {
        let purpose = Purpose::new(Kind::Search, client, &criteria.query);
        Self::charged_to(app, app.open_account(purpose)).await
    }

    pub(super) async fn charged_to(app: &App, account: Arc<Account>) -> Result<Self, ApiError> {
        let permit = app.search_permits.clone().try_acquire_owned().map_err(|_| {
            ApiError::unavailable(format!("{MAX_SEARCHES} searches are running, which is the limit; `oklog searches` shows them"))
        })?;
        let budget = &app.node.memory;
        let memory = budget.searches.reserve_or_refuse(budget.bytes_for_search()).await?;
        let search = app.node.searcher.start(app.node.snapshot(), account);
        Ok(Self {
            search: search.within_memory(memory.bytes()).in_cluster(Arc::clone(&app.node)),
            idle: app.node.limits.idle,
            evicted_from: Some(budget.searches.clone()),
            place: (permit, memory),
        })
    }

    /// A share in another node's search. That node has admitted the search, and holds memory
    /// for it. So the share never waits for memory here, or two nodes could wait for each other.
    pub(super) fn for_peer(app: &App, id: SearchId, snapshot: Snapshot) -> Result<Self, ApiError> {
        let permit = app.peer_search_permits.clone().try_acquire_owned();
        let permit =
            permit.map_err(|_| ApiError::unavailable("this node is in too many searches"))?;
        let memory = app.node.memory.searches.force(app.node.memory.bytes_for_search());
        let search = app.node.searcher.start(snapshot, app.open_account(Purpose::share_in(id)));
        Ok(Self {
            search: search.within_memory(memory.bytes()),
            idle: app.node.limits.idle,
            evicted_from: None,
            place: (permit, memory),
        })
    }

    pub(super) fn writer(&self, sender: mpsc::Sender<io::Result<Bytes>>) -> BodyWriter {
        BodyWriter {
            buffer: Vec::new(),
            sender,
            flushed_at: Instant::now(),
            cancel: self.search.account.cancel.clone(),
            idle: self.idle,
            evicted_from: self.evicted_from.clone(),
            is_stalled: false,
        }
    }

    /// Dropping the body, as the server does when its client leaves, cancels the search.
    pub(super) fn stream(
        self,
        run: impl FnOnce(&Search, &mut BodyWriter) + Send + 'static,
    ) -> Body {
        let (sender, body) = channel_body(self.search.account.cancel.token.clone());
        tokio::task::spawn_blocking(move || {
            let mut writer = self.writer(sender);
            self.search.account.charge(|| run(&self.search, &mut writer));
            drop((self.search, self.place));
            writer.finish();
        });
        body
    }
}

/// A body that is fed through a channel. Dropping it cancels `cancel`.
pub(super) fn channel_body(cancel: CancellationToken) -> (mpsc::Sender<io::Result<Bytes>>, Body) {
    let (sender, mut receiver) = mpsc::channel(MAX_QUEUED_CHUNKS);
    let cancel_on_drop = cancel.drop_guard();
    let chunks = futures_util::stream::poll_fn(move |context| {
        let _held = &cancel_on_drop;
        receiver.poll_recv(context)
    });
    (sender, Body::from_stream(chunks))
}

pub(super) struct BodyWriter {
    pub buffer: Vec<u8>,
    sender: mpsc::Sender<io::Result<Bytes>>,
    flushed_at: Instant,
    cancel: Cancel,
    idle: Duration,
    evicted_from: Option<Share>,
    is_stalled: bool,
}

impl BodyWriter {
    /// Waits for room in the queue. The error says why the search is to be cancelled.
    async fn wait_for_client(&self) -> Result<mpsc::Permit<'_, io::Result<Bytes>>, String> {
        let evicted = async {
            match &self.evicted_from {
                Some(share) => share.evict_after(STALL_TIMEOUT).await,
                None => std::future::pending().await,
            }
        };
        tokio::select! {
            biased;
            place = self.sender.reserve() => place.map_err(|_| "its client left".to_owned()),
            () = sleep(self.idle) => Err(format!(
                "its answer lay unread for {}, which is the limit (--limit.idle)",
                format_duration(self.idle)
            )),
            shortage = evicted => Err(format!("its answer lay unread, and {shortage}")),
        }
    }

    pub(super) fn flush(&mut self) {
        let mut buffer = std::mem::take(&mut self.buffer);
        if !buffer.is_empty() && !self.is_stalled {
            let wait = |_| Handle::current().block_on(self.wait_for_client());
            let place = self.sender.try_reserve().or_else(wait);
            let sent = place.map(|place| place.send(Ok(std::mem::take(&mut buffer).into())));
            if let Err(reason) = sent {
                self.is_stalled = true;
                self.cancel.because(reason);
            }
        }
        (self.buffer, self.flushed_at) = (buffer, Instant::now());
    }

    /// Once the search has given up its place, a stalled client gets another while to read the rest, and the reason.
    pub(super) fn finish(&mut self) {
        (self.is_stalled, self.evicted_from) = (false, None);
        self.flush();
    }

    /// Breaks the connection, for an answer that has no other way to say that it is partial.
    pub(super) fn abort(&mut self) {
        self.flush();
        // Without the error the answer would end as a whole one does, so this waits for as long as the client is there.
        let (sender, partial) = (self.sender.clone(), io::Error::other("the answer is partial"));
        self.buffer.clear();
        tokio::spawn(async move {
            // The error discards whatever the connection has not sent yet.
            drop(sender.reserve_many(MAX_QUEUED_CHUNKS).await);
            sleep(TIME_TO_SEND).await;
            sender.send(Err(partial)).await
        });
    }

    /// A sink that writes each record with `write`.
    pub(super) fn records(&mut self, write: impl FnMut(&Record, &mut Vec<u8>)) -> impl RecordSink {
        RecordWriter { body: self, write }
    }
}

struct RecordWriter<'a, W> {
    body: &'a mut BodyWriter,
    write: W,
}

impl<W: FnMut(&Record, &mut Vec<u8>)> RecordSink for RecordWriter<'_, W> {
    fn record(&mut self, record: Record) {
        (self.write)(&record, &mut self.body.buffer);
        if self.body.buffer.len() >= CHUNK_BYTES {
            self.body.flush();
        }
    }

    fn waiting(&mut self) {
        if self.body.flushed_at.elapsed() >= FLUSH_INTERVAL {
            self.body.flush();
        }
    }
}
