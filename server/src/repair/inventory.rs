//! Which IDs a store holds in one arrival window, as runs of counters.

use std::ops::Range;

use oklog_common::codec::{Malformed, Put, Reader};
use oklog_common::file_format::FileError;

use crate::arrival::ArrivalWindow;
use crate::store::{Store, StoredSegment};

/// Rising, and apart from each other.
#[derive(Debug, Default, PartialEq, Eq)]
pub(crate) struct Inventory(Vec<Range<u128>>);

impl Inventory {
    fn new(mut runs: Vec<Range<u128>>) -> Self {
        runs.sort_unstable_by_key(|run| run.start);
        runs.dedup_by(|later, earlier| {
            let touches = later.start <= earlier.end;
            if touches {
                earlier.end = earlier.end.max(later.end);
            }
            touches
        });
        Self(runs)
    }

    pub(super) fn of_segment(segment: &StoredSegment) -> Result<Self, FileError> {
        Ok(Self::new(segment.open()?.counter_runs(&segment.trailer)?))
    }

    /// Segments that are known to be damaged, or cannot be read, do not count.
    pub(crate) fn of_window(store: &Store, window: ArrivalWindow) -> Self {
        let catalog = store.snapshot();
        let whole = catalog
            .segments
            .iter()
            .filter(|segment| segment.window() == window && !segment.is_damaged());
        Self::new(
            whole
                .filter_map(|segment| Self::of_segment(segment).ok())
                .flat_map(|own| own.0)
                .collect(),
        )
    }

    pub(super) fn covers(&self, other: &Self) -> bool {
        other.0.iter().all(|run| {
            let holder = self.0.get(self.0.partition_point(|own| own.end <= run.start));
            holder.is_some_and(|own| own.start <= run.start && run.end <= own.end)
        })
    }

    pub(crate) fn encode(&self) -> Vec<u8> {
        let (mut out, mut end) = (Vec::new(), 0);
        out.put_len(self.0.len());
        for run in &self.0 {
            out.put_varint(run.start - end);
            out.put_varint(run.end - run.start);
            end = run.end;
        }
        out
    }

    pub(super) fn decode(bytes: &[u8]) -> Result<Self, Malformed> {
        let mut end = 0u128;
        let run = |reader: &mut Reader<'_>| {
            let start = end.saturating_add(reader.varint()?);
            end = start.saturating_add(reader.varint()?);
            Ok(start..end)
        };
        Reader::new(bytes).list(run).map(Self)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn covering_agrees_with_plain_sets_also_after_the_wire() {
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..2000 {
            let [held, wanted] = [12, 2].map(|count| {
                (0..count).map(|_| rng.u128(..40)).map(|start| start..start + 5).collect::<Vec<_>>()
            });
            let expected = wanted
                .iter()
                .cloned()
                .flatten()
                .all(|counter| held.iter().any(|run| run.contains(&counter)));
            let held = Inventory::decode(&Inventory::new(held).encode()).unwrap();
            assert_eq!(held.covers(&Inventory::new(wanted)), expected);
        }
    }
}
