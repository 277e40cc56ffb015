//! Sends the spool's batches, several at a time, until each is acknowledged. `custody` then tracks
//! each batch until it is stored, and resends it if it is lost before that.

mod connection_test;
mod custody;
mod discovery;
mod targets;

use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::future::join_all;
use futures_util::stream::FuturesOrdered;
use oklog_common::api::{Acknowledgement, Mode};
use oklog_common::client::SendError;
use oklog_common::frame::Frame;
use oklog_common::supervisor::Supervisor;
use oklog_common::time::Clock;
use tokio::task::spawn_blocking;
use tokio_util::sync::CancellationToken;

pub use self::connection_test::{Connections, test_connections};
use self::custody::LastHeard;
use self::targets::Target;
pub(crate) use self::targets::Targets;
use crate::notices::{Notices, Topic};
use crate::settings::AgentSettings;
use crate::shared::Shared;
use crate::spool::{BatchLocation, Offset, Queue, QueuedEntry};
use crate::stats::Stats;

const MAX_ENTRIES_IN_FLIGHT: usize = 8;
/// A bulk acknowledgement waits for the store, so more entries must be in flight to keep the store
/// busy.
const MAX_BULK_ENTRIES_IN_FLIGHT: usize = 64;
const MAX_BYTES_IN_FLIGHT: usize = 8 << 20;
const ACK_TIMEOUT: Duration = Duration::from_secs(10);
const BULK_ACK_TIMEOUT: Duration = Duration::from_secs(60);
/// A batch's timeout grows by this much for each megabyte in flight, to allow for slow links.
const TIMEOUT_PER_MEGABYTE: Duration = Duration::from_secs(10);
const READ_RETRY: Duration = Duration::from_secs(1);

#[derive(Debug)]
pub(crate) struct Shipper {
    settings: AgentSettings,
    queue: Arc<Queue>,
    pub targets: Arc<Targets>,
    stats: Arc<Stats>,
    notices: Arc<Notices>,
    clock: Arc<dyn Clock>,
    supervisor: Arc<Supervisor>,
    heard: LastHeard,
    /// Cancelled once the batches that an earlier run kept have been reviewed.
    first_review: CancellationToken,
}

/// An entry that needs no more sending.
struct DeliveredEntry {
    end: Offset,
    bytes: usize,
}

/// How one send of a batch ended.
enum Attempt {
    Acknowledged(Acknowledgement),
    /// The ingester refused the batch, and sending it again cannot help.
    Refused(String),
    Failed,
}

/// Keeps the targets of all addresses up to date, for as long as they can change.
async fn discover(settings: &AgentSettings, targets: &Arc<Targets>, notices: &Notices) {
    let follow = |(index, address)| {
        discovery::follow(index, address, &settings.dns_servers, targets, notices)
    };
    join_all(settings.ingesters.iter().enumerate().map(follow)).await;
}

impl Shipper {
    pub(crate) fn new(settings: &AgentSettings, queue: &Arc<Queue>, shared: &Shared) -> Self {
        Self {
            settings: settings.clone(),
            queue: Arc::clone(queue),
            targets: Targets::new(shared, settings.credentials.clone()),
            stats: Arc::clone(&shared.stats),
            notices: Arc::clone(&shared.notices),
            clock: Arc::clone(&shared.clock),
            supervisor: Arc::clone(&shared.supervisor),
            heard: LastHeard::default(),
            first_review: CancellationToken::new(),
        }
    }

    /// Ships until it is dropped. That loses nothing, because the next shipper starts at the first
    /// undelivered entry.
    pub(crate) async fn run(self: Arc<Self>) {
        let discovery = discover(&self.settings, &self.targets, &self.notices);
        tokio::join!(discovery, self.send_all(), self.keep_reviewing(), self.keep_resending());
    }

    /// Resolves once no batch is to be sent, and none is known to need resending.
    pub(crate) async fn wait_until_idle(&self) {
        self.first_review.cancelled().await;
        self.queue.wait_until_sent().await;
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
                Some(DeliveredEntry { end, bytes }) = in_flight.next() => {
                    bytes_in_flight -= bytes;
                    self.queue.mark_delivered(end);
                }
                () = self.queue.wait_past(next), if has_room => {
                    if let Some(queued) = self.read(move |queue| queue.read(next)).await.flatten() {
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

    /// Reads the spool on a blocking thread. Returns `None`, after a pause, if the read should be
    /// retried.
    async fn read<T: Send + 'static>(
        &self,
        read: impl FnOnce(&Queue) -> std::io::Result<T> + Send + 'static,
    ) -> Option<T> {
        let queue = Arc::clone(&self.queue);
        let watched = self.supervisor.watch("spool reading");
        let read = move || {
            let _watched = watched;
            read(&queue)
        };
        match spawn_blocking(read).await.ok()? {
            Ok(read) => Some(read),
            Err(error) => {
                self.notices
                    .warn(Topic::Disk, &format!("cannot read the spool: {error}; retrying"));
                tokio::time::sleep(READ_RETRY).await;
                None
            }
        }
    }

    async fn deliver(&self, queued: QueuedEntry, timeout: Duration) -> DeliveredEntry {
        for (index, frame) in (0..).zip(&queued.frames) {
            let location = BatchLocation { entry: queued.start, frame: index };
            self.deliver_frame(frame, location, timeout).await;
        }
        DeliveredEntry { end: queued.end, bytes: size_of_frames(&queued) }
    }

    async fn deliver_frame(&self, frame: &Frame, location: BatchLocation, timeout: Duration) {
        let (mut nodes, mut holders, mut taken) = (Vec::new(), Vec::new(), 0);
        while nodes.len() < self.settings.copies {
            let target = self.targets.choose(&nodes, self.settings.copies).await;
            if self.queue.delivered() > location.entry {
                // A full spool dropped the entry meanwhile.
                return;
            }
            let sending = target.sender.send(frame, self.settings.mode, timeout);
            match self.attempt(&target, sending).await {
                Attempt::Acknowledged(acknowledgement) => {
                    if let Some(reason) =
                        acknowledgement.refusal.as_ref().filter(|_| nodes.is_empty())
                    {
                        self.set_aside(frame, acknowledgement.refused, &target.name, reason);
                    }
                    taken = acknowledgement.records;
                    if !nodes.contains(&acknowledgement.node) {
                        nodes.push(acknowledgement.node);
                        holders.extend(target.holder(&acknowledgement));
                    }
                }
                Attempt::Refused(reason) => {
                    let records = frame.header().records.into();
                    return self.set_aside(frame, records, &target.name, &reason);
                }
                Attempt::Failed => {}
            }
        }
        self.queue.keep(location, taken as u32, holders);
        self.stats.sent_records.add(taken);
        self.stats.sent_bytes.add(frame.header().text_len.into());
    }

    /// Waits for one send, and updates the target's health from its outcome.
    async fn attempt(
        &self,
        target: &Arc<Target>,
        sending: impl Future<Output = Result<Acknowledgement, SendError>>,
    ) -> Attempt {
        // If another send finds the target dead, this send is abandoned before its own timeout.
        match target.while_healthy(sending).await {
            Some(Ok(acknowledgement)) => {
                target.note_success(&acknowledgement);
                if let Some(receipt) = acknowledgement.receipt {
                    self.heard.note(receipt.ingester);
                }
                Attempt::Acknowledged(acknowledgement)
            }
            Some(Err(SendError::Refused(reason))) => Attempt::Refused(reason),
            failure => {
                self.stats.send_failures.add(1);
                if let Some(Err(error)) = failure {
                    self.targets.note_failure(target, &error);
                }
                Attempt::Failed
            }
        }
    }

    fn set_aside(&self, frame: &Frame, records: u64, target: &str, reason: &str) {
        self.stats.refused_records.add(records);
        let fate = match self.settings.state_dir.as_ref().map(|_| self.queue.set_aside(frame)) {
            Some(Ok(path)) => format!("read them with `oklog cat {}`", path.display()),
            Some(Err(error)) => format!("they are lost, because they cannot be kept: {error}"),
            None => "they are lost, because there is no --state-dir to keep them in".to_owned(),
        };
        let message = format!("{target} refused {records} records for good ({reason}); {fate}");
        self.notices.warn(Topic::Loss, &message);
    }
}

fn size_of_frames(queued: &QueuedEntry) -> usize {
    queued.frames.iter().map(|frame| frame.bytes().len()).sum()
}
