//! Which records are still to be seen at one moment.

use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use oklog_common::selector::{Selection, Selector};
use oklog_common::source::Source;
use oklog_common::time::{TimeSpan, UnixMillis};

use crate::settings::ServerSettings;
use crate::store::StoredSegment;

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
            exceptions.push(Exception { streams, age: rule.age });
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
}

#[derive(Clone, Debug)]
pub(crate) struct Visibility {
    ages: Arc<Ages>,
    now: UnixMillis,
}

/// The same for one source.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Lifeline {
    arrived_from: UnixMillis,
}

/// How much of some records is left.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Remains {
    All,
    Part,
    Nothing,
}

impl Lifeline {
    pub(crate) fn shows(self, arrived: UnixMillis) -> bool {
        arrived >= self.arrived_from
    }

    pub(crate) fn remains_of(self, arrivals: TimeSpan) -> Remains {
        match (self.shows(arrivals.from), self.shows(arrivals.to)) {
            (true, _) => Remains::All,
            (false, true) => Remains::Part,
            (false, false) => Remains::Nothing,
        }
    }
}

impl Visibility {
    pub(crate) fn new(ages: &Arc<Ages>, now: UnixMillis) -> Self {
        Self { ages: Arc::clone(ages), now }
    }

    pub(crate) fn of(&self, source: &Source) -> Lifeline {
        Lifeline { arrived_from: self.now.saturating_sub(self.ages.of(source)) }
    }

    /// Nothing that arrived before this is left, of any stream.
    pub(crate) fn earliest_arrival(&self) -> UnixMillis {
        self.now.saturating_sub(self.ages.range.longest)
    }

    /// By whole streams: `Part` once the segment holds a stream of which nothing is left.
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
