//! Which arrivals this node's exact readers have passed, and which ingesters were intact then.
//!
//! A batch that an ingester has lost is resent. If it keeps its first arrival, readers that got it
//! before the loss do not get it again. But a reader that has passed that arrival since the loss
//! would never get it, so the batch then takes a new arrival. This module tells the two cases apart.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use oklog_common::codec::{Malformed, Put, Reader};
use oklog_common::disk::Disk;
use oklog_common::file_format::FileFormat;
use oklog_common::id::NodeId;
use oklog_common::time::UnixMillis;
use parking_lot::Mutex;
use tokio::task::block_in_place;
use tokio::time::{Instant, sleep_until};

use super::{Cursor, Round};
use crate::arrival::Arrival;

const FORMAT: FileFormat = FileFormat { magic: *b"OKLE", version: 1 };
const NAME: &str = "PASSES";
/// Each start of an ingester adds a pass, if there are readers.
const MAX_PASSES: usize = 64;
/// Readers wait this long for a batch that is to keep its arrival.
pub(crate) const RESERVATION_TIME: Duration = Duration::from_secs(2);
/// A sender that keeps on reserving stalls a reader for no longer than this.
const LONGEST_WAIT: Duration = Duration::from_secs(10);

/// What readers have passed under one set of ingesters.
#[derive(Clone, Debug, PartialEq, Eq)]
struct Pass {
    intact_after: BTreeSet<Arrival>,
    from: Cursor,
    before: UnixMillis,
}

/// Readers stay before `end` until the resent batches up to there are written.
#[derive(Clone, Copy, Debug)]
struct Reservation {
    end: Cursor,
    until: Instant,
}

#[derive(Debug, Default)]
struct State {
    /// The oldest comes first.
    passes: Vec<Pass>,
    /// By the ingester that first had the batches.
    reservations: BTreeMap<NodeId, Reservation>,
    reserved_until: Option<Instant>,
}

#[derive(Debug)]
pub(crate) struct Passes {
    state: Mutex<State>,
    disk: Arc<dyn Disk>,
    /// It is held while the file is written.
    path: Mutex<PathBuf>,
}

/// Whether the ingester of this arrival still had its batch, when it promised with this set.
fn was_intact(intact_after: &BTreeSet<Arrival>, arrival: Arrival) -> bool {
    intact_after.iter().any(|after| {
        after.ingester == arrival.ingester
            && after.sequence < arrival.sequence
            && after.time <= arrival.time
    })
}

impl Passes {
    /// A file that cannot be read counts as empty, so that it never keeps a node from starting.
    pub(crate) fn load(disk: &Arc<dyn Disk>, folder: &Path, now: UnixMillis) -> Self {
        let path = folder.join(NAME);
        let mut passes = FORMAT.read_state(&**disk, &path, decode).unwrap_or_default();
        // The file is not written as readers go on, so the latest pass may have reached any time.
        passes.last_mut().into_iter().for_each(|pass| pass.before = pass.before.max(now));
        let state = Mutex::new(State { passes, ..State::default() });
        Self { state, disk: Arc::clone(disk), path: Mutex::new(path) }
    }

    /// Call this before a reader lists the batches from `from` up to the round.
    pub(crate) async fn begin(&self, from: Cursor, round: &Round) {
        let give_up_at = Instant::now() + LONGEST_WAIT;
        let is_news = loop {
            let until = {
                let mut state = self.state.lock();
                let wait = state.wait_for(from, &round.intact_after);
                match wait.filter(|_| Instant::now() < give_up_at) {
                    Some(until) => until,
                    None => break state.note(from, &round.intact_after, round.before),
                }
            };
            sleep_until(until).await;
        };
        if is_news {
            block_in_place(|| self.save());
        }
    }

    /// Has the readers wait for the batch that ends at `end`. False if one may have passed its place already.
    pub(crate) fn reserve(&self, end: Cursor) -> bool {
        let mut state = self.state.lock();
        if state.has_passed(end) {
            return false;
        }
        let now = Instant::now();
        let until = now + RESERVATION_TIME;
        state.reservations.retain(|_, reservation| reservation.until > now);
        let reservation =
            state.reservations.entry(end.arrival.ingester).or_insert(Reservation { end, until });
        *reservation = Reservation { end: reservation.end.max(end), until };
        state.reserved_until = Some(until);
        true
    }

    /// A listing that began before this time may lack a batch that has kept its arrival since.
    pub(super) fn reserved_until(&self) -> Option<Instant> {
        self.state.lock().reserved_until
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
        let is_in_the_way = |reservation: &&Reservation| {
            reservation.until > Instant::now()
                && from < reservation.end
                && !was_intact(intact_after, reservation.end.arrival)
        };
        self.reservations.values().filter(is_in_the_way).map(|reservation| reservation.until).max()
    }

    /// True if the file must be written.
    fn note(&mut self, from: Cursor, intact_after: &BTreeSet<Arrival>, before: UnixMillis) -> bool {
        let known = self.passes.iter().rposition(|pass| pass.intact_after == *intact_after);
        let is_latest = known.is_some_and(|index| index + 1 == self.passes.len());
        let mut pass = match known {
            Some(index) => self.passes.remove(index),
            None => Pass { intact_after: intact_after.clone(), from, before },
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

fn encode(passes: &[Pass]) -> Vec<u8> {
    let mut out = Vec::new();
    out.put_len(passes.len());
    for Pass { intact_after, from, before } in passes {
        out.put_len(intact_after.len());
        intact_after.iter().for_each(|after| out.put_bytes(&after.encode()));
        out.put_blob(from.to_string().as_bytes());
        out.put_time(*before);
    }
    out
}

fn decode(reader: &mut Reader<'_>) -> Result<Vec<Pass>, Malformed> {
    reader.list(|reader| {
        Ok(Pass {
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
