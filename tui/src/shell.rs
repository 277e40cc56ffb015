//! The `oklog query` command that gives what a view shows.

use oklog_common::address::{API_PORT, Address};
use oklog_common::query::Query;
use oklog_common::shell::QueryCommand;
use oklog_common::time::UnixMillis;
use oklog_common::time_text::format_duration;

use crate::range::TimeRange;

pub(crate) fn query_command(
    query: &Query,
    range: TimeRange,
    stores: &[Address],
    is_statistics: bool,
) -> String {
    let mut command = QueryCommand::default();
    let is_default = |store: &Address| {
        matches!(store.host(), "localhost" | "127.0.0.1") && store.port() == API_PORT
    };
    if !stores.iter().all(is_default) {
        stores.iter().for_each(|store| _ = command.flag("--store", store));
    }
    match range {
        TimeRange::Last(duration) => command.flag("--from", format_duration(duration)),
        TimeRange::ALL => command.switch("--all", true),
        TimeRange::Between(span) if span.to == UnixMillis::MAX => command.flag("--from", span.from),
        TimeRange::Between(span) => command.flag("--from", span.from).flag("--to", span.to),
    };
    command.search(query).switch("--stats", is_statistics).to_string()
}
