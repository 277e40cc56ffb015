//! Bounds the distinct sources that an ingester takes, so that a label with a request ID in
//! it cannot swell every segment's table of sources.
//!
//! Below the limit, every source is admitted. At the limit, the stream with the most sources gets
//! no new ones, and its sources stop counting against the other streams. Each other stream may then
//! grow until its size equals the remaining capacity, so that a second flooding stream leaves room
//! too. The census therefore never holds more than twice the limit.

mod cardinality;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, HashMap, HashSet};
use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;
use std::time::{Duration, Instant};

use oklog_common::source::{Source, StreamName};
use parking_lot::Mutex;

use self::cardinality::LabelCardinality;

/// A source counts until the end of the period after the one in which it last wrote.
const PERIOD: Duration = Duration::from_secs(600);
/// A stream's label values are sketched once its sources exceed the limit divided by this.
const EXAMINED_FRACTION: usize = 64;
/// The most refused streams that `oklog status` names.
const MAX_NOTED_STREAMS: usize = 8;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
struct StreamHash(u64);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
struct SourceKey {
    stream: StreamHash,
    hash: u64,
}

/// A stream was refused new sources.
#[derive(Clone, Debug, thiserror::Error)]
#[error(
    "new sources of the stream {stream} are refused, because they would pass this node's limit of \
     {limit} (--limit.sources); the stream has {sources} already; {}",
    self.advice()
)]
pub(crate) struct TooManySources {
    stream: StreamName,
    sources: usize,
    limit: usize,
    /// The key of the stream's label with the most values.
    label: Option<String>,
}

impl TooManySources {
    fn advice(&self) -> String {
        match &self.label {
            Some(label) => format!(
                "its label {label} has the most values, so move that into the text if it is an ID, or raise the limit"
            ),
            None => "keep IDs out of labels and stream names, or raise the limit".to_owned(),
        }
    }
}

#[derive(Debug)]
struct RefusedStream {
    at: Instant,
    reason: TooManySources,
}

#[derive(Debug, Default)]
struct SourceCounts {
    /// The sources that have written in this period.
    current: HashSet<SourceKey>,
    /// The sources that wrote in the previous period, and not since.
    previous: HashSet<SourceKey>,
    by_stream: HashMap<StreamHash, usize>,
    /// How many streams there are of each size, so that the largest is found at once.
    sizes: BTreeMap<usize, usize>,
    labels: HashMap<StreamHash, LabelCardinality>,
}

impl SourceCounts {
    fn size_of(&self, stream: StreamHash) -> usize {
        self.by_stream.get(&stream).copied().unwrap_or(0)
    }

    fn set_size(&mut self, stream: StreamHash, size: usize) {
        let before = match size {
            0 => self.by_stream.remove(&stream),
            _ => self.by_stream.insert(stream, size),
        };
        if let Some(before) = before
            && let Some(streams) = self.sizes.remove(&before).filter(|&streams| streams > 1)
        {
            self.sizes.insert(before, streams - 1);
        }
        match size {
            0 => _ = self.labels.remove(&stream),
            _ => *self.sizes.entry(size).or_default() += 1,
        }
    }

    fn has_room_for(&self, stream: StreamHash, limit: usize) -> bool {
        let (total, size) = (self.current.len() + self.previous.len(), self.size_of(stream));
        let largest = self.sizes.last_key_value().map_or(0, |(&size, _)| size);
        let places_left = limit.saturating_add(largest).saturating_sub(total);
        total < limit || (size + 1 < largest && size < places_left)
    }

    fn add(&mut self, key: SourceKey) {
        self.current.insert(key);
        self.set_size(key.stream, self.size_of(key.stream) + 1);
    }

    fn remove(&mut self, key: SourceKey) {
        if self.current.remove(&key) || self.previous.remove(&key) {
            self.set_size(key.stream, self.size_of(key.stream).saturating_sub(1));
        }
    }

    fn start_period(&mut self, examined_above: usize) {
        Vec::from_iter(self.previous.iter().copied()).into_iter().for_each(|key| self.remove(key));
        self.previous = std::mem::take(&mut self.current);
        let by_stream = &self.by_stream;
        self.labels.retain(|stream, _| by_stream.get(stream) > Some(&examined_above));
    }
}

#[derive(Debug)]
struct State {
    counts: SourceCounts,
    period_started: Instant,
    refusals: BTreeMap<StreamName, RefusedStream>,
}

#[derive(Debug)]
pub(crate) struct SourceCensus {
    limit: usize,
    hasher: RandomState,
    state: Arc<Mutex<State>>,
}

/// The sources that one request has added to the census. They are removed again when this is
/// dropped, unless it is [kept](Self::keep), so a request that fails later uses up no capacity.
#[derive(Debug)]
#[must_use]
pub(crate) struct NewSources {
    state: Arc<Mutex<State>>,
    keys: Vec<SourceKey>,
}

impl NewSources {
    pub(crate) fn keep(&mut self) {
        self.keys.clear();
    }
}

impl Drop for NewSources {
    fn drop(&mut self) {
        if !self.keys.is_empty() {
            let mut state = self.state.lock();
            self.keys.iter().for_each(|&key| state.counts.remove(key));
        }
    }
}

impl SourceCensus {
    pub(crate) fn new(limit: usize) -> Self {
        let state = State {
            counts: SourceCounts::default(),
            period_started: Instant::now(),
            refusals: BTreeMap::new(),
        };
        Self { limit, hasher: RandomState::new(), state: Arc::new(Mutex::new(state)) }
    }

    fn key_of(&self, source: &Source) -> SourceKey {
        let stream = StreamHash(self.hasher.hash_one(source.stream()));
        SourceKey { stream, hash: self.hasher.hash_one(source) }
    }

    /// Admits all of `sources`, or none. A source that has written recently is always admitted.
    pub(crate) fn admit<'a>(
        &self,
        sources: impl Iterator<Item = &'a Source>,
    ) -> Result<NewSources, TooManySources> {
        let sources: Vec<_> = sources.map(|source| (source, self.key_of(source))).collect();
        let (mut state, examined_above) = (self.state.lock(), self.limit / EXAMINED_FRACTION);
        if state.period_started.elapsed() >= PERIOD {
            state.counts.start_period(examined_above);
            state.period_started = Instant::now();
        }
        let (counts, mut added) = (&mut state.counts, Vec::new());
        for &(source, key) in &sources {
            if counts.previous.remove(&key) {
                counts.current.insert(key);
            }
            if counts.current.contains(&key) {
                continue;
            }
            if !counts.has_room_for(key.stream, self.limit) {
                let mut labels = counts.labels.get(&key.stream).cloned().unwrap_or_default();
                let of_stream = sources.iter().filter(|(_, other)| other.stream == key.stream);
                of_stream.for_each(|(source, _)| labels.add(source, &self.hasher));
                added.into_iter().for_each(|key| counts.remove(key));
                let reason = TooManySources {
                    stream: source.stream().clone(),
                    sources: counts.size_of(key.stream),
                    limit: self.limit,
                    label: labels.most_varied().map(str::to_owned),
                };
                state.note(&reason);
                return Err(reason);
            }
            counts.add(key);
            added.push(key);
            if counts.size_of(key.stream) > examined_above {
                counts.labels.entry(key.stream).or_default().add(source, &self.hasher);
            }
        }
        Ok(NewSources { state: Arc::clone(&self.state), keys: added })
    }

    /// Returns a status note for each stream that was refused within the last period.
    pub(crate) fn notes(&self) -> Vec<String> {
        let state = self.state.lock();
        let recent = state.refusals.values().filter(|refusal| refusal.at.elapsed() < PERIOD);
        recent.map(|refusal| refusal.reason.to_string()).collect()
    }
}

impl State {
    /// Records a refusal. If too many streams are refused, the largest are kept, because they are
    /// the likely cause.
    fn note(&mut self, reason: &TooManySources) {
        self.refusals.retain(|_, refusal| refusal.at.elapsed() < PERIOD);
        let refusal = RefusedStream { at: Instant::now(), reason: reason.clone() };
        self.refusals.insert(reason.stream.clone(), refusal);
        if self.refusals.len() > MAX_NOTED_STREAMS
            && let Some(smallest) = self.refusals.values().min_by_key(|kept| kept.reason.sources)
        {
            self.refusals.remove(&smallest.reason.stream.clone());
        }
    }
}
