//! The IDs and sources of a sequence of records, stored as runs.
//!
//! A run is records of one source and one millisecond with consecutive
//! counters, so it is also an unbroken range of IDs. Runs are encoded as a count
//! and four columns of varints, which compress better than rows: source, length,
//! time (against the previous run's) and counter (against the one that would
//! follow that source's previous run).

use crate::codec::{Malformed, Put, Reader};
use crate::id::{Counter, IdRange, RecordId};
use crate::time::UnixMillis;

/// A position in the source table of a batch, block or segment.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct SourceIndex(pub u32);

impl SourceIndex {
    pub fn get(self) -> usize {
        self.0 as usize
    }
}

/// Records of one source with consecutive IDs. Never empty.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Run {
    pub first: RecordId,
    pub len: u32,
    pub source: SourceIndex,
}

impl Run {
    pub fn ids(self) -> IdRange {
        IdRange { first: self.first, last: self.first.saturating_add(self.len - 1) }
    }

    /// Returns the part of the run that lies in `range`.
    #[inline]
    pub fn within(self, range: IdRange) -> Option<Self> {
        let ids = self.ids().intersection(range);
        let len = ids.last.to_bits().checked_sub(ids.first.to_bits())? as u32 + 1;
        Some(Self { first: ids.first, len, ..self })
    }
}

/// The IDs and sources of records, in the records' order.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Runs(Vec<Run>);

impl Runs {
    #[inline]
    pub fn push(&mut self, id: RecordId, source: SourceIndex) {
        self.push_run(Run { first: id, len: 1, source });
    }

    #[inline]
    pub(crate) fn push_run(&mut self, new: Run) {
        match self.0.last_mut() {
            Some(run)
                if run.source == new.source
                    && run.ids().last.next() == Some(new.first)
                    && new.first.counter() != Counter::MIN =>
            {
                run.len += new.len;
            }
            _ => self.0.push(new),
        }
    }

    pub fn as_slice(&self) -> &[Run] {
        &self.0
    }

    pub fn clear(&mut self) {
        self.0.clear();
    }

    /// Returns each record as a run of length one.
    pub fn records(&self) -> impl Iterator<Item = Run> {
        self.0.iter().flat_map(|run| {
            (0..run.len).map(|step| Run { first: run.first.saturating_add(step), len: 1, ..*run })
        })
    }

    pub fn ids(&self) -> IdRange {
        self.0.iter().fold(IdRange::EMPTY, |range, run| range.union(run.ids()))
    }

    /// Adds `base` to every counter.
    pub(crate) fn shift_counters(&mut self, base: Counter) {
        for run in &mut self.0 {
            let counter = Counter::new(run.first.counter().get() + base.get());
            run.first = RecordId::new(run.first.time(), counter);
        }
    }

    /// Encodes the runs. `time` is the base of the first time delta, and `counters` holds the base
    /// of each source's first counter delta.
    pub fn encode(&self, mut time: UnixMillis, mut counters: Vec<Counter>, out: &mut Vec<u8>) {
        out.put_len(self.0.len());
        self.0.iter().for_each(|run| out.put_varint(run.source.0));
        self.0.iter().for_each(|run| out.put_varint(run.len));
        for run in &self.0 {
            out.put_delta(run.first.time().get(), time.get());
            time = run.first.time();
        }
        for run in &self.0 {
            let expected = &mut counters[run.source.get()];
            out.put_delta(run.first.counter().get(), expected.get());
            *expected = run.first.counter().wrapping_add(run.len);
        }
    }

    /// Reads what [`Self::encode`] wrote for `records` records, from the same start values.
    pub fn decode(
        reader: &mut Reader<'_>,
        records: u32,
        mut time: UnixMillis,
        mut counters: Vec<Counter>,
    ) -> Result<Self, Malformed> {
        const MISCOUNTED: Malformed = Malformed("its IDs do not match its record count");
        let count = reader.count()?;
        if count > records as usize {
            return Err(MISCOUNTED);
        }
        let mut runs = vec![Run { first: RecordId::MIN, len: 0, source: SourceIndex(0) }; count];
        for run in &mut runs {
            run.source = SourceIndex(reader.varint()?);
        }
        let mut total = 0;
        for run in &mut runs {
            run.len = reader.varint()?;
            total += u64::from(run.len);
        }
        if total != u64::from(records) {
            return Err(MISCOUNTED);
        }
        for run in &mut runs {
            time = reader.time_delta(time)?;
            run.first = RecordId::new(time, Counter::MIN);
        }
        for run in &mut runs {
            let expected = counters
                .get_mut(run.source.get())
                .ok_or(Malformed("a record names a source that is not listed"))?;
            let counter = Counter::new(reader.delta(expected.get())?);
            if run.len == 0 || counter.wrapping_add(run.len - 1) < counter {
                return Err(Malformed("a run of IDs is empty or overflows"));
            }
            run.first = RecordId::new(run.first.time(), counter);
            *expected = counter.wrapping_add(run.len);
        }
        Ok(Self(runs))
    }
}

/// Finds the ID and source of records by position, in rising order.
#[derive(Debug)]
pub struct RunCursor<'a> {
    runs: &'a [Run],
    passed: u32,
}

impl<'a> RunCursor<'a> {
    pub fn new(runs: &'a Runs) -> Self {
        Self { runs: &runs.0, passed: 0 }
    }

    /// Returns the record at `index`, as a run of length one.
    #[inline]
    pub fn record_at(&mut self, index: u32) -> Option<Run> {
        loop {
            let (run, later) = self.runs.split_first()?;
            let step = index.checked_sub(self.passed)?;
            if step < run.len {
                return Some(Run { first: run.first.saturating_add(step), len: 1, ..*run });
            }
            self.passed += run.len;
            self.runs = later;
        }
    }
}
