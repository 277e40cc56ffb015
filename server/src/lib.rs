//! The oklog server: an ingester that takes records in, a store that keeps and indexes them, the
//! search over both, and the cluster that they form. `docs/architecture.md` has the design.
//!
//! Each folder is a layer, which imports only from the layers before it in this list.
//! `tests/layers/` enforces that.
//!
//! | Layer | Holds |
//! |---|---|
//! | `base` | Settings, metrics, access, budgets, and the rules for which records are visible |
//! | `state` | The ingest log, the store and membership. No peer is called from here |
//! | `engine` | Compaction, the local scan, and the messages between nodes |
//! | `replication` | Moves segments and tombstones to other nodes and to the archive |
//! | `services` | The query service and repair |
//! | `flow` | Records on their way in (intake) and out (tails and exact readers) |
//! | `monitoring` | Alerts, health and status |
//! | `api` | The HTTP routes, which parse, call one service and format |
//! | `node` | Constructs the parts, and supervises their workers |

mod api;
mod base;
mod engine;
mod flow;
mod monitoring;
mod node;
mod replication;
mod services;
mod state;
#[cfg(test)]
mod testing;

pub use self::base::access::check_grant;
pub use self::base::settings::{
    AccessSettings, AlertCondition, AlertGroups, AlertRule, ArchiveSettings, ClusterSettings,
    IngestSettings, Limits, Listeners, NamespaceRate, RetentionSettings, Role, SearchSettings,
    SegmentFormat, ServerSettings, StoreSettings, StreamAge, Webhook, WebhookFormat,
};
pub use self::monitoring::alerts::{AlertEpisode, AlertTrial};
pub use self::node::{Endpoints, Server};
pub use self::state::inspect::inspect_file;
