//! Live tail: batches go to subscribers as they arrive, before any store sees them.
//!
//! The ingester adds each batch to one bounded ring, and never waits for anyone.
//! Each subscriber reads the ring at its own pace. One that falls off its end is
//! told since when it has missed batches, so that it can fetch them as a reader does.

mod bookmark;
mod relay;
mod ring;
mod shared;
mod subscriber;

pub(crate) use self::bookmark::Bookmark;
pub(crate) use self::relay::{Relay, keep_relaying};
pub(crate) use self::ring::Ring;
pub(crate) use self::shared::{BatchScan, Published};
pub(crate) use self::subscriber::Subscriber;
