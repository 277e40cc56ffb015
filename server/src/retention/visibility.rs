//! Which records are still to be seen at one moment.

use std::borrow::Cow;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use oklog_common::frame::Batch;
use oklog_common::id::{IdRange, RecordId};
use oklog_common::runs::{Run, Runs, SourceIndex};
use oklog_common::selector::{Selection, Selector};
use oklog_common::source::Source;
use oklog_common::time::{TimeSpan, UnixMillis};

use crate::node::Environment;
use crate::settings::ServerSettings;
use crate::store::StoredSegment;
use crate::truncation::{Cut, Markers};

/// How long each stream is kept, from its arrival.
#[derive(Debug)]
pub(crate) struct Ages {
    usual: Duration,
    /// The first that selects a source counts.
    exceptions: Vec<Exception>,
    range: AgeRange,
}

#[derive(Debug)]
struct Exception {
    glob: String,
    streams: Selector,
    age: Duration,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct AgeRange {
    shortest: Duration,
    longest: Duration,
}

impl AgeRange {
    fn of(ages: impl Iterator<Item = Duration>) -> Option<Self> {
        ages.map(|age| Self { shortest: age, longest: age }).reduce(|a, b| Self {
            shortest: a.shortest.min(b.shortest),
            longest: a.longest.max(b.longest),
        })
    }
}

impl Ages {
    pub(crate) fn new(settings: &ServerSettings) -> anyhow::Result<Self> {
        let mut exceptions = Vec::new();
        for rule in &settings.retention.stream_ages {
            let mut selection = Selection::default();
            selection.streams.push(rule.streams.clone());
            let streams = Selector::new(&selection).context("--store.retain-stream")?;
            exceptions.push(Exception { glob: rule.streams.clone(), streams, age: rule.age });
        }
        let usual = settings.retained_age();
        let all = exceptions.iter().map(|exception| exception.age).chain([usual]);
        let range = AgeRange::of(all).unwrap_or(AgeRange { shortest: usual, longest: usual });
        Ok(Self { usual, exceptions, range })
    }

    fn of(&self, source: &Source) -> Duration {
        let exception = self.exceptions.iter().find(|exception| exception.streams.selects(source));
        exception.map_or(self.usual, |exception| exception.age)
    }

    /// No stream that `glob` matches has a shorter age. Globs are compared by the text that they start with.
    fn shortest_within(&self, glob: &str) -> Duration {
        fn plain_start(glob: &str) -> &str {
            glob.split(['*', '?', '[', '{', '\\']).next().unwrap_or_default()
        }
        let (start, mut shortest) = (plain_start(glob), Duration::MAX);
        for exception in &self.exceptions {
            let other = plain_start(&exception.glob);
            if start.starts_with(other) || other.starts_with(start) {
                shortest = shortest.min(exception.age);
            }
            if exception.glob == glob
                || (start.starts_with(other) && exception.glob[other.len()..] == *"*")
            {
                return shortest;
            }
        }
        shortest.min(self.usual)
    }
}

#[derive(Clone, Debug)]
pub(crate) struct Visibility {
    ages: Arc<Ages>,
    now: UnixMillis,
    pub(super) markers: Arc<Markers>,
}

/// The same for one source.
#[derive(Clone, Debug)]
pub(crate) struct Lifeline {
    arrived_from: UnixMillis,
    cuts: Vec<Cut>,
}

/// How much of some records is left.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Remains {
    All,
    Part,
    Nothing,
}

impl Lifeline {
    pub(super) fn by_cuts_alone(cuts: Vec<Cut>) -> Self {
        Self { arrived_from: UnixMillis::MIN, cuts }
    }

    pub(crate) fn shows(&self, id: RecordId, arrived: UnixMillis) -> bool {
        arrived >= self.arrived_from && !self.cuts.iter().any(|cut| cut.covers(id, arrived))
    }

    /// `Part` may also be either of the others.
    pub(crate) fn remains_of(&self, ids: IdRange, arrivals: TimeSpan) -> Remains {
        match (self.shows(ids.first, arrivals.from), self.shows(ids.last, arrivals.to)) {
            (true, _) => Remains::All,
            (false, true) => Remains::Part,
            (false, false) => Remains::Nothing,
        }
    }
}

impl Visibility {
    pub(crate) fn new(environment: &Environment, now: UnixMillis) -> Self {
        Self {
            ages: Arc::clone(&environment.ages),
            now,
            markers: environment.truncations.markers(),
        }
    }

    pub(crate) fn of(&self, source: &Source) -> Lifeline {
        Lifeline {
            arrived_from: self.now.saturating_sub(self.ages.of(source)),
            cuts: self.markers.cuts_of(source.stream()),
        }
    }

    /// The batch's runs, in which the hidden records have a source beyond its own.
    pub(crate) fn shown_runs<'a>(&self, batch: &'a Batch, arrived: UnixMillis) -> Cow<'a, Runs> {
        let lifelines: Vec<_> = batch.sources.iter().map(|source| self.of(source)).collect();
        let shows = |run: &Run| lifelines[run.source.get()].shows(run.first, arrived);
        if batch.runs.as_slice().iter().all(shows) {
            return Cow::Borrowed(&batch.runs);
        }
        let (mut shown, hidden) = (Runs::default(), SourceIndex(batch.sources.len() as u32));
        for record in batch.runs.records() {
            shown.push(record.first, if shows(&record) { record.source } else { hidden });
        }
        Cow::Owned(shown)
    }

    /// Nothing that arrived from this time on has expired, of the streams that these globs select.
    pub(crate) fn unexpired_from(&self, globs: &[String]) -> UnixMillis {
        let ages = globs.iter().map(|glob| self.ages.shortest_within(glob));
        self.now.saturating_sub(ages.min().unwrap_or(self.ages.range.shortest))
    }

    /// Nothing that arrived before this is left, of any stream.
    pub(crate) fn earliest_arrival(&self) -> UnixMillis {
        self.now.saturating_sub(self.ages.range.longest)
    }

    /// By age, and by whole streams: `Part` once the segment holds a stream of which nothing is left.
    /// It may read the footer, once. If that fails, all is kept for the longest age.
    pub(crate) fn remains_of(&self, segment: &StoredSegment) -> Remains {
        let age = self.now.since(segment.trailer.arrivals.to);
        let by = |range: AgeRange| match (age > range.shortest, age > range.longest) {
            (_, true) => Remains::Nothing,
            (true, false) => Remains::Part,
            (false, false) => Remains::All,
        };
        let longest = self.ages.range.longest;
        let own_range = || {
            let footer = segment.footer().ok()?;
            let range =
                AgeRange::of(footer.sources.iter().map(|entry| self.ages.of(&entry.source)));
            Some(
                *segment
                    .ages
                    .get_or_init(|| range.unwrap_or(AgeRange { shortest: longest, longest })),
            )
        };
        match by(self.ages.range) {
            Remains::Part => {
                segment.ages.get().copied().or_else(own_range).map_or(Remains::All, by)
            }
            certain => certain,
        }
    }
}
