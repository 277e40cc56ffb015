//! Bounds the distinct sources that an ingester takes, so that a label with a request ID in
//! it cannot swell every segment's table of sources.

use std::collections::HashSet;
use std::hash::{BuildHasher, RandomState};
use std::time::{Duration, Instant};

use oklog_common::source::Source;
use parking_lot::Mutex;

const PERIOD: Duration = Duration::from_secs(600);

/// The hashes of the sources that have written in this period, and in the last.
#[derive(Debug)]
struct Seen {
    current: HashSet<u64>,
    previous: HashSet<u64>,
    since: Instant,
}

#[derive(Debug)]
pub(crate) struct SourceCensus {
    limit: usize,
    hasher: RandomState,
    seen: Mutex<Seen>,
}

impl SourceCensus {
    pub(crate) fn new(limit: usize) -> Self {
        let seen =
            Seen { current: HashSet::new(), previous: HashSet::new(), since: Instant::now() };
        Self { limit, hasher: RandomState::new(), seen: Mutex::new(seen) }
    }

    /// A source that has written lately is always let in.
    pub(crate) fn admit<'a>(
        &self,
        sources: impl Iterator<Item = &'a Source>,
    ) -> Result<(), String> {
        let mut seen = self.seen.lock();
        if seen.since.elapsed() >= PERIOD {
            (seen.previous, seen.since) = (std::mem::take(&mut seen.current), Instant::now());
        }
        for source in sources {
            let hash = self.hasher.hash_one(source);
            if !seen.current.contains(&hash) {
                if !seen.previous.remove(&hash)
                    && seen.current.len() + seen.previous.len() >= self.limit
                {
                    return Err(format!(
                        "{} sources have written lately, which is the limit (--limit.sources), and one of the stream {} is new; keep IDs out of labels",
                        self.limit,
                        source.stream()
                    ));
                }
                seen.current.insert(hash);
            }
        }
        Ok(())
    }
}
