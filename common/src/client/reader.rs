//! An exact reader: each match once, in order of arrival, across reconnections and nodes.

use super::subscription::{Received, Subscription};
use super::{Client, ClientError};
use crate::api::ReaderLine;
use crate::query::{Parameters, Query};
use crate::record::Record;
use crate::time::UnixMillis;

/// Where a [`StreamReader`] starts.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Start {
    Now,
    /// With what has arrived from this time on, as far as that is still held.
    Arrival(UnixMillis),
    /// Just after the record or the line that this came with.
    Cursor(String),
}

/// What a [`StreamReader`] gives.
#[derive(Debug)]
#[non_exhaustive]
pub enum ReaderEvent {
    Record(Record),
    /// [`StreamReader::cursor`] may have moved past records that do not match.
    Advanced,
    /// Every match that was acknowledged before this connection began has been given.
    CaughtUp,
    /// Why nothing comes for now.
    Waiting(String),
    /// If it is asked on, the reader keeps trying, and says [`Self::Reconnected`] when that works.
    Disconnected(ClientError),
    Reconnected,
}

/// Every matching record once, in order of arrival. Dropping it ends the subscription.
#[derive(Debug)]
pub struct StreamReader {
    subscription: Subscription,
    query: Query,
    start: Start,
}

fn parameters(query: &Query, start: &Start) -> Parameters {
    let mut parameters = query.filter_parameters();
    match start {
        Start::Now => {}
        Start::Arrival(time) => parameters.push("from", time),
        Start::Cursor(cursor) => parameters.push("cursor", cursor),
    }
    parameters
}

impl StreamReader {
    pub(super) async fn start(
        client: Client,
        query: Query,
        start: Start,
    ) -> Result<Self, ClientError> {
        let subscription =
            Subscription::start(client, "/v1/read", &parameters(&query, &start)).await?;
        Ok(Self { subscription, query, start })
    }

    /// Where to start again, so as to go on just after the events so far.
    pub fn cursor(&self) -> Option<&str> {
        if let Start::Cursor(cursor) = &self.start { Some(cursor) } else { None }
    }

    /// Whether a line has arrived that [`Self::next`] has not looked at.
    pub fn is_ready(&self) -> bool {
        self.subscription.is_ready()
    }

    /// Waits for the next event. Safe to cancel.
    pub async fn next(&mut self) -> ReaderEvent {
        loop {
            return match self.subscription.next(|| parameters(&self.query, &self.start)).await {
                Received::Record(record) => {
                    if let Some(cursor) = &record.cursor {
                        self.start = Start::Cursor(cursor.to_string());
                    }
                    ReaderEvent::Record(record)
                }
                Received::Other(ReaderLine::Cursor(cursor)) => {
                    self.start = Start::Cursor(cursor);
                    ReaderEvent::Advanced
                }
                Received::Other(ReaderLine::Waiting(reason)) => ReaderEvent::Waiting(reason),
                Received::Other(ReaderLine::CaughtUp(_)) => ReaderEvent::CaughtUp,
                Received::Other(ReaderLine::Error(reason)) => {
                    ReaderEvent::Disconnected(ClientError::Ended(reason))
                }
                Received::Unknown => continue,
                Received::Disconnected(error) => ReaderEvent::Disconnected(error),
                Received::Reconnected => ReaderEvent::Reconnected,
            };
        }
    }
}
