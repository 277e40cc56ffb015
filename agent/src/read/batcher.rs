//! Gives records their IDs, and seals them into frames.

use std::sync::Arc;

use oklog_common::codec::Put;
use oklog_common::frame::{BatchBuilder, Frame};
use oklog_common::id::IdWriter;
use oklog_common::lines::first_piece;
use oklog_common::source::Source;
use oklog_common::time::{Clock, UnixMillis};

use crate::notices::{Notices, Topic};
use crate::shape::{RecordSink, ShapedRecord};
use crate::shared::Shared;
use crate::spool::{Key, Parcel, Positions};
use crate::stats::Stats;

pub(super) struct Batcher {
    writer: IdWriter,
    builder: BatchBuilder,
    /// Batches that filled up in the middle of a turn.
    frames: Vec<Frame>,
    read_time: UnixMillis,
    stats: Arc<Stats>,
    notices: Arc<Notices>,
    clock: Arc<dyn Clock>,
}

fn writer_key() -> Key {
    Key::new(Key::WRITER, &[])
}

impl Batcher {
    pub(super) fn new(positions: &Positions, shared: &Shared) -> Self {
        let saved = positions.get(&writer_key());
        let resumed = saved.and_then(|mut saved| {
            Some(IdWriter::resume(saved.counter().ok()?, saved.time().ok()?))
        });
        let mut writer = resumed.unwrap_or_else(IdWriter::random);
        let read_time = writer.read_time(shared.clock.now());
        Self {
            writer,
            builder: BatchBuilder::default(),
            frames: Vec::new(),
            read_time,
            stats: Arc::clone(&shared.stats),
            notices: Arc::clone(&shared.notices),
            clock: Arc::clone(&shared.clock),
        }
    }

    /// Reads the clock, once for all the lines of a turn.
    pub(super) fn start_turn(&mut self) {
        self.read_time = self.writer.read_time(self.clock.now());
    }

    pub(super) fn is_empty(&self) -> bool {
        self.builder.is_empty() && self.frames.is_empty()
    }

    pub(super) fn has_reached(&self, text_bytes: usize) -> bool {
        !self.frames.is_empty() || self.builder.text_len() >= text_bytes.max(1)
    }

    fn seal_frame(&mut self) {
        self.stats.read_records.add(self.builder.len().into());
        let first_counter = self.writer.reserve(self.builder.len());
        self.frames.extend(self.builder.seal(first_counter, self.clock.now()));
    }

    pub(super) fn seal(&mut self) -> Parcel {
        self.seal_frame();
        let mut parcel = Parcel { frames: std::mem::take(&mut self.frames), ..Parcel::default() };
        if !parcel.frames.is_empty() {
            parcel.changes.set(writer_key(), |out| {
                out.put_counter(self.writer.next_counter());
                out.put_time(self.writer.latest_read_time());
            });
        }
        parcel
    }
}

impl RecordSink for Batcher {
    #[inline]
    fn record(&mut self, record: ShapedRecord<'_>) {
        let ShapedRecord { time, source, mut text, attributes, mut continues } = record;
        let time = time.unwrap_or(self.read_time);
        loop {
            // Decoding, joining pieces or adding a prefix may have made the text too long for one
            // record.
            let piece = first_piece(text);
            match attributes.is_empty() || continues {
                true => self.builder.push(time, source, piece, continues),
                false => self.builder.push_with_attributes(time, source, piece, attributes),
            }
            if self.builder.is_full() {
                self.seal_frame();
            }
            text = &text[piece.len()..];
            if text.is_empty() {
                return;
            }
            if !std::mem::replace(&mut continues, true) {
                self.split(source);
            }
        }
    }

    fn advise(&mut self, topic: Topic, subject: &str, message: &str) {
        self.notices.raise(topic, subject, message);
    }

    fn withdraw(&mut self, topic: Topic, subject: &str) {
        self.notices.clear(topic, subject, None);
    }

    fn filtered(&mut self) {
        self.stats.filtered_records.add(1);
    }

    fn split(&mut self, source: &Source) {
        let count = self.stats.split_lines.add(1);
        let input = source.label("file").or(source.label("unit")).unwrap_or("stdin");
        let message = format!(
            "a line of {input} is over 1 MiB, and was split into several records ({count} so far)"
        );
        self.notices.warn(Topic::LongLines, &message);
    }
}
