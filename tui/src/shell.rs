//! The `oklog query` command that gives what a view shows.

use oklog_common::address::{API_PORT, Address};
use oklog_common::query::Query;
use oklog_common::time::UnixMillis;
use oklog_common::time_text::format_duration;

use crate::range::TimeRange;

pub(crate) fn query_command(
    query: &Query,
    range: TimeRange,
    stores: &[Address],
    is_statistics: bool,
) -> String {
    let mut words = vec!["oklog".to_owned(), "query".to_owned()];
    let mut flag = |name: &str, value: &str| words.extend([name.to_owned(), quote(value)]);
    let is_default = |store: &Address| {
        matches!(store.host(), "localhost" | "127.0.0.1") && store.port() == API_PORT
    };
    if !stores.iter().all(is_default) {
        stores.iter().for_each(|store| flag("--store", &store.to_string()));
    }
    match range {
        TimeRange::Last(duration) => flag("--from", &format_duration(duration)),
        TimeRange::ALL => {}
        TimeRange::Between(span) => {
            flag("--from", &span.from.to_string());
            if span.to != UnixMillis::MAX {
                flag("--to", &span.to.to_string());
            }
        }
    }
    let Query { patterns, selection, .. } = query;
    selection.streams.iter().for_each(|stream| flag("--stream", stream));
    selection.labels.iter().for_each(|label| flag("--label", &label.to_string()));
    if !patterns.main.is_empty() {
        flag("-q", &patterns.main);
    }
    patterns.and.iter().for_each(|pattern| flag("--and", pattern));
    patterns.not.iter().for_each(|pattern| flag("--not", pattern));
    let switches = [
        (range == TimeRange::ALL, "--all"),
        (patterns.regex, "--regex"),
        (patterns.ignore_case, "-i"),
        (is_statistics, "--stats"),
    ];
    words.extend(switches.into_iter().filter(|(is_on, _)| *is_on).map(|(_, name)| name.to_owned()));
    words.join(" ")
}

/// A pattern may come from a log, so it must neither run nor steer anything when it is pasted.
fn quote(word: &str) -> String {
    if !word.is_empty()
        && word.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"_-.,:/=@+".contains(&byte))
    {
        return word.to_owned();
    }
    let mut quoted = String::from("'");
    for character in word.chars() {
        match character {
            '\'' => quoted.push_str(r"'\''"),
            _ if character.is_control() => {
                let bytes: String =
                    character.to_string().bytes().map(|byte| format!("\\x{byte:02x}")).collect();
                quoted.push_str(&format!("'$'{bytes}''"));
            }
            _ => quoted.push(character),
        }
    }
    quoted + "'"
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn nothing_in_a_pattern_escapes_its_quotes() {
        assert_eq!(quote("host=web-1"), "host=web-1");
        assert_eq!(quote("it's $(rm) \x1b"), r"'it'\''s $(rm) '$'\x1b'''");
    }
}
