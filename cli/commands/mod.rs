//! One module for each command: its arguments, and what it does with them.

mod access_args;
pub(crate) mod agent;
pub(crate) mod alert_args;
pub(crate) mod alerts;
pub(crate) mod cat;
pub(crate) mod client_args;
pub(crate) mod cluster;
pub(crate) mod import;
mod old_args;
pub(crate) mod query;
mod search_args;
pub(crate) mod searches;
pub(crate) mod serve;
mod server_args;
mod shipper_args;
mod source_args;
pub(crate) mod stream;
pub(crate) mod streams;
pub(crate) mod testsvc;
pub(crate) mod token;
pub(crate) mod tui;
pub(crate) mod up;
