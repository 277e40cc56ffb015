//! Keeps the list of firing alerts current.

use std::time::Duration;

use super::{App, Reply, Request, Slot};

const POLL_INTERVAL: Duration = Duration::from_secs(3);

impl App {
    pub(super) fn ask_for_alerts(&mut self) {
        self.request(Slot::Alerts, Request::Alerts);
    }

    /// Takes in a reply, and schedules the next poll. A failure leaves the list unchanged and shows
    /// no error, because the searches already report a server that is down.
    pub(super) fn receive_alerts(&mut self, reply: Reply) {
        match reply {
            Reply::Waited => return self.ask_for_alerts(),
            Reply::Alerts(mut alerts) => {
                alerts.retain(|alert| alert.firing_since.is_some());
                alerts.sort_by_key(|alert| std::cmp::Reverse(alert.firing_since));
                self.firing = alerts;
            }
            _ => {}
        }
        self.request(Slot::Alerts, Request::Wait(POLL_INTERVAL));
    }
}
