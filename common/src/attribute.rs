//! A record's attributes, which both `record` and `entries` hold.

/// A key and value that belong to one record, and are searched like its text.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Attribute {
    pub key: String,
    pub value: String,
}
