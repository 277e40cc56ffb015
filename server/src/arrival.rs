//! When and where a batch reached the cluster.

use oklog_common::codec::{Malformed, Put, Reader};
use oklog_common::id::NodeId;
use oklog_common::time::UnixMillis;

const WINDOW_MILLIS: u64 = 3_600_000;

/// A batch's place in the total order of arrivals.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Arrival {
    /// Never steps back on one ingester.
    pub time: UnixMillis,
    pub ingester: NodeId,
    pub sequence: u64,
}

/// An hour of arrival time. No segment spans two, so that data can be expired
/// and compared between stores by whole windows.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct ArrivalWindow(u64);

impl ArrivalWindow {
    pub(crate) fn at(time: UnixMillis) -> Self {
        Self(time.get() / WINDOW_MILLIS)
    }
}

impl std::fmt::Display for ArrivalWindow {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.0.fmt(f)
    }
}

impl std::str::FromStr for ArrivalWindow {
    type Err = std::num::ParseIntError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        text.parse().map(Self)
    }
}

impl Arrival {
    /// The arrival that follows this one when the clock shows `now`.
    pub(crate) fn next(self, now: UnixMillis) -> Self {
        Self { time: self.time.max(now), sequence: self.sequence.wrapping_add(1), ..self }
    }

    pub(crate) fn window(self) -> ArrivalWindow {
        ArrivalWindow::at(self.time)
    }

    pub(crate) fn encode(self) -> Vec<u8> {
        let mut out = Vec::new();
        out.put_time(self.time);
        out.put_u64(self.ingester.to_bits());
        out.put_u64(self.sequence);
        out
    }

    pub(crate) fn decode(reader: &mut Reader<'_>) -> Result<Self, Malformed> {
        Ok(Self {
            time: reader.time()?,
            ingester: NodeId::from_bits(reader.u64()?),
            sequence: reader.u64()?,
        })
    }
}
