//! Where a search puts its records.

use oklog_common::record::Record;

/// Receives the records of an answer. A sink cannot stop the search except by cancelling it.
pub(crate) trait AnswerSink {
    fn record(&mut self, record: Record);

    /// Called between blocks, when no record is ready.
    fn waiting(&mut self) {}
}

/// A sink that calls a function with each record.
pub(crate) struct EachRecord<F>(pub F);

impl<F: FnMut(Record)> AnswerSink for EachRecord<F> {
    fn record(&mut self, record: Record) {
        (self.0)(record);
    }
}
