//! The flusher thread, which syncs durable batches by group commit, and closes segments.

use std::io;
use std::sync::Arc;
use std::thread::JoinHandle;

use oklog_common::disk::DiskFile;
use parking_lot::MutexGuard;

use super::Ingester;
use super::log::{Log, Waiter};
use super::segment::{IngestSegment, SegmentId, Stage};
use crate::base::environment::Environment;

pub(super) fn start(ingester: Arc<Ingester>) -> io::Result<JoinHandle<()>> {
    let run = move || {
        let _watched = ingester.environment.supervisor.watch("flusher");
        Flusher { ingester: &ingester, named: None, failed: Vec::new() }.run();
    };
    std::thread::Builder::new().name("flusher".into()).spawn(run)
}

struct Flusher<'a> {
    ingester: &'a Ingester,
    /// The latest segment whose directory entry has been synced.
    named: Option<SegmentId>,
    /// The segments that failed to sync and are not yet flushed. The kernel may have dropped their
    /// pages and forgotten the error, so a later sync of them proves nothing.
    failed: Vec<SegmentId>,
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
                if !self.failed.contains(&closed.segment.id) {
                    log.synced = log.synced.max(closed.mark);
                }
                self.failed.retain(|&id| id != closed.segment.id);
                if let Some(held) = log.held.get_mut(&closed.segment.id) {
                    held.stage = Stage::Flushed;
                }
                ingester.publish_summary(&log);
                ingester.segment_flushed.notify_one();
                ingester.work_done.notify_all();
            } else if log.has_urgent_work() {
                self.sync_active(&mut log);
                ingester.publish_summary(&log);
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
        if self.failed.contains(&segment.id) {
            log.close_active();
        } else {
            log.synced = log.synced.max(mark);
        }
    }

    fn sync(&mut self, segment: &IngestSegment, file: &dyn DiskFile, waiters: Vec<Waiter>) {
        if self.failed.contains(&segment.id) {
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
                self.failed.push(segment.id);
                environment.metrics.write_errors.inc();
                tracing::error!(
                    "cannot sync {}: {error}; check the disk",
                    segment.path().display()
                );
            }
        }
    }
}
