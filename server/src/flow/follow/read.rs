//! A client's exact reader: every match once, in order of arrival, each with its cursor.

use std::sync::Arc;
use std::time::Duration;

use axum::body::Body;
use oklog_common::api::ReaderLine;
use oklog_common::query::Query;
use oklog_common::record::write_json_line;
use oklog_common::time::UnixMillis;
use tokio::time::sleep;

use super::session::{FollowClient, Session};
use super::{FollowError, FollowService};
use crate::base::cost::AccountKind;
use crate::base::problem::{Problem, problem_texts};
use crate::flow::reader::{Cursor, ExactReader, Guarantee, IssuedCursor, Match, RepeatFilter};
use crate::flow::watermark::ClusterWatermark;
use crate::state::ingest::MAX_LEAD;

const RETRY_PAUSE: Duration = Duration::from_millis(250);
const SKEWED: &str = "an ingester's clock is over an hour ahead, so its records come when the others get there; `oklog status` shows which";

/// Where a reader starts.
#[derive(Clone, Copy, Debug)]
pub(crate) enum ReadStart {
    Now,
    /// Start with whatever is still retained from this arrival time on.
    Time(UnixMillis),
    Cursor(IssuedCursor),
}

impl FollowService {
    /// Starts an exact reader, and returns the JSON lines that it writes.
    pub(crate) async fn read(
        self: &Arc<Self>,
        client: FollowClient,
        query: Query,
        start: ReadStart,
    ) -> Result<Body, FollowError> {
        let (session, body) = Session::open(self, client, AccountKind::Reader, query, None).await?;
        let IssuedCursor { cursor, guarantee } = self.first_cursor(start).await?;
        let reader = session.follower.read_from(cursor);
        reader.retained().check(cursor, guarantee)?;
        let (service, (repeats, waiting_for)) = (Arc::clone(self), Default::default());
        let work =
            |session| Reading { service, session, reader, repeats, guarantee, waiting_for }.run();
        session.run(work, |reason| line(&ReaderLine::Error(reason)));
        Ok(body)
    }

    async fn first_cursor(&self, start: ReadStart) -> Result<IssuedCursor, FollowError> {
        let at = |time, guarantee| IssuedCursor { cursor: Cursor::at_time(time), guarantee };
        match start {
            ReadStart::Now => Ok(at(self.watermarks.next().await.before, Guarantee::Everything)),
            ReadStart::Time(time) => Ok(at(time, Guarantee::Nothing)),
            ReadStart::Cursor(issued) => self.check_not_ahead(issued).await.map(|()| issued),
        }
    }

    /// Refuses a cursor that was issued while a clock was far ahead, because new records would
    /// arrive behind that cursor and be missed.
    async fn check_not_ahead(&self, issued: IssuedCursor) -> Result<(), FollowError> {
        let at = issued.cursor.arrival.time;
        // A reader that starts at a future time has read nothing yet.
        if issued.guarantee == Guarantee::Nothing
            || at.since(self.environment.clock.now()) <= MAX_LEAD
        {
            return Ok(());
        }
        let watermark = self.watermarks.next().await;
        if watermark.problems.is_empty() && at.since(watermark.before) > MAX_LEAD {
            return Err(FollowError::CursorAhead(at));
        }
        Ok(())
    }
}

fn line(line: &ReaderLine) -> Vec<u8> {
    let mut out = Vec::new();
    write_json_line(line, &mut out);
    out
}

/// A running reader. Its methods return `None` once the reader has ended.
struct Reading {
    service: Arc<FollowService>,
    session: Session,
    reader: ExactReader,
    repeats: RepeatFilter,
    guarantee: Guarantee,
    /// The last reason for waiting that was sent to the client. Empty if the reader is not waiting.
    waiting_for: String,
}

impl Reading {
    async fn run(mut self) -> Option<()> {
        let mut has_caught_up = false;
        self.send(Vec::new()).await?;
        loop {
            let arrival = self.session.follower.wait_for_arrival();
            let watermark = self.session.during(self.service.watermarks.next()).await?;
            let problems = if watermark.problems.is_empty() {
                self.read_up_to(&watermark).await?
            } else {
                watermark.problems.clone()
            };
            if !problems.is_empty() {
                self.wait_for(problem_texts(&problems).join("; ")).await?;
                sleep(RETRY_PAUSE).await;
                continue;
            }
            let is_skewed = watermark.latest_before > watermark.before;
            self.wait_for(if is_skewed { SKEWED.to_owned() } else { String::new() }).await?;
            if !std::mem::replace(&mut has_caught_up, true) {
                // The cursor is sent first, because a client may stop at the `CaughtUp` line.
                self.send([self.position(), line(&ReaderLine::CaughtUp(true))].concat()).await?;
            }
            self.session.idle(arrival).await;
        }
    }

    /// Sends the matches up to the watermark. Returns the problems, if any, that prevented this.
    async fn read_up_to(&mut self, watermark: &ClusterWatermark) -> Option<Vec<Problem>> {
        while !self.reader.has_reached(watermark) {
            self.session
                .during(self.service.readers.progress.begin(self.reader.cursor, watermark))
                .await?;
            let mut page = self.session.during(self.reader.page(watermark)).await?.ok()?;
            let (retained, guarantee) = (self.reader.retained(), self.guarantee);
            if let Err(behind) = retained.check(self.reader.cursor, guarantee) {
                self.session
                    .send(
                        line(&ReaderLine::Error(FollowError::from(behind).to_string())),
                        Vec::new(),
                    )
                    .await;
                return None;
            }
            if !page.problems.is_empty() {
                return Some(page.problems);
            }
            self.repeats.apply(&mut page, watermark);
            let issue = move |cursor| retained.issue(cursor, guarantee).to_string();
            let write = move |Match { cursor, mut record }, out: &mut Vec<u8>| {
                record.cursor = Some(issue(cursor).into());
                record.write_json(out);
            };
            let position = |cursor| line(&ReaderLine::Cursor(issue(cursor)));
            let lines = self
                .session
                .send_all_but_last_chunk(page.matches, &mut page.memory, write, position)
                .await?;
            self.reader.cursor = page.next;
            self.guarantee = retained.issue(page.next, guarantee).guarantee;
            self.send(lines).await?;
        }
        Some(Vec::new())
    }

    /// Tells the client why the reader is waiting, unless the reason is unchanged. An empty reason
    /// means that the reader is not waiting.
    async fn wait_for(&mut self, reason: String) -> Option<()> {
        let is_news = !reason.is_empty() && reason != self.waiting_for;
        self.waiting_for.clone_from(&reason);
        self.send(if is_news { line(&ReaderLine::Waiting(reason)) } else { Vec::new() }).await
    }

    fn position(&self) -> Vec<u8> {
        let issued = IssuedCursor { cursor: self.reader.cursor, guarantee: self.guarantee };
        line(&ReaderLine::Cursor(issued.to_string()))
    }

    async fn send(&mut self, news: Vec<u8>) -> Option<()> {
        self.session.send(news, self.position()).await
    }
}
