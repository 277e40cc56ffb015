//! Surrounds each match with its neighbours from the same source, as `grep -C` does.
//!
//! Neighbours are found by small separate searches, which ignore the query's time range. Each such
//! search reads ahead, so that it also serves the matches that follow closely.

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;

use oklog_common::id::{IdRange, RecordId};
use oklog_common::record::Record;
use oklog_common::runs::Run;
use oklog_common::source::Source;

use super::Search;
use super::matches::Matches;
use super::sink::AnswerSink;
use crate::engine::scan::{Criteria, Direction, Hit, ScanReport};

const READ_AHEAD_BYTES: usize = 256 << 10;

/// How far the answer has come in one source.
struct SourceProgress {
    source_criteria: Arc<Criteria>,
    last_given: Option<RecordId>,
    /// The records that directly follow `last_given`.
    ahead: VecDeque<Record>,
}

impl SourceProgress {
    fn not_given(&self) -> IdRange {
        self.last_given.map_or(IdRange::ALL, IdRange::after)
    }
}

pub(super) struct Neighbours<'a> {
    search: &'a Search,
    criteria: &'a Criteria,
    /// The number of context records on each side of a match.
    size: u32,
    by_source: HashMap<Arc<Source>, SourceProgress>,
    /// An upper bound on the bytes of the read-ahead records of all sources.
    ahead_bytes: usize,
    last_source: Option<Arc<Source>>,
    starts_group: bool,
    pub report: ScanReport,
}

impl<'a> Neighbours<'a> {
    pub(super) fn new(search: &'a Search, criteria: &'a Criteria, size: u32) -> Self {
        Self {
            search,
            criteria,
            size,
            by_source: HashMap::new(),
            ahead_bytes: 0,
            last_source: None,
            starts_group: true,
            report: ScanReport::default(),
        }
    }

    /// Sends a match and its neighbours to `sink`. No record is sent twice.
    pub(super) fn surround(&mut self, found: Record, is_last: bool, sink: &mut dyn AnswerSink) {
        if self.ahead_bytes > self.search.scan.max_held_bytes {
            self.by_source.values_mut().for_each(|progress| progress.ahead = VecDeque::new());
            self.ahead_bytes = 0;
        }
        let source = Arc::clone(&found.source);
        let mut progress = self.by_source.remove(&source).unwrap_or_else(|| SourceProgress {
            source_criteria: Criteria::all_of(&source, IdRange::ALL),
            last_given: None,
            ahead: VecDeque::new(),
        });
        self.starts_group = self.last_source.replace(Arc::clone(&source)).as_ref() != Some(&source);

        self.skip_to_context_of(found.id, &mut progress);
        while let Some(record) = self.next_if(&mut progress, |record| record.id < found.id) {
            self.give(record, true, &mut progress, sink);
        }
        progress.ahead.pop_front_if(|record| record.id == found.id);
        self.give(found, false, &mut progress, sink);

        // A neighbour that is itself a match is left for its own call, unless the limit has been
        // reached.
        let criteria = self.criteria;
        let is_neighbour = |record: &Record| {
            is_last || !criteria.range.contains(record.id) || !criteria.matches(record)
        };
        for _ in 0..self.size {
            let Some(record) = self.next_if(&mut progress, is_neighbour) else { break };
            self.give(record, true, &mut progress, sink);
        }
        self.by_source.insert(source, progress);
    }

    fn give(
        &mut self,
        mut record: Record,
        is_context: bool,
        progress: &mut SourceProgress,
        sink: &mut dyn AnswerSink,
    ) {
        progress.last_given = Some(record.id);
        record.is_context = is_context;
        record.starts_group = std::mem::take(&mut self.starts_group);
        sink.record(record);
    }

    /// Skips all but the last `size` records before `found`.
    fn skip_to_context_of(&mut self, found: RecordId, progress: &mut SourceProgress) {
        let last_skipped = if progress.ahead.back().is_some_and(|last| last.id >= found) {
            let before = progress.ahead.partition_point(|record| record.id < found);
            let mut skipped = progress.ahead.drain(..before.saturating_sub(self.size as usize));
            skipped.next_back().map(|record| record.id)
        } else {
            progress.ahead.clear();
            self.last_before_context(found, progress)
        };
        if last_skipped.is_some() {
            progress.last_given = last_skipped;
            self.starts_group = true;
        }
    }

    /// Returns the last record to skip before the context of `found`, if any must be skipped. It
    /// counts back from `found`, which reads IDs and no text.
    fn last_before_context(
        &mut self,
        found: RecordId,
        progress: &SourceProgress,
    ) -> Option<RecordId> {
        let range = progress.not_given().intersection(IdRange::before(found));
        let mut merge = Matches::<Run>::new(
            self.search,
            &progress.source_criteria,
            range,
            Direction::NewestFirst,
        );
        let mut wanted = self.size;
        let mut last_skipped = None;
        while let Some(run) = merge.next_hit() {
            if run.len > wanted {
                last_skipped = Some(run.first.saturating_add(run.len - wanted - 1));
                break;
            }
            wanted -= run.len;
        }
        self.report.add_reading(merge.finish());
        last_skipped
    }

    fn next_if(
        &mut self,
        progress: &mut SourceProgress,
        wanted: impl Fn(&Record) -> bool,
    ) -> Option<Record> {
        if progress.ahead.is_empty() {
            let (criteria, range) = (&progress.source_criteria, progress.not_given());
            let mut merge =
                Matches::<Record>::new(self.search, criteria, range, Direction::OldestFirst);
            let mut bytes = 0;
            while bytes < READ_AHEAD_BYTES.min(self.search.scan.max_held_bytes)
                && let Some(record) = merge.next_hit()
            {
                bytes += record.weight();
                progress.ahead.push_back(record);
            }
            self.ahead_bytes += bytes;
            self.report.add_reading(merge.finish());
        }
        progress.ahead.pop_front_if(|record| wanted(record))
    }
}
