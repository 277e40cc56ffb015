//! The node's memory budget, which bounds the memory that all clients together can make it hold.
//!
//! The budget is divided into one pool for each use, called a [`MemoryShare`], and the shares add up to
//! the budget. No use can take from another's share, so searches and tails never take memory from
//! ingest. Work takes a [`Reservation`] before it allocates, and waits or is refused if its share
//! is full. Work that is waiting for a stalled client drops its reservation as soon as other work
//! is waiting for the same share.
//!
//! To rule out deadlock, work that needs two reservations takes them in a fixed order: bodies
//! before decoding, and tails before searches. `docs/server.md` lists what lies outside the budget.

mod machine;
mod patterns;
mod share;

use std::time::Duration;

use bytesize::ByteSize;

pub(crate) use self::patterns::{CompileError, Compiled, PatternCache};
pub(crate) use self::share::{MemoryShare, Reservation};
use crate::base::metrics::MemoryMetrics;
use crate::base::settings::Limits;

/// How long a request that can be retried waits for memory. The agent waits twice as long.
pub(crate) const WAIT_TIMEOUT: Duration = Duration::from_secs(5);
/// A client counts as stalled once work that holds a reservation has waited this long for it.
pub(crate) const STALL_TIMEOUT: Duration = Duration::from_secs(1);

/// The largest reservation of a search. More gains nothing, as its merge holds half of this.
const MAX_SEARCH_BYTES: usize = 64 << 20;
/// The smallest reservation of a search. With less, it would read most blocks several times.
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
    pub bodies: MemoryShare,
    /// Long lines whose end has not arrived.
    pub lines: MemoryShare,
    /// Records that are being decompressed, parsed and written. Work that reserves from this share
    /// never waits for a client.
    pub decoding: MemoryShare,
    /// Records that tails and exact readers have yet to send.
    pub tails: MemoryShare,
    pub patterns: MemoryShare,
    pub searches: MemoryShare,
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
            MemoryShare::new(usage, bytes, metrics)
        };
        // Clients decide how long reservations in the first four shares last, so those shares are
        // capped: more would only be wasted.
        Self {
            bodies: share(Use::Bodies, (limit / 8).min(64 << 20)),
            lines: share(Use::Lines, (limit / 16).min(32 << 20)),
            tails: share(Use::Tails, (limit / 16).min(64 << 20)),
            patterns: share(Use::Patterns, (limit / 8).min(64 << 20)),
            decoding: share(Use::Decoding, limit / 4),
            searches: share(Use::Searches, limit),
        }
    }

    /// Returns how much the next search should reserve. The amount shrinks as the share fills, so
    /// that many searches fit.
    pub(crate) fn bytes_for_search(&self) -> usize {
        (self.searches.free_bytes() / 8).clamp(MIN_SEARCH_BYTES, MAX_SEARCH_BYTES)
    }
}
