//! Tracks acknowledged batches until the stores have them, and resends those that are lost on the
//! way.
//!
//! A review asks each ingester what became of its batches. If an ingester cannot be reached, the
//! question is relayed through another one. Nothing is resent unless some ingester answers, because
//! an ingester that comes back usually still has its batches, and there would be nowhere else to
//! send them.

use std::collections::{BTreeMap, HashMap};
use std::time::{Duration, Instant};

use futures_util::future::join_all;
use futures_util::{StreamExt, stream};
use oklog_common::client::SendError;
use oklog_common::id::NodeId;
use oklog_common::receipt::Custody;
use oklog_common::time_text::format_duration;
use parking_lot::Mutex;
use tokio::time::{sleep, timeout};

use super::targets::{PROBE_TIMEOUT, Target};
use super::{Attempt, MAX_BYTES_IN_FLIGHT, Shipper};
use crate::notices::Topic;
use crate::spool::{BatchCopy, KeptBatches, LostBatch};

const REVIEW_INTERVAL: Duration = Duration::from_secs(1);
/// The first review waits this long for the targets to be found and probed.
const STARTUP_TIMEOUT: Duration = Duration::from_secs(2);
const MAX_RESENDS_IN_FLIGHT: usize = 16;

/// When each ingester that holds kept batches last answered.
#[derive(Debug, Default)]
pub(super) struct LastHeard(Mutex<HashMap<NodeId, Instant>>);

impl LastHeard {
    pub(super) fn note(&self, ingester: NodeId) {
        self.0.lock().insert(ingester, Instant::now());
    }

    /// Returns when the ingester last answered. One that is known only from an earlier run counts
    /// as silent for `age`, the age of its latest receipt.
    fn get(&self, ingester: NodeId, age: Duration) -> Instant {
        let earlier = || Instant::now().checked_sub(age).unwrap_or_else(Instant::now);
        *self.0.lock().entry(ingester).or_insert_with(earlier)
    }
}

/// What a review learns about one ingester's batches.
enum ReviewOutcome {
    Reported(Custody),
    /// The ingester was downgraded to the first release, which cannot report custody, so its
    /// acknowledgements are taken as final.
    Downgraded,
    Replaced,
    Unreachable,
}

impl Shipper {
    pub(super) async fn keep_reviewing(&self) {
        if self.queue.inspect_kept(|kept| kept.oldest().is_some()) {
            let probed = self.targets.wait_until_probed(self.settings.ingesters.len());
            let _ = timeout(STARTUP_TIMEOUT, probed).await;
            self.review().await;
        }
        self.first_review.cancel();
        loop {
            self.queue.wait_for_kept(|kept| kept.oldest().is_some()).await;
            sleep(REVIEW_INTERVAL).await;
            self.review().await;
        }
    }

    /// Releases the kept batches that are stored, and marks the lost ones for resending.
    pub(crate) async fn review(&self) {
        // An answer is valid only for the receipts that were issued before the question.
        let mut by_ingester = BTreeMap::<NodeId, Vec<BatchCopy>>::new();
        for copy in self.queue.inspect_kept(KeptBatches::copies) {
            by_ingester.entry(copy.holder.receipt.ingester).or_default().push(copy);
        }
        self.heard.0.lock().retain(|ingester, _| by_ingester.contains_key(ingester));
        join_all(by_ingester.values().map(async |copies| {
            if let Some(outcome) = self.inquire(copies).await {
                self.settle(copies, &outcome);
            }
        }))
        .await;
    }

    /// Finds out what became of `copies`, which all belong to one ingester. Returns `None` if it is
    /// too soon to say.
    async fn inquire(&self, copies: &[BatchCopy]) -> Option<ReviewOutcome> {
        let oldest = copies.iter().map(|copy| copy.holder.receipt).min()?;
        let newest = copies.iter().map(|copy| copy.holder).max_by_key(|holder| holder.receipt)?;
        let (ingester, ack_timeout) = (oldest.ingester, self.timeout(0));
        let age = self.clock.now().since(newest.receipt.time).min(ack_timeout);
        let heard_at = self.heard.get(ingester, age);
        let ask = async |target: &Target| {
            target.sender.ask_custody(oldest, PROBE_TIMEOUT.min(ack_timeout)).await.ok()
        };
        let reported = |custody| {
            self.heard.note(ingester);
            Some(ReviewOutcome::Reported(custody))
        };

        let at_its_address = || self.targets.all().into_iter().find(|it| it.id == newest.target);
        let direct = self.targets.find(ingester).or_else(at_its_address);
        if let Some(direct) = direct.as_ref().filter(|direct| direct.is_healthy())
            && let Some(answer) = ask(direct).await
        {
            match answer.custody {
                Some(custody) => return reported(custody),
                None if answer.gives_receipts => return Some(ReviewOutcome::Replaced),
                None if answer.node == ingester => return Some(ReviewOutcome::Downgraded),
                None => {}
            }
        }
        let other = self.targets.pick_for_receipts(Some(ingester))?;
        if let Some(custody) = ask(&other).await?.custody {
            return reported(custody);
        }
        if heard_at.elapsed() < ack_timeout {
            return None;
        }
        // Mark the target as failing, so that the resends do not wait for their own timeouts.
        if let Some(direct) = self.targets.find(ingester) {
            let reason = format!("no answer for {}", format_duration(ack_timeout));
            self.targets.note_failure(&direct, &SendError::Failed { reason, retry_after: None });
        }
        Some(ReviewOutcome::Unreachable)
    }

    fn settle(&self, copies: &[BatchCopy], outcome: &ReviewOutcome) {
        let settle_one =
            |kept: &mut KeptBatches, copy: BatchCopy| match outcome {
                ReviewOutcome::Reported(custody)
                    if !custody.stored.contains(copy.holder.receipt) =>
                {
                    if custody.safe.contains(copy.holder.receipt) { 0 } else { kept.lose(copy) }
                }
                ReviewOutcome::Reported(_) | ReviewOutcome::Downgraded => {
                    kept.release(copy.location);
                    0
                }
                ReviewOutcome::Replaced | ReviewOutcome::Unreachable => kept.lose(copy),
            };
        let lost: u64 =
            self.queue.change_kept(|kept| copies.iter().map(|&copy| settle_one(kept, copy)).sum());
        if let Some(first) = copies.first().filter(|_| lost > 0) {
            let fate = match outcome {
                ReviewOutcome::Unreachable => "cannot be reached",
                ReviewOutcome::Replaced => "is no longer at its address",
                ReviewOutcome::Reported(_) | ReviewOutcome::Downgraded => "no longer has them",
            };
            let message = format!(
                "resending {lost} records that are not known to be stored: ingester {} acknowledged them, and {fate}",
                first.holder.receipt.ingester
            );
            self.notices.warn(Topic::Resend, &message);
        }
    }

    pub(super) async fn keep_resending(&self) {
        loop {
            self.queue.wait_for_kept(KeptBatches::has_lost).await;
            stream::iter(self.queue.inspect_kept(KeptBatches::lost))
                .for_each_concurrent(MAX_RESENDS_IN_FLIGHT, |lost| self.resend(lost))
                .await;
        }
    }

    /// Makes one attempt to resend a lost batch. One ingester is enough, because the batch stays
    /// kept.
    async fn resend(&self, LostBatch { location, first }: LostBatch) {
        let target = self.targets.choose_for_resend().await;
        if !self.queue.inspect_kept(|kept| kept.contains(location)) {
            return;
        }
        let Some(frame) = self.read(move |queue| queue.read_kept(location)).await else { return };
        let Some(frame) = frame else {
            // The queue has reported the damage.
            return self.queue.change_kept(|kept| kept.note_resent(location, None));
        };
        let bytes_in_flight = MAX_BYTES_IN_FLIGHT.min(frame.bytes().len() * MAX_RESENDS_IN_FLIGHT);
        let sending =
            target.sender.resend(&frame, first, self.settings.mode, self.timeout(bytes_in_flight));
        let holder = match self.attempt(&target, sending).await {
            Attempt::Acknowledged(acknowledgement) => {
                self.stats.resent_records.add(acknowledgement.records);
                target.holder(&acknowledgement)
            }
            Attempt::Refused(reason) => {
                self.set_aside(&frame, frame.header().records.into(), &target.name, &reason);
                None
            }
            Attempt::Failed => return,
        };
        self.queue.change_kept(|kept| kept.note_resent(location, holder));
    }
}
