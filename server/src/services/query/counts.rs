//! The counts of a search's matches over time and by source, as a state that can be folded.

use oklog_common::api::Histogram;
use oklog_common::codec::{Malformed, Put, Reader};
use oklog_common::entries::Entries;
use oklog_common::file_format::FileError;
use oklog_common::runs::{Run, SourceIndex};
use oklog_common::source::Source;
use oklog_common::time::{TimeSpan, UnixMillis};
use oklog_segment::{Block, Verdict};

use crate::engine::scan::{Candidates, Collector, Criteria, Fold};

#[derive(Debug)]
pub(super) struct MatchCounts {
    pub histogram: Histogram,
    /// The count of each source, by the search's number for it.
    pub by_source: Vec<u64>,
    /// The bucket of the previous run, which is likely to be that of the next run too.
    bucket: usize,
    bucket_span: TimeSpan,
}

impl MatchCounts {
    /// The histogram must have a bucket. Its counts are ignored.
    pub(super) fn new(mut histogram: Histogram) -> Self {
        histogram.counts.fill(0);
        Self { bucket: 0, bucket_span: histogram.span_of(0), histogram, by_source: Vec::new() }
    }

    #[inline]
    pub(super) fn add(&mut self, run: Run) {
        if !self.bucket_span.contains(run.first.time()) {
            self.move_to(run.first.time());
        }
        self.histogram.counts[self.bucket] += u64::from(run.len);
        self.add_to_source(run.source, run.len.into());
    }

    fn move_to(&mut self, time: UnixMillis) {
        let Histogram { start, step_ms, counts } = &self.histogram;
        let bucket = time.get().saturating_sub(start.get()) / (*step_ms).max(1);
        self.bucket = (bucket as usize).min(counts.len() - 1);
        self.bucket_span = self.histogram.span_of(self.bucket);
    }

    #[inline]
    fn add_to_source(&mut self, source: SourceIndex, matches: u64) {
        if self.by_source.len() <= source.get() {
            self.by_source.resize(source.get() + 1, 0);
        }
        self.by_source[source.get()] += matches;
    }

    pub(super) fn encode(&self, criteria: &Criteria, out: &mut Vec<u8>) {
        self.histogram.counts.iter().for_each(|&count| out.put_varint(count));
        let numbered = criteria.numbering.lock();
        for (number, &matches) in (0..).map(SourceIndex).zip(&self.by_source) {
            if matches > 0 {
                out.put_varint(matches);
                out.put_bytes(numbered.get(number).as_bytes());
            }
        }
    }

    /// Reads counts with the same buckets as these.
    pub(super) fn decode_like(&self, criteria: &Criteria, bytes: &[u8]) -> Result<Self, Malformed> {
        let (mut counts, reader) = (self.empty(), &mut Reader::new(bytes));
        for count in &mut counts.histogram.counts {
            *count = reader.varint()?;
        }
        while !reader.is_empty() {
            let matches = reader.varint()?;
            let source = criteria.numbering.number(&Source::decode(reader)?);
            counts.add_to_source(source.number, matches);
        }
        Ok(counts)
    }

    /// Counts the runs that `collect` finds.
    fn count<T>(&mut self, collect: impl FnOnce(&mut Vec<Run>) -> T) -> T {
        let mut runs = Vec::new();
        let outcome = collect(&mut runs);
        runs.into_iter().for_each(|run| self.add(run));
        outcome
    }
}

impl Collector for MatchCounts {
    const IS_SMALL: bool = true;

    fn take_all(&mut self, candidates: Candidates<'_>) -> bool {
        candidates.covered().for_each(|(run, _)| self.add(run));
        true
    }

    fn take_text(&mut self, candidates: Candidates<'_>, entries: &Entries) {
        self.count(|runs| runs.take_text(candidates, entries));
    }

    fn take_columns(
        &mut self,
        candidates: Candidates<'_>,
        verdicts: &mut [Verdict],
        block: &mut Block<'_>,
    ) -> Result<(), FileError> {
        self.count(|runs| runs.take_columns(candidates, verdicts, block))
    }
}

impl Fold for MatchCounts {
    type Worker = Self;

    fn empty(&self) -> Self {
        Self::new(self.histogram.clone())
    }

    fn into_worker(self, _: &Criteria) -> Self {
        self
    }

    fn of_worker(worker: &mut Self) -> &mut Self {
        worker
    }

    /// Counts are never dropped. They take less than the sources that the search has numbered.
    fn merge(&mut self, other: Self, _: usize) {
        let buckets = self.histogram.counts.iter_mut().zip(other.histogram.counts);
        buckets.for_each(|(own, other)| *own += other);
        let sources = (0..).map(SourceIndex).zip(other.by_source);
        sources.for_each(|(source, matches)| self.add_to_source(source, matches));
    }

    fn memory_bytes(&self) -> usize {
        size_of_val(&self.by_source[..]) + size_of_val(&self.histogram.counts[..])
    }
}
