//! Turns a stream of plain lines into frames, for inputs that bring no IDs.

use std::sync::Arc;

use oklog_common::frame::{BatchBuilder, Frame};
use oklog_common::lines::first_line;
use oklog_common::source::Source;

use super::Ingester;

/// After a batch smaller than this the sender is not busy, so its buffers are freed.
const BUSY_BATCH_BYTES: usize = 32 << 10;

#[derive(Debug)]
pub(crate) struct LineCutter {
    ingester: Arc<Ingester>,
    source: Arc<Source>,
    builder: BatchBuilder,
    /// The start of a line whose end has not arrived.
    unfinished: Vec<u8>,
    /// The last record was cut from a longer line.
    is_mid_line: bool,
    split_lines: u64,
}

impl LineCutter {
    pub(crate) fn new(ingester: Arc<Ingester>, source: Source) -> Self {
        Self {
            ingester,
            source: Arc::new(source),
            builder: BatchBuilder::default(),
            unfinished: Vec::new(),
            is_mid_line: false,
            split_lines: 0,
        }
    }

    pub(crate) fn split_lines(&self) -> u64 {
        self.split_lines
    }

    /// Waits while the namespace is over its rate.
    pub(crate) async fn slow_down(&self) {
        self.ingester.rates.slow_down(&self.source).await;
    }

    /// Takes more bytes, and adds any batch that fills up to `frames`.
    pub(crate) fn feed(&mut self, mut bytes: &[u8], frames: &mut Vec<Frame>) {
        self.ingester.rates.charge(&self.source, bytes.len() as u64);
        if !self.unfinished.is_empty() {
            let line_end = memchr::memchr(b'\n', bytes).map_or(bytes.len(), |at| at + 1);
            let mut joined = std::mem::take(&mut self.unfinished);
            joined.extend_from_slice(&bytes[..line_end]);
            bytes = &bytes[line_end..];
            let consumed = self.cut(&joined, false, frames);
            if consumed < joined.len() {
                joined.drain(..consumed);
                self.unfinished = joined;
            }
        }
        let consumed = self.cut(bytes, false, frames);
        self.unfinished.extend_from_slice(&bytes[consumed..]);
    }

    /// Adds the lines so far to `frames`. With `at_end`, a last line needs no newline.
    pub(crate) fn flush(&mut self, at_end: bool, frames: &mut Vec<Frame>) {
        if at_end {
            let unfinished = std::mem::take(&mut self.unfinished);
            self.cut(&unfinished, true, frames);
        }
        let is_busy = self.builder.text_len() >= BUSY_BATCH_BYTES;
        frames.extend(self.ingester.seal(&mut self.builder));
        if !is_busy {
            self.builder = BatchBuilder::default();
        }
    }

    fn cut(&mut self, bytes: &[u8], at_end: bool, frames: &mut Vec<Frame>) -> usize {
        let time = self.ingester.read_time();
        let mut consumed = 0;
        while let Some(line) = first_line(&bytes[consumed..], at_end) {
            self.builder.push(time, &self.source, line.text, self.is_mid_line);
            if line.cut && !self.is_mid_line {
                self.split_lines += 1;
                self.ingester.environment.metrics.split_lines.inc();
            }
            self.is_mid_line = line.cut;
            consumed += line.consumed;
            if self.builder.is_full() {
                frames.extend(self.ingester.seal(&mut self.builder));
            }
        }
        consumed
    }
}
