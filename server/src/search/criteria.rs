//! A compiled query, and the sources that it has met.

use std::collections::HashMap;
use std::sync::Arc;

use oklog_common::frame::Batch;
use oklog_common::id::IdRange;
use oklog_common::pattern::{BadPattern, Matcher};
use oklog_common::query::Query;
use oklog_common::record::Record;
use oklog_common::runs::SourceIndex;
use oklog_common::selector::{BadGlob, Selection, Selector};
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
    Selected { asked: Selector, allowed: Selector },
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
    /// As it was asked, for other nodes.
    query: Query,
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
    /// With any globs `within`, it covers only the streams that also match one of them.
    pub(crate) fn new(query: &Query, within: &[String]) -> Result<Arc<Self>, BadQuery> {
        let mut allowed = Selection::default();
        allowed.streams = within.to_vec();
        Ok(Arc::new(Self {
            matcher: Matcher::new(&query.patterns)?,
            range: query.range,
            query: query.clone(),
            sources: Sources::Selected {
                asked: Selector::new(&query.selection)?,
                allowed: Selector::new(&allowed)?,
            },
            within: allowed.streams,
            numbers: Mutex::default(),
        }))
    }

    /// Every record of one source.
    pub(crate) fn all_of(source: &Arc<Source>, range: IdRange) -> Arc<Self> {
        Arc::new(Self {
            matcher: Matcher::default(),
            range,
            query: Query::default(),
            within: Vec::new(),
            sources: Sources::Only(Arc::clone(source)),
            numbers: Mutex::default(),
        })
    }

    /// How much was read says something of other streams, so a limited token is not told.
    pub(crate) fn is_limited(&self) -> bool {
        !self.within.is_empty()
    }

    fn covers(&self, source: &Arc<Source>) -> bool {
        match &self.sources {
            Sources::Selected { asked, allowed } => {
                asked.selects(source) && allowed.selects(source)
            }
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
        self.covers(source).then(|| self.number(source))
    }

    /// For a source that is known to be covered.
    pub(super) fn number(&self, source: &Arc<Source>) -> Chosen {
        let Numbers { by_source, sources } = &mut *self.numbers.lock();
        let number = *by_source.entry(Arc::clone(source)).or_insert_with(|| {
            sources.push(Arc::clone(source));
            SourceIndex(sources.len() as u32 - 1)
        });
        Chosen { source: Arc::clone(source), number }
    }

    /// The sources chosen so far, by number, from the `first` on.
    pub(super) fn sources_from(&self, first: usize) -> Vec<Arc<Source>> {
        self.numbers.lock().sources.get(first..).unwrap_or_default().to_vec()
    }

    /// What another node needs to search `range`.
    pub(super) fn request(&self, range: IdRange, has_text: bool, is_newest_first: bool) -> String {
        let mut query = self.query.clone();
        query.range = range;
        let mut parameters = query.to_parameters();
        self.within.iter().for_each(|glob| parameters.push("within", glob));
        parameters.push("text", has_text);
        parameters.push("newest_first", is_newest_first);
        if let Sources::Only(source) = &self.sources {
            parameters.push("source", serde_json::json!(source));
        }
        parameters.encode()
    }
}
