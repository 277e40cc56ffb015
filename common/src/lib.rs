//! What oklog's agent, server and clients share: records and their IDs, the
//! batch frame, queries and their matcher, and the HTTP API with its client.

pub mod address;
pub mod alert;
pub mod api;
mod attribute;
pub mod client;
pub mod codec;
pub mod cost;
pub mod disk;
pub mod entries;
pub mod envelope;
pub mod file_format;
pub mod frame;
pub mod id;
pub mod lines;
pub mod metrics;
pub mod pattern;
pub mod proxy;
pub mod query;
#[doc(hidden)]
pub mod receipt;
pub mod record;
#[doc(hidden)]
pub mod replace;
pub mod retry;
pub mod runs;
pub mod secret;
pub mod seen;
pub mod selector;
pub mod shell;
pub mod source;
#[doc(hidden)]
pub mod srv;
pub mod status;
pub mod streams;
#[doc(hidden)]
pub mod supervisor;
pub mod time;
pub mod time_text;
pub mod tls;
pub mod visible;
pub mod watched;
pub mod web;
