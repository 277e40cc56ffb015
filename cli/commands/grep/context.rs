//! Trims the server's context, which is equally long on both sides, to what `-A` and `-B` ask for.
//!
//! The server sends each source's records in order and none twice. Wherever it skips some, it has
//! sent a full context on both sides of the gap. So it is enough to count from the selected
//! records.

use std::collections::{HashMap, VecDeque};
use std::io;
use std::sync::Arc;

use oklog_common::record::Record;
use oklog_common::source::Source;

use super::args::ContextArgs;
use super::printer::Printer;

#[derive(Clone, Copy, Debug)]
pub(super) struct ContextSizes {
    before: u32,
    after: u32,
}

impl ContextSizes {
    /// Returns `None` if no flag asks for context. A size of 0 still separates the groups.
    pub(super) fn of(args: &ContextArgs) -> Option<Self> {
        let [before, after] =
            [args.before_context, args.after_context].map(|size| size.or(args.context));
        before.or(after).map(|_| Self { before: before.unwrap_or(0), after: after.unwrap_or(0) })
    }

    /// Returns the size to ask the server for. With none, it would not say where the gaps are.
    pub(super) fn on_each_side(self) -> u32 {
        self.before.max(self.after).max(1)
    }
}

/// How far the output has come in one source.
#[derive(Default)]
struct SourceProgress {
    /// How many more records follow the last selected one as its context.
    after_left: u32,
    /// The latest records that were not printed, up to the size of the context before a match.
    held: VecDeque<Record>,
    /// A record has been left out since the last one that was printed.
    has_gap: bool,
}

pub(super) struct ContextTrimmer {
    sizes: ContextSizes,
    by_source: HashMap<Arc<Source>, SourceProgress>,
    last_printed: Option<Arc<Source>>,
}

impl ContextTrimmer {
    pub(super) fn new(sizes: ContextSizes) -> Self {
        Self { sizes, by_source: HashMap::new(), last_printed: None }
    }

    /// Takes the answer's next record, and prints whatever that makes due.
    pub(super) fn push(&mut self, record: Record, printer: &mut Printer) -> io::Result<()> {
        let progress = self.by_source.entry(Arc::clone(&record.source)).or_default();
        progress.has_gap |= record.starts_group;
        if !record.is_context {
            progress.after_left = self.sizes.after;
        } else if progress.after_left > 0 {
            progress.after_left -= 1;
        } else {
            progress.held.push_back(record);
            if progress.held.len() > self.sizes.before as usize {
                progress.held.pop_front();
                progress.has_gap = true;
            }
            return Ok(());
        }

        let has_gap = std::mem::take(&mut progress.has_gap);
        let previous = self.last_printed.replace(Arc::clone(&record.source));
        if previous.is_some_and(|previous| has_gap || previous != record.source) {
            printer.print_separator()?;
        }
        progress.held.drain(..).chain([record]).try_for_each(|due| printer.print_record(&due))
    }
}
