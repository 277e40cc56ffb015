//! The real binaries, driven as users drive them.
//!
//! The tests in `system`, `faults` and `release` need root, git or other programs;
//! `tests/system/run` runs them.

mod access;
mod agent;
mod alerts;
mod cluster;
mod command_line;
mod faults;
mod golden;
mod grep;
mod layers;
mod manual;
mod questions;
mod release;
mod server;
mod shippers;
mod support;
mod system;
mod tui;
