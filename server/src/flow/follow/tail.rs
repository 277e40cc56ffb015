//! A tail: the stored records, if the client asks for any, and then live records indefinitely.

use std::ops::ControlFlow;
use std::sync::Arc;

use axum::body::Body;
use oklog_common::api::{Gap, TailLine};
use oklog_common::query::{Page, Query};
use oklog_common::record::Record;
use oklog_common::time::UnixMillis;
use tokio::task::spawn_blocking;

use super::follower::Follower;
use super::session::{CHUNK_BYTES, FollowClient, Session};
use super::{FollowError, FollowService};
use crate::base::cost::AccountKind;
use crate::base::problem::Problem;
use crate::flow::reader::{Cursor, Guarantee, Match};
use crate::services::query::{Admission, Search};
use crate::state::ring::Bookmark;

/// How a route writes a tail's lines.
pub(crate) trait TailFormat: Copy + Send + Sync + 'static {
    fn write_record(self, record: &Record, out: &mut Vec<u8>);

    /// Writes a control line, such as a position or a gap. A format may omit such lines.
    fn write_line(self, line: TailLine, out: &mut Vec<u8>);
}

fn line(format: impl TailFormat, fill: impl FnOnce(&mut TailLine)) -> Vec<u8> {
    let (mut line, mut out) = (TailLine::default(), Vec::new());
    fill(&mut line);
    format.write_line(line, &mut out);
    out
}

fn position(format: impl TailFormat, bookmark: Bookmark) -> Vec<u8> {
    line(format, |line| line.position = Some(bookmark.to_string()))
}

/// The parameters of a tail.
#[derive(Debug)]
pub(crate) struct TailRequest {
    /// The query's time range applies only to the stored records.
    pub query: Query,
    /// The stored records to start with.
    pub stored: Option<Page>,
    pub resume: Option<Bookmark>,
}

impl FollowService {
    /// Starts a tail, and returns the body that it writes.
    pub(crate) async fn tail(
        self: &Arc<Self>,
        client: FollowClient,
        request: TailRequest,
        format: impl TailFormat,
    ) -> Result<Body, FollowError> {
        let (session, body) =
            Session::open(self, client, AccountKind::Tail, request.query, request.resume).await?;
        let stored = match request.stored {
            Some(page) => Some((
                self.query
                    .start(Arc::clone(&session.follower.account), Admission::Refusable)
                    .await?,
                page,
            )),
            None => None,
        };
        let service = Arc::clone(self);
        let work = async move |session| {
            let tail = Tail { service, session, format };
            if let Some((search, page)) = stored {
                tail.send_stored(search, page).await?;
            }
            tail.send_live().await
        };
        session.run(work, move |reason| line(format, |line| line.error = Some(reason)));
        Ok(body)
    }
}

/// The result of one scan of the ring.
struct Scanned {
    lines: Vec<u8>,
    /// The size of the record that did not fit, or 0.
    next_bytes: usize,
    missed_since: Option<UnixMillis>,
}

impl Scanned {
    /// Formats as many of the follower's new matches as fit in `room` bytes.
    fn take(follower: &Follower, format: impl TailFormat, room: usize) -> Self {
        let (mut lines, mut next_bytes) = (Vec::new(), 0);
        let missed_since = follower.deliver_live(|record| {
            let start = lines.len();
            format.write_record(&record, &mut lines);
            if lines.len() <= room {
                return ControlFlow::Continue(());
            }
            next_bytes = lines.len() - start;
            lines.truncate(start);
            ControlFlow::Break(())
        });
        lines.shrink_to(room);
        Self { lines, next_bytes, missed_since }
    }
}

/// A running tail. Its methods return `None` once the tail has ended.
struct Tail<F> {
    service: Arc<FollowService>,
    session: Session,
    format: F,
}

impl<F: TailFormat> Tail<F> {
    async fn send_stored(&self, search: Search, page: Page) -> Option<()> {
        let mut writer = self.service.query.writer(&search, self.session.sender());
        let (follower, format) = (Arc::clone(&self.session.follower), self.format);
        let written = search.run(move |search| {
            let write = |record: &Record, out: &mut Vec<u8>| format.write_record(record, out);
            let summary = follower.deliver_stored(
                search,
                &follower.criteria,
                page,
                &mut writer.records(write),
            );
            if !search.is_cancelled() {
                writer.buffer.extend(line(format, |line| line.summary = Some(summary)));
            }
            writer
        });
        // The search has ended, so a slow client does not count against the limit on searches.
        let mut writer = written.await.ok()?;
        spawn_blocking(move || writer.flush()).await.ok()
    }

    async fn send_live(mut self) -> Option<()> {
        let (follower, format) = (Arc::clone(&self.session.follower), self.format);
        let (share, mut room) = (self.service.sessions.memory.clone(), CHUNK_BYTES);
        loop {
            let scanning = Arc::clone(&follower);
            let scan =
                follower.turns().scan_with_memory(&follower.account, &share, room, move |memory| {
                    (Scanned::take(&scanning, format, room), memory)
                });
            let (Scanned { lines, next_bytes, missed_since }, mut memory) =
                self.session.during(scan).await?.ok()?;
            room = next_bytes.max(CHUNK_BYTES);
            // The reservation covers the follower's batches too, because the ring may drop them
            // while the send waits for the client.
            memory.resize(if lines.is_empty() { 0 } else { lines.len() + follower.held_bytes() });
            let bookmark = missed_since.map_or(follower.bookmark(), Bookmark::at_time);
            self.session.send(lines, position(format, bookmark)).await?;
            drop(memory);
            if let Some(since) = missed_since {
                self.service.environment.metrics.tail_gaps.inc();
                self.fill_gap(since).await?;
            } else if follower.is_caught_up() {
                self.session.idle(follower.wait_for_live()).await;
            }
        }
    }

    /// Sends the matches that arrived from `since` until now. This works as an exact reader does,
    /// except that it reports a gap instead of waiting for a missing node.
    async fn fill_gap(&mut self, since: UnixMillis) -> Option<()> {
        let (format, mut reader) =
            (self.format, self.session.follower.read_from(Cursor::at_time(since)));
        let (watermark, mut has_told) =
            (self.session.during(self.service.watermarks.next()).await?, false);
        while !reader.has_reached(&watermark) {
            let mut page = self.session.during(reader.page(&watermark)).await?.ok()?;
            self.session.follower.adopt_page(&mut page);
            let write =
                move |found: Match, out: &mut Vec<u8>| format.write_record(&found.record, out);
            // A gap is reported at the end of the page, so until then the position stays at the
            // page's start.
            let start = Bookmark::at_time(reader.cursor.arrival.time);
            let mut lines = self
                .session
                .send_all_but_last_chunk(page.matches, &mut page.memory, write, |_| {
                    position(format, start)
                })
                .await?;
            let behind = reader.retained().check(reader.cursor, Guarantee::Everything).err();
            let reason = behind
                .map(|behind| behind.to_string())
                .or(page.problems.first().map(Problem::to_string));
            if let Some(reason) = reason.filter(|_| !has_told) {
                lines.extend(line(format, |line| line.gap = Some(Gap { reason })));
                has_told = true;
            }
            reader.cursor = page.next;
            self.session
                .send(lines, position(format, Bookmark::at_time(page.next.arrival.time)))
                .await?;
        }
        Some(())
    }
}
