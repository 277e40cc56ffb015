//! A continuous search: first the stored matches and then the live ones, with no record missed or
//! repeated at the changeover.

use std::ops::ControlFlow;
use std::sync::Arc;

use oklog_common::api::Summary;
use oklog_common::query::Page;
use oklog_common::record::Record;
use oklog_common::time::UnixMillis;
use parking_lot::Mutex;

use super::FollowService;
use crate::base::cost::{Account, AccountKind};
use crate::base::workload::LevelGuard;
use crate::engine::scan::Criteria;
use crate::flow::live::{ScanTurns, Subscriber};
use crate::flow::reader::{Cursor, ExactReader, ReaderPage};
use crate::services::query::{AnswerSink, Search};
use crate::state::ring::Bookmark;

/// Gets the matches of one search as they arrive anywhere in the cluster.
///
/// The live records start when the follower is opened, so a search that starts afterwards overlaps
/// them. [`Self::deliver_stored`] therefore notes the records that it delivers, and
/// [`Self::deliver_live`] skips them.
#[derive(Debug)]
pub(crate) struct Follower {
    service: Arc<FollowService>,
    pub(super) criteria: Arc<Criteria>,
    pub account: Arc<Account>,
    /// The lock is uncontended. It exists because the follower's task works on several threads.
    subscriber: Mutex<Subscriber>,
    _attached: LevelGuard,
}

impl FollowService {
    /// Opens a follower at `resume`, or else at the batches that arrive from now on.
    pub(crate) async fn follow(
        self: &Arc<Self>,
        criteria: Arc<Criteria>,
        account: Arc<Account>,
        resume: Option<Bookmark>,
    ) -> Arc<Follower> {
        let ring = &self.relay.ring;
        let start = resume.unwrap_or_else(|| ring.end());
        let subscriber =
            Mutex::new(Subscriber::new(Arc::clone(ring), Arc::clone(&criteria), start));
        Arc::new(Follower {
            _attached: self.relay.attach().await,
            service: Arc::clone(self),
            criteria,
            account,
            subscriber,
        })
    }
}

/// Forwards records to `sink`, and notes them in `subscriber` so that they are not delivered again.
struct NotingSink<'a> {
    subscriber: &'a mut Subscriber,
    sink: &'a mut dyn AnswerSink,
}

impl AnswerSink for NotingSink<'_> {
    fn record(&mut self, record: Record) {
        self.subscriber.note_given(&record);
        self.sink.record(record);
    }

    fn waiting(&mut self) {
        self.sink.waiting();
    }
}

impl Follower {
    /// Delivers the stored matches of `criteria` to `sink`. They are not delivered again as live
    /// records. This call blocks.
    pub(crate) fn deliver_stored(
        &self,
        search: &Search,
        criteria: &Arc<Criteria>,
        page: Page,
        sink: &mut dyn AnswerSink,
    ) -> Summary {
        search.records(
            criteria,
            page,
            &mut NotingSink { subscriber: &mut self.subscriber.lock(), sink },
        )
    }

    /// Offers the new, visible matches to `take`. If `take` breaks, the next call offers that
    /// record again. Call this within a [turn](Self::turns).
    ///
    /// Returns a time if there is a gap: batches that arrived from that time on were missed.
    pub(crate) fn deliver_live(
        &self,
        take: impl FnMut(Record) -> ControlFlow<()>,
    ) -> Option<UnixMillis> {
        self.subscriber.lock().update(&self.service.folders.visibility(), take)
    }

    /// Returns the queue in which this follower waits for its turn to scan the ring.
    pub(crate) fn turns(&self) -> &ScanTurns {
        match self.account.purpose.kind {
            AccountKind::Rule => &self.service.rule_turns,
            _ => &self.service.relay.turns,
        }
    }

    pub(crate) fn is_caught_up(&self) -> bool {
        self.subscriber.lock().is_caught_up()
    }

    /// Pauses a follower that has caught up, so that it scans small batches together.
    pub(crate) async fn rest(&self) {
        self.service.relay.rest().await;
    }

    /// Resolves when [`Self::deliver_live`] may have new records.
    pub(crate) fn wait_for_live(&self) -> impl Future<Output = ()> + use<> {
        self.subscriber.lock().wait()
    }

    /// Resolves when any batch arrives after this call.
    pub(super) fn wait_for_arrival(&self) -> impl Future<Output = ()> + use<> {
        let ring = Arc::clone(&self.service.relay.ring);
        let end = ring.end();
        async move { ring.wait_past(end).await }
    }

    /// Returns the position to resume from. Every match before it has been delivered, or has been
    /// reported as part of a gap.
    pub(super) fn bookmark(&self) -> Bookmark {
        self.subscriber.lock().bookmark()
    }

    /// Returns the memory that this follower's batches would still take if the ring dropped them.
    pub(super) fn held_bytes(&self) -> usize {
        self.subscriber.lock().held_bytes()
    }

    /// Opens an exact reader for the same search, starting at `cursor`.
    pub(super) fn read_from(&self, cursor: Cursor) -> ExactReader {
        self.service.readers.open(Arc::clone(&self.criteria), Arc::clone(&self.account), cursor)
    }

    /// Removes the records that were already delivered from a reader's page, and notes the page's
    /// batches so that they are not delivered again as live records.
    pub(super) fn adopt_page(&self, page: &mut ReaderPage) {
        let mut subscriber = self.subscriber.lock();
        page.matches.retain(|found| !subscriber.has_given(&found.record));
        subscriber.note_fetched(&page.batches);
    }
}
