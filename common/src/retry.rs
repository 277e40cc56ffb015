//! Pauses between attempts: doubling, jittered, and without end.
//!
//! This is the only use of the `backoff` crate, which is unmaintained
//! (RUSTSEC-2025-0012). `backon` is the replacement.

use std::time::Duration;

use backoff::backoff::Backoff as _;
use backoff::{ExponentialBackoff, ExponentialBackoffBuilder};

/// The pauses of one retry loop.
#[derive(Debug)]
pub struct Backoff(ExponentialBackoff);

impl Backoff {
    /// Returns a backoff whose pauses grow from `first` to `longest`, each with a jitter of up to
    /// half its length.
    pub fn new(first: Duration, longest: Duration) -> Self {
        let backoff = ExponentialBackoffBuilder::new()
            .with_initial_interval(first)
            .with_max_interval(longest)
            .with_multiplier(2.0)
            .with_max_elapsed_time(None)
            .build();
        Self(backoff)
    }

    pub fn next_pause(&mut self) -> Duration {
        self.0.next_backoff().unwrap_or(self.0.max_interval)
    }

    /// Returns to the first pause. Call this after a success.
    pub fn reset(&mut self) {
        self.0.reset();
    }
}
