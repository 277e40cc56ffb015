//! The thread that syncs: group commit for durable batches, and the closing of segments.

use std::io;
use std::sync::Arc;
use std::thread::JoinHandle;

use oklog_common::disk::DiskFile;
use parking_lot::MutexGuard;

use super::Ingester;
use super::log::{Log, Waiter};
use super::segment::{IngestSegment, SegmentId, Stage};
use crate::node::Environment;

pub(super) fn start(ingester: Arc<Ingester>) -> io::Result<JoinHandle<()>> {
    let run = move || {
        let _watched = ingester.environment.supervisor.watch("flusher");
        Flusher { ingester: &ingester, named: None, failed: None }.run();
    };
    std::thread::Builder::new().name("flusher".into()).spawn(run)
}

struct Flusher<'a> {
    ingester: &'a Ingester,
    /// The newest segment whose name is synced.
    named: Option<SegmentId>,
    /// The newest segment that failed to sync. The kernel may have dropped its
    /// pages and forgotten the error, so no later sync of it proves anything.
    failed: Option<SegmentId>,
}

impl Flusher<'_> {
    fn run(mut self) {
        let ingester = self.ingester;
        let mut log = ingester.log.lock();
        loop {
            log.close_overdue();
            if let Some(closed) = log.closing.pop_front() {
                MutexGuard::unlocked(&mut log, || {
                    self.sync(&closed.segment, &*closed.file, closed.awaiting_sync);
                    closed.segment.rename_to(Stage::Flushed);
                    let Environment { metrics, clock, .. } = &ingester.environment;
                    metrics.legacy.flush_seconds.observe(
                        clock.now().since(closed.segment.first_arrival.time).as_secs_f64(),
                    );
                    metrics.legacy.flush_bytes.observe(closed.size as f64);
                });
                if self.failed != Some(closed.segment.id) {
                    log.synced = log.synced.max(closed.mark);
                }
                if let Some(held) = log.held.get_mut(&closed.segment.id) {
                    held.stage = Stage::Flushed;
                }
                ingester.segment_flushed.notify_one();
                ingester.work_done.notify_all();
            } else if log.has_urgent_work() {
                self.sync_active(&mut log);
            } else if log.is_closed {
                break;
            } else if let Some(deadline) = log.flush_deadline() {
                ingester.work_to_do.wait_until(&mut log, deadline);
            } else {
                ingester.work_to_do.wait(&mut log);
            }
        }
    }

    fn sync_active(&mut self, log: &mut MutexGuard<'_, Log>) {
        let Some(active) = &mut log.active else { return };
        let (waiters, mark) = (std::mem::take(&mut active.awaiting_sync), active.mark);
        let (segment, file) = (Arc::clone(&active.segment), Arc::clone(&active.file));
        MutexGuard::unlocked(log, || self.sync(&segment, &*file, waiters));
        if self.failed == Some(segment.id) {
            log.close_active();
        } else {
            log.synced = log.synced.max(mark);
        }
    }

    fn sync(&mut self, segment: &IngestSegment, file: &dyn DiskFile, waiters: Vec<Waiter>) {
        if self.failed == Some(segment.id) {
            return;
        }
        let Ingester { environment, settings, .. } = self.ingester;
        environment.metrics.syncs.inc();
        let mut synced = file.sync();
        if synced.is_ok() && self.named != Some(segment.id) {
            synced = environment.disk.sync_folder(&settings.path);
            self.named = Some(segment.id);
        }
        match synced {
            // A sender that has left needs no answer.
            Ok(()) => waiters.into_iter().for_each(|waiter| _ = waiter.send(())),
            Err(error) => {
                self.failed = Some(segment.id);
                environment.metrics.write_errors.inc();
                tracing::error!(
                    "cannot sync {}: {error}; check the disk",
                    segment.path().display()
                );
            }
        }
    }
}
