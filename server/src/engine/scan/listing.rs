//! Lists which records each segment of a snapshot holds, as runs of counters. From the listings of
//! all nodes, a fold gives every record to one segment.

use std::ops::Range;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, mpsc};

use oklog_common::codec::{Malformed, Put, Reader};
use oklog_common::file_format::FileError;
use oklog_common::id::IdRange;
use oklog_common::time::{TimeSpan, UnixMillis};
use oklog_segment::{BatchRow, BatchTable, Presence};

use super::Scan;
use super::criteria::Criteria;
use super::snapshot::Snapshot;
use super::task::{ScanUnit, Task};
use crate::base::visibility::{Remains, Visibility, stream_sources};
use crate::state::ingest::IngestView;
use crate::state::store::StoredSegment;

/// The most runs that one snapshot lists. Further segments are listed by their time alone.
const MAX_RUNS: usize = 200_000;
const SEGMENTS_AT_ONCE: usize = 32;

/// Batches with consecutive counters.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct CounterRun {
    pub counters: Range<u128>,
    pub times: TimeSpan,
    /// The segment shows each of the records exactly once. Otherwise it may show any of them, any
    /// number of times.
    pub is_whole: bool,
}

/// Where a segment lies, from the cheapest to scan to the costliest.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Medium {
    Store,
    IngestLog,
    Archive,
    /// On a node that has met damage in this search. Only the asked node sets this.
    Suspect,
}

/// What one segment holds within a search's range.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct SegmentListing {
    pub medium: Medium,
    /// In rising order. No two share a counter.
    pub runs: Vec<CounterRun>,
    /// The time of the records that no counter identifies, such as those of a scattered import.
    pub unlisted: Option<TimeSpan>,
}

impl SegmentListing {
    /// `presence` tells of the row at each position.
    fn of(
        medium: Medium,
        table: &BatchTable,
        range: IdRange,
        presence: impl Fn(usize, &BatchRow) -> Presence,
    ) -> Self {
        let mut listing = Self { medium, runs: Vec::new(), unlisted: None };
        for (position, (row, is_ambiguous)) in
            table.rows().iter().zip(table.ambiguous_rows()).enumerate()
        {
            let (counters, times) = (row.batch.counters(), row.batch.times);
            if !IdRange::during(times).overlaps(range) {
                continue;
            } else if is_ambiguous {
                listing.unlisted = Some(listing.unlisted.map_or(times, |span| span.union(times)));
                continue;
            }
            let is_whole = match presence(position, row) {
                Presence::Absent => continue,
                presence => presence == Presence::Whole,
            };
            match listing.runs.last_mut() {
                Some(run) if run.counters.end == counters.start && run.is_whole == is_whole => {
                    (run.counters.end, run.times) = (counters.end, run.times.union(times));
                }
                _ => listing.runs.push(CounterRun { counters, times, is_whole }),
            }
        }
        listing
    }

    fn of_stored(
        segment: &StoredSegment,
        medium: Medium,
        range: IdRange,
        visibility: &Visibility,
    ) -> Result<Self, FileError> {
        let (table, footer) = (segment.batch_table()?, segment.footer()?);
        let mut filters = Vec::from_iter(stream_sources(&footer).map(|s| visibility.of(&s)));
        let (ids, arrivals) = (segment.trailer.ids, segment.trailer.arrivals);
        filters.retain(|filter| filter.remains_of(ids, arrivals) != Remains::All);
        Ok(Self::of(medium, &table, range, |position, row| {
            // Another copy may have arrived later, and still be visible.
            let first = IdRange::during(row.batch.times).first;
            let is_shown = filters.iter().all(|filter| filter.shows(first, row.arrival.time));
            match table.presence(position) {
                Presence::Whole if !is_shown || segment.is_damaged() => Presence::Unproven,
                presence => presence,
            }
        }))
    }

    fn of_ingested(view: &IngestView, range: IdRange, visibility: &Visibility) -> Option<Self> {
        let mut rows = Vec::new();
        for span in view.spans().iter().filter(|span| IdRange::during(span.times).overlaps(range)) {
            let content = view.segment.read(span);
            content.fault.is_none().then_some(())?;
            for batch in content.batches {
                BatchRow::describe_frame(batch.arrival, &batch.frame, &mut rows).ok()?;
            }
        }
        rows.sort_unstable();
        let is_once =
            Vec::from_iter(rows.chunk_by(|a, b| a.batch == b.batch).map(|c| c.len() == 1));
        Some(Self::of(Medium::IngestLog, &BatchTable::new(rows), range, |position, row| {
            let first = IdRange::during(row.batch.times).first;
            let is_shown = visibility.shows_in_any_stream(first, row.arrival.time);
            if is_once[position] && is_shown { Presence::Whole } else { Presence::Unproven }
        }))
    }

    pub(crate) fn encode(&self, out: &mut Vec<u8>) {
        out.put_u8(self.medium as u8);
        out.put_len(self.unlisted.iter().len());
        self.unlisted.iter().for_each(|&span| out.put_span(span));
        out.put_len(self.runs.len());
        let (mut end, mut time) = (0, UnixMillis::MIN);
        for CounterRun { counters, times, is_whole } in &self.runs {
            out.put_varint(counters.start - end);
            out.put_varint(counters.end - counters.start);
            out.put_delta(times.from.get(), time.get());
            out.put_delta(times.to.get(), times.from.get());
            out.put_u8((*is_whole).into());
            (end, time) = (counters.end, times.from);
        }
    }

    pub(crate) fn decode(reader: &mut Reader<'_>) -> Result<Self, Malformed> {
        let medium =
            [Medium::Store, Medium::IngestLog, Medium::Archive].get(usize::from(reader.u8()?));
        let medium = *medium.ok_or(Malformed("a segment lies in an unknown place"))?;
        let unlisted = reader.list(Reader::span)?.pop();
        let (mut end, mut from) = (0_u128, UnixMillis::MIN);
        let runs = reader.list(|reader| {
            let start = end.saturating_add(reader.varint()?);
            end = start.saturating_add(reader.varint()?);
            from = reader.time_delta(from)?;
            let times = TimeSpan { from, to: reader.time_delta(from)? };
            Ok(CounterRun { counters: start..end, times, is_whole: reader.u8()? != 0 })
        })?;
        Ok(Self { medium, runs, unlisted })
    }
}

impl Task {
    fn list(&self, visibility: &Visibility) -> SegmentListing {
        let (medium, listing) = match &self.unit {
            ScanUnit::StoreSegment(segment) => {
                let medium = if self.is_in_archive() { Medium::Archive } else { Medium::Store };
                (medium, SegmentListing::of_stored(segment, medium, self.range, visibility).ok())
            }
            ScanUnit::IngestSegment(view) => {
                (Medium::IngestLog, SegmentListing::of_ingested(view, self.range, visibility))
            }
            ScanUnit::BatchSpan(..) | ScanUnit::Blocks(..) => (Medium::Store, None),
        };
        listing.unwrap_or(SegmentListing {
            medium,
            runs: Vec::new(),
            unlisted: Some(self.range.times()),
        })
    }
}

impl Scan {
    /// Lists each segment that the search must scan, in the order in which
    /// [`Folding::add`](super::Folding::add) takes their shares. A segment that cannot be listed is
    /// left to the merge by ID, which reports it if it cannot be read either.
    ///
    /// Returns `None` if the search is cancelled, or the listing meets a bug.
    pub(crate) fn list_segments(
        &self,
        snapshot: &Snapshot,
        criteria: &Criteria,
    ) -> Option<Vec<SegmentListing>> {
        let tasks = Task::for_segments(snapshot, criteria.range, criteria.arrivals);
        let (mut listings, mut room) = (Vec::new(), MAX_RUNS);
        for wave in tasks.chunks(SEGMENTS_AT_ONCE) {
            let start = |task: &Task| {
                let (sender, receiver) = mpsc::channel();
                let (task, visibility) = (task.clone(), Arc::clone(&snapshot.visibility));
                self.threads.spawn(&self.account, task.is_in_archive(), move || {
                    let listing = catch_unwind(AssertUnwindSafe(|| task.list(&visibility)));
                    _ = sender.send(listing.ok());
                });
                receiver
            };
            for receiver in Vec::from_iter(wave.iter().map(start)) {
                let mut listing = receiver.recv().ok()??;
                if listing.runs.len() > room {
                    let times = std::mem::take(&mut listing.runs).into_iter().map(|run| run.times);
                    listing.unlisted = times.chain(listing.unlisted).reduce(TimeSpan::union);
                }
                room -= listing.runs.len();
                listings.push(listing);
            }
            self.account.checkpoint();
            (!self.account.cancel.is_cancelled()).then_some(())?;
        }
        Some(listings)
    }
}
