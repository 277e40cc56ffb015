//! Takes a record's text apart for the detail pane: JSON, logfmt, or the IDs in plain text.

use std::sync::LazyLock;

use oklog_common::record::Record;
use regex::Regex;
use serde::de::{Deserialize, Deserializer, MapAccess, Visitor};
use serde_json::value::RawValue;

const MAX_FIELDS: usize = 2000;
const MAX_TIMESTAMP_BYTES: usize = 48;
const MAX_DEPTH: usize = 16;
const MAX_PLAIN_VALUES: usize = 12;

static PAIR: LazyLock<Regex> = LazyLock::new(|| {
    Regex::new(r#"(?:^|[\s,;(\[])([A-Za-z_@][0-9A-Za-z_.-]*)=(?:"((?:[^"\\\n]|\\.)*)"|(\S*))"#)
        .expect("the pattern is valid")
});
/// UUIDs, long hexadecimal numbers and IPv4 addresses.
static IDENTIFIER: LazyLock<Regex> = LazyLock::new(|| {
    let pattern = r"(?-u)\b([0-9a-fA-F]{8}(-[0-9a-fA-F]{4}){3}-[0-9a-fA-F]{12}|[0-9a-fA-F]{12,}|(\d{1,3}\.){3}\d{1,3})\b";
    Regex::new(pattern).expect("the pattern is valid")
});

/// RFC 3339 and its variants, syslog's and Apache's, with the minutes and seconds as groups.
static LEADING_TIMESTAMP: LazyLock<regex::bytes::Regex> = LazyLock::new(|| {
    let pattern = r"(?-u)\A\[?(?:\d{4}[-/]\d\d[-/]\d\d[T ]|(?:[A-Z][a-z]{2} ){1,2}[ \d]\d )\d\d:(\d\d):(\d\d)(?:[.,]\d+)?(?:Z|[+-]\d\d:?\d\d| \d{4}\])?\]? +";
    regex::bytes::Regex::new(pattern).expect("the pattern is valid")
});

/// The bytes at the start of the text that only say the record's own time again.
pub(crate) fn leading_timestamp_len(record: &Record) -> usize {
    let seconds = record.id.time().get() / 1000;
    // Zones differ by whole quarters of an hour.
    let is_own = |found: &regex::bytes::Captures<'_>| {
        let number = |group: usize| {
            found[group].iter().fold(0, |sum, digit| sum * 10 + u64::from(digit - b'0'))
        };
        (number(1) * 60 + number(2)) % 900 == seconds % 900
    };
    let start = &record.text[..record.text.len().min(MAX_TIMESTAMP_BYTES)];
    LEADING_TIMESTAMP.captures(start).filter(is_own).map_or(0, |found| found[0].len())
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Field {
    /// Indented by its depth.
    pub key: String,
    /// As it is written in the text, so that a search for it finds it. None for an object or array.
    pub value: Option<String>,
}

/// The members of a JSON object, in their own order.
struct Members<'a>(Vec<(String, &'a RawValue)>);

impl<'de> Deserialize<'de> for Members<'de> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct InOrder;
        impl<'de> Visitor<'de> for InOrder {
            type Value = Members<'de>;

            fn expecting(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                f.write_str("an object")
            }

            fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<Members<'de>, A::Error> {
                std::iter::from_fn(|| map.next_entry().transpose())
                    .collect::<Result<_, _>>()
                    .map(Members)
            }
        }
        deserializer.deserialize_map(InOrder)
    }
}

pub(crate) fn fields_of(text: &[u8]) -> Vec<Field> {
    let text = String::from_utf8_lossy(text);
    let mut fields = Vec::new();
    // JSON often follows a timestamp or a prefix.
    if let Some(members) = text.find('{').and_then(|start| children(text[start..].trim_end())) {
        add_json(members, 0, &mut fields);
        return fields;
    }
    for pair in PAIR.captures_iter(&text).take(MAX_FIELDS) {
        let value = pair.get(2).or(pair.get(3)).map(|value| value.as_str().to_owned());
        fields.push(Field { key: pair[1].to_owned(), value });
    }
    for found in IDENTIFIER.find_iter(&text).take(MAX_PLAIN_VALUES) {
        if !fields.iter().any(|field| field.value.as_deref() == Some(found.as_str())) {
            let key = if found.as_str().contains('.') { "address" } else { "id" };
            fields.push(Field { key: key.to_owned(), value: Some(found.as_str().to_owned()) });
        }
    }
    fields
}

fn children(json: &str) -> Option<Vec<(String, &RawValue)>> {
    let found: Vec<_> = match json.as_bytes().first()? {
        b'{' => serde_json::from_str::<Members<'_>>(json).ok()?.0,
        b'[' => (0..)
            .map(|index| format!("[{index}]"))
            .zip(serde_json::from_str::<Vec<_>>(json).ok()?)
            .collect(),
        _ => return None,
    };
    (!found.is_empty()).then_some(found)
}

fn add_json(members: Vec<(String, &RawValue)>, depth: usize, fields: &mut Vec<Field>) {
    for (key, value) in members {
        if fields.len() >= MAX_FIELDS {
            return;
        }
        let (key, json) = (format!("{}{key}", "  ".repeat(depth)), value.get());
        match children(json).filter(|_| depth < MAX_DEPTH) {
            Some(inner) => {
                fields.push(Field { key, value: None });
                add_json(inner, depth + 1, fields);
            }
            None => {
                let unquoted = json.strip_prefix('"').and_then(|json| json.strip_suffix('"'));
                fields.push(Field { key, value: Some(unquoted.unwrap_or(json).to_owned()) });
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn listed(text: &str) -> Vec<String> {
        fields_of(text.as_bytes())
            .into_iter()
            .map(|f| format!("{}={}", f.key, f.value.unwrap_or_default()))
            .collect()
    }

    #[test]
    fn json_keeps_its_order_and_its_spelling() {
        let text = r#"app: {"z":1.50,"a":{"path":"a\/b","tags":["x"]},"none":{}}"#;
        assert_eq!(
            listed(text),
            ["z=1.50", "a=", r"  path=a\/b", "  tags=", "    [0]=x", "none={}"]
        );
    }

    #[test]
    fn logfmt_and_plain_text_give_their_values() {
        assert_eq!(
            listed(r#"level=info msg="a b=c" peer=10.0.0.1"#),
            ["level=info", "msg=a b=c", "peer=10.0.0.1"]
        );
        assert_eq!(
            listed("from 10.0.0.7 {job 5b2d48e6a0c4}"),
            ["address=10.0.0.7", "id=5b2d48e6a0c4"]
        );
    }
}
