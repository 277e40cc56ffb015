//! What every other layer builds on: settings, metrics, access, budgets and visibility.

pub(crate) mod access;
pub(crate) mod cost;
pub(crate) mod environment;
pub(crate) mod facts;
pub(crate) mod listen;
pub(crate) mod memory;
pub(crate) mod metrics;
pub(crate) mod peers_clock;
pub(crate) mod problem;
pub(crate) mod quarantine;
pub(crate) mod refusals;
pub(crate) mod settings;
pub(crate) mod visibility;
pub(crate) mod workload;
