//! Unwraps the lines that container runtimes write.
//!
//! ```text
//! {"log":"text\n","stream":"stdout","time":"2026-01-15T10:30:00.123456789Z"}   Docker
//! 2026-01-15T10:30:00.123456789Z stdout F text                                  CRI
//! ```
//!
//! Both split long lines: Docker leaves the newline off all but the last piece,
//! and CRI tags those pieces `P`. Docker adds an object `attrs` when it is told to log labels,
//! variables or a tag.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::sync::Arc;

use oklog_common::record::Attribute;
use oklog_common::source::{Label, Source};
use oklog_common::time::UnixMillis;
use serde::Deserialize;
use serde::de::{Deserializer, Visitor};
use serde_json::Value;

/// The output that a container wrote to. The discriminant is the index of its channel.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(super) enum Output {
    Stdout = 1,
    Stderr = 2,
}

impl Output {
    /// Returns the source of a channel: the log's own, plus an `output` label for a container's
    /// output.
    pub(super) fn source_at(channel: usize, base: &Arc<Source>) -> Arc<Source> {
        let name = match channel {
            1 => "stdout",
            2 => "stderr",
            _ => return Arc::clone(base),
        };
        let own = base.labels().iter().map(|(key, value)| Label::new(key, value));
        let labels = [Label::new("output", name)].into_iter().chain(own).flatten();
        Source::new(base.stream().clone(), labels).map_or_else(|_| Arc::clone(base), Arc::new)
    }
}

pub(super) struct WrappedLine<'a> {
    pub text: Cow<'a, [u8]>,
    pub output: Output,
    /// The next piece on the same output continues this line.
    pub is_partial: bool,
    pub attributes: Vec<Attribute>,
    time: &'a str,
}

impl WrappedLine<'_> {
    pub(super) fn time(&self) -> Option<UnixMillis> {
        self.time.parse().ok().map(UnixMillis::from_timestamp)
    }
}

/// Parses a line in Docker's or CRI's format. Returns `None` for any other line.
#[inline]
pub(super) fn unwrap(line: &[u8]) -> Option<WrappedLine<'_>> {
    if line.starts_with(br#"{"log":""#) {
        docker(line)
    } else if line.get(10) == Some(&b'T') && line[4] == b'-' {
        cri(line)
    } else {
        None
    }
}

/// A line with other fields is an application's own JSON, and unwrapping would lose them.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct DockerLine<'a> {
    #[serde(deserialize_with = "string_as_bytes")]
    log: Vec<u8>,
    stream: Output,
    time: &'a str,
    attrs: Option<BTreeMap<String, Value>>,
}

/// Deserialises a string even if it is invalid UTF-8, as a piece that was cut inside a character
/// is.
fn string_as_bytes<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<u8>, D::Error> {
    struct AsBytes;
    impl Visitor<'_> for AsBytes {
        type Value = Vec<u8>;

        fn expecting(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
            f.write_str("a string")
        }

        fn visit_bytes<E>(self, bytes: &[u8]) -> Result<Vec<u8>, E> {
            Ok(bytes.to_vec())
        }
    }
    deserializer.deserialize_bytes(AsBytes)
}

fn docker(line: &[u8]) -> Option<WrappedLine<'_>> {
    let DockerLine { mut log, stream, time, attrs } = serde_json::from_slice(line).ok()?;
    let is_partial = log.pop_if(|last| *last == b'\n').is_none();
    let attribute = |(key, value)| match value {
        Value::String(value) => Attribute { key, value },
        other => Attribute { key, value: other.to_string() },
    };
    let attributes = attrs.into_iter().flatten().map(attribute).collect();
    Some(WrappedLine { text: Cow::Owned(log), output: stream, is_partial, attributes, time })
}

fn cri(line: &[u8]) -> Option<WrappedLine<'_>> {
    let mut fields = line.splitn(4, |&byte| byte == b' ');
    let time = fields.next()?;
    let output = match fields.next()? {
        b"stdout" => Output::Stdout,
        b"stderr" => Output::Stderr,
        _ => return None,
    };
    let is_partial = match fields.next()? {
        [b'P'] | [b'P', b':', ..] => true,
        [b'F'] | [b'F', b':', ..] => false,
        _ => return None,
    };
    let text = Cow::Borrowed(fields.next().unwrap_or_default());
    Some(WrappedLine {
        text,
        output,
        is_partial,
        attributes: Vec::new(),
        time: str::from_utf8(time).ok()?,
    })
}
