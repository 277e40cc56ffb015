//! The agent, against real servers.

mod chaos;
mod delivery;
pub(crate) mod discovery;
pub(crate) mod dns_server;
mod files;
mod operation;
mod proxies;
mod rotation;
mod text;
