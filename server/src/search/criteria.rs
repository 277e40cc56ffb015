//! A compiled query, and the sources that it has met.

use std::collections::HashMap;
use std::ops::ControlFlow;
use std::sync::Arc;

use oklog_common::frame::Batch;
use oklog_common::id::IdRange;
use oklog_common::pattern::{BadPattern, Matcher, Need};
use oklog_common::query::{Parameters, Query};
use oklog_common::record::Record;
use oklog_common::runs::{RunCursor, SourceIndex};
use oklog_common::selector::{BadGlob, Selection, Selector};
use oklog_common::source::Source;
use oklog_common::time::TimeSpan;
use parking_lot::Mutex;

use super::Wanted;
use crate::arrival::SpanText;
use crate::memory::Compiled;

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
pub(super) struct Chosen {
    pub source: Arc<Source>,
    /// The same in every segment, so that counting needs no look-up.
    pub number: SourceIndex,
    /// The mean size of its records in the segment at hand.
    pub mean_bytes: f32,
}

#[derive(Debug)]
pub(crate) struct Criteria {
    pub(super) matcher: Arc<Compiled>,
    pub range: IdRange,
    /// Blocks with no batch that arrived within this are passed over. The others are read whole.
    pub(super) arrivals: TimeSpan,
    sources: Arc<Sources>,
    /// As it was asked, for other nodes.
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
    /// For the node's own searches. A client's patterns are compiled within the memory budget.
    pub(crate) fn new(query: &Query, within: &[String]) -> Result<Arc<Self>, BadQuery> {
        Self::with_matcher(query, within, Compiled::outside_budget(Matcher::new(&query.patterns)?))
    }

    /// With any globs `within`, it covers only the streams that also match one of them.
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

    /// Every record of one source.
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

    /// The same patterns and sources, for some batches only.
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

    /// The globs that its streams must match, if there are any.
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

    /// How much was read says something of other streams, so a limited token is not told.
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

    /// Offers the batch's matches to `take` in the batch's own order, whatever their time.
    /// `start` and the result are those of [`Matcher::scan_from`].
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

    pub(super) fn choose(&self, source: &Arc<Source>) -> Option<Chosen> {
        self.covers(source).then(|| self.number(source))
    }

    /// For a source that is known to be covered.
    pub(super) fn number(&self, source: &Arc<Source>) -> Chosen {
        let Numbers { by_source, sources } = &mut *self.numbers.lock();
        let number = *by_source.entry(Arc::clone(source)).or_insert_with(|| {
            sources.push(Arc::clone(source));
            SourceIndex(sources.len() as u32 - 1)
        });
        Chosen { source: Arc::clone(source), number, mean_bytes: 0.0 }
    }

    /// The sources chosen so far, by number, from the `first` on.
    pub(super) fn sources_from(&self, first: usize) -> Vec<Arc<Source>> {
        self.numbers.lock().sources.get(first..).unwrap_or_default().to_vec()
    }

    /// What another node needs to search `range`.
    pub(super) fn request(
        &self,
        range: IdRange,
        wanted: Wanted,
        is_newest_first: bool,
    ) -> Parameters {
        let mut query = self.query.clone();
        query.range = range;
        let mut parameters = query.to_parameters();
        self.within.iter().for_each(|glob| parameters.push("within", glob));
        parameters.push("wanted", wanted);
        parameters.push("arrivals", SpanText(self.arrivals));
        parameters.push("newest_first", is_newest_first);
        if let Sources::Only(source) = &*self.sources {
            parameters.push("source", serde_json::json!(source));
        }
        parameters
    }
}
