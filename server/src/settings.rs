//! What an operator can set.

use std::net::IpAddr;
use std::num::NonZeroU64;
use std::path::{Path, PathBuf};
use std::time::Duration;

use oklog_common::address::Address;
use oklog_common::proxy::Proxy;
use oklog_common::secret::SecretSource;
use oklog_common::source::{Namespace, StreamName};
use oklog_common::tls::TlsFiles;
use oklog_common::web::WebPolicy;

use crate::alerts::AlertRule;

const WEEK: Duration = Duration::from_secs(7 * 24 * 3600);

/// The settings of one node.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct ServerSettings {
    pub role: Role,

    pub listeners: Listeners,
    pub access: AccessSettings,
    pub limits: Limits,
    pub ingest: IngestSettings,
    pub store: StoreSettings,
    pub search: SearchSettings,
    pub cluster: ClusterSettings,
    pub retention: RetentionSettings,
    pub archive: Option<ArchiveSettings>,
    pub alerts: Vec<AlertRule>,
    /// For the webhooks of rules that name no proxy. Requests to other nodes never use one.
    pub webhook_proxy: Proxy,
}

/// Who may do what. `docs/security.md` explains each.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct AccessSettings {
    /// Listeners may be on addresses other than loopback, open to anyone.
    pub allow_anonymous: bool,
    /// Lines of `TOKEN SCOPES [STREAMS…]`.
    pub tokens: Option<SecretSource>,
    /// One on each line. The first is used, and all are accepted.
    pub cluster_secrets: Option<SecretSource>,
    /// With a certificate, every TCP port speaks TLS.
    pub tls: TlsFiles,
    pub requires_client_cert: bool,
    pub web: WebPolicy,
}

/// What one client can make a node take on.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Limits {
    /// Of one request with lines, as it is sent.
    pub body_bytes: u64,
    pub decompressed_bytes: u64,
    /// On each port.
    pub connections: usize,
    /// Distinct ones that an ingester has seen lately.
    pub sources: usize,
    /// How long a request may be silent, or leave its answer unread.
    pub idle: Duration,
    /// The budget for all clients' bodies, tails, patterns and searches together. If not set: half
    /// of the machine's memory, or of its cgroup's limit. It is never under [`Self::MIN_MEMORY_BYTES`].
    pub memory_bytes: Option<u64>,
}

impl Limits {
    /// The smallest memory budget in which each kind of work has room.
    pub const MIN_MEMORY_BYTES: u64 = 64 << 20;
}

/// What a node does. Every node answers searches.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Role {
    Ingest,
    Store,
    IngestStore,
}

/// How a node takes part in a cluster.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct ClusterSettings {
    /// Nodes with another name are turned away.
    pub name: String,
    /// Nodes to join through: `host`, `host:port` or `srv://name`.
    pub peers: Vec<String>,
    /// Where the others reach this node's gossip, if not where it is bound. Port 0 is the bound port.
    pub advertise: Option<Address>,
    /// How many stores keep each record. If not set: two, or one while only one store is known.
    pub replication_factor: Option<u8>,
    /// Below this many bytes of text a second, an ingester never counts as overloaded.
    pub shed_above_bytes: u64,
    /// A store that is gone for this long has its copies made anew.
    pub repair_after: Duration,
    /// A missing node counts as forgotten once another has had its address for this long.
    pub forget_replaced_after: Duration,
    /// How often a store verifies all that it holds.
    pub repair_interval: Duration,
    pub repair_bytes_per_second: u64,
    /// The stretch of arrival time that is compacted, expired and archived as one.
    pub window: Duration,
}

/// How long records are kept, from their arrival. [`Duration::MAX`] is for ever.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct RetentionSettings {
    /// If not set: a week, or with an archive for ever.
    pub age: Option<Duration>,
    /// The first that matches a stream counts for it instead.
    pub stream_ages: Vec<StreamAge>,
}

/// The age limit of some streams.
#[derive(Clone, Debug)]
pub struct StreamAge {
    /// A glob.
    pub streams: String,
    pub age: Duration,
}

/// Where a store keeps one copy of everything.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct ArchiveSettings {
    /// `s3://bucket/prefix`, `gs://…`, `az://…`, or a folder.
    pub url: String,
    /// Records that are older, and archived, leave the local disk.
    pub keep_local: Duration,
    /// Memory for what searches have read from it.
    pub cache_bytes: u64,
    /// Credentials may come from the cloud's metadata service.
    pub uses_instance_credentials: bool,
}

impl ArchiveSettings {
    pub fn new(url: &str) -> Self {
        Self {
            url: url.to_owned(),
            keep_local: WEEK,
            cache_bytes: 128 << 20,
            uses_instance_credentials: false,
        }
    }
}

/// Where to listen. What is not set gets its usual port, on `host`.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Listeners {
    /// If not set: loopback, or with [`AccessSettings::allow_anonymous`] or a routable `cluster` every address.
    pub host: Option<IpAddr>,
    pub api: Option<Address>,
    pub fast: Option<Address>,
    pub durable: Option<Address>,
    pub bulk: Option<Address>,
    /// For gossip. If not set, it is on the API's host.
    pub cluster: Option<Address>,
    /// Off unless set, as the next two are. It is plain even where the other ports speak TLS.
    pub syslog_tcp: Option<Address>,
    pub syslog_tls: Option<Address>,
    pub syslog_udp: Option<Address>,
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
    /// A segment that a store claimed this long ago is offered again.
    pub pending_timeout: Duration,
    /// How long a stop waits for the stores to take the backlog.
    pub drain_timeout: Duration,
    /// Records whose time is longer ago are refused.
    pub max_record_age: Option<Duration>,
    /// Records whose time is further ahead are refused.
    pub max_record_ahead: Option<Duration>,
    pub rates: Vec<NamespaceRate>,
    /// The stream of plain lines, and of an agent's stdin if it names none.
    pub topic: StreamName,
    /// The first word of such a line names its stream.
    pub has_dynamic_topics: bool,
    pub syslog_stream: StreamName,
}

/// How much text one ingester takes for a namespace.
#[derive(Clone, Debug)]
pub struct NamespaceRate {
    /// If not set: each namespace that has no rate of its own.
    pub namespace: Option<Namespace>,
    pub bytes_per_second: NonZeroU64,
}

/// When searches give way to ingest.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct SearchSettings {
    /// The costliest is paused while records wait this long for a store that is at work.
    pub pause_at_lag: Duration,
    /// One that has been paused for this long is cancelled.
    pub cancel_after: Duration,
}

/// The settings of the store.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct StoreSettings {
    pub path: PathBuf,
    /// A segment is built once this many bytes of ingest segments are gathered. Compaction fills segments to it.
    pub target_bytes: u64,
    /// A segment is built after gathering for this long.
    pub target_age: Duration,
    /// Segments take their lasting form once their window has had no new one for this long.
    pub settle_after: Duration,
    /// How long expired segments stay in the trash.
    pub purge_after: Duration,
    pub max_bytes: Option<u64>,
    /// If not set: 1 GiB, or a quarter of a smaller volume.
    pub min_free_bytes: Option<u64>,
}

impl ServerSettings {
    /// The defaults, with the data in folders under `data_dir`.
    pub fn new(data_dir: &Path) -> Self {
        Self {
            role: Role::IngestStore,
            listeners: Listeners::default(),
            access: AccessSettings::default(),
            limits: Limits {
                body_bytes: 4 << 30,
                decompressed_bytes: 16 << 30,
                connections: 16_384,
                sources: 100_000,
                idle: Duration::from_secs(300),
                memory_bytes: None,
            },
            ingest: IngestSettings {
                path: data_dir.join("ingest"),
                flush_bytes: 16 << 20,
                flush_age: Duration::from_secs(3),
                pending_timeout: Duration::from_secs(60),
                drain_timeout: Duration::from_secs(20),
                max_record_age: None,
                max_record_ahead: None,
                rates: Vec::new(),
                topic: StreamName::default(),
                has_dynamic_topics: false,
                syslog_stream: StreamName::made_from("syslog"),
            },
            search: SearchSettings {
                pause_at_lag: Duration::from_secs(20),
                cancel_after: Duration::from_secs(30),
            },
            store: StoreSettings {
                path: data_dir.join("store"),
                target_bytes: 128 << 20,
                target_age: Duration::from_secs(3),
                settle_after: Duration::from_secs(300),
                purge_after: Duration::from_secs(24 * 3600),
                max_bytes: None,
                min_free_bytes: None,
            },
            cluster: ClusterSettings {
                name: "oklog".to_owned(),
                peers: Vec::new(),
                advertise: None,
                replication_factor: None,
                shed_above_bytes: 8 << 20,
                repair_after: Duration::from_secs(600),
                forget_replaced_after: Duration::from_secs(600),
                repair_interval: Duration::from_secs(24 * 3600),
                repair_bytes_per_second: 32 << 20,
                window: Duration::from_secs(3600),
            },
            retention: RetentionSettings::default(),
            archive: None,
            alerts: Vec::new(),
            webhook_proxy: Proxy::default(),
        }
    }

    /// For what belongs to the node as a whole.
    pub(crate) fn node_folder(&self) -> &Path {
        if self.role == Role::Ingest { &self.ingest.path } else { &self.store.path }
    }

    /// A node that is pointed at an archive must not erase it for want of a flag.
    pub(crate) fn retained_age(&self) -> Duration {
        self.retention.age.unwrap_or(if self.archive.is_some() { Duration::MAX } else { WEEK })
    }
}
