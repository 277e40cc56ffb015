//! The oklog server: an ingester that takes records in, a store that keeps and
//! indexes them, the search over both, and the cluster that they form.
//! `docs/architecture.md` has the design.

mod accept;
mod access;
mod alerts;
mod archive;
mod arrival;
mod bound;
mod cluster;
mod compaction;
mod cost;
mod folders;
mod health;
mod http;
mod identity;
mod ingest;
mod inspect;
mod joining;
mod legacy_metrics;
mod listen;
mod live;
mod memory;
mod metrics;
mod node;
mod old_folder;
mod push;
mod quarantine;
mod reader;
mod repair;
mod resend;
mod retention;
mod search;
mod segment;
mod server;
mod settings;
mod store;
#[cfg(test)]
mod testing;
mod truncation;

pub use self::access::check_grant;
pub use self::alerts::{
    AlertCondition, AlertEpisode, AlertRule, AlertTrial, Webhook, WebhookFormat,
};
pub use self::inspect::inspect_file;
pub use self::server::{Endpoints, Server};
pub use self::settings::{
    AccessSettings, ArchiveSettings, ClusterSettings, IngestSettings, Limits, Listeners,
    NamespaceRate, RetentionSettings, Role, SearchSettings, ServerSettings, StoreSettings,
    StreamAge,
};
