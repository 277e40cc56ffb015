//! Takes a record's text apart for the detail pane: JSON, logfmt, or the IDs in plain text.

use std::sync::LazyLock;

use oklog_common::record::Record;
use oklog_fields::{Value, json_elements, json_fields, logfmt_fields};
use regex::Regex;
use serde_json::value::RawValue;

const MAX_FIELDS: usize = 2000;
const MAX_TIMESTAMP_BYTES: usize = 48;
const MAX_DEPTH: usize = 16;
const MAX_PLAIN_VALUES: usize = 12;

/// UUIDs, long hexadecimal numbers and IPv4 addresses.
static IDENTIFIER: LazyLock<Regex> = LazyLock::new(|| {
    let pattern = r"(?-u)\b([0-9a-fA-F]{8}(-[0-9a-fA-F]{4}){3}-[0-9a-fA-F]{12}|[0-9a-fA-F]{12,}|(\d{1,3}\.){3}\d{1,3})\b";
    Regex::new(pattern).expect("the pattern is valid")
});

/// A timestamp in RFC 3339 or a variant, or in syslog's or Apache's form. The groups capture the
/// minutes and the seconds.
static LEADING_TIMESTAMP: LazyLock<regex::bytes::Regex> = LazyLock::new(|| {
    let pattern = r"(?-u)\A\[?(?:\d{4}[-/]\d\d[-/]\d\d[T ]|(?:[A-Z][a-z]{2} ){1,2}[ \d]\d )\d\d:(\d\d):(\d\d)(?:[.,]\d+)?(?:Z|[+-]\d\d:?\d\d| \d{4}\])?\]? +";
    regex::bytes::Regex::new(pattern).expect("the pattern is valid")
});

/// Returns the length of the timestamp at the start of the text if it repeats the record's own
/// time, and otherwise 0.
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
    /// The key, indented by its depth.
    pub key: String,
    /// The value as it is written in the text, so that a search for it matches. `None` for an
    /// object or array whose children follow.
    pub value: Option<String>,
}

/// A member of a JSON object, or an element of an array with its index as the key.
struct Child<'a> {
    key: String,
    value: Value<'a>,
}

/// Returns the fields of a record's text. A text that ends in a valid JSON object gives that
/// object's members. Any other text gives its `key=value` pairs, and then its IDs and addresses.
pub(crate) fn fields_of(text: &[u8]) -> Vec<Field> {
    let text = String::from_utf8_lossy(text);
    let mut fields = Vec::new();
    // JSON often follows a timestamp or a prefix.
    let object = text.find('{').map(|start| text[start..].trim_end());
    if let Some(object) = object.filter(|json| serde_json::from_str::<&RawValue>(json).is_ok()) {
        add_json(children(object.as_bytes()), 0, &mut fields);
    }
    if !fields.is_empty() {
        return fields;
    }
    let pairs = logfmt_fields(text.as_bytes()).filter_map(|pair| {
        Some(Field { key: identifier(pair.key)?.to_owned(), value: Some(as_written(pair.value)) })
    });
    fields.extend(pairs.take(MAX_FIELDS));
    for found in IDENTIFIER.find_iter(&text).take(MAX_PLAIN_VALUES) {
        if !fields.iter().any(|field| field.value.as_deref() == Some(found.as_str())) {
            let key = if found.as_str().contains('.') { "address" } else { "id" };
            fields.push(Field { key: key.to_owned(), value: Some(found.as_str().to_owned()) });
        }
    }
    fields
}

/// Returns the name at the end of a logfmt key, such as `id` in `call(id`, if it is an identifier.
fn identifier(key: &[u8]) -> Option<&str> {
    let is_separator = |c: char| c.is_whitespace() || ";([".contains(c);
    let name = str::from_utf8(key).ok()?.rsplit(is_separator).next()?;
    let rest = name.strip_prefix(|c: char| c.is_ascii_alphabetic() || "_@".contains(c))?;
    rest.chars().all(|c| c.is_ascii_alphanumeric() || "_.-".contains(c)).then_some(name)
}

fn as_written(value: Value<'_>) -> String {
    String::from_utf8_lossy(value.text()).into_owned()
}

/// Decodes the escapes of a JSON key. A key with an invalid escape stays as it is written.
fn unescape(key: &[u8]) -> String {
    serde_json::from_slice(&[b"\"", key, b"\""].concat())
        .unwrap_or_else(|_| String::from_utf8_lossy(key).into_owned())
}

/// Returns the direct children of a JSON object or array, in the order of the text.
fn children(json: &[u8]) -> Vec<Child<'_>> {
    match json.first() {
        Some(b'{') => json_fields(json)
            .filter(|member| !member.is_nested())
            .map(|member| Child { key: unescape(member.key), value: member.value })
            .collect(),
        _ => json_elements(json)
            .enumerate()
            .map(|(index, value)| Child { key: format!("[{index}]"), value })
            .collect(),
    }
}

fn add_json(members: Vec<Child<'_>>, depth: usize, fields: &mut Vec<Field>) {
    for Child { key, value } in members {
        if fields.len() >= MAX_FIELDS {
            return;
        }
        let key = format!("{}{key}", "  ".repeat(depth));
        let may_expand = depth < MAX_DEPTH && !value.is_quoted();
        let inner = if may_expand { children(value.text()) } else { Vec::new() };
        fields.push(Field { key, value: inner.is_empty().then(|| as_written(value)) });
        add_json(inner, depth + 1, fields);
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
