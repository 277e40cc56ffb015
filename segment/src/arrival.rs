//! When and where a batch reached the cluster.

use std::time::Duration;

use oklog_common::codec::{Malformed, Reader};
use oklog_common::id::NodeId;
use oklog_common::receipt::Receipt;
use oklog_common::time::{TimeSpan, UnixMillis};

/// A batch's position in the total order of arrivals.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Arrival {
    /// The arrival time, which never steps back on one ingester.
    pub time: UnixMillis,
    pub ingester: NodeId,
    pub sequence: u64,
}

/// A span of arrival time, an hour by default. No segment spans two windows, so that data can be
/// expired, archived and compared between stores by whole windows.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct ArrivalWindow(TimeSpan);

impl ArrivalWindow {
    pub fn at(time: UnixMillis, length: Duration) -> Self {
        let millis = (length.as_millis() as u64).max(1);
        let from = time.get() / millis * millis;
        Self(TimeSpan {
            from: UnixMillis::new(from),
            to: UnixMillis::new(from.saturating_add(millis - 1)),
        })
    }

    pub fn span(self) -> TimeSpan {
        self.0
    }
}

impl Arrival {
    /// Returns the lowest possible arrival at `time`.
    pub fn first_at(time: UnixMillis) -> Self {
        Self { time, ..Self::default() }
    }

    /// Returns the arrival that follows this one when the clock shows `now`.
    pub fn next(self, now: UnixMillis) -> Self {
        Self { time: self.time.max(now), sequence: self.sequence.wrapping_add(1), ..self }
    }

    pub fn encode(self) -> Vec<u8> {
        let mut out = Vec::new();
        Receipt::from(self).encode(&mut out);
        out
    }

    pub fn decode(reader: &mut Reader<'_>) -> Result<Self, Malformed> {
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
