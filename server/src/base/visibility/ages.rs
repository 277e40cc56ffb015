//! How long each stream is kept.

use std::time::Duration;

use anyhow::Context;
use oklog_common::selector::{Selection, Selector};
use oklog_common::source::Source;

use crate::base::settings::ServerSettings;

/// How long the records of each stream are kept, counted from their arrival.
#[derive(Debug)]
pub(crate) struct Ages {
    usual: Duration,
    /// The first exception that selects a source applies to it.
    exceptions: Vec<Exception>,
    pub(super) range: AgeRange,
}

#[derive(Debug)]
struct Exception {
    glob: String,
    streams: Selector,
    age: Duration,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct AgeRange {
    pub(super) shortest: Duration,
    pub(super) longest: Duration,
}

impl AgeRange {
    pub(super) fn of(ages: impl Iterator<Item = Duration>) -> Option<Self> {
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

    pub(super) fn of(&self, source: &Source) -> Duration {
        let exception = self.exceptions.iter().find(|exception| exception.streams.selects(source));
        exception.map_or(self.usual, |exception| exception.age)
    }

    /// Returns a lower bound on the age limits of the streams that `glob` matches. Globs are
    /// compared by their literal prefixes.
    pub(super) fn shortest_within(&self, glob: &str) -> Duration {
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
