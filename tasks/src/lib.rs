//! The client-side jobs behind `oklog`'s commands. They parse no flags and print nothing: each
//! takes typed settings, and reports its progress to its caller.
//!
//! This crate is a private part of oklog. Its API may change in any release.

pub mod backtest;
pub mod demo;
mod error;
pub mod exact_read;
pub mod import;

pub use self::error::TaskError;
