//! Every route that nodes call on each other. `docs/cluster.md` describes them.

use std::time::Duration;

use self::Addressee::{Node, Process};
use self::Verb::{Get, Post};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Verb {
    Get,
    Post,
}

/// Who may answer a request. Any other node or process at the address refuses it with 410.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Addressee {
    /// The node with the addressed ID, even if it has restarted.
    Node,
    /// Only the process that the sender knows, because the answer is about that process's state.
    Process,
}

/// Where one kind of message is sent.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct PeerRoute {
    pub verb: Verb,
    pub path: &'static str,
    /// How long to wait for the whole reply, or for the start of a streamed reply.
    pub timeout: Duration,
    pub(super) addressee: Addressee,
}

impl PeerRoute {
    pub(crate) const CLAIM: Self = Self::new(Post, "/ingest/next", 2, Node);
    pub(crate) const COMMIT: Self = Self::new(Post, "/ingest/commit", 10, Node);
    pub(crate) const UNCLAIM: Self = Self::new(Post, "/ingest/failed", 10, Node);
    pub(crate) const RELAY: Self = Self::new(Get, "/ingest/_batches", 2, Node);
    pub(crate) const WATERMARK: Self = Self::new(Post, "/ingest/_vouch", 2, Process);
    pub(crate) const CUSTODY: Self = Self::new(Get, "/ingest/_custody", 1, Process);

    /// A node answers a subquery as soon as it has its snapshot, which needs no disk access.
    pub(crate) const SEARCH_INGESTER: Self = Self::new(Post, "/ingest/_search", 2, Process);
    pub(crate) const SEARCH_STORE: Self = Self::new(Post, "/store/_search", 2, Process);
    pub(crate) const SEARCH_ARCHIVE: Self = Self::new(Post, "/archive/_search", 2, Process);
    pub(crate) const ASSIGN: Self = Self::new(Post, "/node/_assign", 5, Process);

    /// The message extends this timeout in proportion to the size of its segment.
    pub(crate) const REPLICATE: Self = Self::new(Post, "/store/replicate", 10, Process);
    pub(crate) const INVENTORY: Self = Self::new(Get, "/store/_inventory", 30, Process);
    pub(crate) const OFFERS: Self = Self::new(Get, "/store/_offers", 30, Process);
    pub(crate) const SEGMENT: Self = Self::new(Get, "/store/_segment", 30, Node);
    /// The store reads whole segments for its answer, and may first finish a rewrite.
    pub(crate) const PROVE: Self = Self::new(Post, "/store/_prove", 600, Process);
    pub(crate) const REPAIR: Self = Self::new(Post, "/store/_repair", 10, Node);
    pub(crate) const QUEUE_REPAIR: Self = Self::new(Post, "/store/_queue_repair", 2, Node);

    pub(crate) const WELCOME: Self = Self::new(Post, "/node/_welcome", 3, Node);
    /// Readers are held for twice this route's timeout, which leaves time to write the resent
    /// batch.
    pub(crate) const HOLD_READERS: Self = Self::new(Post, "/node/_reserve", 1, Process);
    pub(crate) const TOMBSTONES: Self = Self::new(Post, "/node/_truncations", 2, Node);
    pub(crate) const SEARCHES: Self = Self::new(Post, "/node/_searches", 2, Node);
    pub(crate) const ALERTS: Self = Self::new(Get, "/node/_alerts", 1, Node);
    pub(crate) const NOTES: Self = Self::new(Get, "/node/_notes", 2, Node);
    pub(crate) const NOTICES: Self = Self::new(Get, "/node/_notices", 2, Node);
    pub(crate) const RELEASE: Self = Self::new(Get, "/node/_release", 2, Process);

    const fn new(
        verb: Verb,
        path: &'static str,
        timeout_seconds: u64,
        addressee: Addressee,
    ) -> Self {
        Self { verb, path, timeout: Duration::from_secs(timeout_seconds), addressee }
    }
}
