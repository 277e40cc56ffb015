//! The HTTP API's types for listing and truncating streams.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::api::Summary;
use crate::query::{BadParameter, Parameters};
use crate::source::{Namespace, StreamName};
use crate::time::{TimeSpan, UnixMillis};

/// The totals of one stream.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct StreamTotals {
    pub stream: StreamName,
    pub namespace: Namespace,
    pub records: u64,
    /// The bytes of text. Where only part of a segment is counted, its records are assumed to be of
    /// average size.
    pub bytes: u64,
    /// The times of the oldest and the newest record.
    pub times: TimeSpan,
    /// The number of distinct sets of labels.
    pub sources: u64,
}

impl StreamTotals {
    /// Returns totals whose counts are all zero.
    pub fn new(stream: StreamName, times: TimeSpan) -> Self {
        Self { namespace: stream.namespace(), stream, records: 0, bytes: 0, times, sources: 0 }
    }
}

/// The streams that have records, by namespace and then by name.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct StreamList {
    pub streams: Vec<StreamTotals>,
    pub summary: Summary,
}

/// What a truncation applies to.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Target {
    Stream(StreamName),
    Namespace(Namespace),
}

impl Target {
    pub fn name(&self) -> &str {
        match self {
            Self::Stream(stream) => stream.as_str(),
            Self::Namespace(namespace) => namespace.as_str(),
        }
    }

    /// Returns the globs that select the target's streams, and no others.
    pub fn globs(&self) -> Vec<String> {
        match self {
            Self::Stream(stream) => vec![stream.to_string()],
            Self::Namespace(name) => vec![name.to_string(), format!("{name}/*")],
        }
    }

    pub fn from_parameters(given: &mut Parameters) -> Result<Self, BadParameter> {
        match (given.take("stream")?, given.take("namespace")?) {
            (Some(stream), None) => Ok(Self::Stream(stream)),
            (None, Some(namespace)) => Ok(Self::Namespace(namespace)),
            _ => Err(BadParameter::new("stream", "give either it or namespace")),
        }
    }

    fn kind(&self) -> &'static str {
        match self {
            Self::Stream(_) => "stream",
            Self::Namespace(_) => "namespace",
        }
    }

    pub(crate) fn to_parameters(&self) -> Parameters {
        let mut parameters = Parameters::default();
        parameters.push(self.kind(), self.name());
        parameters
    }
}

/// Formats as `the stream prod/nginx`.
impl fmt::Display for Target {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "the {} {}", self.kind(), self.name())
    }
}

/// The cluster's confirmation that a truncation is durable.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Truncated {
    /// Records that arrive at this time or later are kept.
    pub arrived_before: UnixMillis,
    /// The number of nodes that have synced the truncation. The others learn of it at their next
    /// contact with a peer.
    pub nodes: u32,
}
