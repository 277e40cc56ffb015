//! The content of a notification, independent of the webhook's format.

use std::collections::BTreeMap;
use std::fmt;

use oklog_common::id::RecordId;
use oklog_common::record::Record;
use oklog_common::source::StreamName;
use oklog_common::time::UnixMillis;
use oklog_common::visible::Visible;
use oklog_query::api::GroupRow;
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64;

/// The two limits keep a notice's samples within Slack's 3,000 characters for one text.
const MAX_TEXT_CHARS: usize = 400;
const MAX_SOURCE_CHARS: usize = 100;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(super) enum NoticeKind {
    Firing,
    /// The rule is still firing.
    Reminder,
    Resolved,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Notice {
    pub news: NoticeKind,
    /// When the rule began to fire.
    pub since: UnixMillis,
    pub time: UnixMillis,
    pub matches: u64,
    pub samples: Vec<Sample>,
    pub command: String,
    /// The worst of the groups that are in breach.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub groups: Vec<Breach>,
}

/// A group that is in breach, with its values shortened and their control codes escaped.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Breach {
    pub by: BTreeMap<String, Option<String>>,
    pub count: u64,
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub calc: BTreeMap<String, serde_json::Value>,
}

impl Breach {
    pub(super) fn new(GroupRow { by, count, calc, .. }: &GroupRow) -> Self {
        let shortened = |value: &String| shorten(value.as_bytes(), MAX_SOURCE_CHARS);
        Self {
            by: by
                .iter()
                .map(|(field, value)| (field.clone(), value.as_ref().map(shortened)))
                .collect(),
            count: *count,
            calc: calc
                .iter()
                .map(|(name, figure)| (name.clone(), serde_json::json!(figure)))
                .collect(),
        }
    }

    /// Returns a hash that tells the group from the rule's others.
    pub(super) fn identity(&self) -> u32 {
        xxh3_64(serde_json::json!(self.by).to_string().as_bytes()) as u32
    }
}

impl fmt::Display for Breach {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (field, value) in &self.by {
            write!(f, "{field}={} ", value.as_deref().unwrap_or("(none)"))?;
        }
        write!(f, "count={}", self.count)?;
        self.calc.iter().try_for_each(|(name, figure)| write!(f, " {name}={figure}"))
    }
}

/// A matching record, shortened to one line and with its control codes escaped.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Sample {
    pub id: RecordId,
    pub time: UnixMillis,
    pub stream: StreamName,
    pub source: String,
    pub text: String,
}

impl Sample {
    pub(super) fn new(record: &Record) -> Self {
        Self {
            id: record.id,
            time: record.id.time(),
            stream: record.source.stream().clone(),
            source: shorten(record.source.short_name().as_bytes(), MAX_SOURCE_CHARS),
            text: shorten(&record.text, MAX_TEXT_CHARS),
        }
    }
}

/// Escapes control codes, and cuts the result after `max_chars` characters. A cut text ends in `…`.
fn shorten(bytes: &[u8], max_chars: usize) -> String {
    // No character is longer than four bytes, so this is enough to know whether there are more.
    let start = &bytes[..bytes.len().min(4 * (max_chars + 1))];
    let mut text = Visible::line(start).to_string();
    if let Some((end, _)) = text.char_indices().nth(max_chars) {
        text.replace_range(end.., "…");
    }
    text
}

#[cfg(test)]
mod tests {

    use super::*;

    #[test]
    fn text_is_cut_between_characters_and_only_when_it_is_too_long() {
        assert_eq!(shorten("🦀🦀🦀".as_bytes(), 3), "🦀🦀🦀");
        assert_eq!(shorten("🦀🦀🦀🦀".as_bytes(), 3), "🦀🦀🦀…");
        assert_eq!(shorten("a🦀🦀🦀🦀".as_bytes(), 3), "a🦀🦀…");
        assert_eq!(shorten(b"\x1b\xff\n", 8), r"\x1b\xff…");
    }
}
