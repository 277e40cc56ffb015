//! Stores the byte stream from a socket whose sender expects no acknowledgements.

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

use super::appender::{Appender, MAX_PENDING_BATCHES};
use super::cutter::{CUTTING_BYTES, Cutter};
use super::unfinished::UnfinishedLine;
use crate::base::listen::Socket;
use crate::base::memory::Reservation;

/// The most bytes that are read from one connection before they are written as a batch.
pub(super) const CHUNK_BYTES: usize = 512 << 10;

/// The most chunks of a busy sender that are being compressed while the next chunk is read.
const MAX_SEALING: usize = 3;

/// The size of the buffer that an idle connection reads into.
pub(super) const FIRST_READ_BYTES: usize = 2 << 10;

/// Returns the source for a sender that is known only by its address.
pub(super) fn source_of(peer: SocketAddr, stream: StreamName) -> Source {
    Source::new(stream, Label::new("host", &peer.ip().to_canonical().to_string()))
        .unwrap_or_default()
}

/// A chunk that is being compressed. It holds its memory until its frames are written.
struct Sealing {
    frames: JoinHandle<Vec<Frame>>,
    _memory: Reservation,
}

impl Appender {
    /// Stores everything from `stream`, until it ends or the node stops. `chunk` holds the bytes
    /// that have already been read from the stream.
    pub(super) async fn take_all(
        &mut self,
        stream: &mut dyn Socket,
        mut chunk: Vec<u8>,
        mut cutter: impl Cutter,
    ) -> io::Result<()> {
        let intake = Arc::clone(&self.admitter.intake);
        let (decoding, mut unfinished) = (&intake.memory.decoding, UnfinishedLine::new(&intake));
        let (mut is_open, mut sealing) = (true, VecDeque::new());
        loop {
            if self.admitter.is_revoked() {
                self.store_sealed(&mut sealing, 0).await?;
                return Err(io::Error::other("its token was revoked"));
            }
            let must_wait = intake.rates.check(cutter.sender()).is_err() || self.is_backed_up();
            let mut memory = match decoding.try_reserve(CUTTING_BYTES).filter(|_| !must_wait) {
                Some(memory) => memory,
                None => {
                    // A connection that waits must hold no memory that the others need.
                    self.store_sealed(&mut sealing, 0).await?;
                    self.wait(MAX_PENDING_BATCHES).await?;
                    self.admitter.slow_down(cutter.sender()).await;
                    decoding.reserve(CUTTING_BYTES).await
                }
            };
            let permit = Arc::clone(&intake.codec_permits).acquire_owned().await;
            let is_stopping = intake.closing().is_cancelled();
            is_open = is_open && read_available(stream, &mut chunk);
            let is_busy = chunk.len() >= CHUNK_BYTES / 4;
            // A stopping server still stores the bytes that the kernel has already received.
            let at_end = !is_open || (is_stopping && chunk.len() < CHUNK_BYTES);
            unfinished.restore(cutter.unfinished())?;
            let text_bytes = cutter.unfinished().len() + chunk.len();
            // Cutting is little more than a copy, so it stays on this thread.
            cutter.feed(&std::mem::take(&mut chunk));
            let packed = cutter.flush(at_end);
            unfinished.set_aside(cutter.unfinished());
            // From here on, only the batch and its frame need memory.
            memory.resize(2 * text_bytes);
            let frames = spawn_blocking(move || (packed.seal(), permit).0);
            sealing.push_back(Sealing { frames, _memory: memory });
            self.store_sealed(&mut sealing, if is_busy && !at_end { MAX_SEALING } else { 0 })
                .await?;
            if at_end {
                self.wait(0).await?;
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
                intake.closing().run_until_cancelled(stream.read_buf(&mut chunk)).await,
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

    /// Writes a frame, and retries while the disk fails, because the sender cannot be asked to
    /// resend. The retries apply backpressure to the sender.
    pub(super) async fn store(&mut self, frame: Frame) -> io::Result<()> {
        let mut backoff = Backoff::new(Duration::from_millis(50), Duration::from_secs(2));
        let mut is_first_failure = true;
        while let Err(error) = self.try_store(&frame).await {
            if std::mem::take(&mut is_first_failure) {
                tracing::error!("cannot write lines: {error}; holding their sender back");
            }
            let pause = tokio::time::sleep(backoff.next_pause());
            self.admitter.intake.closing().run_until_cancelled(pause).await.ok_or(error)?;
        }
        Ok(())
    }

    /// Writes a frame, and waits until it is durable. A bulk batch is waited for later instead,
    /// because its commit may take long.
    async fn try_store(&mut self, frame: &Frame) -> io::Result<()> {
        self.append_off_runtime(frame).await?;
        if self.mode == Mode::Bulk { Ok(()) } else { self.wait(0).await }
    }
}

/// Reads what has arrived, without waiting. Returns false if the stream has ended or failed.
fn read_available(stream: &mut dyn Socket, chunk: &mut Vec<u8>) -> bool {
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
