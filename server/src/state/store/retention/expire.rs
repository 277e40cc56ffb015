//! Moves expired segments to the trash, and empties the trash.

use std::time::Duration;

use oklog_common::time::UnixMillis;
use oklog_common::time_text::format_duration;
use parking_lot::MutexGuard;

use super::clock::GuardedClock;
use crate::base::visibility::{Horizon, Remains, Visibility};
use crate::state::store::Store;

const SAVE_INTERVAL: Duration = Duration::from_secs(600);

impl Store {
    /// Runs one pass of retention: trashes, restores, purges and evicts segments.
    pub(crate) fn retention_pass(&self) {
        let now = self.erasing_time();
        let visibility = self.environment.visibility_at(now);
        let catalog = self.snapshot();
        for segment in &catalog.segments {
            if segment.remains(&visibility) == Remains::Nothing {
                self.trash(segment, now);
            }
        }
        self.forget_unreadable_before(visibility.earliest_arrival());
        drop(catalog);
        // Setting the clock back, or raising an age limit, undoes an expiry.
        let shown = self.visibility();
        self.restore_from_trash(|segment| segment.remains(&shown) != Remains::Nothing);
        self.purge_trash(now.saturating_sub(self.settings.purge_after));
        self.make_room();

        let uptime = self.environment.clock.uptime();
        let is_due = self.retention.saved_at.lock().is_none_or(|at| uptime >= at + SAVE_INTERVAL);
        if is_due {
            // If the disk is full, the next tick tries again.
            let _ = self.save_retention(Horizon::default());
        }
    }

    /// Returns the view of which records searches show.
    pub(crate) fn visibility(&self) -> Visibility {
        self.environment.visibility_at(self.clock().hiding_time())
    }

    pub(crate) fn erasing_time(&self) -> UnixMillis {
        self.clock().erasing_time()
    }

    pub(super) fn clock(&self) -> MutexGuard<'_, GuardedClock> {
        let mut clock = self.retention.clock.lock();
        clock.advance(&*self.environment.clock);
        clock.peers_time = self.environment.peers_clock.now(&*self.environment.clock);
        clock
    }

    /// Returns the view of which records must not be erased yet. It lags by as long as the trash is
    /// kept, so that a rewrite erases expired records no sooner than the trash would.
    pub(crate) fn erasure_visibility(&self) -> Visibility {
        self.environment
            .visibility_at(self.erasing_time().saturating_sub(self.settings.purge_after))
    }

    /// Returns a notice if records that arrived from `from` on are hidden as expired after a long
    /// apparent downtime that no peer confirms. The clock may have jumped ahead instead.
    pub(crate) fn clock_jump_notice(&self, from: UnixMillis) -> Option<String> {
        let lead = self.clock().unconfirmed_downtime()?;
        let hidden_before = self.visibility().unexpired_from(&[]);
        self.snapshot().oldest_arrival().filter(|&oldest| oldest.max(from) < hidden_before)?;
        Some(format!(
            "this store's clock says that it was down for {}, so records that arrived before {hidden_before} are hidden as expired; if the clock is wrong, set it right and they return",
            format_duration(Duration::from_secs(lead.as_secs()))
        ))
    }

    /// Returns messages for the operator on clock jumps, evictions and write failures.
    pub(crate) fn notes(&self) -> Vec<String> {
        let doubt = self.clock().doubt();
        doubt.into_iter().chain(self.eviction_note()).chain(self.write_failure()).collect()
    }
}
