//! Follows a block's lines through its tree, one after another, for a reader that wants only a few
//! of each line's values. A column is read when the first of its values is asked for.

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

/// One line's move along one edge.
#[derive(Clone, Copy, Debug)]
pub struct Hop {
    pub edge: Edge,
    /// The edge's target, or the end of that node's shortcut.
    pub to: NodeIndex,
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

/// A node's part of [`Paths::hops`].
#[derive(Clone, Copy, Debug)]
struct Cursor {
    start: u32,
    next: u32,
    end: u32,
}

/// A column's values.
#[derive(Debug, Default)]
struct Rendered {
    values: Strings,
    /// The position of each line's value, if the column has a dictionary.
    indexes: Vec<u64>,
}

/// The lines of a block of columns, which must be followed or skipped in order.
pub struct Paths<'a> {
    block: ColumnBlock<'a>,
    records: u32,
    /// The number of each record's first line, unless every record is one line.
    first_lines: Option<Vec<u32>>,
    /// The hop that each line makes from each node, sorted by node.
    hops: Vec<Hop>,
    cursors: Vec<Cursor>,
    columns: Vec<Option<Box<Rendered>>>,
}

impl<'a> Paths<'a> {
    pub(crate) fn new(block: ColumnBlock<'a>, records: u32, first_lines: Option<Vec<u32>>) -> Self {
        let columns = block.head.nodes.iter().map(|_| None).collect();
        Self { block, records, first_lines, hops: Vec::new(), cursors: Vec::new(), columns }
    }

    /// Reads the lines' choices. Call this once, before the first line.
    ///
    /// A line that reaches a node goes on from the node that `shortcut` returns for it. That must be
    /// the node itself, or one that all its lines reach later, or the root to end them. The choices
    /// of the nodes that are passed by are not read.
    pub fn start(&mut self, shortcut: impl Fn(NodeIndex) -> NodeIndex) -> Result<(), FileError> {
        let (head, mut choices) = (self.block.head, Vec::new());
        let is_visited = |index: &NodeIndex| shortcut(*index) == *index;
        let lines =
            self.nodes().filter(is_visited).map(|index| head.nodes[index.get()].lines as usize);
        self.hops.reserve(lines.sum());
        for (index, node) in self.nodes().zip(&head.nodes) {
            let start = self.hops.len() as u32;
            let hop = |edge| Hop { edge, to: shortcut(self.target(edge)) };
            match &Vec::from_iter(self.edges(index).filter(|_| is_visited(&index)).map(hop))[..] {
                [] => {}
                [only] => self.hops.resize(self.hops.len() + node.lines as usize, *only),
                hops => {
                    self.block.choices(node, &mut choices)?;
                    self.hops.extend(choices.iter().map(|&choice| hops[choice as usize]));
                }
            }
            self.cursors.push(Cursor { start, next: start, end: self.hops.len() as u32 });
        }
        Ok(())
    }

    pub fn records(&self) -> u32 {
        self.records
    }

    /// Returns how many lines the record at `position` has, counting its attributes.
    #[inline]
    pub fn lines_of(&self, position: u32) -> u32 {
        let lines = |firsts: &Vec<u32>| firsts[position as usize + 1] - firsts[position as usize];
        self.first_lines.as_ref().map_or(1, lines)
    }

    /// Returns all nodes, each after its parent.
    pub fn nodes(&self) -> impl DoubleEndedIterator<Item = NodeIndex> + ExactSizeIterator + use<> {
        (0..self.columns.len() as u32).map(NodeIndex)
    }

    pub fn edges(&self, node: NodeIndex) -> impl Iterator<Item = Edge> + use<> {
        self.block.head.nodes[node.get()].edges.clone().map(|edge| Edge(edge as u32))
    }

    /// Returns the node that every line of `node` goes on to, if there is one.
    pub fn sole_child(&self, node: NodeIndex) -> Option<NodeIndex> {
        let head = self.block.head;
        head.sole_child(&head.nodes[node.get()]).map(|child| NodeIndex(child as u32))
    }

    pub fn edge_count(&self) -> usize {
        self.block.head.targets.len()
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

    /// Moves the current line on from `node`, which it has reached. Leaving the root starts the next
    /// line.
    #[inline]
    pub fn leave(&mut self, node: NodeIndex) -> Result<Hop, FileError> {
        let cursor = &mut self.cursors[node.get()];
        if cursor.next == cursor.end {
            return Err(MISCOUNTED.into());
        }
        cursor.next += 1;
        Ok(self.hops[cursor.next as usize - 1])
    }

    /// Leaves `node`, and passes over the rest of the line.
    #[inline]
    pub fn skip_line(&mut self, mut node: NodeIndex) -> Result<(), FileError> {
        loop {
            node = self.leave(node)?.to;
            if node == NodeIndex::ROOT {
                return Ok(());
            }
        }
    }

    /// Returns the current line's value at `node`, which it has reached and not left.
    #[inline]
    pub fn value(&mut self, node: NodeIndex) -> Result<&[u8], FileError> {
        let Cursor { start, next, end } = self.cursors[node.get()];
        let column = match &mut self.columns[node.get()] {
            _ if next == end => return Err(MISCOUNTED.into()),
            Some(column) => column,
            unread => unread.insert(render(&mut self.block, node)?),
        };
        let rank = (next - start) as usize;
        Ok(column.values.get(column.indexes.get(rank).map_or(rank, |&index| index as usize)))
    }
}

#[cold]
fn render(block: &mut ColumnBlock<'_>, node: NodeIndex) -> Result<Box<Rendered>, FileError> {
    let column = block.head.nodes[node.get()].column.as_ref().ok_or(MISCOUNTED)?;
    let mut rendered = Box::<Rendered>::default();
    block.values(column, &mut rendered.values, &mut rendered.indexes)?;
    Ok(rendered)
}
