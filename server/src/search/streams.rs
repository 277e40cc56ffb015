//! Answers with the totals of each stream.

use std::collections::BTreeMap;
use std::sync::Arc;

use oklog_common::codec::{Malformed, Put, Reader};
use oklog_common::entries::Entry;
use oklog_common::id::{IdRange, RecordId};
use oklog_common::runs::{Run, SourceIndex};
use oklog_common::streams::{StreamList, StreamTotals};
use oklog_common::time::TimeSpan;

use super::criteria::Chosen;
use super::hit::{Candidates, Hit};
use super::matches::Matches;
use super::merge::Direction;
use super::remote::{Portable, Wanted};
use super::{Criteria, Search};

/// Matches, and their size. That of stored ones comes from the footer, so that no text is read.
pub(super) struct SizedRun {
    run: Run,
    bytes_each: f32,
}

impl Hit for SizedRun {
    fn new(id: RecordId, chosen: &Chosen, entry: Entry<'_>) -> Self {
        Self { run: Run::new(id, chosen, entry), bytes_each: entry.bytes.len() as f32 + 1.0 }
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

impl Portable for SizedRun {
    const WANTED: Wanted = Wanted::Sizes;

    fn source_number(&self, _: &Criteria) -> SourceIndex {
        self.run.source
    }

    fn encode(&self, out: &mut Vec<u8>) {
        self.run.encode(out);
        out.put_u32(self.bytes_each.to_bits());
    }

    fn decode(reader: &mut Reader<'_>, source: &Chosen) -> Result<Self, Malformed> {
        Ok(Self { run: Run::decode(reader, source)?, bytes_each: f32::from_bits(reader.u32()?) })
    }
}

#[derive(Clone, Copy)]
struct SourceTotals {
    records: u64,
    bytes: f64,
    times: TimeSpan,
}

impl Search {
    pub(crate) fn streams(&self, criteria: &Arc<Criteria>) -> StreamList {
        let mut matches =
            Matches::<SizedRun>::new(self, criteria, criteria.range, Direction::OldestFirst);
        let mut by_source: Vec<Option<SourceTotals>> = Vec::new();
        while let Some(SizedRun { run, bytes_each }) = matches.next_hit() {
            by_source.resize(by_source.len().max(run.source.get() + 1), None);
            let times = TimeSpan::at(run.first.time());
            let totals = by_source[run.source.get()].get_or_insert(SourceTotals {
                records: 0,
                bytes: 0.0,
                times,
            });
            totals.records += u64::from(run.len);
            totals.bytes += f64::from(bytes_each) * f64::from(run.len);
            totals.times.to = times.to;
        }

        let mut streams = BTreeMap::new();
        for (source, own) in criteria.sources_from(0).iter().zip(by_source) {
            let (stream, Some(own)) = (source.stream(), own) else { continue };
            let totals = streams
                .entry((stream.namespace(), stream.clone()))
                .or_insert_with(|| StreamTotals::new(stream.clone(), own.times));
            totals.records += own.records;
            totals.bytes += own.bytes.round() as u64;
            totals.times = totals.times.union(own.times);
            totals.sources += 1;
        }
        let mut list = StreamList::default();
        list.streams = streams.into_values().collect();
        let records = list.streams.iter().map(|stream| stream.records).sum();
        list.summary = self.summarize(criteria, matches.report(), records);
        list
    }
}
