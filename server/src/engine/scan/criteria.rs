//! A compiled query.

use std::ops::ControlFlow;
use std::sync::{Arc, OnceLock};

use oklog_common::frame::Batch;
use oklog_common::id::IdRange;
use oklog_common::pattern::{BadPattern, Matcher, Need};
use oklog_common::query::Query;
use oklog_common::record::Record;
use oklog_common::runs::{RunCursor, SourceIndex};
use oklog_common::selector::{BadGlob, Selection, Selector};
use oklog_common::source::{Label, Source};
use oklog_common::time::TimeSpan;
use oklog_query::BadFields;
use oklog_segment::{EncodedSource, Screener};

use super::fields::FieldCriteria;
use super::numbering::{NumberedSource, SourceNumbering};
use crate::base::memory::Compiled;

/// This many hex digits in a row are taken for an ID.
const ID_DIGITS: usize = 8;

#[derive(Debug, thiserror::Error)]
pub(crate) enum BadQuery {
    #[error("parameter q, and or not: {0}")]
    Pattern(#[from] BadPattern),
    #[error("parameter stream: {0}")]
    Stream(#[from] BadGlob),
    #[error("parameter {0}")]
    Fields(#[from] BadFields),
}

#[derive(Debug)]
enum Sources {
    Selected { asked: Box<Selector>, asked_streams: Box<Selector>, allowed: Selector },
    Only(Arc<Source>),
}

#[derive(Debug)]
pub(crate) struct Criteria {
    pub matcher: Arc<Compiled>,
    pub fields: Arc<FieldCriteria>,
    pub range: IdRange,
    /// A block is skipped if none of its batches arrived in this span. The other blocks are read
    /// whole.
    pub arrivals: TimeSpan,
    sources: Arc<Sources>,
    /// The uncompiled query, which is what other nodes are sent.
    pub query: Query,
    /// The globs that the asker's token is limited to.
    within: Vec<String>,
    /// This is compiled only once a block of columns is met.
    screener: Arc<OnceLock<Screener>>,
    pub numbering: SourceNumbering,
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
        let of_streams = |globs: &[String]| {
            let mut selection = Selection::default();
            selection.streams = globs.to_vec();
            Selector::new(&selection)
        };
        Ok(Arc::new(Self {
            matcher,
            fields: Arc::new(FieldCriteria::new(&query.fields)?),
            arrivals: TimeSpan::ALL,
            range: query.range,
            query: query.clone(),
            sources: Arc::new(Sources::Selected {
                asked: Selector::new(&query.selection)?.into(),
                asked_streams: of_streams(&query.selection.streams)?.into(),
                allowed: of_streams(within)?,
            }),
            within: within.to_vec(),
            screener: Arc::default(),
            numbering: SourceNumbering::default(),
        }))
    }

    /// Returns criteria that match every record of one source in `range`.
    pub(crate) fn all_of(source: &Arc<Source>, range: IdRange) -> Arc<Self> {
        Arc::new(Self {
            matcher: Arc::default(),
            fields: Arc::default(),
            arrivals: TimeSpan::ALL,
            range,
            query: Query::default(),
            within: Vec::new(),
            sources: Arc::new(Sources::Only(Arc::clone(source))),
            screener: Arc::default(),
            numbering: SourceNumbering::default(),
        })
    }

    /// Returns criteria with the same patterns and sources, for another ID range and arrival span.
    pub(crate) fn narrowed(&self, range: IdRange, arrivals: TimeSpan) -> Arc<Self> {
        let (matcher, sources) = (Arc::clone(&self.matcher), Arc::clone(&self.sources));
        let (query, within) = (self.query.clone(), self.within.clone());
        Arc::new(Self {
            matcher,
            fields: Arc::clone(&self.fields),
            range,
            arrivals,
            sources,
            query,
            within,
            screener: Arc::clone(&self.screener),
            numbering: SourceNumbering::default(),
        })
    }

    /// Returns these criteria with a further `--where` expression.
    pub(crate) fn with_condition(&self, condition: &str) -> Result<Arc<Self>, BadQuery> {
        let mut query = self.query.clone();
        query.fields.conditions.push(condition.to_owned());
        Self::with_matcher(&query, &self.within, Arc::clone(&self.matcher))
    }

    /// Whether every covered record matches, so that none need be read to count them.
    pub(super) fn matches_everything(&self) -> bool {
        self.matcher.matches_everything() && !self.fields.has_condition()
    }

    /// Whether a record of a covered source matches, at whatever time.
    pub(crate) fn matches(&self, record: &Record) -> bool {
        self.matcher.matches(record) && self.fields.passes(record)
    }

    /// Whether the search looks for an ID, such as a trace's, and so is likely to have few matches.
    pub(crate) fn seeks_id(&self) -> bool {
        let Query { patterns, fields, .. } = &self.query;
        let texts = [&patterns.main].into_iter().chain(&patterns.and).chain(&fields.conditions);
        let mut words = texts.flat_map(|text| text.split(|c: char| !c.is_ascii_hexdigit()));
        words.any(|word| word.len() >= ID_DIGITS)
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

    pub(crate) fn covers(&self, source: &Source) -> bool {
        match &*self.sources {
            Sources::Selected { asked, allowed, .. } => {
                asked.selects(source) && allowed.selects(source)
            }
            Sources::Only(only) => **only == *source,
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
                    let record = Record::from_entry(run.first, source, entry);
                    match self.fields.passes(&record) {
                        true => take(run.source, record),
                        false => ControlFlow::Continue(()),
                    }
                }
                None => ControlFlow::Continue(()),
            }
        })
    }

    /// Whether the search may cover sources of the stream. `source` stands for the stream alone.
    pub(super) fn covers_stream(&self, source: &Source) -> bool {
        match &*self.sources {
            Sources::Selected { asked_streams, allowed, .. } => {
                asked_streams.selects(source) && allowed.selects(source)
            }
            Sources::Only(only) => only.stream() == source.stream(),
        }
    }

    /// Whether the search may cover only some of a stream's sources.
    pub(super) fn selects_by_labels(&self) -> bool {
        let Selection { labels, exact_labels, .. } = &self.query.selection;
        self.only_source().is_some() || *exact_labels || !labels.is_empty()
    }

    /// As [`Self::covers`]. Most sources that are not covered are told without being decoded.
    pub(super) fn covers_encoded(&self, source: EncodedSource<'_>) -> bool {
        let has = |key: &str, value: &str| source.label(key) == Some(value.as_bytes());
        let labels = &self.query.selection.labels;
        let may_have_key_of = |label: &Label| {
            let mut alternatives = labels.iter().filter(|other| other.key() == label.key());
            alternatives.any(|other| other.value().contains('*') || has(other.key(), other.value()))
        };
        let may_cover = match self.only_source() {
            Some(only) => only.labels().iter().all(|(key, value)| has(key, value)),
            None => labels.iter().all(may_have_key_of),
        };
        may_cover && self.covers(&source.decode())
    }

    pub(super) fn choose(&self, source: &Arc<Source>) -> Option<NumberedSource> {
        self.covers(source).then(|| self.numbering.number_shared(source))
    }

    pub(super) fn screener(&self) -> &Screener {
        self.screener.get_or_init(|| Screener::new(&self.query.patterns))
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
