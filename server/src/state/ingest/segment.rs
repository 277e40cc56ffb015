//! One ingest segment: its file, and an index of what is in it.

use std::io;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use oklog_common::codec::Malformed;
use oklog_common::disk::DiskFile;
use oklog_common::file_format::{FileError, FileFormat};
use oklog_common::frame::FrameHeader;
use oklog_common::id::{Counter, IdRange, RecordId};
use oklog_common::time::TimeSpan;
use oklog_segment::{Arrival, ArrivalWindow};
use parking_lot::Mutex;

use super::format::{ArrivedBatch, INGEST_FORMAT, read_batches};
use crate::base::environment::Environment;
use crate::base::quarantine::quarantine;

/// Small batches are indexed together up to this size, so that the index stays small.
const SPAN_BYTES: u64 = 256 << 10;

/// Names a segment by its first arrival, so that names sort oldest first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct SegmentId(RecordId);

impl std::fmt::Display for SegmentId {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.0.fmt(f)
    }
}

impl std::str::FromStr for SegmentId {
    type Err = oklog_common::id::BadRecordId;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        text.parse().map(Self)
    }
}

/// A segment's state, which is also its file's extension.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Stage {
    Active,
    Flushed,
    Pending,
}

impl Stage {
    fn extension(self) -> &'static str {
        match self {
            Self::Active => "active",
            Self::Flushed => "flushed",
            Self::Pending => "pending",
        }
    }

    pub(super) fn of(path: &Path) -> Option<Self> {
        let extension = path.extension()?;
        let mut stages = [Self::Active, Self::Flushed, Self::Pending].into_iter();
        stages.find(|stage| extension == stage.extension())
    }
}

impl SegmentId {
    pub(super) fn starting_with(arrival: Arrival) -> Self {
        let counter = u128::from(arrival.ingester.to_bits()) << 64 | u128::from(arrival.sequence);
        Self(RecordId::new(arrival.time, Counter::new(counter)))
    }

    pub(super) fn of(path: &Path) -> Option<Self> {
        path.file_stem()?.to_str()?.parse().ok().map(Self)
    }

    pub(super) fn path(self, folder: &Path, stage: Stage) -> PathBuf {
        folder.join(format!("{}.{}", self.0, stage.extension()))
    }
}

/// A run of adjacent batches: the unit in which a segment is searched and read.
#[derive(Clone, Debug)]
pub(crate) struct BatchSpan {
    pub range: Range<u64>,
    pub times: TimeSpan,
    pub arrivals: TimeSpan,
    pub sealed: TimeSpan,
    pub records: u64,
    /// The size of the batches once decompressed.
    pub body_bytes: u64,
    pub text_bytes: u64,
}

#[derive(Debug)]
struct Index {
    spans: Vec<BatchSpan>,
    ids: IdRange,
}

#[derive(Debug)]
pub(crate) struct IngestSegment {
    pub id: SegmentId,
    pub first_arrival: Arrival,
    environment: Environment,
    path: Mutex<PathBuf>,
    index: Mutex<Index>,
    /// This is a store's copy of another node's segment. A copy does not count as backlog, and its
    /// file is removed when it is dropped.
    is_copy: bool,
    is_committed: AtomicBool,

    is_damaged: AtomicBool,
}

/// The readable batches of a span.
#[derive(Debug, Default)]
pub(crate) struct SpanContent {
    pub batches: Vec<ArrivedBatch>,
    /// The error that made some batches unreadable, if any.
    pub fault: Option<FileError>,
}

/// A segment as far as it was written at one moment.
#[derive(Clone, Debug)]
pub(crate) struct IngestView {
    pub segment: Arc<IngestSegment>,
    pub ids: IdRange,
    /// The length of the file that the view covers.
    pub size: u64,
}

impl IngestView {
    pub(crate) fn spans(&self) -> Vec<BatchSpan> {
        let index = self.segment.index.lock();
        let visible = index.spans.iter().take_while(|span| span.range.start < self.size);
        let clip = |span: &BatchSpan| span.range.start..span.range.end.min(self.size);
        visible.map(|span| BatchSpan { range: clip(span), ..span.clone() }).collect()
    }
}

impl IngestSegment {
    pub(super) fn new(
        id: SegmentId,
        path: PathBuf,
        first_arrival: Arrival,
        environment: Environment,
    ) -> Self {
        environment.metrics.backlog_segments.inc();
        Self::unindexed(id, path, first_arrival, environment, false)
    }

    /// Takes ownership of the file at `path`, which was pulled from another node, and indexes it.
    /// Returns `None` if no batch in it is intact.
    pub(crate) fn open_copy(
        id: SegmentId,
        path: PathBuf,
        environment: &Environment,
    ) -> Result<Option<IngestView>, FileError> {
        let mut copy = Self::unindexed(id, path, Arrival::default(), environment.clone(), true);
        let file = copy.open()?;
        match INGEST_FORMAT.check_header(&*file) {
            Err(FileError::Damaged(_)) => copy.mark_damaged(),
            checked => checked?,
        }
        let mut first_arrival = None;
        for entry in read_batches(&*file, FileFormat::HEADER_LEN..file.size()?) {
            let entry = entry?;
            match entry.batch {
                Some(batch) => {
                    first_arrival.get_or_insert(batch.arrival);
                    copy.index_batch(entry.range, batch.arrival, batch.frame.header());
                }
                None => copy.mark_damaged(),
            }
        }
        let Some(first_arrival) = first_arrival else { return Ok(None) };
        copy.first_arrival = first_arrival;
        Ok(Some(Arc::new(copy).view()))
    }

    fn unindexed(
        id: SegmentId,
        path: PathBuf,
        first_arrival: Arrival,
        environment: Environment,
        is_copy: bool,
    ) -> Self {
        Self {
            is_copy,
            id,
            first_arrival,
            environment,
            path: Mutex::new(path),
            index: Mutex::new(Index { spans: Vec::new(), ids: IdRange::EMPTY }),
            is_committed: AtomicBool::new(false),
            is_damaged: AtomicBool::new(false),
        }
    }

    /// Adds to the index a batch that the file holds at `range`.
    pub(super) fn index_batch(&self, range: Range<u64>, arrival: Arrival, header: &FrameHeader) {
        if !self.is_copy {
            self.environment.workload.backlog_bytes.add(range.end - range.start);
            self.environment.workload.ingested_disk_bytes.add(range.end - range.start);
        }
        let new = BatchSpan {
            range,
            times: header.times,
            arrivals: TimeSpan::at(arrival.time),
            sealed: TimeSpan::at(header.sealed_at),
            records: header.records.into(),
            body_bytes: header.body_len() as u64,
            text_bytes: header.text_len.into(),
        };
        let mut index = self.index.lock();
        index.ids = index.ids.union(IdRange::during(header.times));
        match index.spans.last_mut() {
            Some(last)
                if last.range.end == new.range.start
                    && last.body_bytes + new.body_bytes <= SPAN_BYTES =>
            {
                last.range.end = new.range.end;
                last.times = last.times.union(new.times);
                last.arrivals = last.arrivals.union(new.arrivals);
                last.sealed = last.sealed.union(new.sealed);
                last.records += new.records;
                last.body_bytes += new.body_bytes;
                last.text_bytes += new.text_bytes;
            }
            _ => index.spans.push(new),
        }
    }

    /// Truncates the segment at `offset`. A span that is cut keeps its times and counts, which then
    /// overstate its content.
    pub(super) fn cut_at(&self, offset: u64) -> io::Result<()> {
        let mut index = self.index.lock();
        let end = index.spans.last().map_or(offset, |span| span.range.end);
        index.spans.retain(|span| span.range.start < offset);
        index.spans.iter_mut().for_each(|span| span.range.end = span.range.end.min(offset));
        drop(index);
        self.environment.workload.backlog_bytes.subtract(end.saturating_sub(offset));
        let file = self.environment.disk.open_for_writing(&self.path.lock())?;
        file.truncate(offset)?;
        file.sync()
    }

    pub(super) fn view(self: &Arc<Self>) -> IngestView {
        let index = self.index.lock();
        let size = index.spans.last().map_or(0, |span| span.range.end);
        IngestView { segment: Arc::clone(self), ids: index.ids, size }
    }

    pub(crate) fn window(&self) -> ArrivalWindow {
        self.environment.window_at(self.first_arrival.time)
    }

    pub(crate) fn path(&self) -> PathBuf {
        self.path.lock().clone()
    }

    pub(crate) fn open(&self) -> io::Result<Box<dyn DiskFile>> {
        // Holding the lock prevents a rename between reading the path and opening it.
        self.environment.disk.open(&self.path.lock())
    }

    pub(crate) fn read(&self, span: &BatchSpan) -> SpanContent {
        let mut content = SpanContent::default();
        let mut read_all = || {
            for entry in read_batches(&*self.open()?, span.range.clone()) {
                match entry?.batch {
                    Some(batch) => content.batches.push(batch),
                    None => content.fault = Some(Malformed("a batch fails its checksum").into()),
                }
            }
            io::Result::Ok(())
        };
        if let Err(error) = read_all() {
            content.fault = Some(error.into());
        }
        content
    }

    /// Renames the file for `stage`. The name only shows operators how far the segment has got, so
    /// a failure is logged and ignored.
    pub(super) fn rename_to(&self, stage: Stage) {
        let mut path = self.path.lock();
        let renamed = path.with_extension(stage.extension());
        match self.environment.disk.rename(&path, &renamed) {
            Ok(()) => *path = renamed,
            Err(error) => tracing::warn!("cannot rename {}: {error}", path.display()),
        }
    }

    /// Marks the file as partly unreadable, so that it is quarantined once the rest is stored.
    pub(crate) fn mark_damaged(&self) {
        self.is_damaged.store(true, Ordering::Relaxed);
    }

    pub(crate) fn is_damaged(&self) -> bool {
        self.is_damaged.load(Ordering::Relaxed)
    }

    /// Takes the segment out of the backlog. Its file is removed when the last search that uses it
    /// ends.
    pub(super) fn mark_committed(&self) {
        self.is_committed.store(true, Ordering::Relaxed);
        let metrics = &self.environment.metrics;
        let spans = &self.index.lock().spans;
        let bytes: u64 = spans.iter().map(|span| span.range.end - span.range.start).sum();
        self.environment.workload.backlog_bytes.subtract(bytes);
        metrics.backlog_segments.dec();
        metrics.legacy.committed_segments.inc();
        metrics.legacy.committed_bytes.inc_by(bytes as i64);
    }
}

impl Drop for IngestSegment {
    fn drop(&mut self) {
        if !*self.is_committed.get_mut() && !self.is_copy {
            return;
        }
        let path = self.path.get_mut();
        if *self.is_damaged.get_mut() && !self.is_copy {
            quarantine_segment(path, &self.environment);
        } else if let Err(error) = self.environment.disk.remove(path) {
            tracing::warn!("cannot remove {}: {error}", path.display());
        }
    }
}

/// Quarantines a segment whose readable batches, if any, are safe elsewhere.
pub(super) fn quarantine_segment(path: &Path, environment: &Environment) {
    environment.metrics.quarantined_segments.inc();
    match quarantine(&*environment.disk, path) {
        Ok(kept) => tracing::error!(
            "{} is damaged, and the records in the damaged part are lost; any others are stored",
            kept.display()
        ),
        Err(error) => tracing::error!("cannot quarantine {}: {error}", path.display()),
    }
}
