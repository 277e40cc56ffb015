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
    /// With the records that arrived at this time or later and are still stored.
    Arrival(UnixMillis),
    /// Just after the record or heartbeat that carried this cursor.
    Cursor(String),
}

/// An event from a [`StreamReader`].
#[derive(Debug)]
#[non_exhaustive]
pub enum ReaderEvent {
    Record(Record),
    /// [`StreamReader::cursor`] may have moved past records that do not match.
    Advanced,
    /// Every match that was acknowledged before this connection began has been given.
    CaughtUp,
    /// The server is holding further matches back, for this reason.
    Waiting(String),
    /// The connection is lost. Further calls to `next` keep trying to reconnect, and return
    /// [`Self::Reconnected`] on success.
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

    /// Returns the cursor that resumes just after the events returned so far.
    pub fn cursor(&self) -> Option<&str> {
        if let Start::Cursor(cursor) = &self.start { Some(cursor) } else { None }
    }

    /// Returns whether a line has arrived that [`Self::next`] has not read yet.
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
