//! The agent, against real servers.

mod chaos;
mod compressed;
mod delivery;
pub(crate) mod discovery;
mod dns_server;
mod editors;
mod files;
mod lookalikes;
mod old_dirs;
mod operation;
mod rotation;
mod skipped;
mod text;
