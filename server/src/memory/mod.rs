//! The node's memory budget: what clients can make it hold, in sum.
//!
//! The budget is divided into one [`Share`] for each use, and the shares add up to it. No use can
//! take another's share, so searches and tails never cost ingest its memory. Work reserves bytes
//! before it allocates them, and waits or is refused if its share is full. A holder that waits for
//! a stalled client gives its memory up as soon as other work is waiting for it.
//!
//! To rule out deadlock, work that holds two shares reserves bodies before decoding, and tails
//! before searches. `docs/server.md` lists what lies outside the budget.

mod machine;
mod metrics;
mod patterns;
mod share;

use std::time::Duration;

use bytesize::ByteSize;

pub(crate) use self::metrics::MemoryMetrics;
pub(crate) use self::patterns::{CompileError, Compiled, PatternCache};
pub(crate) use self::share::{Reservation, Share};
use crate::settings::Limits;

/// A request that can be sent again waits this long for memory. The agent waits twice as long.
pub(crate) const WAIT_TIMEOUT: Duration = Duration::from_secs(5);
/// A client that keeps memory waiting for this long counts as stalled.
pub(crate) const STALL_TIMEOUT: Duration = Duration::from_secs(1);

/// A search gains nothing from more: its merge holds half of this.
const MAX_SEARCH_BYTES: usize = 64 << 20;
/// With less, a search would read most blocks several times.
const MIN_SEARCH_BYTES: usize = 4 << 20;

/// What a share is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Use {
    Bodies,
    Lines,
    Decoding,
    Tails,
    Patterns,
    Searches,
}

impl Use {
    /// The share's label in the metrics.
    fn name(self) -> &'static str {
        match self {
            Self::Bodies => "bodies",
            Self::Lines => "lines",
            Self::Decoding => "decoding",
            Self::Tails => "tails",
            Self::Patterns => "patterns",
            Self::Searches => "searches",
        }
    }

    fn advice(self) -> &'static str {
        match self {
            Self::Bodies | Self::Lines | Self::Decoding => {
                "send again later, or in smaller requests"
            }
            Self::Patterns => {
                "use a smaller regex, as in [a-z]{10} for \\w{300}, or end a tail that has a large one; `oklog searches` shows them"
            }
            Self::Tails | Self::Searches => {
                "try again later, or raise the limit; `oklog searches` shows what is running"
            }
        }
    }
}

/// A share had no room. The same request may succeed later.
#[derive(Clone, Copy, Debug, thiserror::Error)]
#[error(
    "this node's memory for {} is in use ({}, a share of --limit.memory); {}",
    .usage.name(), ByteSize(*.capacity as u64), .usage.advice()
)]
pub(crate) struct Shortage {
    usage: Use,
    capacity: usize,
}

#[derive(Debug)]
pub(crate) struct MemoryBudget {
    /// Request bodies that are still arriving or wait to be decoded, and zstd windows.
    pub bodies: Share,
    /// Long lines whose end has not arrived.
    pub lines: Share,
    /// Records that are being decompressed, parsed and written. No holder waits for a client.
    pub decoding: Share,
    /// Records that tails and exact readers have yet to send.
    pub tails: Share,
    pub patterns: Share,
    pub searches: Share,
}

impl MemoryBudget {
    pub(crate) fn new(limits: &Limits, metrics: &MemoryMetrics) -> Self {
        // The other half is for the store, the live ring and the kernel's cache.
        let limit = limits.memory_bytes.unwrap_or_else(|| machine::available_bytes() / 2);
        let limit = limit.clamp(Limits::MIN_MEMORY_BYTES, isize::MAX as u64) as usize;
        metrics.limit.set(limit as i64);
        let mut rest = limit;
        let mut share = |usage, bytes: usize| {
            let bytes = bytes.min(rest);
            rest -= bytes;
            Share::new(usage, bytes, metrics)
        };
        // A client decides how long it holds the capped shares, so more would only be wasted.
        Self {
            bodies: share(Use::Bodies, (limit / 8).min(64 << 20)),
            lines: share(Use::Lines, (limit / 16).min(32 << 20)),
            tails: share(Use::Tails, (limit / 16).min(64 << 20)),
            patterns: share(Use::Patterns, (limit / 8).min(64 << 20)),
            decoding: share(Use::Decoding, limit / 4),
            searches: share(Use::Searches, limit),
        }
    }

    /// What the next search should reserve. Each gets less as the share fills, so that many fit.
    pub(crate) fn bytes_for_search(&self) -> usize {
        (self.searches.free_bytes() / 8).clamp(MIN_SEARCH_BYTES, MAX_SEARCH_BYTES)
    }
}
