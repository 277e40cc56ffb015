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
use oklog_query::{BadFields, FieldPlan, Level};

use crate::failure::Failure;

#[derive(Clone, Debug, Args)]
pub(crate) struct SearchArgs {
    /// Text to find; a regular expression with --regex. Without one, every record matches
    #[arg(conflicts_with = "query")]
    pattern: Option<String>,
    #[command(flatten)]
    flags: PatternArgs,
}

/// The flags of a search whose pattern cannot be a positional argument.
#[derive(Clone, Debug, Args)]
pub(crate) struct PatternArgs {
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
    /// A record's fields must meet this, as in 'status>=500 and not path=/health*' (repeatable)
    #[arg(long = "where", value_name = "EXPR")]
    conditions: Vec<String>,
    /// Only records of at least this level: trace, debug, info, warn, error or fatal
    #[arg(long, value_name = "LEVEL")]
    level: Option<Level>,
    /// Make fields of this regular expression's named groups, as in 'took (?<ms>\d+)' (repeatable)
    #[arg(long, value_name = "REGEX")]
    extract: Vec<String>,
}

#[derive(Clone, Debug, Args)]
pub(crate) struct RangeArgs {
    /// The earliest time: 15m, 2d, yesterday, 10:30, "2026-01-15 10:30", RFC 3339, epoch or ULID
    /// [default: 1h]
    #[arg(long, visible_alias = "since", value_name = "TIME")]
    pub from: Option<String>,
    /// The latest time, in the same forms [default: none]
    #[arg(long, visible_alias = "until", value_name = "TIME")]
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
        self.flags.checked_query(self.pattern.as_deref(), stream_key)
    }
}

impl PatternArgs {
    /// Returns the checked query over all time.
    pub(crate) fn query(&self) -> Result<Query, Failure> {
        self.checked_query(None, "--stream").map(|(query, _)| query)
    }

    fn checked_query(
        &self,
        pattern: Option<&str>,
        stream_key: &str,
    ) -> Result<(Query, Matcher), Failure> {
        let mut query = Query::default();
        query.patterns.main = pattern.or(self.query.as_deref()).unwrap_or_default().to_owned();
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
        query.fields.extractions.clone_from(&self.extract);
        query.fields.conditions.clone_from(&self.conditions);
        query.fields.conditions.extend(self.level.map(|level| format!("level>={level}")));
        match FieldPlan::new(&query.fields) {
            Ok(_) => Ok(()),
            Err(BadFields::Condition(error)) => Err(Failure::Expression(error)),
            Err(error) => Err(Failure::Usage(format!("--{error}"))),
        }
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
