//! Turns entries into records: rejoins the lines that a container runtime split, and shapes them.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Instant;

use oklog_common::codec::{Malformed, Put, Reader};
use oklog_common::lines::MAX_RECORD_BYTES;
use oklog_common::record::Attribute;
use oklog_common::source::Label;
use oklog_common::time::UnixMillis;

use super::entry::{Entry, Origin};
use crate::decode::Line;
use crate::shape::{RecordSink, Rules, Shaper};

/// Transient units come and go, so at this many origins the idle shapers are dropped. If many
/// remain, all are flushed and dropped.
const MAX_SHAPERS: usize = 4096;
/// When either limit is exceeded, the split line that has waited longest is shipped unfinished.
const MAX_SPLIT_LINES: usize = 256;
const MAX_SPLIT_BYTES: usize = 8 << 20;
const PRIORITIES: [&str; 8] =
    ["emerg", "alert", "crit", "err", "warning", "notice", "info", "debug"];

/// The pieces so far of a line that a container runtime split.
#[derive(Debug)]
struct SplitLine {
    text: Vec<u8>,
    /// The time of the first piece. The attributes are also those of the first piece.
    time: UnixMillis,
    attributes: Vec<Attribute>,
    /// The start of the line was too long to hold, and has been shipped.
    continues: bool,
    grown_at: Instant,
}

pub(super) struct Assembly {
    rules: Arc<Rules>,
    shapers: HashMap<Origin, Shaper>,
    split_lines: HashMap<Origin, SplitLine>,
}

impl Assembly {
    pub(super) fn new(rules: &Arc<Rules>) -> Self {
        Self { rules: Arc::clone(rules), shapers: HashMap::new(), split_lines: HashMap::new() }
    }

    pub(super) fn push(&mut self, entry: Entry, now: Instant, sink: &mut impl RecordSink) {
        let Entry { origin, time, attributes, mut message, is_partial, .. } = entry;
        if !is_partial {
            message.pop_if(|last| *last == b'\n');
        }
        let mut line = match self.split_lines.remove(&origin) {
            Some(mut line) => {
                line.text.append(&mut message);
                SplitLine { grown_at: now, ..line }
            }
            None => SplitLine { text: message, time, attributes, continues: false, grown_at: now },
        };
        if !is_partial {
            return self.shape(origin, &line, false, sink);
        }
        if line.text.len() > MAX_RECORD_BYTES {
            if !line.continues {
                sink.split(&self.rules.source(labels_of(&origin)));
            }
            self.shape(origin.clone(), &line, true, sink);
            (line.text, line.continues) = (Vec::new(), true);
        }
        self.split_lines.insert(origin, line);
        while self.split_lines.len() > MAX_SPLIT_LINES
            || self.split_lines.values().map(|line| line.text.len()).sum::<usize>()
                > MAX_SPLIT_BYTES
        {
            let oldest = self.split_lines.values().map(|line| line.grown_at).min();
            self.end_split_lines(|line| Some(line.grown_at) == oldest, sink);
        }
    }

    fn shape(
        &mut self,
        origin: Origin,
        line: &SplitLine,
        is_cut: bool,
        sink: &mut impl RecordSink,
    ) {
        let SplitLine { text, time, attributes, continues, .. } = line;
        if *continues && text.is_empty() {
            return;
        }
        if self.shapers.len() >= MAX_SHAPERS {
            self.shapers.retain(|_, shaper| shaper.is_holding());
            if self.shapers.len() >= MAX_SHAPERS / 2 {
                self.shapers.drain().for_each(|(_, mut shaper)| shaper.flush(sink));
            }
        }
        let line = Line { text, continues: *continues, is_cut };
        self.shaper(origin).push_dated(line, *time, attributes, sink);
    }

    fn shaper(&mut self, origin: Origin) -> &mut Shaper {
        let rules = &self.rules;
        self.shapers
            .entry(origin)
            .or_insert_with_key(|origin| Shaper::new(rules, rules.source(labels_of(origin))))
    }

    /// Ships the unfinished split lines that are due. Returns false if there were none.
    fn end_split_lines(
        &mut self,
        is_due: impl Fn(&SplitLine) -> bool,
        sink: &mut impl RecordSink,
    ) -> bool {
        let due: Vec<_> = self.split_lines.extract_if(|_, line| is_due(line)).collect();
        let has_any = !due.is_empty();
        due.into_iter().for_each(|(origin, line)| self.shape(origin, &line, false, sink));
        has_any
    }

    /// Ships what has waited long enough. Call this when no entry is queued.
    pub(super) fn idle(&mut self, now: Instant, sink: &mut impl RecordSink) -> Idled {
        let timeout = self.rules.settings.partial_line_timeout;
        let has_changed = self.end_split_lines(|line| line.grown_at + timeout <= now, sink);
        let deadline = self.split_lines.values().map(|line| line.grown_at + timeout).min();
        let mut idled = Idled { has_changed, deadline };
        for shaper in self.shapers.values_mut().filter(|shaper| shaper.is_holding()) {
            let deadline = shaper.idle(now, sink);
            idled.has_changed |= deadline.is_none();
            idled.deadline = idled.deadline.into_iter().chain(deadline).min();
        }
        idled
    }

    /// Ships everything that is held back. Returns false if nothing was.
    pub(super) fn flush(&mut self, sink: &mut impl RecordSink) -> bool {
        let mut has_changed = self.end_split_lines(|_| true, sink);
        for shaper in self.shapers.values_mut().filter(|shaper| shaper.is_holding()) {
            shaper.flush(sink);
            has_changed = true;
        }
        has_changed
    }

    fn holding(&self, is_plain: bool) -> impl Iterator<Item = (&Origin, &Shaper)> + Clone {
        self.shapers.iter().filter(move |(origin, shaper)| {
            shaper.is_holding()
                && is_plain == (origin.host.is_empty() && origin.container.is_empty())
        })
    }

    /// Encodes the part that the first release understands: the open records that come from this
    /// machine and not from a container.
    pub(super) fn encode_plain(&self, out: &mut Vec<u8>) {
        out.put_len(self.holding(true).count());
        for (origin, shaper) in self.holding(true) {
            out.put_blob(origin.unit.as_bytes());
            out.put_u8(origin.priority);
            shaper.encode(out);
        }
    }

    pub(super) fn restore_plain(&mut self, reader: &mut Reader<'_>) -> Result<(), Malformed> {
        for _ in 0..reader.count()? {
            let (unit, priority) = (reader.text()?.to_owned(), reader.u8()?);
            self.shaper(Origin { unit, priority, ..Origin::default() }).restore(reader)?;
        }
        Ok(())
    }

    pub(super) fn encode_others(&self, out: &mut Vec<u8>) {
        out.put_len(self.holding(false).count());
        for (origin, shaper) in self.holding(false) {
            put_origin(out, origin);
            shaper.encode(out);
        }
        out.put_len(self.split_lines.len());
        for (origin, line) in &self.split_lines {
            put_origin(out, origin);
            out.put_blob(&self.rules.redact_unfinished(&line.text));
            out.put_time(line.time);
            out.put_u8(line.continues.into());
            out.put_len(line.attributes.len());
            for Attribute { key, value } in &line.attributes {
                out.put_blob(key.as_bytes());
                out.put_blob(value.as_bytes());
            }
        }
    }

    pub(super) fn restore_others(&mut self, reader: &mut Reader<'_>) -> Result<(), Malformed> {
        for _ in 0..reader.count()? {
            let origin = read_origin(reader)?;
            self.shaper(origin).restore(reader)?;
        }
        for _ in 0..reader.count()? {
            let origin = read_origin(reader)?;
            let line = SplitLine {
                text: reader.blob()?.to_vec(),
                time: reader.time()?,
                continues: reader.u8()? != 0,
                attributes: reader.list(|reader| {
                    Ok(Attribute {
                        key: reader.text()?.to_owned(),
                        value: reader.text()?.to_owned(),
                    })
                })?,
                grown_at: Instant::now(),
            };
            self.split_lines.insert(origin, line);
        }
        Ok(())
    }
}

/// The outcome of [`Assembly::idle`].
pub(super) struct Idled {
    pub has_changed: bool,
    /// When to call again, if something still waits.
    pub deadline: Option<Instant>,
}

fn labels_of(origin: &Origin) -> impl Iterator<Item = Label> {
    let priority = PRIORITIES.get(usize::from(origin.priority)).copied().unwrap_or_default();
    let labels = [("host", &*origin.host), ("unit", &origin.unit), ("priority", priority)];
    let present = labels.into_iter().filter(|(_, value)| !value.is_empty());
    present.filter_map(|(key, value)| Label::new(key, value).ok())
}

fn put_origin(out: &mut Vec<u8>, origin: &Origin) {
    for name in [&origin.host, &origin.unit, &origin.container] {
        out.put_blob(name.as_bytes());
    }
    out.put_u8(origin.priority);
}

fn read_origin(reader: &mut Reader<'_>) -> Result<Origin, Malformed> {
    let mut name = || reader.text().map(str::to_owned);
    let (host, unit, container) = (name()?, name()?, name()?);
    Ok(Origin { host, unit, container, priority: reader.u8()? })
}
