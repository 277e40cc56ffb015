//! The terminal UI: explore by statistics, zoom in, read, follow.
//!
//! `app` holds all state, and changes it only in answer to messages. It does no I/O, but asks for
//! effects, which `runtime` carries out. `view` draws the state, and `layout` has the geometry that
//! both `app` and `view` need. So everything but `runtime` is tested without a terminal or a
//! server.

mod app;
mod fields;
mod layout;
mod level;
mod range;
mod runtime;
mod shell;
#[cfg(test)]
mod tests;
mod text;
mod view;

pub use self::range::TimeRange;
pub use self::runtime::{Notices, Options, run};
