//! Stores what a sender writes to a socket, when it expects no acknowledgements.

use std::collections::VecDeque;
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use oklog_common::api::Mode;
use oklog_common::frame::Frame;
use oklog_common::retry::Backoff;
use oklog_common::source::{Label, Source, StreamName};
use tokio::io::AsyncReadExt;
use tokio::task::{JoinHandle, spawn_blocking, unconstrained};

use super::{Appended, Ingester, Packed, UnfinishedLine};
use crate::accept::Stream;
use crate::http::Gate;
use crate::memory::Reservation;

/// The most read from one connection before it is written as a batch.
pub(super) const CHUNK_BYTES: usize = 512 << 10;
/// The memory for cutting one chunk: the chunk, the line that it may finish, a batch and its frame.
pub(crate) const CUTTING_BYTES: usize = 4 << 20;
/// While a sender is busy, this many of its chunks are compressed beside the reading of the next.
const MAX_SEALING: usize = 3;
/// A bulk sender is slowed once this many of its batches await the store.
const MAX_UNCOMMITTED_BATCHES: usize = 1024;
/// What an idle connection reads into.
pub(super) const FIRST_READ_BYTES: usize = 2 << 10;

/// Cuts a stream of bytes into records.
pub(crate) trait Cutter: Send + Sync + 'static {
    /// The one whose rate the sender is held to.
    fn sender(&self) -> &Source;
    fn feed(&mut self, bytes: &[u8]);
    /// The bytes of the record whose end has not arrived.
    fn unfinished(&mut self) -> &mut Vec<u8>;
    /// The records so far. With `at_end`, the last one needs no ending.
    fn flush(&mut self, at_end: bool) -> Packed;
}

/// For a sender that says nothing of itself.
pub(super) fn source_of(peer: SocketAddr, stream: StreamName) -> Source {
    Source::new(stream, Label::new("host", &peer.ip().to_canonical().to_string()))
        .unwrap_or_default()
}

/// A chunk that is being compressed. It holds its memory until its frames are written.
struct Sealing {
    frames: JoinHandle<Vec<Frame>>,
    _memory: Reservation,
}

pub(super) struct Intake {
    gate: Gate,
    ingester: Arc<Ingester>,
    mode: Mode,
    pub records: u64,
    uncommitted: VecDeque<Appended>,
}

impl Intake {
    pub(super) fn new(gate: Gate, ingester: Arc<Ingester>, mode: Mode) -> Self {
        Self { gate, ingester, mode, records: 0, uncommitted: VecDeque::new() }
    }

    /// `chunk` has been read from the stream already.
    pub(super) async fn take_all(
        &mut self,
        stream: &mut dyn Stream,
        mut chunk: Vec<u8>,
        mut cutter: impl Cutter,
    ) -> io::Result<()> {
        let app = Arc::clone(&self.gate.app);
        let decoding = &app.node.memory.decoding;
        let mut unfinished = UnfinishedLine::new(&self.ingester, &app.node.memory);
        let (mut is_open, mut sealing) = (true, VecDeque::new());
        loop {
            if !app.node.access.still_grants(&self.gate.grant) {
                self.store_sealed(&mut sealing, 0).await?;
                return Err(io::Error::other("its token was revoked"));
            }
            let must_wait = self.ingester.rates.check(cutter.sender()).is_err()
                || self.uncommitted.len() > MAX_UNCOMMITTED_BATCHES;
            let mut memory = match decoding.try_reserve(CUTTING_BYTES).filter(|_| !must_wait) {
                Some(memory) => memory,
                None => {
                    // A connection that waits must hold no memory that the others need.
                    self.store_sealed(&mut sealing, 0).await?;
                    self.wait_for_commits(MAX_UNCOMMITTED_BATCHES).await?;
                    let slowed = self.ingester.rates.slow_down(cutter.sender());
                    app.closing_intake.run_until_cancelled(slowed).await;
                    decoding.reserve(CUTTING_BYTES).await
                }
            };
            let permit = Arc::clone(&app.intake_permits).acquire_owned().await;
            let is_stopping = app.closing_intake.is_cancelled();
            is_open = is_open && read_available(stream, &mut chunk);
            let is_busy = chunk.len() >= CHUNK_BYTES / 4;
            // Once the server stops, what the kernel has already taken is still stored.
            let at_end = !is_open || (is_stopping && chunk.len() < CHUNK_BYTES);
            unfinished.restore(cutter.unfinished())?;
            let text_bytes = cutter.unfinished().len() + chunk.len();
            // Cutting is little more than a copy, so it stays on this thread.
            cutter.feed(&std::mem::take(&mut chunk));
            let packed = cutter.flush(at_end);
            unfinished.set_aside(cutter.unfinished());
            // What is left is the batch, and then its frame.
            memory.resize(2 * text_bytes);
            let frames = spawn_blocking(move || (packed.seal(), permit).0);
            sealing.push_back(Sealing { frames, _memory: memory });
            self.store_sealed(&mut sealing, if is_busy && !at_end { MAX_SEALING } else { 0 })
                .await?;
            if at_end {
                self.wait_for_commits(0).await?;
                return if is_open {
                    Err(io::Error::other("the server is stopping"))
                } else {
                    Ok(())
                };
            }
            chunk = Vec::with_capacity(FIRST_READ_BYTES);
            if is_busy {
                continue;
            }
            is_open = matches!(
                app.closing_intake.run_until_cancelled(stream.read_buf(&mut chunk)).await,
                None | Some(Ok(1..))
            );
        }
    }

    async fn store_sealed(
        &mut self,
        sealing: &mut VecDeque<Sealing>,
        may_remain: usize,
    ) -> io::Result<()> {
        while sealing.len() > may_remain
            && let Some(oldest) = sealing.pop_front()
        {
            for frame in oldest.frames.await? {
                self.store(frame).await?;
            }
        }
        Ok(())
    }

    /// The sender cannot be asked to resend, so a failing disk is retried, which pushes back on it.
    pub(super) async fn store(&mut self, frame: Frame) -> io::Result<()> {
        let mut backoff = Backoff::new(Duration::from_millis(50), Duration::from_secs(2));
        let mut is_first_failure = true;
        while let Err(error) = self.try_store(&frame).await {
            if std::mem::take(&mut is_first_failure) {
                tracing::error!("cannot write lines: {error}; holding their sender back");
            }
            let pause = tokio::time::sleep(backoff.next_pause());
            self.gate.app.closing_intake.run_until_cancelled(pause).await.ok_or(error)?;
        }
        self.records += u64::from(frame.header().records);
        Ok(())
    }

    async fn try_store(&mut self, frame: &Frame) -> io::Result<()> {
        let ingester = Arc::clone(&self.ingester);
        let (frame, mode) = (frame.clone(), self.mode);
        let appended = spawn_blocking(move || ingester.append(&frame, mode)).await??;
        if mode == Mode::Bulk {
            self.uncommitted.push_back(appended);
            return Ok(());
        }
        appended.wait().await
    }

    async fn wait_for_commits(&mut self, may_remain: usize) -> io::Result<()> {
        while self.uncommitted.len() > may_remain
            && let Some(appended) = self.uncommitted.pop_front()
        {
            appended.wait().await?;
        }
        Ok(())
    }
}

/// Reads what has arrived, without waiting. False once the sender is done or gone.
fn read_available(stream: &mut dyn Stream, chunk: &mut Vec<u8>) -> bool {
    chunk.reserve_exact(CHUNK_BYTES.saturating_sub(chunk.len()));
    while chunk.len() < CHUNK_BYTES {
        match unconstrained(stream.read_buf(chunk)).now_or_never() {
            Some(Ok(1..)) => {}
            None => break,
            Some(Ok(0) | Err(_)) => return false,
        }
    }
    true
}
