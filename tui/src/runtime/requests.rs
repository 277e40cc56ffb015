//! Carries out the UI's requests with the client. Dropping a request's task cancels it, on the
//! server too.

use std::collections::VecDeque;
use std::io::{BufWriter, Write};
use std::path::Path;
use std::time::Duration;

use anyhow::Context;
use oklog_common::api::Summary;
use oklog_common::client::{AnswerPart, Client, ClientError, TailEvent};
use oklog_common::query::{Page, Past, Query, Take};
use oklog_common::record::Record;
use tokio::sync::mpsc::Sender;
use tokio::time::{Instant, timeout_at};

use super::Inbound;
use crate::app::{Live, Message, Reply, Request, Ticket};

/// The most text in one reply, so that a page of huge records stays small.
const MAX_REPLY_BYTES: usize = 4 << 20;
const MAX_REPLY_RECORDS: usize = 3000;
/// Live records are passed on this often, which is also how often they are drawn.
const LIVE_INTERVAL: Duration = Duration::from_millis(40);

struct Replier {
    ticket: Ticket,
    sender: Sender<Inbound>,
}

impl Replier {
    fn input(&self, reply: Reply) -> Inbound {
        Inbound::Message(Message::Reply(self.ticket, reply))
    }

    async fn send(&self, reply: Reply) {
        // Sending fails only once the UI has ended.
        let _ = self.sender.send(self.input(reply)).await;
    }
}

/// The newest records that fit in a reply.
#[derive(Default)]
struct Newest {
    records: VecDeque<Record>,
    bytes: usize,
    count: u64,
}

impl Newest {
    fn push(&mut self, record: Record) {
        self.bytes += record.text.len();
        self.count += 1;
        self.records.push_back(record);
        while self.bytes > MAX_REPLY_BYTES || self.records.len() > MAX_REPLY_RECORDS {
            self.bytes -= self.records.pop_front().map_or(0, |dropped| dropped.text.len());
        }
    }

    fn with_summary(self, mut summary: Summary) -> (Vec<Record>, Box<Summary>) {
        summary.limited |= self.count > self.records.len() as u64;
        (self.records.into(), Box::new(summary))
    }
}

pub(super) async fn answer(
    client: Client,
    ticket: Ticket,
    request: Request,
    sender: Sender<Inbound>,
) {
    let replier = Replier { ticket, sender };
    let reply = match request {
        Request::Wait(duration) => {
            tokio::time::sleep(duration).await;
            Ok(Reply::Waited)
        }
        Request::Statistics(query, breakdown) => {
            // A progress report is dropped if the UI is busy. The next one supersedes it.
            let report = |so_far| {
                _ = replier.sender.try_send(replier.input(Reply::Progress(Box::new(so_far))))
            };
            let statistics = client.statistics_with_progress(&query, breakdown, report).await;
            statistics.map(|statistics| Reply::Statistics(Box::new(statistics))).map_err(Into::into)
        }
        Request::Alerts => {
            client.status().await.map(|status| Reply::Alerts(status.alerts)).map_err(Into::into)
        }
        Request::Records(query, take) => page(&client, &query, take).await,
        Request::Tail(query, last) => tail(&client, &query, last, &replier).await,
        Request::Save(query, path) => {
            save(&client, &query, &path).await.map(|summary| Reply::Saved(path, Box::new(summary)))
        }
    };
    replier.send(reply.unwrap_or_else(|error| Reply::Failed(format!("{error:#}")))).await;
}

async fn page(client: &Client, query: &Query, take: Take) -> anyhow::Result<Reply> {
    let mut answer = client.query(query, Page::new(take, 0)).await?;
    let mut page = Newest::default();
    let summary = loop {
        match answer.next().await? {
            // When paging forwards, the oldest records are kept and the rest are left for the next
            // page.
            AnswerPart::Record(record)
                if matches!(take, Take::Oldest(_))
                    && page.bytes + record.text.len() > MAX_REPLY_BYTES =>
            {
                let mut summary = Summary::default();
                (summary.complete, summary.limited) = (true, true);
                break summary;
            }
            AnswerPart::Record(record) => page.push(record),
            AnswerPart::Summary(summary) => break summary,
        }
    };
    let (records, summary) = page.with_summary(summary);
    Ok(Reply::Records(records, summary))
}

async fn tail(
    client: &Client,
    query: &Query,
    last: u64,
    replier: &Replier,
) -> anyhow::Result<Reply> {
    let mut tail = client.tail(query, Past::Range { range: query.range, last: Some(last) }).await?;
    let (mut held, mut is_live) = (Newest::default(), false);
    let mut due = Instant::now();
    loop {
        let has_news = is_live && held.count > 0;
        let event = match has_news {
            true if Instant::now() >= due && !tail.is_ready() => None,
            true => timeout_at(due, tail.next()).await.ok(),
            false => Some(tail.next().await),
        };
        let live = match event {
            None => {
                let Newest { records, count, .. } = std::mem::take(&mut held);
                due = Instant::now() + LIVE_INTERVAL;
                Live::Arrived { records: records.into(), count }
            }
            Some(TailEvent::Record(record)) => {
                held.push(record);
                continue;
            }
            Some(TailEvent::CaughtUp(summary)) => {
                is_live = true;
                let (records, summary) = std::mem::take(&mut held).with_summary(summary);
                Live::Stored(records, summary)
            }
            Some(TailEvent::Gap(gap)) => Live::Gap(gap),
            Some(TailEvent::Disconnected(error @ ClientError::Ended(_))) => {
                return Err(error.into());
            }
            Some(TailEvent::Disconnected(_)) => Live::Disconnected,
            Some(TailEvent::Reconnected) => Live::Reconnected,
            Some(_) => continue,
        };
        replier.send(Reply::Live(live)).await;
    }
}

/// Saves all matches as text, or as JSON lines if the name ends in `.json` or `.jsonl`. Never
/// replaces a file.
async fn save(client: &Client, query: &Query, path: &Path) -> anyhow::Result<Summary> {
    let mut answer = client.query(query, Page::default()).await?;
    let in_home =
        path.strip_prefix("~").ok().and_then(|rest| Some(std::env::home_dir()?.join(rest)));
    let path = in_home.as_deref().unwrap_or(path);
    let cannot_save = || format!("Cannot save to {}", path.display());
    let mut file = BufWriter::new(std::fs::File::create_new(path).with_context(cannot_save)?);
    let is_json =
        path.extension().is_some_and(|extension| extension == "json" || extension == "jsonl");
    let mut line = Vec::new();
    loop {
        match answer.next().await? {
            AnswerPart::Record(record) if is_json => record.write_json(&mut line),
            AnswerPart::Record(record) => line.extend(record.text.iter().chain(b"\n")),
            AnswerPart::Summary(summary) => {
                return file.flush().map(|()| summary).with_context(cannot_save);
            }
        }
        file.write_all(&line).with_context(cannot_save)?;
        line.clear();
    }
}
