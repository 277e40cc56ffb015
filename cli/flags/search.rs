//! The flags that say what to search for, and where.

use clap::Args;
use jiff::tz::TimeZone;
use oklog_common::id::IdRange;
use oklog_common::pattern::Matcher;
use oklog_common::query::{DEFAULT_FROM, Query};
use oklog_common::selector::Selector;
use oklog_common::source::Label;
use oklog_common::time::{Clock, SystemClock};
use oklog_common::time_text::parse_time;

use crate::failure::Failure;

#[derive(Clone, Debug, Args)]
pub(crate) struct SearchArgs {
    /// Text to find; a regular expression with --regex. Without one, every record matches
    #[arg(conflicts_with = "query")]
    pattern: Option<String>,
    /// The pattern as a flag, for a pattern that starts with a dash
    #[arg(short, long, value_name = "PATTERN")]
    query: Option<String>,
    /// Read all patterns as regular expressions
    #[arg(long)]
    regex: bool,
    /// Ignore case
    #[arg(short, long)]
    ignore_case: bool,
    #[command(flatten)]
    filter: FilterArgs,
}

/// The flags that narrow a search, apart from its main pattern.
#[derive(Clone, Debug, Args)]
pub(crate) struct FilterArgs {
    /// A record must also contain this (repeatable)
    #[arg(long, value_name = "PATTERN")]
    and: Vec<String>,
    /// A record must not contain this (repeatable)
    #[arg(long, value_name = "PATTERN")]
    not: Vec<String>,
    /// Only streams that match this glob (repeatable)
    #[arg(long, value_name = "GLOB")]
    stream: Vec<String>,
    /// Only sources with this label; * matches any text (repeatable)
    #[arg(long, value_name = "K=V")]
    label: Vec<Label>,
}

#[derive(Clone, Debug, Args)]
pub(crate) struct RangeArgs {
    /// The earliest time: 15m, 2d, yesterday, 10:30, "2026-01-15 10:30", RFC 3339, epoch or ULID
    /// [default: 1h]
    #[arg(long, value_name = "TIME")]
    pub from: Option<String>,
    /// The latest time, in the same forms [default: none]
    #[arg(long, value_name = "TIME")]
    pub to: Option<String>,
    /// Search all time
    #[arg(long, conflicts_with_all = ["from", "to"])]
    pub all: bool,
}

impl SearchArgs {
    /// Returns the query over all time, and its matcher. The query is checked here, so that a
    /// mistake is reported even if no server answers.
    pub(crate) fn query(&self) -> Result<(Query, Matcher), Failure> {
        self.checked_query("--stream")
    }

    /// As [`Self::query`], for a caller whose user knows the stream setting as `stream_key`.
    pub(super) fn checked_query(&self, stream_key: &str) -> Result<(Query, Matcher), Failure> {
        let mut query = Query::default();
        query.patterns.main =
            self.pattern.clone().or_else(|| self.query.clone()).unwrap_or_default();
        query.patterns.regex = self.regex;
        query.patterns.ignore_case = self.ignore_case;
        self.filter.add_to(&mut query, stream_key)?;
        let matcher = Matcher::new(&query.patterns).map_err(Failure::usage)?;
        Ok((query, matcher))
    }
}

impl FilterArgs {
    /// Adds the flags to `query`. An error names the stream setting as `stream_key`.
    pub(crate) fn add_to(&self, query: &mut Query, stream_key: &str) -> Result<(), Failure> {
        query.patterns.and.extend_from_slice(&self.and);
        query.patterns.not.extend_from_slice(&self.not);
        query.selection.streams.clone_from(&self.stream);
        query.selection.labels.clone_from(&self.label);
        Selector::new(&query.selection)
            .map_err(|error| Failure::Usage(format!("{stream_key}: {error}")))?;
        Ok(())
    }
}

impl RangeArgs {
    pub(crate) fn range(&self, zone: &TimeZone) -> Result<IdRange, Failure> {
        let now = SystemClock.now();
        let parse = |flag, text| {
            parse_time(text, now, zone).map_err(|error| Failure::Usage(format!("{flag}: {error}")))
        };
        let mut range = IdRange::ALL;
        if !self.all {
            range.first = parse("--from", self.from.as_deref().unwrap_or(DEFAULT_FROM))?.first;
        }
        if let Some(to) = &self.to {
            range.last = parse("--to", to)?.last;
        }
        if range.is_empty() {
            let [from, to] = [range.first, range.last].map(|id| id.time().in_zone(zone));
            let default = if self.from.is_none() { ", an hour ago by default" } else { "" };
            return Err(Failure::Usage(format!(
                "--from ({from}{default}) is after --to ({to}); give an earlier one, as in --from 2d --to 1d"
            )));
        }
        Ok(range)
    }
}
