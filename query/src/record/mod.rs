//! Reads the fields that a search names from each record.
//!
//! There are two ways to a record's [`Row`], and they give the same values. `plain` reads the
//! record's text. `tree` takes the record's line from a block of columns, and reads only the
//! columns that hold a wanted field. Where `tree` cannot be sure, it leaves the record to `plain`.

mod keys;
mod lines;
mod patterns;
mod plain;
mod plan;
mod reader;
mod row;
mod shortcuts;
mod steps;
#[cfg(test)]
mod tests;
mod tree;

pub use self::plan::{BadFields, FieldPlan};
pub use self::reader::{RecordReader, SourceFields};
pub(crate) use self::row::ConstantId;
pub use self::row::Row;
pub use self::tree::TreeOutcome;
