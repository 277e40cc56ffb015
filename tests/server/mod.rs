//! The server, with `oklog query` as its client.

mod damage;
mod http;
mod ingest;
mod search;
mod tail;
mod up;
