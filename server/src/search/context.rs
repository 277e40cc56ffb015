//! Surrounds each match with its neighbours from the same source, as `grep -C` does.
//!
//! Neighbours are found by small searches of their own, whatever the time range.
//! Each reads further than it must, so that close matches share one.

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;

use oklog_common::id::{IdRange, RecordId};
use oklog_common::record::Record;
use oklog_common::runs::Run;
use oklog_common::source::Source;

use super::criteria::Criteria;
use super::hit::Hit;
use super::matches::Matches;
use super::merge::Direction;
use super::records::RecordSink;
use super::{Report, Search};

const READ_AHEAD_BYTES: usize = 256 << 10;

/// How far the answer has come in one source.
struct Place {
    source_criteria: Arc<Criteria>,
    last_given: Option<RecordId>,
    /// The records that directly follow `last_given`.
    ahead: VecDeque<Record>,
}

impl Place {
    fn not_given(&self) -> IdRange {
        self.last_given.map_or(IdRange::ALL, IdRange::after)
    }
}

pub(super) struct Context<'a> {
    search: &'a Search,
    criteria: &'a Criteria,
    /// Records on each side.
    size: u32,
    places: HashMap<Arc<Source>, Place>,
    /// At least what the places hold.
    ahead_bytes: usize,
    last_source: Option<Arc<Source>>,
    starts_group: bool,
    pub report: Report,
}

impl<'a> Context<'a> {
    pub(super) fn new(search: &'a Search, criteria: &'a Criteria, size: u32) -> Self {
        Self {
            search,
            criteria,
            size,
            places: HashMap::new(),
            ahead_bytes: 0,
            last_source: None,
            starts_group: true,
            report: Report::default(),
        }
    }

    /// Gives out a match between its neighbours. No record is given twice.
    pub(super) fn surround(&mut self, found: Record, is_last: bool, sink: &mut dyn RecordSink) {
        if self.ahead_bytes > self.search.budget.held_bytes {
            self.places.values_mut().for_each(|place| place.ahead = VecDeque::new());
            self.ahead_bytes = 0;
        }
        let source = Arc::clone(&found.source);
        let mut place = self.places.remove(&source).unwrap_or_else(|| Place {
            source_criteria: Criteria::all_of(&source, IdRange::ALL),
            last_given: None,
            ahead: VecDeque::new(),
        });
        self.starts_group = self.last_source.replace(Arc::clone(&source)).as_ref() != Some(&source);

        self.skip_to_context_of(found.id, &mut place);
        while let Some(record) = self.next_if(&mut place, |record| record.id < found.id) {
            self.give(record, true, &mut place, sink);
        }
        place.ahead.pop_front_if(|record| record.id == found.id);
        self.give(found, false, &mut place, sink);

        // A neighbour that matches comes in its own turn, unless the limit is reached.
        let criteria = self.criteria;
        let is_neighbour = |record: &Record| {
            is_last || !criteria.range.contains(record.id) || !criteria.matcher.matches(record)
        };
        for _ in 0..self.size {
            let Some(record) = self.next_if(&mut place, is_neighbour) else { break };
            self.give(record, true, &mut place, sink);
        }
        self.places.insert(source, place);
    }

    fn give(
        &mut self,
        mut record: Record,
        is_context: bool,
        place: &mut Place,
        sink: &mut dyn RecordSink,
    ) {
        place.last_given = Some(record.id);
        record.is_context = is_context;
        record.starts_group = std::mem::take(&mut self.starts_group);
        sink.record(record);
    }

    /// Passes over all but the last `size` records before `found`.
    fn skip_to_context_of(&mut self, found: RecordId, place: &mut Place) {
        let last_skipped = if place.ahead.back().is_some_and(|last| last.id >= found) {
            let before = place.ahead.partition_point(|record| record.id < found);
            let mut skipped = place.ahead.drain(..before.saturating_sub(self.size as usize));
            skipped.next_back().map(|record| record.id)
        } else {
            place.ahead.clear();
            self.last_before_context(found, place)
        };
        if last_skipped.is_some() {
            place.last_given = last_skipped;
            self.starts_group = true;
        }
    }

    /// Counts back from `found`, which reads IDs and no text.
    fn last_before_context(&mut self, found: RecordId, place: &Place) -> Option<RecordId> {
        let range = place.not_given().intersection(IdRange::before(found));
        let mut merge =
            Matches::<Run>::new(self.search, &place.source_criteria, range, Direction::NewestFirst);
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

    fn next_if(&mut self, place: &mut Place, wanted: impl Fn(&Record) -> bool) -> Option<Record> {
        if place.ahead.is_empty() {
            let (criteria, range) = (&place.source_criteria, place.not_given());
            let mut merge =
                Matches::<Record>::new(self.search, criteria, range, Direction::OldestFirst);
            let mut bytes = 0;
            while bytes < READ_AHEAD_BYTES.min(self.search.budget.held_bytes)
                && let Some(record) = merge.next_hit()
            {
                bytes += record.weight();
                place.ahead.push_back(record);
            }
            self.ahead_bytes += bytes;
            self.report.add_reading(merge.finish());
        }
        place.ahead.pop_front_if(|record| wanted(record))
    }
}
