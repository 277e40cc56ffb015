//! The agent, against real servers.

mod chaos;
mod check;
mod compressed;
mod delivery;
pub(crate) mod discovery;
pub(crate) mod dns_server;
mod editors;
mod files;
mod kept;
mod lookalikes;
mod old_dirs;
mod operation;
mod proxies;
mod rotation;
mod skipped;
mod text;
mod times;
