//! Remembers the sources whose time is far off, for `oklog status`.
//!
//! Old records are no sign of a wrong clock, because they may be a backlog. The two signs are the
//! time that a sender reports with its batch, and records that are dated in the future.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use oklog_common::frame::Batch;
use oklog_common::source::Source;
use oklog_common::time::UnixMillis;
use parking_lot::Mutex;

use crate::base::peers_clock::{CLOCK_TOLERANCE, in_minutes};

const REMEMBERED_FOR: Duration = Duration::from_secs(3600);
const MAX_REMEMBERED: usize = 1000;
const MAX_SHOWN: usize = 5;

#[derive(Clone, Copy, Debug)]
enum Skew {
    ClockAhead(Duration),
    ClockBehind(Duration),
    RecordsAhead(Duration),
}

#[derive(Debug)]
struct Sighting {
    skew: Skew,
    at: Instant,
}

#[derive(Debug, Default)]
pub(crate) struct SkewWatch(Mutex<BTreeMap<Arc<Source>, Sighting>>);

impl SkewWatch {
    /// Checks a batch for skew. `sent_at` is the time by the sender's clock, if it reported one.
    pub(crate) fn observe(&self, batch: &Batch, sent_at: Option<UnixMillis>, now: UnixMillis) {
        let sent_at = sent_at.unwrap_or(now);
        let found = if sent_at.since(now) > CLOCK_TOLERANCE {
            batch.sources.first().map(|source| (source, Skew::ClockAhead(sent_at.since(now))))
        } else if now.since(sent_at) > CLOCK_TOLERANCE {
            batch.sources.first().map(|source| (source, Skew::ClockBehind(now.since(sent_at))))
        } else {
            let ahead = batch
                .runs
                .as_slice()
                .iter()
                .find(|run| run.first.time().since(now) > CLOCK_TOLERANCE);
            ahead.map(|run| {
                (&batch.sources[run.source.get()], Skew::RecordsAhead(run.first.time().since(now)))
            })
        };
        let Some((source, skew)) = found else { return };
        let mut seen = self.0.lock();
        if seen.len() >= MAX_REMEMBERED {
            seen.pop_first();
        }
        seen.insert(Arc::clone(source), Sighting { skew, at: Instant::now() });
    }

    pub(crate) fn notes(&self) -> Vec<String> {
        let mut seen = self.0.lock();
        seen.retain(|_, sighting| sighting.at.elapsed() < REMEMBERED_FOR);

        let note = |(source, sighting): (&Arc<Source>, &Sighting)| match sighting.skew {
            Skew::ClockAhead(lead) => format!(
                "the clock of the sender of {source} is {} ahead; set it right",
                in_minutes(lead)
            ),
            Skew::ClockBehind(lag) => format!(
                "the clock of the sender of {source} is {} behind; set it right",
                in_minutes(lag)
            ),
            Skew::RecordsAhead(lead) => format!(
                "{source} has timestamps {} ahead; check its clock, and the agent's --timezone",
                in_minutes(lead)
            ),
        };
        let more = seen.len().checked_sub(MAX_SHOWN).filter(|&more| more > 0);
        seen.iter()
            .take(MAX_SHOWN)
            .map(note)
            .chain(more.map(|more| format!("{more} more sources have times that are far off")))
            .collect()
    }
}
