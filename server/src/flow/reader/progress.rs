//! Which arrivals this node's exact readers have passed, and which ingesters were intact then.
//!
//! A batch that an ingester has lost is resent. If it keeps its first arrival, readers that got it
//! before the loss do not get it again. But a reader that has passed that arrival since the loss
//! would never get it, so the batch then takes a new arrival. This module tells the two cases
//! apart.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use oklog_common::codec::{Malformed, Put, Reader};
use oklog_common::disk::Disk;
use oklog_common::file_format::FileFormat;
use oklog_common::id::NodeId;
use oklog_common::time::UnixMillis;
use oklog_segment::Arrival;
use parking_lot::Mutex;
use tokio::task::block_in_place;
use tokio::time::{Instant, sleep_until};

use super::cursor::Cursor;
use crate::flow::watermark::ClusterWatermark;

const FORMAT: FileFormat = FileFormat { magic: *b"OKLE", version: 1 };
const NAME: &str = "PASSES";
/// The most passed ranges that are kept. While there are readers, each start of an ingester adds a
/// range.
const MAX_PASSES: usize = 64;
/// Readers wait this long for a batch that is to keep its arrival.
pub(crate) const HOLD_TIME: Duration = Duration::from_secs(2);
/// The longest time that repeated holds can stall a reader.
const LONGEST_WAIT: Duration = Duration::from_secs(10);

/// The arrivals that readers have passed under watermarks with the same `intact_after`.
#[derive(Clone, Debug, PartialEq, Eq)]
struct PassedRange {
    intact_after: BTreeSet<Arrival>,
    from: Cursor,
    before: UnixMillis,
}

/// A hold keeps readers before `end` for a moment, while resent batches are written up to there.
#[derive(Clone, Copy, Debug)]
struct Hold {
    end: Cursor,
    until: Instant,
}

#[derive(Debug, Default)]
struct State {
    /// The passed ranges, oldest first.
    passes: Vec<PassedRange>,
    /// The holds, keyed by the ingester at which the batches first arrived.
    holds: BTreeMap<NodeId, Hold>,
    held_until: Option<Instant>,
}

#[derive(Debug)]
pub(crate) struct ReaderProgress {
    state: Mutex<State>,
    disk: Arc<dyn Disk>,
    /// The lock is held while the file is written, so that two saves do not interleave.
    path: Mutex<PathBuf>,
}

/// Returns whether the ingester of `arrival` still had that batch when it issued a watermark with
/// this `intact_after`.
fn was_intact(intact_after: &BTreeSet<Arrival>, arrival: Arrival) -> bool {
    intact_after.iter().any(|after| {
        after.ingester == arrival.ingester
            && after.sequence < arrival.sequence
            && after.time <= arrival.time
    })
}

impl ReaderProgress {
    /// Loads the saved progress. A file that cannot be read counts as empty, so that it never keeps
    /// a node from starting.
    pub(crate) fn load(disk: &Arc<dyn Disk>, folder: &Path, now: UnixMillis) -> Self {
        let path = folder.join(NAME);
        let mut passes = FORMAT.read_state(&**disk, &path, decode).unwrap_or_default();
        // The file is not rewritten as readers advance, so the latest range may extend up to now.
        passes.last_mut().into_iter().for_each(|pass| pass.before = pass.before.max(now));
        let state = Mutex::new(State { passes, ..State::default() });
        Self { state, disk: Arc::clone(disk), path: Mutex::new(path) }
    }

    /// Waits for any hold that is in the way, and then records the range from `from` to `watermark`
    /// as passed. Call this before a reader lists the batches in that range.
    pub(crate) async fn begin(&self, from: Cursor, watermark: &ClusterWatermark) {
        let give_up_at = Instant::now() + LONGEST_WAIT;
        let is_news = loop {
            let until = {
                let mut state = self.state.lock();
                let wait = state.wait_for(from, &watermark.intact_after);
                match wait.filter(|_| Instant::now() < give_up_at) {
                    Some(until) => until,
                    None => break state.note(from, &watermark.intact_after, watermark.before),
                }
            };
            sleep_until(until).await;
        };
        if is_news {
            block_in_place(|| self.save());
        }
    }

    /// Makes the readers wait for the batch that ends at `end`. Returns false if a reader may
    /// already have passed that position without the batch.
    pub(crate) fn hold_before(&self, end: Cursor) -> bool {
        let mut state = self.state.lock();
        if state.has_passed(end) {
            return false;
        }
        let now = Instant::now();
        let until = now + HOLD_TIME;
        state.holds.retain(|_, hold| hold.until > now);
        let hold = state.holds.entry(end.arrival.ingester).or_insert(Hold { end, until });
        *hold = Hold { end: hold.end.max(end), until };
        state.held_until = Some(until);
        true
    }

    /// Returns when the latest hold ends. A listing that began earlier may lack a batch that has
    /// since been resent with its first arrival.
    pub(super) fn held_until(&self) -> Option<Instant> {
        self.state.lock().held_until
    }

    fn save(&self) {
        let path = self.path.lock();
        let payload = encode(&self.state.lock().passes);
        if let Err(error) = FORMAT.write_state(&*self.disk, &path, &payload) {
            tracing::warn!("cannot write {}: {error}", path.display());
        }
    }
}

impl State {
    fn wait_for(&self, from: Cursor, intact_after: &BTreeSet<Arrival>) -> Option<Instant> {
        let is_in_the_way = |hold: &&Hold| {
            hold.until > Instant::now()
                && from < hold.end
                && !was_intact(intact_after, hold.end.arrival)
        };
        self.holds.values().filter(is_in_the_way).map(|hold| hold.until).max()
    }

    /// Records a passed range. Returns true if the file must be written.
    fn note(&mut self, from: Cursor, intact_after: &BTreeSet<Arrival>, before: UnixMillis) -> bool {
        let known = self.passes.iter().rposition(|pass| pass.intact_after == *intact_after);
        let is_latest = known.is_some_and(|index| index + 1 == self.passes.len());
        let mut pass = match known {
            Some(index) => self.passes.remove(index),
            None => PassedRange { intact_after: intact_after.clone(), from, before },
        };
        let is_news = !is_latest || from < pass.from;
        (pass.from, pass.before) = (pass.from.min(from), pass.before.max(before));
        self.passes.push(pass);
        self.passes.drain(..self.passes.len().saturating_sub(MAX_PASSES));
        is_news
    }

    fn has_passed(&self, end: Cursor) -> bool {
        self.passes.iter().any(|pass| {
            pass.from < end
                && end.arrival.time < pass.before
                && !was_intact(&pass.intact_after, end.arrival)
        })
    }
}

fn encode(passes: &[PassedRange]) -> Vec<u8> {
    let mut out = Vec::new();
    out.put_len(passes.len());
    for PassedRange { intact_after, from, before } in passes {
        out.put_len(intact_after.len());
        intact_after.iter().for_each(|after| out.put_bytes(&after.encode()));
        out.put_blob(from.to_string().as_bytes());
        out.put_time(*before);
    }
    out
}

fn decode(reader: &mut Reader<'_>) -> Result<Vec<PassedRange>, Malformed> {
    reader.list(|reader| {
        Ok(PassedRange {
            intact_after: reader.list(Arrival::decode)?.into_iter().collect(),
            from: reader.text()?.parse().map_err(Malformed)?,
            before: reader.time()?,
        })
    })
}

#[cfg(test)]
mod tests {

    use super::*;

    fn arrival(time: u64, sequence: u64) -> Arrival {
        Arrival { time: UnixMillis::new(time), ingester: NodeId::from_bits(7), sequence }
    }

    #[test]
    fn only_a_reader_that_went_on_after_a_loss_has_passed_the_lost_batch() {
        let (first_run, second_run) = ([arrival(0, 0)].into(), [arrival(30, 100)].into());
        let at = |time| Cursor::at_time(UnixMillis::new(time));
        let mut state = State::default();
        assert!(state.note(at(0), &first_run, UnixMillis::new(10)));
        assert!(!state.note(at(10), &first_run, UnixMillis::new(20)));
        let passed = |state: &State| {
            [arrival(15, 1), arrival(25, 2), arrival(35, 101)]
                .map(|lost| state.has_passed(Cursor::before(lost)))
        };
        assert_eq!(passed(&state), [false, false, false]);
        assert!(state.note(at(20), &second_run, UnixMillis::new(40)));
        assert_eq!(passed(&state), [false, true, false]);
        assert!(state.note(at(0), &BTreeSet::new(), UnixMillis::new(30)));
        assert_eq!(passed(&state), [true, true, false]);
        assert_eq!(decode(&mut Reader::new(&encode(&state.passes))).unwrap(), state.passes);
    }
}
