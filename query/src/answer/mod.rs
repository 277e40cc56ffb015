//! Turns the state of a whole search into the rows of its answer. The rows depend on the state
//! alone, so every node gives the same ones.

mod changes;
mod fields;
mod patterns;
mod surprise;
mod templates;
#[cfg(test)]
mod tests;
mod top;

pub use self::changes::{Comparison, Period};
pub use self::fields::field_rows;
pub use self::patterns::{pattern_grouping, pattern_rows};
pub use self::top::{Order, group_rows};
