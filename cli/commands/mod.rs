//! One module for each command. A command reads its flags, calls a library, and prints the result.

pub(crate) mod agent;
pub(crate) mod alerts;
pub(crate) mod analysis;
pub(crate) mod cat;
pub(crate) mod cluster;
pub(crate) mod grep;
pub(crate) mod import;
pub(crate) mod query;
pub(crate) mod searches;
pub(crate) mod serve;
pub(crate) mod stream;
pub(crate) mod streams;
pub(crate) mod testsvc;
pub(crate) mod token;
pub(crate) mod tui;
pub(crate) mod up;
