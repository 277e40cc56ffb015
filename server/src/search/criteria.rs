//! A compiled query, and the sources that it has met.

use std::collections::HashMap;
use std::sync::Arc;

use oklog_common::frame::Batch;
use oklog_common::id::IdRange;
use oklog_common::pattern::{BadPattern, Matcher};
use oklog_common::query::Query;
use oklog_common::record::Record;
use oklog_common::runs::SourceIndex;
use oklog_common::selector::{BadGlob, Selector};
use oklog_common::source::Source;
use parking_lot::Mutex;

use super::hit::Candidates;

#[derive(Debug, thiserror::Error)]
pub(crate) enum BadQuery {
    #[error("parameter q, and or not: {0}")]
    Pattern(#[from] BadPattern),
    #[error("parameter stream: {0}")]
    Stream(#[from] BadGlob),
}

#[derive(Debug)]
enum Sources {
    Selected(Selector),
    Only(Arc<Source>),
}

/// A source that the search covers.
#[derive(Clone, Debug)]
pub(super) struct Chosen {
    pub source: Arc<Source>,
    /// The same in every segment, so that counting needs no look-up.
    pub number: SourceIndex,
}

#[derive(Debug)]
pub(crate) struct Criteria {
    pub(super) matcher: Matcher,
    pub range: IdRange,
    sources: Sources,
    numbers: Mutex<HashMap<Arc<Source>, SourceIndex>>,
}

impl Criteria {
    pub(crate) fn new(query: &Query) -> Result<Arc<Self>, BadQuery> {
        Ok(Arc::new(Self {
            matcher: Matcher::new(&query.patterns)?,
            range: query.range,
            sources: Sources::Selected(Selector::new(&query.selection)?),
            numbers: Mutex::default(),
        }))
    }

    /// Every record of one source.
    pub(super) fn all_of(source: &Arc<Source>) -> Arc<Self> {
        Arc::new(Self {
            matcher: Matcher::default(),
            range: IdRange::ALL,
            sources: Sources::Only(Arc::clone(source)),
            numbers: Mutex::default(),
        })
    }

    fn covers(&self, source: &Arc<Source>) -> bool {
        match &self.sources {
            Sources::Selected(selector) => selector.selects(source),
            Sources::Only(only) => only == source,
        }
    }

    /// The batch's matches in its own order, whatever their time.
    pub(crate) fn matches_in(&self, batch: &Batch) -> Vec<Record> {
        // They are not counted, so they need no number, and a tail's memory stays flat.
        let choose = |source| {
            self.covers(source)
                .then(|| Chosen { source: Arc::clone(source), number: SourceIndex(0) })
        };
        let chosen: Vec<_> = batch.sources.iter().map(choose).collect();
        let sources: Vec<_> = chosen.iter().map(Option::as_ref).collect();
        let mut records = Vec::new();
        Candidates { runs: &batch.runs, sources: &sources, range: IdRange::ALL }.scan(
            &batch.entries,
            &self.matcher,
            &mut records,
        );
        records
    }

    pub(super) fn choose(&self, source: &Arc<Source>) -> Option<Chosen> {
        self.covers(source).then(|| {
            let mut numbers = self.numbers.lock();
            let next = SourceIndex(numbers.len() as u32);
            let number = *numbers.entry(Arc::clone(source)).or_insert(next);
            Chosen { source: Arc::clone(source), number }
        })
    }

    /// The sources chosen so far.
    pub(super) fn chosen(&self) -> Vec<Chosen> {
        let numbers = self.numbers.lock();
        numbers
            .iter()
            .map(|(source, &number)| Chosen { source: Arc::clone(source), number })
            .collect()
    }
}
