//! States into which rows are folded. Merging two states gives what folding all their rows would,
//! in any order, for as long as no memory bound is reached.
//!
//! A state's encoding travels between nodes that have the same ability, and is never stored.

mod census;
mod distinct;
mod group;
mod groups;
mod numbers;
#[cfg(test)]
mod tests;
mod totals;

use std::sync::Arc;

use oklog_common::codec::{Malformed, Reader};
use oklog_common::id::RecordId;
use serde::{Deserialize, Serialize};

pub(crate) use self::census::FieldTally;
pub use self::census::{Census, CensusDetail};
pub use self::group::Group;
pub use self::groups::{Grouping, Groups, NeedsText};
use crate::record::{FieldPlan, RecordReader, Row};

/// What is to be found out about a search's matches.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct AggregateSpec {
    pub grouping: Grouping,
    pub census: Option<CensusDetail>,
}

/// The groups of some records, and a census of their fields if that was asked for.
#[derive(Debug)]
pub struct Aggregate {
    pub groups: Groups,
    pub census: Option<Census>,
}

impl Aggregate {
    pub fn new(spec: AggregateSpec) -> Self {
        Self { groups: Groups::new(spec.grouping), census: spec.census.map(Census::new) }
    }

    pub fn spec(&self) -> AggregateSpec {
        let census = self.census.as_ref().map(Census::detail);
        AggregateSpec { grouping: self.groups.grouping().clone(), census }
    }

    /// Returns a reader of the rows that [`Self::add`] takes. A state must get all its rows from
    /// one reader.
    pub fn reader(&self, plan: Arc<FieldPlan>) -> RecordReader {
        RecordReader::listing(plan, &self.groups.fields(), self.census.is_some())
    }

    /// Adds a record. If this needs the record's text and is given none, it adds nothing.
    #[inline]
    pub fn add(
        &mut self,
        id: RecordId,
        row: &mut Row,
        text: Option<&[u8]>,
    ) -> Result<(), NeedsText> {
        self.groups.add(id, row, text)?;
        if let Some(census) = &mut self.census {
            census.add(row);
        }
        Ok(())
    }

    /// Adds a state of the same spec.
    pub fn merge(&mut self, other: Self) {
        self.groups.merge(other.groups);
        if let Some((own, other)) = self.census.as_mut().zip(other.census) {
            own.merge(other);
        }
    }

    pub fn memory_bytes(&self) -> usize {
        self.groups.memory_bytes() + self.census.as_ref().map_or(0, Census::memory_bytes)
    }

    /// Drops the smallest groups and the rarest values if the state is larger than `max_bytes`.
    pub fn shrink_to(&mut self, mut max_bytes: usize) {
        if let Some(census) = &mut self.census {
            max_bytes /= 2;
            census.shrink_to(max_bytes);
        }
        self.groups.shrink_to(max_bytes);
    }

    pub fn encode(&self, out: &mut Vec<u8>) {
        self.groups.encode(out);
        self.census.iter().for_each(|census| census.encode(out));
    }

    /// Reads a state of the same spec as this one.
    pub fn decode_like(&self, reader: &mut Reader<'_>) -> Result<Self, Malformed> {
        let groups = self.groups.decode_like(reader)?;
        let census = self.census.as_ref().map(|like| Census::decode(like.detail(), reader));
        Ok(Self { groups, census: census.transpose()? })
    }
}

/// Reads a count. No real count comes near the limit, which keeps sums of counts from overflowing.
fn decode_count(reader: &mut Reader<'_>) -> Result<u64, Malformed> {
    let count = reader.varint()?;
    if count < 1 << 48 { Ok(count) } else { Err(Malformed("a count is out of range")) }
}
