//! The content of a notification, independent of the webhook's format.

use oklog_common::id::RecordId;
use oklog_common::record::Record;
use oklog_common::source::StreamName;
use oklog_common::time::UnixMillis;
use oklog_common::visible::Visible;
use serde::{Deserialize, Serialize};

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
