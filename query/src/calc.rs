//! What can be computed for a group, as in `p99(took)`.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use crate::name::FieldName;

/// A percentile is kept in parts of this whole, so that its rank is exact.
pub(crate) const WHOLE: u32 = 1_000_000;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Function {
    Sum,
    Avg,
    Min,
    Max,
    Distinct,
    /// The value that this share of [`WHOLE`] does not exceed.
    Percentile(u32),
}

/// A function of one field's values.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(into = "String", try_from = "String")]
pub struct Calc {
    pub(crate) function: Function,
    pub field: FieldName,
    /// The calculation as it was typed, which is its name in an answer.
    text: String,
}

/// The text is not a calculation.
#[derive(Debug, thiserror::Error)]
#[error(
    "{0:?} is not a calculation; write sum, avg, min, max, distinct or a percentile of a field, \
     as in p99(took)"
)]
pub struct BadCalc(String);

impl Calc {
    /// Whether the result has the unit of the field's values.
    pub fn keeps_unit(&self) -> bool {
        self.function != Function::Distinct
    }

    fn parse(text: &str) -> Option<Self> {
        let (name, field) = text.strip_suffix(')')?.split_once('(')?;
        let function = match name.trim() {
            "sum" => Function::Sum,
            "avg" => Function::Avg,
            "min" => Function::Min,
            "max" => Function::Max,
            "distinct" => Function::Distinct,
            name => {
                let percent: f64 = name.strip_prefix('p')?.parse().ok()?;
                (0.0..=100.0).contains(&percent).then_some(())?;
                Function::Percentile((percent * f64::from(WHOLE / 100)).round() as u32)
            }
        };
        Some(Self { function, field: field.trim().parse().ok()?, text: text.to_owned() })
    }
}

impl FromStr for Calc {
    type Err = BadCalc;

    fn from_str(text: &str) -> Result<Self, BadCalc> {
        Self::parse(text.trim()).ok_or_else(|| BadCalc(text.to_owned()))
    }
}

impl TryFrom<String> for Calc {
    type Error = BadCalc;

    fn try_from(text: String) -> Result<Self, BadCalc> {
        text.parse()
    }
}

impl From<Calc> for String {
    fn from(calc: Calc) -> Self {
        calc.text
    }
}

impl fmt::Display for Calc {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.text)
    }
}
