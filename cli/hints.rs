//! Tells when a search names something that no record has, so that a typo does not pass for "no
//! errors". Each check is a small search of its own. A check that fails gives no hint.

use std::collections::BTreeSet;

use jiff::tz::TimeZone;
use oklog_common::api::{Breakdown, Summary};
use oklog_common::client::{AnswerPart, Client};
use oklog_common::query::{Page, Query, Take};
use oklog_common::source::Source;
use oklog_common::visible::Visible;
use oklog_query::api::{FieldRow, Rows};
use oklog_query::{FieldName, FieldPlan, fetch_rows, has_field};

use crate::failure::tell;
use crate::flags::search::RangeArgs;

const MAX_SUGGESTIONS: usize = 3;
/// A name is suggested if it is at least this similar, on a scale from 0 to 1.
const MIN_SIMILARITY: f64 = 0.75;
/// A name is not suggested beside one that is this much more similar.
const MAX_SHORTFALL: f64 = 0.1;
const MAX_LISTED_SOURCES: u32 = 10_000;

/// A search that has ended.
pub(crate) struct Finished<'a> {
    pub client: &'a Client,
    pub query: &'a Query,
    pub summary: &'a Summary,
    pub range: &'a RangeArgs,
    pub zone: &'a TimeZone,
}

impl Finished<'_> {
    /// Prints the hints. `unseen` are the fields that the command wanted beside those of its
    /// condition, and that no match had.
    pub(crate) async fn print_hints(&self, unseen: Vec<FieldName>) {
        let mut hints = self.name_hints(unseen).await;
        if self.is_empty() && self.summary.complete {
            match self.summary.stored {
                Some(_) => hints.extend(self.regex_hint()),
                None => hints.push("nothing is stored yet".to_owned()),
            }
            hints.extend(self.range_hint().filter(|_| hints.is_empty()));
        }
        print(&hints);
    }

    /// Prints only the hints about streams, labels and fields.
    pub(crate) async fn print_hints_on_names(&self) {
        print(&self.name_hints(Vec::new()).await);
    }

    fn is_empty(&self) -> bool {
        self.summary.matches == 0 && !self.summary.limited
    }

    async fn name_hints(&self, unseen: Vec<FieldName>) -> Vec<String> {
        if !self.summary.complete || self.summary.stored.is_none() {
            return Vec::new();
        }
        let mut hints = self.source_hints(self.is_empty()).await;
        hints.extend(self.field_hints(unseen, self.is_empty()).await);
        hints
    }

    /// Returns the search for everything in the range.
    fn whole_range(&self) -> Query {
        let mut query = Query::default();
        query.range = self.query.range;
        query
    }

    /// Whether the search is known to have no match.
    async fn finds_nothing(&self, query: &Query) -> bool {
        let Ok(mut answer) = self.client.query(query, Page::new(Take::Newest(1), 0)).await else {
            return false;
        };
        matches!(answer.next().await, Ok(AnswerPart::Summary(summary)) if summary.complete)
    }

    /// Checks each stream and label against all that is stored, so that a quiet one is not taken
    /// for a typo.
    async fn source_hints(&self, is_empty: bool) -> Vec<String> {
        let (selection, mut hints) = (&self.query.selection, Vec::new());
        let has_one_of_each = selection.streams.len() <= 1 && selection.labels.len() <= 1;
        if has_one_of_each && !is_empty {
            return hints;
        }
        for glob in &selection.streams {
            let mut query = Query::default();
            query.selection.streams.push(glob.clone());
            if self.finds_nothing(&query).await {
                let streams = self.sources().await.into_iter().map(|own| own.stream().to_string());
                let nearest = suggest(glob, streams.collect(), "`oklog streams` lists them");
                hints.push(format!("no stream matches {glob}; {nearest}"));
            }
        }
        for label in &selection.labels {
            let mut query = Query::default();
            query.selection.labels.push(label.clone());
            if self.finds_nothing(&query).await {
                let sources = self.sources().await;
                let labels = sources.iter().flat_map(|source| source.labels());
                let labels = labels.map(|(key, value)| format!("{key}={value}")).collect();
                let nearest =
                    suggest(&label.to_string(), labels, "`oklog query --stats` lists sources");
                hints.push(format!("no source has the label {label}; {nearest}"));
            }
        }
        hints
    }

    /// Returns the sources of the range, or if it has none, of all time.
    async fn sources(&self) -> Vec<Source> {
        let mut breakdown = Breakdown::default();
        (breakdown.buckets, breakdown.sources) = (1, MAX_LISTED_SOURCES);
        for query in [self.whole_range(), Query::default()] {
            match self.client.statistics(&query, breakdown).await {
                Ok(counted) if counted.sources.is_empty() => {}
                Ok(counted) => return counted.sources.into_iter().map(|own| own.source).collect(),
                Err(_) => break,
            }
        }
        Vec::new()
    }

    async fn field_hints(&self, unseen: Vec<FieldName>, is_empty: bool) -> Vec<String> {
        let plan = FieldPlan::new(&self.query.fields).unwrap_or_default();
        let named = plan.names().iter().filter(|name| is_empty || !plan.requires(name));
        let mut scope = self.whole_range();
        scope.selection = self.query.selection.clone();
        scope.fields.extractions.clone_from(&self.query.fields.extractions);
        let (mut hints, mut known) = (Vec::new(), None);
        for name in BTreeSet::from_iter(named.chain(&unseen)) {
            let mut query = scope.clone();
            query.fields.conditions.push(has_field(name));
            if !self.finds_nothing(&query).await || self.finds_nothing(&scope).await {
                continue;
            }
            if known.is_none() {
                known = Some(self.field_names(&scope).await);
            }
            let (typed, names) = (name.key().unwrap_or("level"), known.clone().unwrap_or_default());
            let nearest = suggest(typed, names, "`oklog fields` lists those that occur");
            hints.push(format!("no record in the range has the field {typed}; {nearest}"));
        }
        hints
    }

    async fn field_names(&self, scope: &Query) -> BTreeSet<String> {
        let mut parameters = scope.to_parameters();
        parameters.push("values", 0);
        parameters.push("limit", 10_000);
        let answer = fetch_rows::<FieldRow>(self.client, "/v1/fields", parameters, drop).await;
        answer.into_iter().flat_map(|Rows { rows, .. }| rows).map(|row| row.field).collect()
    }

    fn regex_hint(&self) -> Option<String> {
        let patterns = &self.query.patterns;
        let looks_like_regex = |text: &&String| {
            let signs = [
                ".*", ".+", "|", r"\d", r"\w", r"\s", r"\b", r"\.", "0-9]", "a-z]", "]+", "]*",
                ")?",
            ];
            signs.iter().any(|sign| text.contains(sign))
                || text.starts_with('^')
                || text.ends_with('$')
        };
        let mut texts = [&patterns.main].into_iter().chain(&patterns.and);
        let text = texts.find(looks_like_regex).filter(|_| !patterns.regex)?;
        Some(format!("no record holds the text {text}; add --regex if it is a regular expression"))
    }

    fn range_hint(&self) -> Option<String> {
        let (stored, asked) = (self.summary.stored?, self.query.range.times());
        let where_searched = if self.range.from.is_none() && stored.from < asked.from {
            "in the last hour"
        } else if stored.to < asked.from || stored.from > asked.to {
            "in that range"
        } else {
            return None;
        };
        let [from, to] = [stored.from, stored.to].map(|time| time.in_zone(self.zone));
        Some(format!(
            "no match {where_searched}; records from {from} to {to} are stored; use --from or --all"
        ))
    }
}

fn print(hints: &[String]) {
    hints.iter().for_each(|hint| tell(format_args!("oklog: {}", Visible::line(hint))));
}

/// Asks whether one of the nearest `names` was meant. If none is near, returns `otherwise`.
fn suggest(typed: &str, names: BTreeSet<String>, otherwise: &str) -> String {
    let typed = typed.to_lowercase();
    let similarity = |name: &str| {
        let name = name.to_lowercase();
        let last_part = name.rsplit(['.', '/']).next().unwrap_or_default();
        if typed.len() >= 3 && strsim::osa_distance(&typed, &name) == 1 {
            return 0.95;
        }
        strsim::jaro_winkler(&typed, &name).max(0.95 * strsim::jaro_winkler(&typed, last_part))
    };
    let mut ranked = Vec::from_iter(names.iter().map(|name| (similarity(name), name.as_str())));
    ranked.sort_by(|a, b| b.0.total_cmp(&a.0));
    let least = ranked.first().map_or(0.0, |(best, _)| best - MAX_SHORTFALL).max(MIN_SIMILARITY);
    ranked.retain(|&(similarity, _)| similarity >= least);
    let nearest = Vec::from_iter(ranked.into_iter().take(MAX_SUGGESTIONS).map(|(_, name)| name));
    if nearest.is_empty() {
        otherwise.to_owned()
    } else {
        format!("did you mean {}?", nearest.join(" or "))
    }
}
