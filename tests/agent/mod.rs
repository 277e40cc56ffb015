//! The agent, against real servers.

mod chaos;
mod check;
mod delivery;
pub(crate) mod discovery;
pub(crate) mod dns_server;
mod files;
mod kept;
mod operation;
mod proxies;
mod rotation;
mod text;
