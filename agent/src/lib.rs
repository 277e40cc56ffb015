//! The oklog agent: reads files, stdin and the journal, and ships each line once.
//!
//! One thread reads, shapes and numbers the lines, and writes each batch to the spool together with
//! the read positions that the batch covers. A task sends each spooled batch until it is
//! acknowledged, and keeps it until it is stored. A line thus has its ID before it first leaves the
//! host, and keeps that ID through any crash. `docs/agent.md` is the manual.

mod address;
mod agent;
mod control;
mod decode;
mod files;
mod metrics;
mod notices;
mod read;
mod settings;
mod shape;
mod shared;
mod ship;
mod spool;
mod stats;
mod status;
mod waker;

pub use self::address::IngesterAddress;
pub use self::agent::{Agent, Progress};
pub use self::control::ask_status;
pub use self::read::{Preview, PreviewRecord, check, preview};
pub use self::settings::{AgentSettings, LineFormat, SourceSettings, WhenFull};
pub use self::ship::{Connections, test_connections};
pub use self::spool::inspect_file;
pub use self::status::{Dating, FileStatus, SpoolStatus, Status, TargetStatus};
