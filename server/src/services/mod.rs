//! Work that spans the cluster: searches, repair and operators' commands, and the workers that
//! govern searches and schedule repair.

pub(crate) mod admin;
pub(crate) mod governor;
pub(crate) mod query;
pub(crate) mod repair;
pub(crate) mod searches;
