//! Which records are visible at one moment: those that have neither expired nor been truncated.
//!
//! Expiry and truncation both go by a record's arrival time, so that no sender's clock decides what
//! is lost.

mod ages;
mod filter;
mod horizon;
mod tombstone_file;
mod tombstones;

use std::borrow::Cow;
use std::sync::Arc;

use oklog_common::frame::Batch;
use oklog_common::id::RecordId;
use oklog_common::runs::{Run, Runs, SourceIndex};
use oklog_common::source::Source;
use oklog_common::time::UnixMillis;
use oklog_segment::Footer;

pub(crate) use self::ages::{AgeRange, Ages};
use self::filter::VisibilityFilter;
pub(crate) use self::filter::{Remains, SegmentFilter, stream_sources};
pub(crate) use self::horizon::Horizon;
pub(crate) use self::tombstone_file::TombstoneFile;
pub(crate) use self::tombstones::{Tombstone, TombstoneDigest, Tombstones};

#[derive(Clone, Debug)]
pub(crate) struct Visibility {
    ages: Arc<Ages>,
    now: UnixMillis,
    tombstones: Arc<Tombstones>,
}

impl Visibility {
    pub(crate) fn new(ages: Arc<Ages>, tombstones: Arc<Tombstones>, now: UnixMillis) -> Self {
        Self { ages, now, tombstones }
    }

    pub(crate) fn tombstones(&self) -> &Tombstones {
        &self.tombstones
    }

    pub(crate) fn of_segment(&self, footer: &Footer) -> SegmentFilter {
        SegmentFilter::new(footer, |source| self.of(source))
    }

    /// Like [`Self::of_segment`], but hides only truncated records, not expired ones.
    pub(crate) fn by_tombstones_alone(&self, footer: &Footer) -> SegmentFilter {
        SegmentFilter::new(footer, |source| VisibilityFilter {
            arrived_from: UnixMillis::MIN,
            ..self.of(source)
        })
    }

    pub(crate) fn of(&self, source: &Source) -> VisibilityFilter {
        VisibilityFilter {
            arrived_from: self.now.saturating_sub(self.ages.of(source)),
            tombstones: self.tombstones.of_stream(source.stream()),
        }
    }

    /// Whether a record with this ID and arrival is visible, whichever stream it is in.
    pub(crate) fn shows_in_any_stream(&self, id: RecordId, arrived: UnixMillis) -> bool {
        arrived >= self.unexpired_from(&[]) && !self.tombstones.cover_in_some_stream(id, arrived)
    }

    /// Returns the batch's runs, with each hidden record given an out-of-range source index:
    /// `batch.sources.len()`.
    pub(crate) fn shown_runs<'a>(&self, batch: &'a Batch, arrived: UnixMillis) -> Cow<'a, Runs> {
        let filters: Vec<_> = batch.sources.iter().map(|source| self.of(source)).collect();
        let shows = |run: &Run| filters[run.source.get()].shows(run.first, arrived);
        if batch.runs.as_slice().iter().all(shows) {
            return Cow::Borrowed(&batch.runs);
        }
        let (mut shown, hidden) = (Runs::default(), SourceIndex(batch.sources.len() as u32));
        for record in batch.runs.records() {
            shown.push(record.first, if shows(&record) { record.source } else { hidden });
        }
        Cow::Owned(shown)
    }

    /// Returns an arrival time from which no record has expired in the streams that `globs` select.
    /// An empty list selects every stream.
    pub(crate) fn unexpired_from(&self, globs: &[String]) -> UnixMillis {
        let ages = globs.iter().map(|glob| self.ages.shortest_within(glob));
        self.now.saturating_sub(ages.min().unwrap_or(self.ages.range.shortest))
    }

    /// Returns the arrival time before which the records of every stream have expired.
    pub(crate) fn earliest_arrival(&self) -> UnixMillis {
        self.now.saturating_sub(self.ages.range.longest)
    }

    /// Returns the shortest and the longest age limit among a segment's streams.
    pub(crate) fn ages_in(&self, footer: &Footer) -> AgeRange {
        let longest = self.ages.range.longest;
        let ages = stream_sources(footer).map(|source| self.ages.of(&source));
        AgeRange::of(ages).unwrap_or(AgeRange { shortest: longest, longest })
    }

    /// Returns how much of a segment has not expired, counting whole streams: `Part` means that all
    /// records of at least one stream have expired.
    ///
    /// `own_ages` gives the age limits of the segment's streams, and is called only if the result
    /// depends on them. If it returns `None`, the longest configured limit applies.
    pub(crate) fn remains_by_age(
        &self,
        latest_arrival: UnixMillis,
        own_ages: impl FnOnce() -> Option<AgeRange>,
    ) -> Remains {
        let age = self.now.since(latest_arrival);
        let by = |range: AgeRange| match (age > range.shortest, age > range.longest) {
            (_, true) => Remains::Nothing,
            (true, false) => Remains::Part,
            (false, false) => Remains::All,
        };
        match by(self.ages.range) {
            Remains::Part => own_ages().map_or(Remains::All, by),
            certain => certain,
        }
    }
}
