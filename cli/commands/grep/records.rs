//! Fetches the selected records and their context, and prints them as they arrive.

use std::collections::HashMap;

use oklog_common::api::Summary;
use oklog_common::client::{AnswerPart, Client};
use oklog_common::query::{Page, Query, Take};
use oklog_common::record::Record;

use super::context::{ContextSizes, ContextTrimmer};
use super::printer::{Printer, name_of};
use crate::failure::Failure;

/// How many records `-m` lets be selected.
pub(super) enum Limit {
    /// The server applies the limit, and stops searching when it is reached.
    Overall(Take),
    /// The search must go on to its end, because another source may still turn up.
    ForEachName { limit: u64, selected: HashMap<String, u64> },
}

impl Limit {
    pub(super) fn new(limit: Option<u64>, has_names: bool) -> Self {
        match limit {
            Some(limit) if has_names => Self::ForEachName { limit, selected: HashMap::new() },
            _ => Self::Overall(limit.map(Take::Oldest).unwrap_or_default()),
        }
    }

    fn take(&self) -> Take {
        match self {
            Self::Overall(take) => *take,
            Self::ForEachName { .. } => Take::All,
        }
    }

    /// Turns a match that is over the limit into context, as which grep may still print it.
    fn apply(&mut self, record: &mut Record) {
        if let Self::ForEachName { limit, selected } = self
            && !record.is_context
        {
            let count = selected.entry(name_of(&record.source).into_owned()).or_default();
            *count += 1;
            record.is_context = count > limit;
        }
    }
}

pub(super) async fn print(
    client: &Client,
    query: &Query,
    mut limit: Limit,
    context: Option<ContextSizes>,
    printer: &mut Printer,
) -> Result<Summary, Failure> {
    let page = Page::new(limit.take(), context.map_or(0, ContextSizes::on_each_side));
    let mut trimmer = context.map(ContextTrimmer::new);
    let mut answer = client.query(query, page).await?;
    loop {
        if !answer.is_ready() {
            printer.flush()?;
        }
        let mut record = match answer.next().await? {
            AnswerPart::Record(record) => record,
            AnswerPart::Summary(summary) => return Ok(summary),
        };
        limit.apply(&mut record);
        match &mut trimmer {
            Some(trimmer) => trimmer.push(record, printer)?,
            None if record.is_context => {}
            None => printer.print_record(&record)?,
        }
    }
}
