//! A block's text as wording and columns of values, byte for byte.
//!
//! A *value* is a word with a digit in it, such as a number, a time, an address or an ID. All else
//! is *wording*. Every line is a path through one tree: it starts at the root, and each *edge* adds
//! a stretch of wording and leads to a *node*, which usually adds a value. The last edge ends the line.
//!
//! ```text
//! GET /a took 12ms     root ─ "GET /a took " ─┬─ [12ms, 7ms] ─┬─ ""
//! GET /b took 7ms ok        ─ "GET /b took " ─┘               └─ " ok"
//! ```
//!
//! For the lines that pass through it, in their order, a node stores a *column* of values and the
//! edge that each line takes next. The *head* holds the tree, all wording, and what each column can
//! contain. The *streams* hold the choices of edges and the values, each compressed on its own. So
//! a search reads the head, and then only the streams that can change its answer.
//!
//! Fields and patterns are read from the wording alone where that is possible, so every value must
//! keep to a rule: it is whole words of ASCII letters and digits, joined by single bytes of `.:,-`,
//! and its first word has a digit. Only a value with a control code may break the rule. Otherwise a
//! writer may choose its values freely, and cut wording anywhere but inside a UTF-8 character.
//! `docs/formats.md` has the byte layout.

mod read;
mod search;
#[cfg(test)]
mod tests;
mod write;

pub use self::read::{ByteSet, ColumnValues, Edge, NodeIndex, Tree};
pub(crate) use self::read::{ColumnBlock, Extents, Head};
pub use self::search::Verdict;
pub(crate) use self::search::{Fragment, Plan};
pub(crate) use self::write::{EncodedColumns, Encoder};

/// The most text in a block of columns, which bounds what a forged block can allocate.
const MAX_TEXT_BYTES: usize = 8 << 20;

/// The numbers that name a column's kind in the head.
const KIND_NONE: u8 = 0;
const KIND_TEXT: u8 = 1;
const KIND_DIGITS: u8 = 2;
const KIND_LOWER_HEX: u8 = 3;
const KIND_UPPER_HEX: u8 = 4;
const KIND_NUMBERS: u8 = 5;
/// Added to the kind if the column stores each distinct value once, and an index for each line.
const HAS_DICTIONARY: u8 = 0x80;
/// Added to the number of byte planes if integers are stored as differences.
const IS_DELTA: u8 = 0x80;

/// In a column's template, this byte stands for what differs between the values.
const PLACEHOLDER: u8 = b'\n';
/// The longest template of a column whose values all have one length.
const MAX_FIXED_BYTES: usize = 64;
/// Any number of this many digits fits in 64 bits.
const MAX_DIGITS: usize = 19;

fn placeholders(template: &[u8]) -> usize {
    template.iter().filter(|&&byte| byte == PLACEHOLDER).count()
}
