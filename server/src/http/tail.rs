//! `GET /v1/tail` and `GET /store/stream`: stored records if asked, then live ones without end.

use std::ops::ControlFlow;
use std::sync::Arc;

use axum::Extension;
use axum::body::Body;
use axum::extract::{RawQuery, State};
use axum::response::Response;
use oklog_common::api::{Gap, TailLine};
use oklog_common::query::{Page, Past, Query, Take};
use oklog_common::record::{Record, write_json_line};
use oklog_common::time::UnixMillis;
use tokio::task::spawn_blocking;

use super::following::{CHUNK_BYTES, Following, respond};
use super::guard::Caller;
use super::parameters::parse;
use super::search::compile;
use super::streaming::Admitted;
use super::{ApiError, App, Hangup, Peer, legacy};
use crate::access::Grant;
use crate::cost::{Kind, Purpose};
use crate::live::{Bookmark, Relay, Subscriber};
use crate::reader::{Claim, Cursor, Match, Reader};
use crate::retention::Visibility;
use crate::search::Criteria;

/// How a route words its lines.
#[derive(Clone, Copy)]
enum Dialect {
    Json,
    /// OK Log's clients know only records, so all else is told as one, and there are no heartbeats.
    Legacy,
}

impl Dialect {
    fn write(self, record: &Record, out: &mut Vec<u8>) {
        match self {
            Self::Json => record.write_json(out),
            Self::Legacy => legacy::write_line(record, out),
        }
    }

    fn line(self, fill: impl FnOnce(&mut TailLine)) -> Vec<u8> {
        let (mut line, mut out) = (TailLine::default(), Vec::new());
        fill(&mut line);
        match self {
            Self::Json => write_json_line(&line, &mut out),
            Self::Legacy => {
                if let Some(notice) = line.gap.map(|gap| gap.to_string()).or(line.error) {
                    legacy::write_notice(&notice, &mut out);
                }
            }
        }
        out
    }

    fn position(self, bookmark: Bookmark) -> Vec<u8> {
        self.line(|line| line.position = Some(bookmark.to_string()))
    }
}

struct Request {
    query: Query,
    stored: Option<Page>,
    resume: Option<Bookmark>,
    dialect: Dialect,
}

pub(super) async fn tail(
    State(app): State<Arc<App>>,
    Extension(grant): Caller,
    Extension(client): Extension<Peer>,
    Extension(hangup): Extension<Hangup>,
    RawQuery(raw): RawQuery,
) -> Result<Response, ApiError> {
    let mut parameters = parse(raw.as_deref())?;
    let query = Query::filter_from_parameters(&mut parameters)?;
    let past = Past::from_parameters(&mut parameters, app.node.environment.clock.now())?;
    let mut request =
        Request { query, stored: None, resume: parameters.take("resume")?, dialect: Dialect::Json };
    parameters.finish()?;
    if let Past::Range { range, last } = past {
        request.query.range = range;
        request.stored = Some(Page::new(last.map_or(Take::All, Take::Newest), 0));
    }
    Ok(respond("application/x-ndjson", subscribe(app, grant, client, hangup, request).await?))
}

pub(super) async fn legacy_stream(
    State(app): State<Arc<App>>,
    Extension(grant): Caller,
    Extension(client): Extension<Peer>,
    Extension(hangup): Extension<Hangup>,
    RawQuery(raw): RawQuery,
) -> Result<Response, ApiError> {
    let query = legacy::take_pattern(&mut parse(raw.as_deref())?)?;
    let request = Request { query, stored: None, resume: None, dialect: Dialect::Legacy };
    Ok(respond("text/plain; charset=utf-8", subscribe(app, grant, client, hangup, request).await?))
}

async fn subscribe(
    app: Arc<App>,
    grant: Arc<Grant>,
    Peer(client): Peer,
    hangup: Hangup,
    request: Request,
) -> Result<Body, ApiError> {
    let Request { query, stored, resume, dialect } = request;
    let criteria = compile(&app, query, grant.streams()).await?;
    let (following, body) = Following::open(
        Arc::clone(&app),
        grant,
        Purpose::new(Kind::Tail, client, &criteria.query),
        hangup,
    )?;
    // The live records start before the snapshot is taken, so nothing falls between the two.
    let ring = &app.node.relay.ring;
    let mut subscriber = Subscriber::new(
        Arc::clone(ring),
        Arc::clone(&criteria),
        resume.unwrap_or_else(|| ring.end()),
    );
    Relay::attach(&app.node).await;
    let stored = match stored {
        Some(page) => {
            Some((Admitted::charged_to(&app, Arc::clone(&following.account)).await?, page))
        }
        None => None,
    };

    let work = async move |following: Following| {
        if let Some((admitted, page)) = stored {
            let (mut writer, criteria) =
                (admitted.writer(following.sender()), Arc::clone(&criteria));
            let give_stored = move || {
                let write = |record: &Record, out: &mut Vec<u8>| {
                    subscriber.note_given(record);
                    record.write_json(out);
                };
                let search = &admitted.search;
                let summary = search
                    .account
                    .charge(|| search.records(&criteria, page, &mut writer.records(write)));
                if !search.is_cancelled() {
                    writer.buffer.extend(dialect.line(|line| line.summary = Some(summary)));
                }
                drop(admitted);
                writer.flush();
                subscriber
            };
            subscriber = spawn_blocking(give_stored).await.ok()?;
        }
        Tail { following, criteria, dialect }.follow(subscriber).await
    };
    following.run(work, move |reason| dialect.line(|line| line.error = Some(reason)));
    Ok(body)
}

/// What one scan of the ring has found.
struct Scanned {
    lines: Vec<u8>,
    /// The size of the record that did not fit, or 0.
    next_bytes: usize,
    missed_since: Option<UnixMillis>,
}

impl Scanned {
    /// Takes as many of the subscriber's new matches as fit `room`.
    fn take(
        subscriber: &mut Subscriber,
        visibility: &Visibility,
        dialect: Dialect,
        room: usize,
    ) -> Self {
        let (mut lines, mut next_bytes) = (Vec::new(), 0);
        let missed_since = subscriber.update(visibility, |record| {
            let start = lines.len();
            dialect.write(&record, &mut lines);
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

struct Tail {
    following: Following,
    criteria: Arc<Criteria>,
    dialect: Dialect,
}

impl Tail {
    async fn follow(mut self, mut subscriber: Subscriber) -> Option<()> {
        let (node, account, dialect) = (
            Arc::clone(&self.following.app.node),
            Arc::clone(&self.following.account),
            self.dialect,
        );
        let mut room = CHUNK_BYTES;
        loop {
            let own_node = Arc::clone(&node);
            let scan =
                node.relay.scan_with_memory(&account, &node.memory.tails, room, move |memory| {
                    let scanned =
                        Scanned::take(&mut subscriber, &own_node.visibility(), dialect, room);
                    (scanned, memory, subscriber)
                });
            let (scanned, mut memory);
            (scanned, memory, subscriber) = self.following.during(scan).await?.ok()?;
            let Scanned { lines, next_bytes, missed_since } = scanned;
            room = next_bytes.max(CHUNK_BYTES);
            // While the client is waited for, the ring may drop the batches that the subscriber holds.
            memory.resize(if lines.is_empty() { 0 } else { lines.len() + subscriber.held_bytes() });
            let bookmark = missed_since.map_or(subscriber.bookmark(), Bookmark::at_time);
            self.following.send(lines, dialect.position(bookmark)).await?;
            drop(memory);
            if let Some(since) = missed_since {
                node.environment.metrics.tail_gaps.inc();
                self.fill_gap(&mut subscriber, since).await?;
            } else if subscriber.is_caught_up() {
                self.following.idle(subscriber.wait()).await;
            }
        }
    }

    /// Reads what arrived from `since` until now as an exact reader does, but waits for no missing node.
    async fn fill_gap(&mut self, subscriber: &mut Subscriber, since: UnixMillis) -> Option<()> {
        let (node, account) =
            (Arc::clone(&self.following.app.node), Arc::clone(&self.following.account));
        let mut reader = Reader::new(
            Arc::clone(&node),
            Arc::clone(&self.criteria),
            account,
            Cursor::at_time(since),
        );
        let (round, mut has_told) =
            (self.following.during(node.frontier.next_round(&node)).await?, false);
        while !reader.has_reached(&round) {
            let mut page = self.following.during(reader.page(&round)).await?.ok()?;
            page.matches.retain(|found| !subscriber.has_given(&found.record));
            subscriber.note_fetched(&page.batches);
            let dialect = self.dialect;
            let write = move |found: Match, out: &mut Vec<u8>| dialect.write(&found.record, out);
            // A gap is told at the page's end, so until then the position stays at its start.
            let start = Bookmark::at_time(reader.cursor.arrival.time);
            let position = |_| dialect.position(start);
            let mut lines = self
                .following
                .send_most_of(page.matches, &mut page.memory, write, position)
                .await?;
            let behind = reader
                .holdings()
                .check(reader.cursor, Claim::Everything)
                .err()
                .map(|behind| behind.to_string());
            if let Some(reason) = behind.or(page.problems.into_iter().next()).filter(|_| !has_told)
            {
                lines.extend(self.dialect.line(|line| line.gap = Some(Gap { reason })));
                has_told = true;
            }
            reader.cursor = page.next;
            self.following
                .send(lines, self.dialect.position(Bookmark::at_time(page.next.arrival.time)))
                .await?;
        }
        Some(())
    }
}
