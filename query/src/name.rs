//! The names by which a search refers to fields.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

/// A longer key is not a field.
pub(crate) const MAX_NAME_BYTES: usize = 256;

/// What a search can ask of a record.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(into = "String", try_from = "String")]
pub enum FieldName {
    /// A label, else an attribute, else a field of the text.
    Any(String),
    /// A field of the text, written `.NAME`.
    Text(String),
    Stream,
    Pattern,
    Level,
    /// Another field with its IDs and numbers masked.
    Shape(Box<FieldName>),
}

/// The text cannot name a field.
#[derive(Debug, thiserror::Error)]
#[error("{0:?} is not a field; write a name such as status, user.id or shape(path)")]
pub struct BadName(String);

impl FieldName {
    /// Returns the name under which a key of a label, an attribute or the text is listed.
    pub(crate) fn of_key(key: &str) -> Self {
        match key.parse() {
            Ok(Self::Any(name)) if name == key => Self::Any(name),
            _ => Self::Text(key.to_owned()),
        }
    }

    /// Returns the key that a record must have, unless oklog works the field out by itself.
    pub fn key(&self) -> Option<&str> {
        match self {
            Self::Any(key) | Self::Text(key) => Some(key),
            Self::Shape(inner) => inner.key(),
            Self::Stream | Self::Pattern | Self::Level => None,
        }
    }

    fn unshaped(text: &str) -> Option<Self> {
        let key = text.trim_prefix('.');
        Some(match text {
            _ if key.is_empty() || key.len() > MAX_NAME_BYTES => return None,
            "stream" => Self::Stream,
            "pattern" => Self::Pattern,
            "level" => Self::Level,
            _ if key == text => Self::Any(key.to_owned()),
            _ => Self::Text(key.to_owned()),
        })
    }
}

impl FromStr for FieldName {
    type Err = BadName;

    fn from_str(text: &str) -> Result<Self, BadName> {
        let name = match text.strip_prefix("shape(") {
            Some(rest) => {
                rest.strip_suffix(')').and_then(Self::unshaped).map(|name| Self::Shape(name.into()))
            }
            None => Self::unshaped(text),
        };
        name.ok_or_else(|| BadName(text.to_owned()))
    }
}

impl TryFrom<String> for FieldName {
    type Error = BadName;

    fn try_from(text: String) -> Result<Self, BadName> {
        text.parse()
    }
}

impl From<FieldName> for String {
    fn from(name: FieldName) -> Self {
        name.to_string()
    }
}

impl fmt::Display for FieldName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Any(key) => f.write_str(key),
            Self::Text(key) => write!(f, ".{key}"),
            Self::Stream => f.write_str("stream"),
            Self::Pattern => f.write_str("pattern"),
            Self::Level => f.write_str("level"),
            Self::Shape(inner) => write!(f, "shape({inner})"),
        }
    }
}
