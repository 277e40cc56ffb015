//! Moves segments that are past their age to the trash, and empties it.

use std::time::Duration;

use oklog_common::time::UnixMillis;
use oklog_common::time_text::format_duration;

use parking_lot::MutexGuard;

use super::clock::GuardedClock;
use super::{Horizon, Remains, Visibility};
use crate::store::Store;

const SAVE_INTERVAL: Duration = Duration::from_secs(600);

impl Store {
    pub(crate) fn keep_house(&self) {
        let now = self.erasing_time();
        let visibility = Visibility::new(&self.environment, now);
        let catalog = self.snapshot();
        for segment in &catalog.segments {
            if visibility.remains_of(segment) == Remains::Nothing {
                self.trash(segment, now);
            }
        }
        self.forget_unreadable_before(visibility.earliest_arrival());
        drop(catalog);
        // A clock that was set back, or a longer age, undoes an expiry.
        let shown = self.visibility();
        self.restore_from_trash(|segment| shown.remains_of(segment) != Remains::Nothing);
        self.purge_trash(now.saturating_sub(self.settings.purge_after));
        self.make_room();

        let uptime = self.environment.clock.uptime();
        let is_due = self.retention.saved_at.lock().is_none_or(|at| uptime >= at + SAVE_INTERVAL);
        if is_due {
            // On a full disk it is tried again at the next tick.
            let _ = self.save_retention(Horizon::default());
        }
    }

    /// What searches show.
    pub(crate) fn visibility(&self) -> Visibility {
        Visibility::new(&self.environment, self.clock().hiding_time())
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

    /// What must not be erased yet. It lags by as long as the trash is kept, so that a rewrite is no more final than an expiry.
    pub(crate) fn unerasable(&self) -> Visibility {
        Visibility::new(
            &self.environment,
            self.erasing_time().saturating_sub(self.settings.purge_after),
        )
    }

    /// Set while records from this time on are hidden by a clock that leapt ahead while the node
    /// was down, and that no peer confirms.
    pub(crate) fn hidden_in_doubt(&self, from: UnixMillis) -> Option<String> {
        let lead = self.clock().unconfirmed_downtime()?;
        let hidden_before = self.visibility().unexpired_from(&[]);
        self.snapshot().oldest_arrival().filter(|&oldest| oldest.max(from) < hidden_before)?;
        Some(format!(
            "this store's clock says that it was down for {}, so records that arrived before {hidden_before} are hidden as expired; if the clock is wrong, set it right and they return",
            format_duration(Duration::from_secs(lead.as_secs()))
        ))
    }

    /// What an operator should know, in plain words.
    pub(crate) fn notes(&self) -> Vec<String> {
        let doubt = self.clock().doubt();
        doubt.into_iter().chain(self.eviction_note()).chain(self.write_failure()).collect()
    }
}
