//! Sends a search's answer in chunks, and cancels the search if its client stops reading.

use std::io;
use std::time::{Duration, Instant};

use bytes::Bytes;
use oklog_common::record::{Record, write_json_line};
use oklog_common::time_text::format_duration;
use serde::Serialize;
use tokio::runtime::Handle;
use tokio::sync::mpsc;
use tokio::time::sleep;

use super::sink::AnswerSink;
use crate::base::cost::Cancel;
use crate::base::memory::{MemoryShare, STALL_TIMEOUT};
use crate::engine::rpc::{BodySender, MAX_QUEUED_CHUNKS};

const CHUNK_BYTES: usize = 64 << 10;

/// A slow search sends what it has found this often.
const FLUSH_INTERVAL: Duration = Duration::from_millis(50);
const TIME_TO_SEND: Duration = Duration::from_millis(500);

/// Buffers a search's output, and blocks the search while its client is behind.
pub(crate) struct BodyWriter {
    pub buffer: Vec<u8>,
    sender: BodySender,
    flushed_at: Instant,
    cancel: Cancel,
    idle: Duration,
    /// The part of the memory budget that holds the search's reservation. If the client stalls
    /// while other work waits for that memory, the search is cancelled.
    evicted_from: Option<MemoryShare>,
    is_stalled: bool,
}

impl BodyWriter {
    pub(super) fn new(
        sender: BodySender,
        cancel: Cancel,
        idle: Duration,
        evicted_from: Option<MemoryShare>,
    ) -> Self {
        Self {
            buffer: Vec::new(),
            sender,
            flushed_at: Instant::now(),
            cancel,
            idle,
            evicted_from,
            is_stalled: false,
        }
    }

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
            permit = self.sender.reserve() => permit.map_err(|_| "its client left".to_owned()),
            () = sleep(self.idle) => Err(format!(
                "its answer lay unread for {}, which is the limit (--limit.idle)",
                format_duration(self.idle)
            )),
            shortage = evicted => Err(format!("its answer lay unread, and {shortage}")),
        }
    }

    pub(crate) fn flush(&mut self) {
        let mut buffer = std::mem::take(&mut self.buffer);
        if !buffer.is_empty() && !self.is_stalled {
            let wait = |_| Handle::current().block_on(self.wait_for_client());
            let permit = self.sender.try_reserve().or_else(wait);
            let sent = permit.map(|permit| permit.send(Ok(std::mem::take(&mut buffer).into())));
            if let Err(reason) = sent {
                self.is_stalled = true;
                self.cancel.because(reason);
            }
        }
        (self.buffer, self.flushed_at) = (buffer, Instant::now());
    }

    /// Sends the rest of the answer. Call this after the search has released its permit and memory:
    /// a stalled client then gets one more idle timeout to read the rest, including the reason for
    /// the cancellation.
    pub(crate) fn finish(&mut self) {
        (self.is_stalled, self.evicted_from) = (false, None);
        self.flush();
    }

    /// Breaks the connection, for an answer that has no other way to say that it is partial.
    pub(crate) fn abort(&mut self) {
        self.flush();
        // Without the error the answer would end like a complete one, so the task waits for as long
        // as the client is connected.
        let (sender, partial) = (self.sender.clone(), io::Error::other("the answer is partial"));
        self.buffer.clear();
        tokio::spawn(async move {
            // The error discards whatever the connection has not sent yet, so let the queue drain
            // first.
            drop(sender.reserve_many(MAX_QUEUED_CHUNKS).await);
            sleep(TIME_TO_SEND).await;
            sender.send(Err(partial)).await
        });
    }

    /// Adds one line of JSON, and sends a chunk if one is full.
    pub(crate) fn write_line(&mut self, line: &impl Serialize) {
        write_json_line(line, &mut self.buffer);
        if self.buffer.len() >= CHUNK_BYTES {
            self.flush();
        }
    }

    /// Returns a sink that formats each record with `write`.
    pub(crate) fn records(&mut self, write: impl FnMut(&Record, &mut Vec<u8>)) -> impl AnswerSink {
        RecordWriter { body: self, write }
    }
}

struct RecordWriter<'a, W> {
    body: &'a mut BodyWriter,
    write: W,
}

impl<W: FnMut(&Record, &mut Vec<u8>)> AnswerSink for RecordWriter<'_, W> {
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
