//! A whole record, and its form as one line of JSON.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::io::{self, Write};
use std::sync::Arc;

use base64::Engine;
use base64::engine::general_purpose::STANDARD as BASE64;
use serde::{Deserialize, Serialize};
use serde_json::Serializer;
use serde_json::value::RawValue;

pub use crate::attribute::Attribute;
use crate::entries::Entry;
use crate::id::RecordId;
use crate::source::Source;
use crate::time::UnixMillis;

/// One log record.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Record {
    pub id: RecordId,
    pub source: Arc<Source>,
    /// The text, which may be any bytes. It holds newlines only where lines were joined.
    pub text: Vec<u8>,
    pub attributes: Vec<Attribute>,
    /// This is a later piece of a line that was too long for one record.
    pub continues: bool,
    /// In an answer, the record is a neighbour of a match and not itself a match.
    pub is_context: bool,
    /// In an answer with context, the record does not directly follow the one before it.
    pub starts_group: bool,
    /// From an exact reader, the cursor that resumes with the next record.
    pub cursor: Option<Box<str>>,
}

impl Record {
    pub fn new(id: RecordId, source: Arc<Source>, text: Vec<u8>) -> Self {
        let attributes = Vec::new();
        Self {
            id,
            source,
            text,
            attributes,
            continues: false,
            is_context: false,
            starts_group: false,
            cursor: None,
        }
    }

    pub fn from_entry(id: RecordId, source: &Arc<Source>, entry: Entry<'_>) -> Self {
        Self {
            attributes: entry.attributes(),
            continues: entry.continues(),
            ..Self::new(id, Arc::clone(source), entry.text().to_vec())
        }
    }

    /// Appends the record as one line of JSON.
    pub fn write_json(&self, out: &mut Vec<u8>) {
        let text = match str::from_utf8(&self.text) {
            Ok(text) => Cow::Borrowed(text),
            Err(_) => String::from_utf8_lossy(&self.text),
        };
        let line = WrittenLine {
            id: self.id,
            time: self.id.time(),
            stream: self.source.stream().as_str(),
            labels: self.source.labels(),
            text: &text,
            bytes: matches!(text, Cow::Owned(_)).then(|| BASE64.encode(&self.text)),
            attributes: self.attributes.iter().map(|a| (&*a.key, &*a.value)).collect(),
            continues: self.continues,
            context: self.is_context,
            starts_group: self.starts_group,
            cursor: self.cursor.as_deref(),
        };
        write_json_line(&line, out);
    }
}

#[derive(Serialize)]
struct WrittenLine<'a> {
    id: RecordId,
    time: UnixMillis,
    stream: &'a str,
    labels: &'a BTreeMap<String, String>,
    text: &'a str,
    #[serde(skip_serializing_if = "Option::is_none")]
    bytes: Option<String>,
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    attributes: BTreeMap<&'a str, &'a str>,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    continues: bool,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    context: bool,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    starts_group: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    cursor: Option<&'a str>,
}

#[derive(Deserialize)]
struct ReadLine<'a> {
    id: &'a str,
    stream: &'a str,
    #[serde(borrow)]
    labels: &'a RawValue,
    text: String,
    bytes: Option<String>,
    #[serde(default)]
    attributes: BTreeMap<String, String>,
    #[serde(default)]
    continues: bool,
    #[serde(default)]
    context: bool,
    #[serde(default)]
    starts_group: bool,
    cursor: Option<Box<str>>,
}

/// Parses records from lines of JSON. Consecutive records with equal sources share one [`Source`].
#[derive(Debug, Default)]
pub(crate) struct RecordParser {
    source: Arc<Source>,
    labels_json: String,
}

impl RecordParser {
    pub(crate) fn parse(&mut self, line: &str) -> serde_json::Result<Record> {
        use serde::de::Error;
        let line: ReadLine<'_> = serde_json::from_str(line)?;
        if line.labels.get() != self.labels_json || line.stream != self.source.stream().as_str() {
            let source = serde_json::json!({ "stream": line.stream, "labels": line.labels });
            self.source = serde_json::from_value(source)?;
            line.labels.get().clone_into(&mut self.labels_json);
        }
        let attributes = line.attributes.into_iter();
        Ok(Record {
            id: line.id.parse().map_err(Error::custom)?,
            source: Arc::clone(&self.source),
            text: match line.bytes {
                Some(bytes) => BASE64.decode(bytes).map_err(Error::custom)?,
                None => line.text.into_bytes(),
            },
            attributes: attributes.map(|(key, value)| Attribute { key, value }).collect(),
            continues: line.continues,
            is_context: line.context,
            starts_group: line.starts_group,
            cursor: line.cursor,
        })
    }
}

/// Appends `value` as one line of JSON that is safe to print on a terminal.
///
/// # Panics
///
/// If `value` cannot be serialised as JSON, such as a map whose keys are not strings.
pub fn write_json_line(value: &impl Serialize, out: &mut Vec<u8>) {
    const DEL: u8 = 0x7f;
    const C1_LEAD_BYTE: u8 = 0xc2;
    let start = out.len();
    let mut written = serde_json::to_writer(&mut *out, value);
    // Scanning the whole line once costs much less than scanning each of its strings.
    if memchr::memchr2(DEL, C1_LEAD_BYTE, &out[start..]).is_some() {
        out.truncate(start);
        written = value.serialize(&mut Serializer::with_formatter(&mut *out, EscapeAllControls));
    }
    written.expect("API types have a JSON form");
    out.push(b'\n');
}

/// A formatter that also escapes DEL and the C1 controls. JSON allows them unescaped, and some
/// terminals obey them.
struct EscapeAllControls;

impl serde_json::ser::Formatter for EscapeAllControls {
    fn write_string_fragment<W: ?Sized + Write>(
        &mut self,
        out: &mut W,
        fragment: &str,
    ) -> io::Result<()> {
        fragment.chars().try_for_each(|character| {
            if character.is_control() {
                write!(out, "\\u{:04x}", character as u32)
            } else {
                write!(out, "{character}")
            }
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_text_survives_json_and_no_control_code_is_written() {
        let texts: [&[u8]; 4] = [b"", b"a\"\\\n\0\x1b[2J", "\u{9b}\u{7f}µ".as_bytes(), b"a\xffb"];
        for text in texts {
            let source = Source::new("a/b".parse().unwrap(), ["k=\"\u{9b}".parse().unwrap()]);
            let mut record = Record::new(RecordId::MAX, source.unwrap().into(), text.to_vec());
            record.attributes.push(Attribute { key: "k".into(), value: "v".into() });
            let mut json = Vec::new();
            record.write_json(&mut json);
            let json = str::from_utf8(&json).unwrap().trim_end();
            assert!(!json.contains(char::is_control), "{json:?}");
            assert_eq!(RecordParser::default().parse(json).unwrap(), record);
        }
    }
}
