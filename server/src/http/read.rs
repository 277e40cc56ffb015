//! `GET /v1/read`: every match once, in order of arrival, each with its cursor.

use std::sync::Arc;
use std::time::Duration;

use axum::Extension;
use axum::extract::{RawQuery, State};
use axum::http::StatusCode;
use axum::response::Response;
use jiff::tz::TimeZone;
use oklog_common::api::ReaderLine;
use oklog_common::query::{BadParameter, Parameters, Query};
use oklog_common::record::write_json_line;
use oklog_common::time::UnixMillis;
use oklog_common::time_text::parse_time;

use super::following::{Following, respond};
use super::guard::Caller;
use super::parameters::parse;
use super::search::compile;
use super::{ApiError, App, Hangup, Peer};
use crate::cost::{Kind, Purpose};
use crate::ingest::MAX_LEAD;
use crate::live::Relay;
use crate::node::Node;
use crate::reader::{Behind, Claim, Cursor, IssuedCursor, Match, Reader, RepeatFilter, Round};

const RETRY_PAUSE: Duration = Duration::from_millis(250);
const SKEWED: &str = "an ingester's clock is over an hour ahead, so its records come when the others get there; `oklog status` shows which";

enum Start {
    Now,
    /// It takes what is still held.
    Time(UnixMillis),
    Cursor(IssuedCursor),
}

fn take_start(parameters: &mut Parameters, now: UnixMillis) -> Result<Start, BadParameter> {
    match (
        parameters.take("cursor")?,
        parameters.take::<String>("from")?,
        parameters.take_switch("all")?,
    ) {
        (None, None, false) => Ok(Start::Now),
        (Some(cursor), None, false) => Ok(Start::Cursor(cursor)),
        (None, None, true) => Ok(Start::Time(UnixMillis::MIN)),
        (None, Some(from), false) => match parse_time(&from, now, &TimeZone::UTC) {
            Ok(ids) => Ok(Start::Time(ids.first.time())),
            Err(error) => Err(BadParameter::new("from", error)),
        },
        _ => Err(BadParameter::new("cursor", "it, from and all exclude each other; keep one")),
    }
}

pub(super) async fn read(
    State(app): State<Arc<App>>,
    Extension(grant): Caller,
    Extension(Peer(client)): Extension<Peer>,
    Extension(hangup): Extension<Hangup>,
    RawQuery(raw): RawQuery,
) -> Result<Response, ApiError> {
    let mut parameters = parse(raw.as_deref())?;
    let query = Query::filter_from_parameters(&mut parameters)?;
    let start = take_start(&mut parameters, app.node.environment.clock.now())?;
    parameters.finish()?;
    let (node, criteria) = (Arc::clone(&app.node), compile(&app, query, grant.streams()).await?);
    let (following, body) =
        Following::open(app, grant, Purpose::new(Kind::Reader, client, &criteria.query), hangup)?;
    Relay::attach(&node).await;

    let cursor = match start {
        Start::Now => Cursor::at_time(node.frontier.next_round(&node).await.before),
        Start::Time(time) => Cursor::at_time(time),
        Start::Cursor(issued) => {
            check_not_ahead(&node, issued).await?;
            issued.cursor
        }
    };
    let reader = Reader::new(node, criteria, Arc::clone(&following.account), cursor);
    let claim = match start {
        Start::Cursor(issued) => issued.claim,
        Start::Now => Claim::Everything,
        Start::Time(_) => Claim::Nothing,
    };
    let held = reader.holdings().check(cursor, claim);
    held.map_err(|behind| ApiError::new(StatusCode::GONE, explain(&behind)))?;
    let (repeats, waiting_for) = Default::default();
    let work = |following| Reading { following, reader, repeats, claim, waiting_for }.run();
    following.run(work, |reason| line(&ReaderLine::Error(reason)));
    Ok(respond("application/x-ndjson", body))
}

/// An ingester that was set back would date its records behind such a cursor.
async fn check_not_ahead(node: &Arc<Node>, issued: IssuedCursor) -> Result<(), ApiError> {
    let at = issued.cursor.arrival.time;
    // A start at a future time has read nothing yet.
    if issued.claim == Claim::Nothing || at.since(node.environment.clock.now()) <= MAX_LEAD {
        return Ok(());
    }
    let round = node.frontier.next_round(node).await;
    if round.waiting_for.is_empty() && at.since(round.before) > MAX_LEAD {
        let problem = format!(
            "the cursor is at {at}, which a clock that was ahead gave it; drop the cursor, and start at the time when that was set right"
        );
        return Err(ApiError::new(StatusCode::GONE, problem));
    }
    Ok(())
}

fn explain(behind: &Behind) -> String {
    format!("{behind}; to go on with what is left, drop the cursor and start with all")
}

fn line(line: &ReaderLine) -> Vec<u8> {
    let mut out = Vec::new();
    write_json_line(line, &mut out);
    out
}

struct Reading {
    following: Following,
    reader: Reader,
    repeats: RepeatFilter,
    claim: Claim,
    /// As the client was last told.
    waiting_for: String,
}

impl Reading {
    async fn run(mut self) -> Option<()> {
        let (node, mut has_caught_up) = (Arc::clone(&self.following.app.node), false);
        self.send(Vec::new()).await?;
        loop {
            let ring_end = node.relay.ring.end();
            let round = self.following.during(node.frontier.next_round(&node)).await?;
            let problems = if round.waiting_for.is_empty() {
                self.read_up_to(&round).await?
            } else {
                round.waiting_for.clone()
            };
            if !problems.is_empty() {
                self.wait_for(problems.join("; ")).await?;
                tokio::time::sleep(RETRY_PAUSE).await;
                continue;
            }
            let is_skewed = round.latest_before > round.before;
            self.wait_for(if is_skewed { SKEWED.to_owned() } else { String::new() }).await?;
            if !std::mem::replace(&mut has_caught_up, true) {
                // The cursor comes first, for a client that stops here.
                self.send([self.position(), line(&ReaderLine::CaughtUp(true))].concat()).await?;
            }
            self.following.idle(node.relay.ring.wait_past(ring_end)).await;
        }
    }

    /// Returns why it could not get there.
    async fn read_up_to(&mut self, round: &Round) -> Option<Vec<String>> {
        let node = Arc::clone(&self.following.app.node);
        while !self.reader.has_reached(round) {
            self.following.during(node.passes.begin(self.reader.cursor, round)).await?;
            let mut page = self.following.during(self.reader.page(round)).await?.ok()?;
            let (holdings, claim) = (self.reader.holdings(), self.claim);
            if let Err(behind) = holdings.check(self.reader.cursor, claim) {
                self.following.send(line(&ReaderLine::Error(explain(&behind))), Vec::new()).await;
                return None;
            }
            if !page.problems.is_empty() {
                return Some(page.problems);
            }
            self.repeats.apply(&mut page, round);
            let issue = move |cursor| holdings.issue(cursor, claim).to_string();
            let write = move |Match { cursor, mut record }, out: &mut Vec<u8>| {
                record.cursor = Some(issue(cursor).into());
                record.write_json(out);
            };
            let position = |cursor| line(&ReaderLine::Cursor(issue(cursor)));
            let lines = self
                .following
                .send_most_of(page.matches, &mut page.memory, write, position)
                .await?;
            self.reader.cursor = page.next;
            self.claim = holdings.issue(page.next, claim).claim;
            self.send(lines).await?;
        }
        Some(Vec::new())
    }

    async fn wait_for(&mut self, reason: String) -> Option<()> {
        let is_news = !reason.is_empty() && reason != self.waiting_for;
        self.waiting_for.clone_from(&reason);
        self.send(if is_news { line(&ReaderLine::Waiting(reason)) } else { Vec::new() }).await
    }

    fn position(&self) -> Vec<u8> {
        let issued = IssuedCursor { cursor: self.reader.cursor, claim: self.claim };
        line(&ReaderLine::Cursor(issued.to_string()))
    }

    async fn send(&mut self, news: Vec<u8>) -> Option<()> {
        self.following.send(news, self.position()).await
    }
}
