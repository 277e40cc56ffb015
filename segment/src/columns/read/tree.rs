//! A block's tree, for a reader that wants only a few of each line's values.

use std::ops::Range;

use oklog_common::file_format::FileError;

use super::head::{ColumnKind, ROOT};
use super::strings::Strings;
use super::{ColumnBlock, MISCOUNTED};
use crate::columns::PLACEHOLDER;

/// A node of a block's tree. Every line starts and ends at the root.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct NodeIndex(u32);

impl NodeIndex {
    pub const ROOT: Self = Self(ROOT as u32);

    pub fn get(self) -> usize {
        self.0 as usize
    }
}

/// An edge of a block's tree.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Edge(u32);

impl Edge {
    pub fn get(self) -> usize {
        self.0 as usize
    }
}

/// A set of bytes.
#[derive(Clone, Copy, Debug, Default)]
pub struct ByteSet([u64; 4]);

impl ByteSet {
    pub fn contains(self, byte: u8) -> bool {
        self.0[usize::from(byte / 64)] >> (byte % 64) & 1 == 1
    }

    fn with(mut self, byte: u8) -> Self {
        self.0[usize::from(byte / 64)] |= 1 << (byte % 64);
        self
    }
}

/// The values of the lines at one node.
#[derive(Debug, Default)]
pub struct ColumnValues {
    values: Strings,
    /// The position of each line's value, if the column has a dictionary.
    indexes: Vec<u64>,
}

impl ColumnValues {
    pub fn text(&self) -> &[u8] {
        &self.values.text[..self.values.end()]
    }

    /// Returns where in the text the value of the node's line at `rank` lies.
    #[inline]
    pub fn range_of(&self, rank: usize) -> Range<usize> {
        self.values.range(self.indexes.get(rank).map_or(rank, |&index| index as usize))
    }
}

/// The tree of a block of columns. Choices and values are read on request.
pub struct Tree<'a> {
    block: ColumnBlock<'a>,
    records: u32,
    /// The number of each record's first line, unless every record is one line.
    first_lines: Option<Vec<u32>>,
}

impl<'a> Tree<'a> {
    pub(crate) fn new(block: ColumnBlock<'a>, records: u32, first_lines: Option<Vec<u32>>) -> Self {
        Self { block, records, first_lines }
    }

    pub fn records(&self) -> u32 {
        self.records
    }

    /// Returns the line of the record at `position`, unless the record has attributes or several
    /// lines.
    #[inline]
    pub fn only_line_of(&self, position: u32) -> Option<usize> {
        let position = position as usize;
        let Some(firsts) = &self.first_lines else { return Some(position) };
        (firsts[position + 1] - firsts[position] == 1).then_some(firsts[position] as usize)
    }

    /// Returns how many lines pass through the node.
    pub fn lines_at(&self, node: NodeIndex) -> usize {
        self.block.head.nodes[node.get()].lines as usize
    }

    /// Returns all nodes, each after its parent.
    pub fn nodes(&self) -> impl DoubleEndedIterator<Item = NodeIndex> + ExactSizeIterator + use<> {
        (0..self.block.head.nodes.len() as u32).map(NodeIndex)
    }

    pub fn edges(&self, node: NodeIndex) -> impl Iterator<Item = Edge> + use<> {
        self.block.head.nodes[node.get()].edges.clone().map(|edge| Edge(edge as u32))
    }

    /// Returns the node that every line of `node` goes on to, if there is one.
    pub fn sole_child(&self, node: NodeIndex) -> Option<NodeIndex> {
        let head = self.block.head;
        head.sole_child(&head.nodes[node.get()]).map(|child| NodeIndex(child as u32))
    }

    #[inline]
    pub fn wording(&self, edge: Edge) -> &'a [u8] {
        self.block.head.wordings.get(edge.get())
    }

    pub fn target(&self, edge: Edge) -> NodeIndex {
        NodeIndex(self.block.head.targets[edge.get()])
    }

    /// Returns the bytes that may occur in the node's values, or `None` if it has no values.
    pub fn alphabet(&self, node: NodeIndex) -> Option<ByteSet> {
        let column = self.block.head.nodes[node.get()].column.as_ref()?;
        let written = self.block.head.description(column).iter().copied();
        let letters = match column.kind {
            ColumnKind::Hex { ten, .. } => ten..ten + 6,
            _ => 0..0,
        };
        let bytes = written.filter(|&byte| byte != PLACEHOLDER).chain(b'0'..=b'9').chain(letters);
        Some(bytes.fold(ByteSet::default(), ByteSet::with))
    }

    /// Reads which of the node's edges each of its lines takes, counted from its first edge.
    pub fn read_choices(&mut self, node: NodeIndex, out: &mut Vec<u64>) -> Result<(), FileError> {
        self.block.choices(&self.block.head.nodes[node.get()], out)
    }

    /// Reads the values of a node that has some.
    pub fn read_values(
        &mut self,
        node: NodeIndex,
        out: &mut ColumnValues,
    ) -> Result<(), FileError> {
        let column = self.block.head.nodes[node.get()].column.as_ref().ok_or(MISCOUNTED)?;
        out.indexes.clear();
        self.block.values(column, &mut out.values, &mut out.indexes).map(drop)
    }
}
