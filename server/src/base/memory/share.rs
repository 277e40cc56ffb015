//! One share of the memory budget, and the reservations in it.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::{Notify, oneshot};
use tokio::time::{sleep, timeout};

use super::{Shortage, Use, WAIT_TIMEOUT};
use crate::base::metrics::{MemoryMetrics, ShareMetrics};

/// A reservation must leave as many bytes free as it takes, up to `capacity / HEADROOM_FRACTION`,
/// so that large reservations cannot shut out small ones.
const HEADROOM_FRACTION: usize = 8;

/// A waiter's position in the queue. The lowest ticket is served first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
struct Ticket {
    priority: usize,
    number: u64,
}

#[derive(Debug)]
struct Waiter {
    bytes: usize,
    granted: oneshot::Sender<()>,
}

#[derive(Debug, Default)]
struct State {
    reserved: usize,
    queue: BTreeMap<Ticket, Waiter>,
    tickets_issued: u64,
}

#[derive(Debug)]
struct Inner {
    usage: Use,
    capacity: usize,
    state: Mutex<State>,
    queue_grew: Notify,
    metrics: ShareMetrics,
}

/// A pool of bytes from which work takes reservations. Clones refer to the same pool.
///
/// A request for more than the share can grant is reduced to that maximum. So the largest request
/// that the other limits allow still works on a small budget, one at a time.
#[derive(Clone, Debug)]
pub(crate) struct MemoryShare(Arc<Inner>);

/// Reserved bytes, which return to their share when this is dropped.
#[derive(Debug)]
#[must_use]
pub(crate) struct Reservation {
    share: MemoryShare,
    bytes: usize,
    /// Set if the request had to queue. While the ticket is in the queue, the bytes are not
    /// granted.
    ticket: Option<Ticket>,
}

impl MemoryShare {
    pub(super) fn new(usage: Use, capacity: usize, metrics: &MemoryMetrics) -> Self {
        let metrics = metrics.of_share(usage.name(), capacity);
        let (state, queue_grew) = Default::default();
        Self(Arc::new(Inner { usage, capacity, state, queue_grew, metrics }))
    }

    pub(super) fn free_bytes(&self) -> usize {
        self.0.capacity.saturating_sub(self.0.state.lock().reserved)
    }

    fn grantable(&self, bytes: usize) -> usize {
        bytes.min(self.0.capacity - self.0.capacity / HEADROOM_FRACTION)
    }

    fn fits(&self, reserved: usize, bytes: usize) -> bool {
        reserved + bytes + bytes.min(self.0.capacity / HEADROOM_FRACTION) <= self.0.capacity
    }

    /// Returns a request's priority; the lowest is served first. Small requests go first, so that
    /// many large ones that stall cannot delay them. Decoding never stalls, so its requests are
    /// served in order, and its large ones cannot starve.
    fn priority(&self, bytes: usize) -> usize {
        if self.0.usage == Use::Decoding { 0 } else { bytes }
    }

    /// Applies `change`, and then grants queued requests in order for as long as they fit.
    fn update<T>(&self, change: impl FnOnce(&mut State) -> T) -> T {
        let state = &mut *self.0.state.lock();
        let outcome = change(state);
        while let Some(first) = state.queue.first_entry()
            && self.fits(state.reserved, first.get().bytes)
        {
            let Waiter { bytes, granted } = first.remove();
            state.reserved += bytes;
            // If the waiter has just left, dropping its reservation gives the bytes back.
            let _ = granted.send(());
        }
        self.0.metrics.reserved.set(state.reserved as i64);
        self.0.metrics.waiting.set(state.queue.len() as i64);
        outcome
    }

    /// Reserves `bytes` at once, or returns `None` if the request would have to wait.
    pub(crate) fn try_reserve(&self, bytes: usize) -> Option<Reservation> {
        let bytes = self.grantable(bytes);
        let is_granted = self.update(|state| {
            let first = state.queue.keys().next();
            let is_next = first.is_none_or(|first| self.priority(bytes) < first.priority);
            let is_granted = is_next && self.fits(state.reserved, bytes);
            state.reserved += if is_granted { bytes } else { 0 };
            is_granted
        });
        is_granted.then(|| Reservation { share: self.clone(), bytes, ticket: None })
    }

    /// Reserves `bytes`, waiting with no timeout. The future is safe to cancel.
    pub(crate) async fn reserve(&self, bytes: usize) -> Reservation {
        if let Some(reservation) = self.try_reserve(bytes) {
            return reservation;
        }
        let (bytes, (granted, grant)) = (self.grantable(bytes), oneshot::channel());
        let ticket = self.update(|state| {
            state.tickets_issued += 1;
            let ticket = Ticket { priority: self.priority(bytes), number: state.tickets_issued };
            state.queue.insert(ticket, Waiter { bytes, granted });
            ticket
        });
        let reservation = Reservation { share: self.clone(), bytes, ticket: Some(ticket) };
        self.0.queue_grew.notify_waiters();
        // Only a grant takes the waiter out of the queue while `reservation` lives.
        let _ = grant.await;
        reservation
    }

    /// Reserves `bytes`, or fails after [`WAIT_TIMEOUT`]. This is for clients that can retry.
    pub(crate) async fn reserve_or_refuse(&self, bytes: usize) -> Result<Reservation, Shortage> {
        timeout(WAIT_TIMEOUT, self.reserve(bytes)).await.map_err(|_| self.refuse())
    }

    /// Reserves `bytes` at once, for work that can neither wait nor be refused. This may overdraw
    /// the share, and other requests then wait.
    pub(crate) fn force(&self, bytes: usize) -> Reservation {
        self.update(|state| state.reserved += bytes);
        Reservation { share: self.clone(), bytes, ticket: None }
    }

    /// Counts a refusal, and returns its reason.
    pub(super) fn refuse(&self) -> Shortage {
        self.0.metrics.refusals.inc();
        self.shortage()
    }

    fn shortage(&self) -> Shortage {
        Shortage { usage: self.0.usage, capacity: self.0.capacity }
    }

    /// Resolves once `grace` has passed and other work is waiting for the share. Work that holds a
    /// reservation races this against its client, and must drop the reservation if this wins.
    pub(crate) async fn evict_after(&self, grace: Duration) -> Shortage {
        sleep(grace).await;
        loop {
            let queue_grew = self.0.queue_grew.notified();
            if !self.0.state.lock().queue.is_empty() {
                self.0.metrics.evictions.inc();
                return self.shortage();
            }
            queue_grew.await;
        }
    }
}

impl Reservation {
    pub(crate) fn bytes(&self) -> usize {
        self.bytes
    }

    /// Changes the reservation's size, to correct an estimate. Growing does not wait, so it may
    /// overdraw the share.
    pub(crate) fn resize(&mut self, bytes: usize) {
        let (before, bytes) = (self.bytes, self.share.grantable(bytes));
        self.share.update(|state| state.reserved = state.reserved - before + bytes);
        self.bytes = bytes;
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        self.share.update(|state| {
            if self.ticket.and_then(|ticket| state.queue.remove(&ticket)).is_none() {
                state.reserved -= self.bytes;
            }
        });
    }
}

#[cfg(test)]
mod tests {

    use futures_util::FutureExt;
    use prometheus_client::registry::Registry;

    use super::*;

    fn share(usage: Use) -> MemoryShare {
        MemoryShare::new(usage, 800, &MemoryMetrics::new(&mut Registry::default()))
    }

    #[test]
    fn a_small_request_passes_a_large_one_except_in_decoding() {
        for (usage, passes) in [(Use::Bodies, true), (Use::Decoding, false)] {
            let share = share(usage);
            let oversized = share.try_reserve(5000).unwrap();
            let mut large = Box::pin(share.reserve(300));
            assert!((&mut large).now_or_never().is_none());
            assert_eq!(share.try_reserve(50).is_some(), passes);
            drop(oversized);
            assert_eq!(large.now_or_never().unwrap().bytes(), 300);
        }
    }

    #[test]
    fn any_order_of_waiting_and_leaving_keeps_within_the_share_and_gives_all_back() {
        for seed in 0..100 {
            let (share, mut rng) = (share(Use::Bodies), fastrand::Rng::with_seed(seed));
            let (mut waiting, mut held) = (Vec::new(), Vec::new());
            for _ in 0..200 {
                match rng.u8(..4) {
                    0 if !waiting.is_empty() => drop(waiting.remove(rng.usize(..waiting.len()))),
                    1 if !held.is_empty() => drop(held.remove(rng.usize(..held.len()))),
                    2 => waiting.push(Box::pin(share.reserve(rng.usize(..900)))),
                    _ => {
                        waiting.retain_mut(|one| one.now_or_never().map(|r| held.push(r)).is_none())
                    }
                }
                assert!(held.iter().map(Reservation::bytes).sum::<usize>() <= 800, "seed {seed}");
            }
            drop((waiting, held));
            assert_eq!(share.free_bytes(), 800, "seed {seed}");
        }
    }
}
