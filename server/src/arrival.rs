//! When and where a batch reached the cluster.

use std::time::Duration;

use oklog_common::codec::{Malformed, Reader};
use oklog_common::id::NodeId;
use oklog_common::receipt::Receipt;
use oklog_common::time::{TimeSpan, UnixMillis};

/// A batch's place in the total order of arrivals.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Arrival {
    /// Never steps back on one ingester.
    pub time: UnixMillis,
    pub ingester: NodeId,
    pub sequence: u64,
}

/// A stretch of arrival time, an hour unless set otherwise. No segment spans two, so
/// that data can be expired, archived and compared between stores by whole windows.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct ArrivalWindow(TimeSpan);

impl ArrivalWindow {
    pub(crate) fn at(time: UnixMillis, length: Duration) -> Self {
        let millis = (length.as_millis() as u64).max(1);
        let from = time.get() / millis * millis;
        Self(TimeSpan {
            from: UnixMillis::new(from),
            to: UnixMillis::new(from.saturating_add(millis - 1)),
        })
    }

    pub(crate) fn span(self) -> TimeSpan {
        self.0
    }
}

/// A span as nodes write it to each other: `from-to`, in milliseconds.
#[derive(Clone, Copy, Debug)]
pub(crate) struct SpanText(pub TimeSpan);

impl std::fmt::Display for SpanText {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{}-{}", self.0.from.get(), self.0.to.get())
    }
}

impl std::str::FromStr for SpanText {
    type Err = std::num::ParseIntError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let (from, to) = text.split_once('-').unwrap_or((text, ""));
        Ok(Self(TimeSpan {
            from: UnixMillis::new(from.parse()?),
            to: UnixMillis::new(to.parse()?),
        }))
    }
}

impl Arrival {
    /// No batch that arrives at `time` comes before this.
    pub(crate) fn first_at(time: UnixMillis) -> Self {
        Self { time, ..Self::default() }
    }

    /// The arrival that follows this one when the clock shows `now`.
    pub(crate) fn next(self, now: UnixMillis) -> Self {
        Self { time: self.time.max(now), sequence: self.sequence.wrapping_add(1), ..self }
    }

    pub(crate) fn encode(self) -> Vec<u8> {
        let mut out = Vec::new();
        Receipt::from(self).encode(&mut out);
        out
    }

    pub(crate) fn decode(reader: &mut Reader<'_>) -> Result<Self, Malformed> {
        Receipt::decode(reader).map(Self::from)
    }
}

impl From<Arrival> for Receipt {
    fn from(Arrival { time, ingester, sequence }: Arrival) -> Self {
        Self { time, ingester, sequence }
    }
}

impl From<Receipt> for Arrival {
    fn from(Receipt { time, ingester, sequence }: Receipt) -> Self {
        Self { time, ingester, sequence }
    }
}
