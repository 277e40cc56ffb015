//! Drives the UI with no terminal, against a model of a server.

mod behaviour;
mod rig;
mod screens;
