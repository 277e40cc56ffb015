//! An endless streamed answer, which is requested again whenever the connection breaks.

use std::time::Duration;

use serde::de::DeserializeOwned;

use super::answer::ResponseLines;
use super::{Client, ClientError};
use crate::api::HEARTBEAT_INTERVAL;
use crate::query::Parameters;
use crate::record::{Record, RecordParser};
use crate::retry::Backoff;

/// With three heartbeats missed, the connection counts as dead.
const IDLE_TIMEOUT: Duration = HEARTBEAT_INTERVAL.saturating_mul(3);

pub(super) enum Received<Line> {
    Record(Record),
    Other(Line),
    /// A later server may send kinds of line that this client does not know.
    Unknown,
    Disconnected(ClientError),
    Reconnected,
}

#[derive(Debug)]
pub(super) struct Subscription {
    client: Client,
    path: &'static str,
    lines: Option<ResponseLines>,
    parser: RecordParser,
    backoff: Backoff,
    was_refused: bool,
}

impl Subscription {
    pub(super) async fn start(
        client: Client,
        path: &'static str,
        parameters: &Parameters,
    ) -> Result<Self, ClientError> {
        Ok(Self {
            lines: Some(client.get(path, parameters).await?),
            client,
            path,
            parser: RecordParser::default(),
            backoff: Backoff::new(Duration::from_millis(100), Duration::from_secs(3)),
            was_refused: false,
        })
    }

    pub(super) fn is_ready(&self) -> bool {
        self.lines.as_ref().is_some_and(ResponseLines::has_line)
    }

    /// Waits for the next line. To reconnect, it calls `resuming` for the parameters of the new
    /// request. Safe to cancel.
    pub(super) async fn next<Line: DeserializeOwned>(
        &mut self,
        resuming: impl FnOnce() -> Parameters,
    ) -> Received<Line> {
        let Some(lines) = &mut self.lines else { return self.reconnect(&resuming()).await };
        let parse = |line: &str| match line.starts_with(r#"{"id":"#) {
            true => self.parser.parse(line).map(Received::Record),
            false => serde_json::from_str(line).map(|value| {
                serde_json::from_value(value).map_or(Received::Unknown, Received::Other)
            }),
        };
        match lines.parse_next_within(IDLE_TIMEOUT, parse).await {
            Ok(received) => {
                if matches!(received, Received::Other(_)) {
                    self.backoff.reset();
                }
                received
            }
            Err(error) => {
                self.lines = None;
                Received::Disconnected(error)
            }
        }
    }

    /// Retries until it is connected. A lasting error is returned once, and the next call goes on
    /// retrying.
    async fn reconnect<Line>(&mut self, parameters: &Parameters) -> Received<Line> {
        loop {
            match self.client.get(self.path, parameters).await {
                Ok(lines) => {
                    (self.lines, self.was_refused) = (Some(lines), false);
                    return Received::Reconnected;
                }
                Err(error)
                    if error.is_lasting() && !std::mem::replace(&mut self.was_refused, true) =>
                {
                    return Received::Disconnected(error);
                }
                Err(_) => tokio::time::sleep(self.backoff.next_pause()).await,
            }
        }
    }
}
