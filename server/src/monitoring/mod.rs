//! Alerts on arriving records, the node's health checks, and the cluster's status.

pub(crate) mod alerts;
pub(crate) mod health;
pub(crate) mod status;
