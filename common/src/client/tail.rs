//! A live tail that reconnects by itself, and goes on where it was.

use std::time::Duration;

use super::answer::ResponseLines;
use super::{Client, ClientError};
use crate::api::{Gap, HEARTBEAT_INTERVAL, Summary, TailLine};
use crate::id::IdRange;
use crate::query::{Past, Query};
use crate::record::{Record, RecordParser};
use crate::retry::Backoff;
use crate::seen::SeenCounters;

/// With three heartbeats missed, the connection counts as dead.
const SILENCE_TIMEOUT: Duration = HEARTBEAT_INTERVAL.saturating_mul(3);

/// What a [`Tail`] gives.
#[derive(Debug)]
#[non_exhaustive]
pub enum TailEvent {
    Record(Record),
    /// The stored records that were asked for are over, and live ones follow.
    CaughtUp(Summary),
    Gap(Gap),
    /// The tail keeps trying, and says [`Self::Reconnected`] when that works.
    Disconnected(ClientError),
    Reconnected,
}

/// Matching records as they arrive. Dropping it ends the subscription.
#[derive(Debug)]
pub struct Tail {
    client: Client,
    query: Query,
    /// What is still to be had of the stored records.
    past: Past,
    /// How far the live records have come, in the server's words.
    position: Option<String>,
    lines: Option<ResponseLines>,
    parser: RecordParser,
    seen: SeenCounters,
    backoff: Backoff,
    was_denied: bool,
}

enum Line {
    Record(Record),
    Other(TailLine),
}

impl Tail {
    pub(super) async fn start(
        client: Client,
        query: Query,
        past: Past,
    ) -> Result<Self, ClientError> {
        let mut tail = Self {
            client,
            query,
            past,
            position: None,
            was_denied: false,
            lines: None,
            parser: RecordParser::default(),
            seen: SeenCounters::default(),
            backoff: Backoff::new(Duration::from_millis(100), Duration::from_secs(3)),
        };
        tail.connect().await?;
        Ok(tail)
    }

    async fn connect(&mut self) -> Result<(), ClientError> {
        let mut parameters = self.query.filter_parameters();
        self.past.add_parameters(&mut parameters);
        self.position.iter().for_each(|position| parameters.push("resume", position));
        self.lines = Some(self.client.get("/v1/tail", &parameters).await?);
        Ok(())
    }

    /// Whether a line has arrived that [`Self::next`] has not looked at.
    pub fn is_ready(&self) -> bool {
        self.lines.as_ref().is_some_and(ResponseLines::has_line)
    }

    /// Waits for the next event. Safe to cancel.
    pub async fn next(&mut self) -> TailEvent {
        loop {
            let Some(lines) = &mut self.lines else {
                while let Err(error) = self.connect().await {
                    if matches!(error, ClientError::Denied { .. })
                        && !std::mem::replace(&mut self.was_denied, true)
                    {
                        return TailEvent::Disconnected(error);
                    }
                    tokio::time::sleep(self.backoff.next_pause()).await;
                }
                self.was_denied = false;
                return TailEvent::Reconnected;
            };
            let parse = |line: &str| match line.starts_with(r#"{"id":"#) {
                true => self.parser.parse(line).map(Line::Record),
                // A later server may send kinds of line that this client does not know.
                false => serde_json::from_str(line).map(Line::Other),
            };
            match lines.parse_next_within(SILENCE_TIMEOUT, parse).await {
                Ok(line) => {
                    if let Some(event) = self.take(line) {
                        return event;
                    }
                }
                Err(error) => {
                    self.lines = None;
                    return TailEvent::Disconnected(error);
                }
            }
        }
    }

    fn take(&mut self, line: Line) -> Option<TailEvent> {
        match line {
            Line::Record(record) => {
                if self.past != Past::None {
                    self.past = Past::Range { range: IdRange::after(record.id), last: None };
                }
                self.seen.insert(record.id.counter(), 1).then_some(TailEvent::Record(record))
            }
            Line::Other(TailLine { summary, gap, position }) => {
                if position.is_some() {
                    self.position = position;
                    self.backoff.reset();
                }
                if summary.is_some() {
                    self.past = Past::None;
                }
                summary.map(TailEvent::CaughtUp).or(gap.map(TailEvent::Gap))
            }
        }
    }
}
