//! Answers questions about records with no schema: which fields a record has, whether it meets a
//! condition, and what many records add up to.
//!
//! A [`FieldPlan`] is compiled from the fields that a search names. A [`RecordReader`] follows the
//! plan, and gives a [`Row`] of values for each record, from the record's text or straight from a
//! block's columns. An [`Aggregate`] folds rows into a state that merges with those of other threads
//! and nodes. `docs/fields.md` has the rules that users see.
//!
//! This crate is a private part of oklog. Its API may change in any release.

mod aggregate;
pub mod answer;
pub mod api;
mod breach;
mod calc;
mod condition;
mod level;
mod mask;
mod name;
mod number;
mod record;
mod request;
mod text;

pub use self::aggregate::{
    Aggregate, AggregateSpec, Census, CensusDetail, Group, Grouping, Groups, NeedsText,
};
pub use self::breach::{GroupTest, GroupTestText, MAX_TESTED_GROUPS};
pub use self::calc::{BadCalc, Calc};
pub use self::condition::{BadExpression, equals, has_field};
pub use self::level::Level;
pub use self::name::{BadName, FieldName};
pub use self::number::{Number, Unit};
pub use self::record::{BadFields, FieldPlan, RecordReader, Row, SourceFields, TreeOutcome};
pub use self::request::fetch_rows;
