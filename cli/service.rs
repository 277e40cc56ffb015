//! Tells systemd how a service fares. Under anything else it does nothing.

use std::time::Duration;

use sd_notify::NotifyState;
use tokio_util::task::AbortOnDropHandle;

use crate::failure::Outcome;

/// Feeds the watchdog for as long as it lives, and the runtime answers.
pub(crate) struct Service {
    _watchdog: Option<AbortOnDropHandle<()>>,
}

fn notify(states: &[NotifyState<'_>]) {
    if let Err(error) = sd_notify::notify(false, states) {
        tracing::debug!("cannot reach systemd: {error}");
    }
}

impl Service {
    pub(crate) fn ready() -> Self {
        notify(&[NotifyState::Ready]);
        let mut micros = 0;
        let watchdog = sd_notify::watchdog_enabled(false, &mut micros).then(|| {
            AbortOnDropHandle::new(tokio::spawn(async move {
                loop {
                    notify(&[NotifyState::Watchdog]);
                    tokio::time::sleep(Duration::from_micros(micros / 4)).await;
                }
            }))
        });
        Self { _watchdog: watchdog }
    }

    pub(crate) fn reload(&self, reload: impl FnOnce() -> Outcome) {
        notify(&Vec::from_iter(
            [NotifyState::Reloading].into_iter().chain(NotifyState::monotonic_usec_now().ok()),
        ));
        match reload() {
            Ok(()) => tracing::info!("reloaded the settings"),
            Err(failure) => tracing::error!("keeping the old settings: {}", failure.message()),
        }
        notify(&[NotifyState::Ready]);
    }

    pub(crate) fn stopping(&self) {
        notify(&[NotifyState::Stopping]);
    }
}
