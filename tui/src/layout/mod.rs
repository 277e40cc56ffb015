//! The geometry of the screen.
//!
//! `view` uses it to draw, and `app` uses it to scroll and to find what the mouse points at.

mod areas;
mod columns;
pub(crate) mod help;

pub(crate) use self::areas::{Areas, Contents, bucket_of_column};
pub(crate) use self::columns::{Columns, source_name};
