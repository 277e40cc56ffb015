//! What an operator can set.

mod alerts;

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

pub use self::alerts::{AlertCondition, AlertGroups, AlertRule, Webhook, WebhookFormat};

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
    /// The proxy for the webhooks of rules that name none. Requests to other nodes never use a
    /// proxy.
    pub webhook_proxy: Proxy,
}

/// Who may do what. `docs/security.md` explains each setting.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct AccessSettings {
    /// Lets listeners bind addresses other than loopback with no credentials required.
    pub allow_anonymous: bool,
    /// Lines of `TOKEN SCOPES [STREAMS…]`.
    pub tokens: Option<SecretSource>,
    /// The cluster secrets, one on each line. The first is used for sending, and all are accepted.
    pub cluster_secrets: Option<SecretSource>,
    /// With a certificate, every TCP port speaks TLS.
    pub tls: TlsFiles,
    pub requires_client_cert: bool,
    pub web: WebPolicy,
}

/// Limits on the load that clients can put on a node.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Limits {
    /// The largest body of a request with lines, before decompression.
    pub body_bytes: u64,
    pub decompressed_bytes: u64,
    /// The most open connections on each port.
    pub connections: usize,
    /// The limit on the distinct sources that an ingester has seen recently. At the limit, the
    /// stream with the most sources gets no new ones.
    pub sources: usize,
    /// How long a client may send nothing during a request, or leave the answer unread.
    pub idle: Duration,
    /// The budget for all clients' bodies, tails, patterns and searches together. If not set: half
    /// of the machine's memory, or of its cgroup's limit. It is never under
    /// [`Self::MIN_MEMORY_BYTES`].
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
    /// The cluster's name. Nodes with a different name are refused.
    pub name: String,
    /// Nodes to join through: `host`, `host:port` or `srv://name`.
    pub peers: Vec<String>,
    /// The gossip address to tell other nodes, if it differs from the bound address. Port 0 stands
    /// for the bound port.
    pub advertise: Option<Address>,
    /// How many stores keep each record. If not set: two, or one while only one store is known.
    pub replication_factor: Option<u8>,
    /// Below this many bytes of text a second, an ingester never counts as overloaded.
    pub shed_above_bytes: u64,
    /// Once a store has been down for this long, repair replaces the copies that it held.
    pub repair_after: Duration,
    /// A missing node is forgotten once another node has had its address for this long.
    pub forget_replaced_after: Duration,
    /// How often a store verifies all that it holds.
    pub repair_interval: Duration,
    pub repair_bytes_per_second: u64,
    /// The length of an arrival window: the span of arrival time that is compacted, expired and
    /// archived as a unit.
    pub window: Duration,
}

/// How long records are kept, from their arrival. [`Duration::MAX`] is for ever.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct RetentionSettings {
    /// The default age limit. If not set: a week, or for ever if there is an archive.
    pub age: Option<Duration>,
    /// Age limits that override `age`. The first entry that matches a stream applies.
    pub stream_ages: Vec<StreamAge>,
}

/// The age limit of some streams.
#[derive(Clone, Debug)]
pub struct StreamAge {
    /// A glob of stream names.
    pub streams: String,
    pub age: Duration,
}

/// The settings of the archive, where the stores keep one copy of every record.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct ArchiveSettings {
    /// `s3://bucket/prefix`, `gs://…`, `az://…`, or a folder.
    pub url: String,
    /// Archived records leave the local disk at this age.
    pub keep_local: Duration,
    /// The size of the memory cache for what searches read from the archive.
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

/// The addresses to listen on. A listener that is not set gets its default port on `host`.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Listeners {
    /// The default host. If not set: every address if [`AccessSettings::allow_anonymous`] is on or
    /// `cluster` is not loopback, and otherwise loopback.
    pub host: Option<IpAddr>,
    pub api: Option<Address>,
    pub fast: Option<Address>,
    pub durable: Option<Address>,
    pub bulk: Option<Address>,
    /// The gossip address. If not set, gossip uses the API's host.
    pub cluster: Option<Address>,
    /// Syslog over TCP, without TLS even if the other ports use it. All three syslog listeners are
    /// off unless set.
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
    /// Records whose time is further in the past than this are refused.
    pub max_record_age: Option<Duration>,
    /// Records whose time is further in the future than this are refused.
    pub max_record_ahead: Option<Duration>,
    pub rates: Vec<NamespaceRate>,
    /// The stream of plain lines, and of an agent's stdin if it names none.
    pub topic: StreamName,
    /// Whether the first word of such a line names its stream, in place of `topic`.
    pub has_dynamic_topics: bool,
    pub syslog_stream: StreamName,
}

/// The rate at which one ingester accepts text for a namespace.
#[derive(Clone, Debug)]
pub struct NamespaceRate {
    /// If not set, the rate applies to each namespace that has no rate of its own.
    pub namespace: Option<Namespace>,
    pub bytes_per_second: NonZeroU64,
}

/// When searches give way to ingest.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct SearchSettings {
    /// The costliest search is paused while records wait at least this long for a store that is
    /// busy building segments.
    pub pause_at_lag: Duration,
    /// A search that has been paused for this long is cancelled.
    pub cancel_after: Duration,
}

/// The settings of the store.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct StoreSettings {
    pub path: PathBuf,
    /// A segment is built once this many bytes of ingest segments are gathered. Compaction also
    /// fills segments to this size.
    pub target_bytes: u64,
    /// A segment is built after gathering for this long.
    pub target_age: Duration,
    /// Compaction settles a window's segments, which gives them their final form, once the window
    /// has had no new segment for this long.
    pub settle_after: Duration,
    /// How long expired segments stay in the trash.
    pub purge_after: Duration,
    pub max_bytes: Option<u64>,
    /// The disk space to keep free. If not set: 1 GiB, or a quarter of the volume if that is less.
    pub min_free_bytes: Option<u64>,
    /// The latest segment format to write. A store writes it once every node reads it, and rewrites
    /// segments of any later format at once.
    pub format: SegmentFormat,
    /// Segments of an earlier format are rewritten once the store has written a later one for this
    /// long.
    pub rewrite_after: Duration,
}

/// A version of the store's file format.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum SegmentFormat {
    /// Compressed lines, which every release reads.
    V1,
    /// Wording and columns of values.
    V2,
}

impl ServerSettings {
    /// Returns the default settings, with the data in folders under `data_dir`.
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
                format: SegmentFormat::V2,
                rewrite_after: Duration::from_secs(24 * 3600),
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

    /// Returns the folder for the files that belong to the node as a whole, such as `MEMBERS`.
    pub(crate) fn node_folder(&self) -> &Path {
        if self.role == Role::Ingest { &self.ingest.path } else { &self.store.path }
    }

    /// Returns the default age limit. With an archive there is none unless it is set, so that a
    /// forgotten flag cannot erase the archive.
    pub(crate) fn retained_age(&self) -> Duration {
        self.retention.age.unwrap_or(if self.archive.is_some() { Duration::MAX } else { WEEK })
    }
}
