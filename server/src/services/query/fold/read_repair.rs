//! Finds records with too few copies by comparing the listings of a fold.

use oklog_common::time::UnixMillis;

use crate::engine::scan::SegmentListing;
use crate::replication::archive::StoreHorizon;
use crate::services::query::fanout::Fanout;
use crate::services::query::gather::GatheredPart;
use crate::services::query::local::Tier;
use crate::state::membership::Member;

/// The first counter of a run, or the one after its last.
struct Bound {
    counter: u128,
    part: usize,
    /// 1 at a run's start, and -1 after its end.
    change: i32,
    /// Every store should still hold the run's records.
    is_recent: bool,
}

/// Asks each store that has a record with too few copies to run a repair pass.
pub(super) fn compare(
    fanout: &Fanout,
    parts: &[GatheredPart<'_>],
    listings: &[Vec<SegmentListing>],
    horizons: &[StoreHorizon],
) {
    if !fanout.roster.stores().all(Member::is_alive) {
        return;
    }
    let copies = fanout.roster.copies();
    let copied_from = horizons.iter().map(|held| held.horizon.held_from).max();
    let mut bounds = Vec::new();
    for (part, segments) in listings.iter().enumerate() {
        for run in segments.iter().flat_map(|segment| &segment.runs) {
            let is_recent = run.times.from >= copied_from.unwrap_or(UnixMillis::MIN);
            let ends = [(run.counters.start, 1), (run.counters.end, -1)];
            bounds.extend(ends.map(|(counter, change)| Bound { counter, part, change, is_recent }));
        }
    }
    bounds.sort_unstable_by_key(|bound| bound.counter);

    // A record that an ingester or the archive holds counts as having all its copies.
    let weight = |part: usize| if matches!(parts[part].tier(), Tier::Store) { 1 } else { copies };
    let (mut open, mut open_recent, mut found) = (vec![0; parts.len()], 0, 0);
    for at_counter in bounds.chunk_by(|a, b| a.counter == b.counter) {
        for &Bound { part, change, is_recent, .. } in at_counter {
            found -= weight(part) * usize::from(open[part] != 0);
            open[part] += change;
            found += weight(part) * usize::from(open[part] != 0);
            open_recent += change * i32::from(is_recent);
        }
        if open_recent > 0
            && found < copies
            && let Some(holder) = open.iter().position(|&runs| runs > 0)
        {
            fanout.queue_repair(parts[holder].member(fanout));
        }
    }
}
