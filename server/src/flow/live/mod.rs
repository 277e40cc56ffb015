//! Records as they arrive, before any store has them.
//!
//! The relay brings every ingester's batches into this node's ring. Each [`Subscriber`] then reads
//! the ring at its own pace, when it is its turn to scan.

mod relay;
mod relay_stream;
mod ring_scan;
mod subscriber;
mod turns;

pub(crate) use self::relay::Relay;
pub(crate) use self::relay_stream::RelayFrom;
pub(crate) use self::ring_scan::BatchScan;
pub(crate) use self::subscriber::Subscriber;
pub(crate) use self::turns::ScanTurns;
