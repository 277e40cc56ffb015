//! Which batch each record came in: a row for each run of counters.
//!
//! A record's counter leads to its row, and so to its arrival, at no cost per
//! record. Searches by record time never read this table.

use oklog_common::codec::{Malformed, Put, Reader};
use oklog_common::id::{Counter, NodeId};
use oklog_common::time::UnixMillis;

use super::stripe::DecodedBatch;
use crate::arrival::Arrival;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
struct Row {
    first_counter: Counter,
    records: u32,
    arrival: Arrival,
    sealed_at: UnixMillis,
}

#[derive(Debug, Default, PartialEq, Eq)]
pub(super) struct BatchTable(Vec<Row>);

impl BatchTable {
    /// One row, unless the batch's IDs were imported and form several runs.
    pub(super) fn add(&mut self, decoded: &DecodedBatch) {
        let earlier_rows = self.0.len();
        for run in decoded.batch.runs.as_slice() {
            match self.0[earlier_rows..].last_mut() {
                Some(row) if row.first_counter.wrapping_add(row.records) == run.first.counter() => {
                    row.records += run.len;
                }
                _ => self.0.push(Row {
                    first_counter: run.first.counter(),
                    records: run.len,
                    arrival: decoded.arrival,
                    sealed_at: decoded.sealed_at,
                }),
            }
        }
    }

    pub(super) fn counter_runs(&self) -> Vec<std::ops::Range<u128>> {
        self.0
            .iter()
            .map(|row| row.first_counter.get()..row.first_counter.get() + u128::from(row.records))
            .collect()
    }

    pub(super) fn len(&self) -> usize {
        self.0.len()
    }

    /// Of the copies of a resent batch, the earliest arrival is the one that counts.
    pub(super) fn encode(mut self) -> Vec<u8> {
        self.0.sort_unstable();
        self.0.dedup_by(|later, earlier| {
            (later.first_counter, later.records, later.sealed_at)
                == (earlier.first_counter, earlier.records, earlier.sealed_at)
        });
        let mut out = Vec::new();
        out.put_len(self.0.len());
        let mut last = Row::default();
        for row in self.0 {
            out.put_delta(
                row.first_counter.get(),
                last.first_counter.wrapping_add(last.records).get(),
            );
            out.put_varint(row.records);
            out.put_delta(row.arrival.time.get(), last.arrival.time.get());
            out.put_delta(row.arrival.ingester.to_bits(), last.arrival.ingester.to_bits());
            out.put_delta(row.arrival.sequence, last.arrival.sequence);
            out.put_delta(row.sealed_at.get(), row.arrival.time.get());
            last = row;
        }
        out
    }

    pub(super) fn decode(bytes: &[u8]) -> Result<Self, Malformed> {
        let mut reader = Reader::new(bytes);
        let mut last = Row::default();
        let rows = reader.list(|reader| {
            let expected = last.first_counter.wrapping_add(last.records);
            let first_counter = Counter::new(reader.delta(expected.get())?);
            let records = reader.varint()?;
            let arrival = Arrival {
                time: reader.time_delta(last.arrival.time)?,
                ingester: NodeId::from_bits(reader.delta(last.arrival.ingester.to_bits())?),
                sequence: reader.delta(last.arrival.sequence)?,
            };
            last = Row {
                first_counter,
                records,
                arrival,
                sealed_at: reader.time_delta(arrival.time)?,
            };
            Ok(last)
        })?;
        reader.finish()?;
        Ok(Self(rows))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rows_survive_and_a_resent_batch_keeps_its_earliest_arrival() {
        let row = |counter, time, node| Row {
            first_counter: Counter::new(counter),
            records: 3,
            arrival: Arrival {
                time: UnixMillis::new(time),
                ingester: NodeId::from_bits(node),
                sequence: time * 7,
            },
            sealed_at: UnixMillis::new(50),
        };
        let table =
            BatchTable(vec![row(1 << 79, 90, 1), row(5, 80, u64::MAX), row(1 << 79, 20, 2)]);
        let expected = BatchTable(vec![row(5, 80, u64::MAX), row(1 << 79, 20, 2)]);
        assert_eq!(BatchTable::decode(&table.encode()), Ok(expected));
    }
}
