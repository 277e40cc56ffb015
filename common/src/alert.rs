//! What the HTTP API says about alert rules.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use crate::id::NodeId;
use crate::time::UnixMillis;

const MAX_NAME_BYTES: usize = 100;

/// The name that identifies a rule on every node. Its characters never need escaping.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(try_from = "String")]
pub struct AlertName(String);

/// The text cannot name a rule.
#[derive(Debug, thiserror::Error)]
#[error(
    "{0:?} is not a name; write up to 100 letters, digits, dots, dashes and underscores, \
     such as checkout-errors"
)]
pub struct BadAlertName(String);

impl TryFrom<String> for AlertName {
    type Error = BadAlertName;

    fn try_from(name: String) -> Result<Self, BadAlertName> {
        let is_allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"._-".contains(&byte);
        if (1..=MAX_NAME_BYTES).contains(&name.len()) && name.bytes().all(is_allowed) {
            Ok(Self(name))
        } else {
            Err(BadAlertName(name))
        }
    }
}

impl FromStr for AlertName {
    type Err = BadAlertName;

    fn from_str(name: &str) -> Result<Self, BadAlertName> {
        name.to_owned().try_into()
    }
}

impl fmt::Display for AlertName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}

/// The state of one rule.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct AlertStatus {
    pub name: AlertName,
    /// The rule's condition, in words.
    pub condition: String,
    /// When the rule began to fire. `None` if it is not firing.
    pub firing_since: Option<UnixMillis>,
    /// The node that evaluates the rule. `None` while a node is still starting to do so.
    pub node: Option<NodeId>,
    /// The number of matches within the rule's window.
    pub matches: u64,
    /// While the rule fires, the shell command that shows the matching records.
    pub command: Option<String>,
    /// Notifications that the webhook has yet to accept.
    pub undelivered: u32,
    pub problems: Vec<String>,
}

impl AlertStatus {
    /// Returns the state of a rule that no node evaluates yet.
    pub fn new(name: AlertName, condition: String) -> Self {
        Self {
            name,
            condition,
            firing_since: None,
            node: None,
            matches: 0,
            command: None,
            undelivered: 0,
            problems: Vec::new(),
        }
    }
}
