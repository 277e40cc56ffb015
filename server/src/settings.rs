//! What an operator can set.

use std::path::{Path, PathBuf};
use std::time::Duration;

use oklog_common::address::Address;

/// The settings of one node.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct ServerSettings {
    pub listeners: Listeners,
    /// Listeners may be on addresses other than loopback, open to anyone.
    pub allow_anonymous: bool,
    pub ingest: IngestSettings,
    pub store: StoreSettings,
}

/// Where to listen. What is not set gets its usual port: on loopback, or with
/// [`ServerSettings::allow_anonymous`] on every address.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Listeners {
    pub api: Option<Address>,
    pub fast: Option<Address>,
    pub durable: Option<Address>,
    pub bulk: Option<Address>,
}

/// The settings of the ingester.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct IngestSettings {
    pub path: PathBuf,
    /// A segment closes at this size on disk.
    pub flush_bytes: u64,
    /// A segment closes at this age.
    pub flush_age: Duration,
}

/// The settings of the store.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct StoreSettings {
    pub path: PathBuf,
    /// A segment is built once this many bytes of ingest segments are gathered.
    pub target_bytes: u64,
    /// A segment is built after gathering for this long.
    pub target_age: Duration,
}

impl ServerSettings {
    /// The defaults, with the data in folders under `data_dir`.
    pub fn new(data_dir: &Path) -> Self {
        Self {
            listeners: Listeners::default(),
            allow_anonymous: false,
            ingest: IngestSettings {
                path: data_dir.join("ingest"),
                flush_bytes: 16 << 20,
                flush_age: Duration::from_secs(3),
            },
            store: StoreSettings {
                path: data_dir.join("store"),
                target_bytes: 128 << 20,
                target_age: Duration::from_secs(3),
            },
        }
    }
}
