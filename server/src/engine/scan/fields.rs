//! A search's condition on fields, and the readers with which its scans test it.

use std::sync::{Arc, OnceLock};

use oklog_common::query::FieldFilter;
use oklog_common::record::Record;
use oklog_query::{BadFields, FieldPlan, RecordReader};
use parking_lot::Mutex;

use crate::base::memory::Reservation;

#[derive(Debug, Default)]
pub(crate) struct FieldCriteria {
    pub plan: Arc<FieldPlan>,
    /// The reservation for a client's regexes.
    pub memory: OnceLock<Reservation>,
    /// The readers that no thread is using. They keep what they have learnt of the wordings.
    idle: Mutex<Vec<RecordReader>>,
}

impl FieldCriteria {
    pub(super) fn new(filter: &FieldFilter) -> Result<Self, BadFields> {
        Ok(Self { plan: Arc::new(FieldPlan::new(filter)?), ..Self::default() })
    }

    pub(crate) fn has_condition(&self) -> bool {
        self.plan.has_condition()
    }

    pub(super) fn with_reader<T>(&self, read: impl FnOnce(&mut RecordReader) -> T) -> T {
        let idle = self.idle.lock().pop();
        let mut reader = idle.unwrap_or_else(|| RecordReader::new(Arc::clone(&self.plan), &[]));
        let outcome = read(&mut reader);
        self.idle.lock().push(reader);
        outcome
    }

    pub(crate) fn passes(&self, record: &Record) -> bool {
        !self.has_condition() || self.with_reader(|reader| reader.read_record(record).is_some())
    }
}
