//! Constructs a node's parts, and supervises their workers. No other layer imports this one.

mod parts;
mod server;
mod sockets;

#[cfg(test)]
pub(crate) use self::parts::{Foundation, Node};
pub use self::server::Server;
pub use self::sockets::Endpoints;
