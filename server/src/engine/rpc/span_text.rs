//! A span of time, as a parameter or a header.

use oklog_common::time::{TimeSpan, UnixMillis};

/// A span as nodes write it to each other: `from-to`, in milliseconds.
#[derive(Clone, Copy, Debug)]
pub(crate) struct SpanText(pub TimeSpan);

impl std::fmt::Display for SpanText {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{}-{}", self.0.from.get(), self.0.to.get())
    }
}

impl std::str::FromStr for SpanText {
    type Err = std::num::ParseIntError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let (from, to) = text.split_once('-').unwrap_or((text, ""));
        Ok(Self(TimeSpan {
            from: UnixMillis::new(from.parse()?),
            to: UnixMillis::new(to.parse()?),
        }))
    }
}
