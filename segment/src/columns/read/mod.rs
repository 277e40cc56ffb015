//! Reads a block of columns. No content of a block can cause a panic.

mod extents;
mod head;
mod rebuild;
mod stream_table;
mod streams;
mod strings;
mod tree;
mod values;

use oklog_common::codec::Malformed;
use oklog_common::file_format::FileError;

pub(crate) use self::extents::Extents;
pub(crate) use self::head::Head;
pub(super) use self::head::{Column, ColumnKind, Node, ROOT};
use self::streams::Streams;
pub(super) use self::strings::Strings;
pub use self::tree::{ByteSet, ColumnValues, Edge, NodeIndex, Tree};
use self::values::RenderBuffers;

/// Short strings are copied with this fixed length, which is faster than with their own.
const COPY_BYTES: usize = 48;
pub(super) const MISCOUNTED: Malformed = Malformed("a block's columns do not agree on its lines");

/// A block's head with its streams.
pub(crate) struct ColumnBlock<'a> {
    pub(super) head: &'a Head,
    extents: &'a Extents<'a>,
    buffers: RenderBuffers,
}

impl<'a> ColumnBlock<'a> {
    pub(crate) fn new(head: &'a Head, extents: &'a Extents<'a>) -> Self {
        Self { head, extents, buffers: RenderBuffers::default() }
    }

    /// Prepares to read the choices and these columns.
    pub(super) fn prefetch(&self, columns: &[&Column]) -> Result<(), FileError> {
        self.extents.prefetch(self.head, columns)
    }

    /// Reads which of the node's edges each of its lines takes, counted from its first edge.
    pub(super) fn choices(&mut self, node: &Node, out: &mut Vec<u64>) -> Result<(), FileError> {
        if node.edges.len() == 1 {
            out.clear();
            out.resize(node.lines as usize, 0);
            return Ok(());
        }
        let (streams, limit) = (Streams::of_choices(self.head, self.extents)?, node.edges.len());
        Ok(streams.positions(node.choices, limit as u64, &mut self.buffers.stream, out)?)
    }

    /// Replaces the content of `values` with all that the column stores. Returns whether the column
    /// has a dictionary, in which case `indexes` gets the position of each line's value.
    pub(super) fn values(
        &mut self,
        column: &Column,
        values: &mut Strings,
        indexes: &mut Vec<u64>,
    ) -> Result<bool, FileError> {
        let streams = self.open(column, indexes)?;
        values.clear();
        self.render(column, &streams, 0..column.count as usize, values)?;
        Ok(column.indexes.is_some())
    }

    /// Reads a column's streams. If it has a dictionary, `indexes` gets the position of each line's
    /// value.
    fn open(&mut self, column: &Column, indexes: &mut Vec<u64>) -> Result<Streams<'a>, FileError> {
        let streams = Streams::of_column(column, self.head, self.extents)?;
        if let Some(stored) = column.indexes {
            streams.positions(stored, column.count.into(), &mut self.buffers.stream, indexes)?;
        }
        Ok(streams)
    }
}
