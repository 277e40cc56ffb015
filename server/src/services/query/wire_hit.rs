//! The forms in which matches travel between nodes.

use std::sync::Arc;

use oklog_common::codec::{Malformed, Put, Reader};
use oklog_common::entries::Entry;
use oklog_common::id::{IdRange, RecordId};
use oklog_common::record::{Attribute, Record};
use oklog_common::runs::{Run, SourceIndex};

use crate::engine::scan::{Candidates, Criteria, Hit, NumberedSource, SourceNumbering};

/// What a subquery is to send of each match.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Projection {
    Records,
    /// Counting needs no text.
    Ids,
    Sizes,
    /// The matches are folded, and only their state is sent.
    Fold,
}

impl std::fmt::Display for Projection {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(match self {
            Self::Records => "records",
            Self::Ids => "ids",
            Self::Sizes => "sizes",
            Self::Fold => "fold",
        })
    }
}

impl std::str::FromStr for Projection {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let mut all = [Self::Records, Self::Ids, Self::Sizes, Self::Fold].into_iter();
        all.find(|wanted| wanted.to_string() == text).ok_or("it is unknown to this release")
    }
}

/// A hit that can be sent to another node.
pub(super) trait WireHit: Hit {
    const PROJECTION: Projection;

    /// Makes the hit for a record that has been filtered on this node.
    fn of_record(record: Record, criteria: &Criteria) -> Self {
        let (numbering, entry) = (&criteria.numbering, Entry { bytes: &record.text, shape: None });
        Self::new(record.id, &numbering.number(&record.source), entry, numbering)
    }

    fn source_number(&self, criteria: &Criteria) -> SourceIndex;
    fn encode(&self, out: &mut Vec<u8>);
    fn decode(
        reader: &mut Reader<'_>,
        source: &NumberedSource,
        numbering: &SourceNumbering,
    ) -> Result<Self, Malformed>;
}

impl WireHit for Run {
    const PROJECTION: Projection = Projection::Ids;

    fn source_number(&self, _: &Criteria) -> SourceIndex {
        self.source
    }

    fn encode(&self, out: &mut Vec<u8>) {
        out.put_id(self.first);
        out.put_varint(self.len - 1);
    }

    fn decode(
        reader: &mut Reader<'_>,
        source: &NumberedSource,
        _: &SourceNumbering,
    ) -> Result<Self, Malformed> {
        Ok(Self {
            first: reader.id()?,
            len: reader.varint::<u32>()?.saturating_add(1),
            source: source.number,
        })
    }
}

impl WireHit for Record {
    const PROJECTION: Projection = Projection::Records;

    fn of_record(record: Record, _: &Criteria) -> Self {
        record
    }

    fn source_number(&self, criteria: &Criteria) -> SourceIndex {
        criteria.numbering.number(&self.source).number
    }

    fn encode(&self, out: &mut Vec<u8>) {
        out.put_id(self.id);
        out.put_blob(&self.text);
        out.put_u8(self.continues.into());
        out.put_len(self.attributes.len());
        for attribute in &self.attributes {
            out.put_blob(attribute.key.as_bytes());
            out.put_blob(attribute.value.as_bytes());
        }
    }

    fn decode(
        reader: &mut Reader<'_>,
        source: &NumberedSource,
        numbering: &SourceNumbering,
    ) -> Result<Self, Malformed> {
        let mut record =
            Self::new(reader.id()?, Arc::clone(source.source(numbering)), reader.blob()?.to_vec());
        record.continues = reader.u8()? != 0;
        record.attributes = reader.list(|reader| {
            Ok(Attribute { key: reader.text()?.to_owned(), value: reader.text()?.to_owned() })
        })?;
        Ok(record)
    }
}

/// A run of matches, and the size of each. For stored records the size is the mean from the
/// segment's footer, so that no text is read.
pub(super) struct SizedRun {
    pub run: Run,
    pub bytes_each: f32,
}

impl Hit for SizedRun {
    fn new(
        id: RecordId,
        chosen: &NumberedSource,
        entry: Entry<'_>,
        numbering: &SourceNumbering,
    ) -> Self {
        Self {
            run: Run::new(id, chosen, entry, numbering),
            bytes_each: entry.bytes.len() as f32 + 1.0,
        }
    }

    fn without_text(candidates: Candidates<'_>) -> Option<Vec<Self>> {
        Some(
            candidates
                .covered()
                .map(|(run, chosen)| Self { run, bytes_each: chosen.mean_bytes })
                .collect(),
        )
    }

    fn ids(&self) -> IdRange {
        self.run.ids()
    }

    fn within(self, range: IdRange) -> Option<Self> {
        Some(Self { run: self.run.within(range)?, ..self })
    }

    fn weight(&self) -> usize {
        size_of::<Self>()
    }
}

impl WireHit for SizedRun {
    const PROJECTION: Projection = Projection::Sizes;

    fn source_number(&self, _: &Criteria) -> SourceIndex {
        self.run.source
    }

    fn encode(&self, out: &mut Vec<u8>) {
        self.run.encode(out);
        out.put_u32(self.bytes_each.to_bits());
    }

    fn decode(
        reader: &mut Reader<'_>,
        source: &NumberedSource,
        numbering: &SourceNumbering,
    ) -> Result<Self, Malformed> {
        Ok(Self {
            run: Run::decode(reader, source, numbering)?,
            bytes_each: f32::from_bits(reader.u32()?),
        })
    }
}
