//! The agent, against real servers.

mod chaos;
mod delivery;
pub(crate) mod discovery;
mod dns_server;
mod files;
mod operation;
mod rotation;
mod text;
mod times;
