//! The server, with `oklog query` as its client.

mod damage;
mod http;
mod ingest;
mod search;
mod storage;
mod tail;
mod up;
