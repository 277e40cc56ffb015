//! The systemd journal, read through `journalctl`. Its cursor is saved with the records.

mod journalctl;

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::mpsc::TryRecvError;
use std::time::Instant;

use anyhow::ensure;
use oklog_common::codec::Put;
use oklog_common::source::Label;
use oklog_common::time::UnixMillis;

use self::journalctl::{Entry, Journalctl, Origin, Start};
use crate::agent::Shared;
use crate::decode::Line;
use crate::settings::SourceSettings;
use crate::shape::{RecordSink, Rules, Shaper};
use crate::spool::{Changes, Key, Positions};

const ENTRIES_PER_TURN: usize = 1024;
/// Transient units come and go, so idle ones are forgotten past this many.
const MAX_SHAPERS: usize = 4096;
const PRIORITIES: [&str; 8] =
    ["emerg", "alert", "crit", "err", "warning", "notice", "info", "debug"];

pub(super) struct Journal {
    rules: Arc<Rules>,
    journalctl: Journalctl,
    shapers: HashMap<Origin, Shaper>,
    /// Where nothing was read yet, `--from-end` starts here.
    first_seen: UnixMillis,
    cursor: String,
    has_unsaved: bool,
    deadline: Option<Instant>,
    has_ended: bool,
}

impl Journal {
    /// What tells one journal source from another.
    pub(super) fn name(rules: &Rules) -> String {
        let folder = rules.settings.journal_dir.as_deref().unwrap_or("".as_ref());
        format!("{}\n{}", folder.display(), rules.settings.journal_matches.join("\n"))
    }

    fn key(rules: &Rules) -> Key {
        Key::new(Key::JOURNAL, Self::name(rules).as_bytes())
    }

    pub(super) fn check(settings: &SourceSettings) -> anyhow::Result<()> {
        for text in &settings.journal_matches {
            let is_field = |field: &str| {
                !field.is_empty()
                    && field
                        .bytes()
                        .all(|b| b.is_ascii_uppercase() || b.is_ascii_digit() || b == b'_')
            };
            ensure!(
                text == "+" || text.split_once('=').is_some_and(|(field, _)| is_field(field)),
                "--journal-match {text:?} is not a match; write one such as _SYSTEMD_UNIT=nginx.service"
            );
        }
        Ok(())
    }

    pub(super) fn start(
        rules: &Arc<Rules>,
        once: bool,
        positions: &Positions,
        shared: &Arc<Shared>,
    ) -> Self {
        let mut shapers = HashMap::new();
        let saved = positions.get(&Self::key(rules)).and_then(|mut reader| {
            let (first_seen, cursor) = (reader.time().ok()?, reader.text().ok()?.to_owned());
            for _ in 0..reader.count().ok()? {
                let origin =
                    Origin { unit: reader.text().ok()?.to_owned(), priority: reader.u8().ok()? };
                let mut shaper = new_shaper(rules, &origin);
                shaper.restore(&mut reader).ok()?;
                shapers.insert(origin, shaper);
            }
            Some((first_seen, cursor))
        });
        let has_unsaved = saved.is_none();
        let (first_seen, cursor) = saved.unwrap_or_else(|| (shared.clock.now(), String::new()));
        let start = match rules.settings.from_end {
            _ if !cursor.is_empty() => Start::After(cursor.clone()),
            true => Start::Since(first_seen),
            false => Start::Oldest,
        };
        let journalctl = Journalctl::start(rules.settings.clone(), start, once, Arc::clone(shared));
        let rules = Arc::clone(rules);
        Self {
            rules,
            journalctl,
            shapers,
            first_seen,
            cursor,
            has_unsaved,
            deadline: None,
            has_ended: false,
        }
    }

    pub(super) fn has_ended(&self) -> bool {
        self.has_ended
    }

    pub(super) fn has_unsaved(&self) -> bool {
        self.has_unsaved
    }

    pub(super) fn next_deadline(&self) -> Option<Instant> {
        self.deadline
    }

    /// False if nothing had arrived.
    pub(super) fn take_turn(&mut self, now: Instant, sink: &mut impl RecordSink) -> bool {
        for taken in 0..ENTRIES_PER_TURN {
            match self.journalctl.entries.try_recv() {
                Ok(entry) => self.take(entry, sink),
                Err(_) if taken > 0 => break,
                Err(TryRecvError::Empty) => {
                    self.idle(now, sink);
                    return false;
                }
                Err(TryRecvError::Disconnected) => {
                    self.flush(sink);
                    self.has_ended = true;
                    return false;
                }
            }
        }
        true
    }

    fn take(&mut self, entry: Entry, sink: &mut impl RecordSink) {
        if self.shapers.len() >= MAX_SHAPERS {
            self.shapers.retain(|_, shaper| shaper.is_holding());
        }
        let shaper = self
            .shapers
            .entry(entry.origin)
            .or_insert_with_key(|origin| new_shaper(&self.rules, origin));
        let text = entry.message.strip_suffix(b"\n").unwrap_or(&entry.message);
        shaper.push_dated(Line { text, continues: false, is_cut: false }, entry.time, &[], sink);
        (self.cursor, self.has_unsaved) = (entry.cursor, true);
    }

    fn idle(&mut self, now: Instant, sink: &mut impl RecordSink) {
        self.deadline = None;
        for shaper in self.shapers.values_mut().filter(|shaper| shaper.is_holding()) {
            let deadline = shaper.idle(now, sink);
            self.has_unsaved |= deadline.is_none();
            self.deadline = self.deadline.into_iter().chain(deadline).min();
        }
    }

    pub(super) fn flush(&mut self, sink: &mut impl RecordSink) {
        for shaper in self.shapers.values_mut().filter(|shaper| shaper.is_holding()) {
            shaper.flush(sink);
            self.has_unsaved = true;
        }
        self.deadline = None;
    }

    pub(super) fn save(&mut self, changes: &mut Changes) {
        if !std::mem::take(&mut self.has_unsaved) {
            return;
        }
        changes.set(Self::key(&self.rules), |out| {
            out.put_time(self.first_seen);
            out.put_blob(self.cursor.as_bytes());
            let holding = || self.shapers.iter().filter(|(_, shaper)| shaper.is_holding());
            out.put_len(holding().count());
            for (origin, shaper) in holding() {
                out.put_blob(origin.unit.as_bytes());
                out.put_u8(origin.priority);
                shaper.encode(out);
            }
        });
    }
}

fn new_shaper(rules: &Arc<Rules>, origin: &Origin) -> Shaper {
    let unit = Label::new("unit", &origin.unit).ok().filter(|_| !origin.unit.is_empty());
    let priority = PRIORITIES
        .get(usize::from(origin.priority))
        .and_then(|name| Label::new("priority", name).ok());
    Shaper::new(rules, rules.source(unit.into_iter().chain(priority)))
}
