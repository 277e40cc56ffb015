//! The features of the peer protocol that were added after the first release.

use std::fmt;
use std::str::FromStr;

/// A feature of the peer protocol that the first release lacks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Ability {
    /// The node's answer to a subquery reports each problem before the matches that follow it.
    EarlyProblems,
    /// The node answers `/store/_prove`.
    CopyProofs,
    /// The node reads segment format 2, and answers `/node/_notices`.
    Columns,
    /// The node applies `where` in a subquery, and folds the shares that it is given.
    Fields,
}

impl Ability {
    pub(super) const ALL: [Self; 4] =
        [Self::EarlyProblems, Self::CopyProofs, Self::Columns, Self::Fields];

    pub(super) fn name(self) -> &'static str {
        match self {
            Self::EarlyProblems => "early-problems",
            Self::CopyProofs => "copy-proofs",
            Self::Columns => "format-2",
            Self::Fields => "fields",
        }
    }
}

impl fmt::Display for Ability {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}

impl FromStr for Ability {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let found = Self::ALL.into_iter().find(|ability| ability.name() == text);
        found.ok_or_else(|| format!("this node's release lacks the ability {text:?}; upgrade it"))
    }
}
