//! What an operator can set. `docs/agent.md` explains each setting.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use oklog_common::address::Address;
use oklog_common::api::Mode;
use oklog_common::client::Credentials;
use oklog_common::source::{Label, StreamName};

use crate::address::IngesterAddress;

/// The settings of one agent.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct AgentSettings {
    pub ingesters: Vec<IngesterAddress>,
    pub credentials: Credentials,
    /// Name servers to ask instead of the host's own.
    pub dns_servers: Vec<SocketAddr>,
    /// The acknowledgement mode. If it is unset, the ingester's port decides.
    pub mode: Option<Mode>,
    /// How many distinct ingesters must acknowledge each batch.
    pub copies: usize,
    /// How long an acknowledgement may take. The default depends on the mode.
    pub ack_timeout: Option<Duration>,

    pub sources: Vec<SourceSettings>,
    /// Folders that no glob may reach into.
    pub own_folders: Vec<PathBuf>,
    /// Stop at the end of every source, once every batch is acknowledged.
    pub once: bool,
    /// With `once`: stop after this long, and fail if a batch is still unacknowledged.
    pub deadline: Option<Duration>,
    /// When deleted files with unread data take more disk than this, the agent closes them.
    pub max_pinned_bytes: u64,

    /// The folder for the spool and the read positions. If it is unset, both are in memory.
    pub state_dir: Option<PathBuf>,
    /// The spool's capacity. The default depends on whether the spool is on disk or in memory.
    pub buffer_bytes: Option<u64>,
    pub when_full: WhenFull,
    /// A batch is sealed at this much text.
    pub batch_bytes: usize,
    /// A batch is sealed this long after its first line.
    pub linger: Duration,

    /// Where to serve `/metrics` and `/health`.
    pub api: Option<Address>,
    /// `api` may be an address other than loopback.
    pub allow_anonymous: bool,
}

impl Default for AgentSettings {
    fn default() -> Self {
        Self {
            ingesters: vec![IngesterAddress::default()],
            credentials: Credentials::default(),
            dns_servers: Vec::new(),
            mode: None,
            copies: 1,
            ack_timeout: None,
            sources: Vec::new(),
            own_folders: Vec::new(),
            once: false,
            deadline: None,
            max_pinned_bytes: 4 << 30,
            state_dir: None,
            buffer_bytes: None,
            when_full: WhenFull::Block,
            batch_bytes: 512 << 10,
            linger: Duration::from_millis(50),
            api: None,
            allow_anonymous: false,
        }
    }
}

impl AgentSettings {
    /// Returns the mode that batches are sent in, as far as the settings and the ports show it.
    pub(crate) fn likely_mode(&self) -> Mode {
        let mut of_ports = self.ingesters.iter().map(IngesterAddress::usual_mode);
        self.mode.or_else(|| of_ports.find(|&mode| mode != Mode::Fast)).unwrap_or(Mode::Fast)
    }
}

/// What to do with new lines when the spool is full.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum WhenFull {
    /// Stop reading: files wait, and a pipe pushes back.
    Block,
    DropOldest,
    DropNewest,
}

/// How lines are wrapped.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum LineFormat {
    /// Unwrap each line that is in Docker's or CRI's format.
    Auto,
    /// Take lines as they are.
    Plain,
}

/// Some inputs, and how their lines are shaped.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct SourceSettings {
    /// Files, folders and globs.
    pub files: Vec<String>,
    pub excludes: Vec<String>,
    /// Further folders that rotated files are moved to, as by logrotate's `olddir`.
    /// A relative one is below each log's own folder.
    pub old_dirs: Vec<PathBuf>,
    pub stdin: bool,
    pub journald: bool,
    /// Read this journal folder instead of the host's journal.
    pub journal_dir: Option<PathBuf>,
    /// `FIELD=value` matches, as `journalctl` takes them.
    pub journal_matches: Vec<String>,
    /// Skip the lines that already exist when the source is first seen.
    pub from_end: bool,

    pub stream: StreamName,
    pub labels: Vec<Label>,
    pub format: LineFormat,
    /// A WHATWG name, such as `latin1` or `shift_jis`.
    pub encoding: Option<String>,
    /// Remove colour codes before anything is written.
    pub strips_ansi: bool,
    /// `read`, `auto`, or a strftime format.
    pub timestamp: String,
    pub timezone: Option<String>,
    /// `auto`, or a regex that matches the first line of each record.
    pub multiline: Option<String>,
    /// A joined record ends when no line has come for this long.
    pub multiline_timeout: Duration,
    /// A line without a newline is shipped when it has not grown for this long.
    pub partial_line_timeout: Duration,
    pub prefixes: Vec<String>,
    /// Regexes; a record that matches one is not shipped.
    pub drop: Vec<String>,
    /// Regexes whose matches are blanked out. If a regex has groups, only the groups are.
    pub redact: Vec<String>,
}

impl Default for SourceSettings {
    fn default() -> Self {
        Self {
            files: Vec::new(),
            excludes: Vec::new(),
            old_dirs: Vec::new(),
            stdin: false,
            journald: false,
            journal_dir: None,
            journal_matches: Vec::new(),
            from_end: false,
            stream: StreamName::default(),
            labels: Vec::new(),
            format: LineFormat::Auto,
            encoding: None,
            strips_ansi: false,
            timestamp: "read".to_owned(),
            timezone: None,
            multiline: None,
            multiline_timeout: Duration::from_secs(1),
            partial_line_timeout: Duration::from_secs(3),
            prefixes: Vec::new(),
            drop: Vec::new(),
            redact: Vec::new(),
        }
    }
}
