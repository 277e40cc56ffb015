//! The oklog server: an ingester that takes records in, a store that keeps and
//! indexes them, and the search over both. `docs/architecture.md` has the design.

mod arrival;
mod http;
mod ingest;
mod inspect;
mod listen;
mod live;
mod metrics;
mod node;
mod quarantine;
mod search;
mod segment;
mod server;
mod settings;
mod store;
#[cfg(test)]
mod testing;

pub use self::inspect::inspect_file;
pub use self::server::{Endpoints, Server};
pub use self::settings::{IngestSettings, Listeners, ServerSettings, StoreSettings};
