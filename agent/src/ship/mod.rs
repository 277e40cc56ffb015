//! Sends the spool's batches, several at a time, until each is acknowledged.

mod address;
mod discovery;
mod targets;

use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::future::join_all;
use futures_util::stream::FuturesOrdered;
use oklog_common::api::Mode;
use oklog_common::client::SendError;
use oklog_common::frame::Frame;
use tokio::task::spawn_blocking;

pub use self::address::IngesterAddress;
pub(crate) use self::targets::Targets;
use crate::agent::Shared;
use crate::notices::Topic;
use crate::settings::AgentSettings;
use crate::spool::{Offset, Queue, Queued};

const MAX_ENTRIES_IN_FLIGHT: usize = 8;
/// Bulk acknowledgements wait for the store, so more must be under way to keep it busy.
const MAX_BULK_ENTRIES_IN_FLIGHT: usize = 64;
const MAX_BYTES_IN_FLIGHT: usize = 8 << 20;
const ACK_TIMEOUT: Duration = Duration::from_secs(10);
const BULK_ACK_TIMEOUT: Duration = Duration::from_secs(60);
/// The time for a batch grows by this for each megabyte under way, for slow links.
const TIMEOUT_PER_MEGABYTE: Duration = Duration::from_secs(10);
const READ_RETRY: Duration = Duration::from_secs(1);

pub(crate) struct Shipper {
    pub settings: AgentSettings,
    pub queue: Arc<Queue>,
    pub targets: Arc<Targets>,
    pub shared: Arc<Shared>,
}

/// An entry that needs no more sending.
struct Done {
    end: Offset,
    bytes: usize,
}

impl Shipper {
    /// Never ends. Dropping it loses nothing: the next starts at what is not delivered.
    pub(crate) async fn run(self) {
        let discoveries = self.settings.ingesters.iter().enumerate().map(|(index, address)| {
            discovery::follow(
                index,
                address,
                &self.settings.dns_servers,
                &self.targets,
                &self.shared,
            )
        });
        tokio::join!(join_all(discoveries), self.send_all());
    }

    async fn send_all(&self) {
        let is_bulk = self.settings.likely_mode() == Mode::Bulk;
        let max_entries = if is_bulk { MAX_BULK_ENTRIES_IN_FLIGHT } else { MAX_ENTRIES_IN_FLIGHT };
        let mut in_flight = FuturesOrdered::new();
        let (mut next, mut bytes_in_flight) = (self.queue.delivered(), 0);
        loop {
            let has_room = in_flight.len() < max_entries && bytes_in_flight < MAX_BYTES_IN_FLIGHT;
            tokio::select! {
                biased;
                Some(Done { end, bytes }) = in_flight.next() => {
                    bytes_in_flight -= bytes;
                    self.queue.mark_delivered(end);
                }
                () = self.queue.wait_past(next), if has_room => {
                    if let Some(queued) = self.read(next).await {
                        next = queued.end;
                        bytes_in_flight += size_of_frames(&queued);
                        in_flight.push_back(self.deliver(queued, self.timeout(bytes_in_flight)));
                    }
                }
            }
        }
    }

    fn timeout(&self, bytes_in_flight: usize) -> Duration {
        let base =
            if self.settings.likely_mode() == Mode::Bulk { BULK_ACK_TIMEOUT } else { ACK_TIMEOUT };
        self.settings
            .ack_timeout
            .unwrap_or(base + TIMEOUT_PER_MEGABYTE * (bytes_in_flight >> 20) as u32)
    }

    async fn read(&self, from: Offset) -> Option<Queued> {
        let queue = Arc::clone(&self.queue);
        let watched = self.shared.supervisor.watch("spool reading");
        let read = move || {
            let _watched = watched;
            queue.read(from)
        };
        match spawn_blocking(read).await.ok()? {
            Ok(queued) => queued,
            Err(error) => {
                self.shared
                    .notices
                    .warn(Topic::Disk, &format!("cannot read the spool: {error}; retrying"));
                tokio::time::sleep(READ_RETRY).await;
                None
            }
        }
    }

    async fn deliver(&self, queued: Queued, timeout: Duration) -> Done {
        for frame in &queued.frames {
            self.deliver_frame(frame, queued.end, timeout).await;
        }
        Done { end: queued.end, bytes: size_of_frames(&queued) }
    }

    async fn deliver_frame(&self, frame: &Frame, entry_end: Offset, timeout: Duration) {
        let metrics = &self.shared.metrics;
        let (mut holders, mut taken) = (Vec::new(), 0);
        while holders.len() < self.settings.copies {
            let target = self.targets.choose(&holders, self.settings.copies).await;
            if self.queue.delivered() >= entry_end {
                // A full spool dropped it meanwhile.
                return;
            }
            // When another batch finds the target dead, this one need not wait to find the same.
            let sent =
                target.while_healthy(target.sender.send(frame, self.settings.mode, timeout)).await;
            match sent {
                Some(Ok(acknowledgement)) => {
                    target.note_success(&acknowledgement);
                    if let Some(reason) =
                        acknowledgement.refusal.as_ref().filter(|_| holders.is_empty())
                    {
                        self.set_aside(frame, acknowledgement.refused, &target.name, reason);
                    }
                    taken = acknowledgement.records;
                    if !holders.contains(&acknowledgement.node) {
                        holders.push(acknowledgement.node);
                    }
                }
                Some(Err(SendError::Refused(reason))) => {
                    return self.set_aside(
                        frame,
                        frame.header().records.into(),
                        &target.name,
                        &reason,
                    );
                }
                Some(Err(error)) => {
                    metrics.send_failures.inc();
                    self.targets.note_failure(&target, &error);
                }
                None => _ = metrics.send_failures.inc(),
            }
        }
        metrics.sent_records.inc_by(taken);
        metrics.sent_bytes.inc_by(frame.header().text_len.into());
    }

    fn set_aside(&self, frame: &Frame, records: u64, target: &str, reason: &str) {
        self.shared.metrics.refused_records.inc_by(records);
        let fate = match self.settings.state_dir.as_ref().map(|_| self.queue.set_aside(frame)) {
            Some(Ok(path)) => format!("read them with `oklog cat {}`", path.display()),
            Some(Err(error)) => format!("they are lost, because they cannot be kept: {error}"),
            None => "they are lost, because there is no --state-dir to keep them in".to_owned(),
        };
        let message = format!("{target} refused {records} records for good ({reason}); {fate}");
        self.shared.notices.warn(Topic::Loss, &message);
    }
}

fn size_of_frames(queued: &Queued) -> usize {
    queued.frames.iter().map(|frame| frame.bytes().len()).sum()
}
