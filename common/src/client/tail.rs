//! A live tail that reconnects automatically, and resumes where it left off.

use super::subscription::{Received, Subscription};
use super::{Client, ClientError};
use crate::api::{Gap, Summary, TailLine};
use crate::id::IdRange;
use crate::query::{Parameters, Past, Query};
use crate::record::Record;
use crate::seen::SeenCounters;

/// An event from a [`Tail`].
#[derive(Debug)]
#[non_exhaustive]
pub enum TailEvent {
    Record(Record),
    /// The stored records that were asked for are over, and live ones follow.
    CaughtUp(Summary),
    Gap(Gap),
    /// The connection is lost. Further calls to `next` keep trying to reconnect, and return
    /// [`Self::Reconnected`] on success.
    Disconnected(ClientError),
    Reconnected,
}

/// Matching records as they arrive. Dropping it ends the subscription.
#[derive(Debug)]
pub struct Tail {
    subscription: Subscription,
    request: TailRequest,
    seen: SeenCounters,
}

#[derive(Debug)]
struct TailRequest {
    query: Query,
    /// The stored records that have not been received yet.
    past: Past,
    /// The server's opaque position in the live records.
    position: Option<String>,
}

impl TailRequest {
    fn parameters(&self) -> Parameters {
        let mut parameters = self.query.filter_parameters();
        self.past.add_parameters(&mut parameters);
        self.position.iter().for_each(|position| parameters.push("resume", position));
        parameters
    }
}

impl Tail {
    pub(super) async fn start(
        client: Client,
        query: Query,
        past: Past,
    ) -> Result<Self, ClientError> {
        let request = TailRequest { query, past, position: None };
        let subscription = Subscription::start(client, "/v1/tail", &request.parameters()).await?;
        Ok(Self { subscription, request, seen: SeenCounters::default() })
    }

    /// Returns whether a line has arrived that [`Self::next`] has not read yet.
    pub fn is_ready(&self) -> bool {
        self.subscription.is_ready()
    }

    /// Waits for the next event. Safe to cancel.
    pub async fn next(&mut self) -> TailEvent {
        loop {
            let event = match self.subscription.next(|| self.request.parameters()).await {
                Received::Record(record) => self.take_record(record),
                Received::Other(line) => self.take_line(line),
                Received::Unknown => None,
                Received::Disconnected(error) => Some(TailEvent::Disconnected(error)),
                Received::Reconnected => Some(TailEvent::Reconnected),
            };
            if let Some(event) = event {
                return event;
            }
        }
    }

    fn take_record(&mut self, record: Record) -> Option<TailEvent> {
        if self.request.past != Past::None {
            self.request.past = Past::Range { range: IdRange::after(record.id), last: None };
        }
        self.seen.insert(record.id.counter(), 1).then_some(TailEvent::Record(record))
    }

    fn take_line(
        &mut self,
        TailLine { summary, gap, position, error }: TailLine,
    ) -> Option<TailEvent> {
        if position.is_some() {
            self.request.position = position;
        }
        if summary.is_some() {
            self.request.past = Past::None;
        }
        let ended = error.map(|reason| TailEvent::Disconnected(ClientError::Ended(reason)));
        summary.map(TailEvent::CaughtUp).or(gap.map(TailEvent::Gap)).or(ended)
    }
}
