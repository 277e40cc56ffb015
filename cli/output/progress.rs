//! Shows the progress of a long search on a terminal.

use std::time::{Duration, Instant};

use indicatif::{ProgressBar, ProgressStyle};

/// A quicker search shows no bar, which would only flicker.
const DELAY: Duration = Duration::from_millis(400);
const STEPS: f64 = 1000.0;

/// A bar on stderr, if that is a terminal. Dropping it removes the bar.
pub(crate) struct SearchProgress {
    started: Instant,
    bar: Option<ProgressBar>,
}

impl SearchProgress {
    pub(crate) fn new() -> Self {
        Self { started: Instant::now(), bar: None }
    }

    /// `share` is from 0 to 1.
    pub(crate) fn show(&mut self, share: f64) {
        if self.started.elapsed() < DELAY {
            return;
        }
        let bar = self.bar.get_or_insert_with(|| {
            let style = ProgressStyle::with_template("searching {wide_bar} {percent}%");
            ProgressBar::new(STEPS as u64).with_style(style.unwrap_or(ProgressStyle::default_bar()))
        });
        bar.set_position((share * STEPS) as u64);
    }
}

impl Drop for SearchProgress {
    fn drop(&mut self) {
        self.bar.iter().for_each(ProgressBar::finish_and_clear);
    }
}
