//! A source's settings, checked and compiled.

use std::borrow::Cow;
use std::sync::Arc;

use anyhow::{Context, anyhow, ensure};
use encoding_rs::Encoding;
use oklog_common::source::{Label, Source};
use regex::bytes::{Regex, RegexBuilder};

use super::multiline::Multiline;
use super::timestamp::Timestamps;
use crate::settings::{LineFormat, SourceSettings};

const REDACTED: &[u8] = b"[REDACTED]";
/// `host`, and up to three that an input adds.
const OWN_LABELS: [&str; 4] = ["host", "file", "output", "priority"];

#[derive(Debug)]
pub(crate) struct Rules {
    pub settings: SourceSettings,
    pub encoding: Option<&'static Encoding>,
    pub(super) unwraps: bool,
    pub(super) timestamps: Option<Timestamps>,
    pub(super) multiline: Option<Multiline>,
    prefix: Vec<u8>,
    drop: Vec<Regex>,
    redact: Vec<Regex>,
    host: String,
}

pub(super) fn compile(flag: &str, pattern: &str) -> anyhow::Result<Regex> {
    RegexBuilder::new(pattern).multi_line(true).build().map_err(|error| {
        let message = error.to_string();
        let reason = message.lines().last().unwrap_or_default().trim_start_matches("error: ");
        anyhow!("{flag} {pattern:?} is not a regex: {reason}; write one such as ^\\d{{4}}-|password=(\\S+)")
    })
}

impl Rules {
    pub(crate) fn new(settings: &SourceSettings) -> anyhow::Result<Arc<Self>> {
        let compile_all = |flag, patterns: &[String]| {
            patterns
                .iter()
                .map(|pattern| compile(flag, pattern))
                .collect::<anyhow::Result<Vec<_>>>()
        };
        let prefix: String = settings.prefixes.iter().map(|prefix| format!("{prefix} ")).collect();
        ensure!(
            prefix.len() <= 1024 && !prefix.contains('\n'),
            "--prefix must be one line of at most 1 KiB"
        );
        let own = OWN_LABELS.iter().filter_map(|key| Label::new(key, "").ok());
        Source::new(settings.stream.clone(), own.chain(settings.labels.iter().cloned()))
            .context("--label (the agent adds up to four of its own)")?;
        Ok(Arc::new(Self {
            settings: settings.clone(),
            encoding: settings.encoding.as_deref().map(find_encoding).transpose()?,
            unwraps: settings.format == LineFormat::Auto,
            timestamps: Timestamps::new(&settings.timestamp, settings.timezone.as_deref())?,
            multiline: settings.multiline.as_deref().map(Multiline::new).transpose()?,
            prefix: prefix.into_bytes(),
            drop: compile_all("--drop", &settings.drop)?,
            redact: compile_all("--redact", &settings.redact)?,
            host: rustix::system::uname().nodename().to_string_lossy().into_owned(),
        }))
    }

    /// The source of an input with these labels. The operator's own labels win.
    pub(crate) fn source(&self, labels: impl IntoIterator<Item = Label>) -> Arc<Source> {
        let host = Label::new("host", &self.host).into_iter();
        let labels = host.chain(labels).chain(self.settings.labels.iter().cloned());
        // `new` has checked that there is room for the labels.
        Arc::new(Source::new(self.settings.stream.clone(), labels).unwrap_or_default())
    }

    #[inline]
    pub(super) fn drops(&self, line: &[u8]) -> bool {
        self.drop.iter().any(|pattern| pattern.is_match(line))
    }

    #[inline]
    pub(crate) fn redact<'a>(&self, line: &'a [u8]) -> Cow<'a, [u8]> {
        let mut text = Cow::Borrowed(line);
        for pattern in &self.redact {
            if pattern.is_match(&text) {
                text = Cow::Owned(blank_out(pattern, &text));
            }
        }
        text
    }

    #[inline]
    pub(super) fn prefix<'a>(&self, text: Cow<'a, [u8]>) -> Cow<'a, [u8]> {
        if self.prefix.is_empty() { text } else { Cow::Owned([&self.prefix, &*text].concat()) }
    }
}

/// Replaces each group of each match, or the whole match if no group took part.
fn blank_out(pattern: &Regex, text: &[u8]) -> Vec<u8> {
    let mut out = Vec::with_capacity(text.len());
    let mut copied = 0;
    for captures in pattern.captures_iter(text) {
        let has_group = captures.iter().skip(1).any(|group| group.is_some());
        for secret in captures.iter().skip(has_group.into()).flatten() {
            if secret.end() > copied && !secret.is_empty() {
                out.extend_from_slice(&text[copied..secret.start().max(copied)]);
                out.extend_from_slice(REDACTED);
                copied = secret.end();
            }
        }
    }
    out.extend_from_slice(&text[copied..]);
    out
}

fn find_encoding(name: &str) -> anyhow::Result<&'static Encoding> {
    // People also write latin-1, utf_16 and cp932.
    let spellings = [
        name.to_owned(),
        name.replace('_', "-"),
        name.replace(['-', '_'], ""),
        name.replace("cp", "ms"),
    ];
    let found =
        spellings.iter().find_map(|name| Encoding::for_label_no_replacement(name.as_bytes()));
    found.with_context(|| {
        format!("--encoding {name:?} is unknown; write one such as latin1, windows-1251, shift_jis, gbk or utf-16le")
    })
}
