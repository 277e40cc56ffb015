//! A compiled query, and the numbering of the sources that its search has met.

use std::collections::HashMap;
use std::ops::ControlFlow;
use std::sync::Arc;

use oklog_common::frame::Batch;
use oklog_common::id::IdRange;
use oklog_common::pattern::{BadPattern, Matcher, Need};
use oklog_common::query::Query;
use oklog_common::record::Record;
use oklog_common::runs::{RunCursor, SourceIndex};
use oklog_common::selector::{BadGlob, Selection, Selector};
use oklog_common::source::Source;
use oklog_common::time::TimeSpan;
use parking_lot::Mutex;

use crate::base::memory::Compiled;

#[derive(Debug, thiserror::Error)]
pub(crate) enum BadQuery {
    #[error("parameter q, and or not: {0}")]
    Pattern(#[from] BadPattern),
    #[error("parameter stream: {0}")]
    Stream(#[from] BadGlob),
}

#[derive(Debug)]
enum Sources {
    Selected { asked: Selector, allowed: Selector },
    Only(Arc<Source>),
}

/// A source that the search covers.
#[derive(Clone, Debug)]
pub(crate) struct NumberedSource {
    pub source: Arc<Source>,
    /// The source's number in this search. It is the same in every segment, so that counting needs
    /// no look-up.
    pub number: SourceIndex,
    /// The mean size of the source's records in the segment that is being scanned.
    pub mean_bytes: f32,
}

#[derive(Debug)]
pub(crate) struct Criteria {
    pub matcher: Arc<Compiled>,
    pub range: IdRange,
    /// A block is skipped if none of its batches arrived in this span. The other blocks are read
    /// whole.
    pub arrivals: TimeSpan,
    sources: Arc<Sources>,
    /// The uncompiled query, which is what other nodes are sent.
    pub query: Query,
    /// The globs that the asker's token is limited to.
    within: Vec<String>,
    numbers: Mutex<Numbers>,
}

#[derive(Debug, Default)]
struct Numbers {
    by_source: HashMap<Arc<Source>, SourceIndex>,
    sources: Vec<Arc<Source>>,
}

impl Criteria {
    /// Compiles a query of the node's own, outside the memory budget. A client's patterns are
    /// compiled within the budget, and passed to [`Self::with_matcher`].
    pub(crate) fn new(query: &Query, within: &[String]) -> Result<Arc<Self>, BadQuery> {
        Self::with_matcher(query, within, Compiled::outside_budget(Matcher::new(&query.patterns)?))
    }

    /// Builds criteria from compiled patterns. If `within` has any globs, the search covers only
    /// the streams that also match one of them.
    pub(crate) fn with_matcher(
        query: &Query,
        within: &[String],
        matcher: Arc<Compiled>,
    ) -> Result<Arc<Self>, BadQuery> {
        let mut allowed = Selection::default();
        allowed.streams = within.to_vec();
        Ok(Arc::new(Self {
            matcher,
            arrivals: TimeSpan::ALL,
            range: query.range,
            query: query.clone(),
            sources: Arc::new(Sources::Selected {
                asked: Selector::new(&query.selection)?,
                allowed: Selector::new(&allowed)?,
            }),
            within: allowed.streams,
            numbers: Mutex::default(),
        }))
    }

    /// Returns criteria that match every record of one source in `range`.
    pub(crate) fn all_of(source: &Arc<Source>, range: IdRange) -> Arc<Self> {
        Arc::new(Self {
            matcher: Arc::default(),
            arrivals: TimeSpan::ALL,
            range,
            query: Query::default(),
            within: Vec::new(),
            sources: Arc::new(Sources::Only(Arc::clone(source))),
            numbers: Mutex::default(),
        })
    }

    /// Returns criteria with the same patterns and sources, for another ID range and arrival span.
    pub(crate) fn narrowed(&self, range: IdRange, arrivals: TimeSpan) -> Arc<Self> {
        let (matcher, sources) = (Arc::clone(&self.matcher), Arc::clone(&self.sources));
        let (query, within) = (self.query.clone(), self.within.clone());
        Arc::new(Self {
            matcher,
            range,
            arrivals,
            sources,
            query,
            within,
            numbers: Mutex::default(),
        })
    }

    /// Returns globs of which every covered stream matches one: the query's, or else the token's.
    /// An empty list means any stream.
    pub(crate) fn globs(&self) -> &[String] {
        if self.query.selection.streams.is_empty() {
            &self.within
        } else {
            &self.query.selection.streams
        }
    }

    pub(crate) fn need(&self) -> &Need {
        self.matcher.need()
    }

    /// Whether the asker's token is limited to some streams. Such an asker is not told how much was
    /// read, because that would reveal something about the other streams.
    pub(crate) fn is_limited(&self) -> bool {
        !self.within.is_empty()
    }

    pub(crate) fn covers(&self, source: &Arc<Source>) -> bool {
        match &*self.sources {
            Sources::Selected { asked, allowed } => {
                asked.selects(source) && allowed.selects(source)
            }
            Sources::Only(only) => only == source,
        }
    }

    /// Passes the batch's matches to `take` in the batch's own order, ignoring the time range.
    /// `start` and the result mean the same as in [`Matcher::scan_from`].
    pub(crate) fn scan_batch(
        &self,
        batch: &Batch,
        start: usize,
        mut take: impl FnMut(SourceIndex, Record) -> ControlFlow<()>,
    ) -> Option<usize> {
        let covered: Vec<_> = batch.sources.iter().map(|source| self.covers(source)).collect();
        if !covered.contains(&true) {
            return None;
        }
        let mut runs = RunCursor::new(&batch.runs);
        self.matcher.scan_from(&batch.entries, start, |index, entry| {
            match runs.record_at(index).filter(|run| covered[run.source.get()]) {
                Some(run) => {
                    let source = &batch.sources[run.source.get()];
                    take(run.source, Record::from_entry(run.first, source, entry))
                }
                None => ControlFlow::Continue(()),
            }
        })
    }

    pub(super) fn choose(&self, source: &Arc<Source>) -> Option<NumberedSource> {
        self.covers(source).then(|| self.number(source))
    }

    /// Returns the source with its number in this search, assigning one on first use. The caller
    /// must know that the search covers the source.
    pub(crate) fn number(&self, source: &Arc<Source>) -> NumberedSource {
        let Numbers { by_source, sources } = &mut *self.numbers.lock();
        let number = *by_source.entry(Arc::clone(source)).or_insert_with(|| {
            sources.push(Arc::clone(source));
            SourceIndex(sources.len() as u32 - 1)
        });
        NumberedSource { source: Arc::clone(source), number, mean_bytes: 0.0 }
    }

    /// Returns the sources that have been numbered so far, in order, starting at number `first`.
    pub(crate) fn sources_from(&self, first: usize) -> Vec<Arc<Source>> {
        self.numbers.lock().sources.get(first..).unwrap_or_default().to_vec()
    }

    /// The globs that the asker's token is limited to.
    pub(crate) fn allowed_streams(&self) -> &[String] {
        &self.within
    }

    /// Returns the source, if these criteria were made by [`Self::all_of`].
    pub(crate) fn only_source(&self) -> Option<&Arc<Source>> {
        match &*self.sources {
            Sources::Only(source) => Some(source),
            Sources::Selected { .. } => None,
        }
    }
}
