//! A record that further lines may join.

use oklog_common::lines::MAX_RECORD_BYTES;
use oklog_common::record::Attribute;
use oklog_common::time::UnixMillis;

use super::Rules;
use super::multiline::{OpenRecord, Trace};
use super::timestamp::Finding;

/// At most this many lines wait for a later line to show that they belong to a record.
pub(super) const MAX_HELD_LINES: usize = 64;

/// A line that has been redacted, and may be written anywhere.
#[derive(Clone, Copy, Debug)]
pub(super) struct CleanedLine<'a> {
    pub text: &'a [u8],
    /// The time that the input gave the line.
    pub time: Option<UnixMillis>,
    pub attributes: &'a [Attribute],
    pub is_dropped: bool,
}

/// A line that belongs to the open record only if a later line joins that record.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct HeldLine {
    pub text: Vec<u8>,
    pub time: Option<UnixMillis>,
    pub attributes: Vec<Attribute>,
    pub is_dropped: bool,
    pub is_blank: bool,
    /// The record's trace state if the line does belong to it.
    pub trace: Trace,
}

impl HeldLine {
    /// Returns the line as it may be saved. Of a dropped line's text, that is only whether it is
    /// blank.
    pub(super) fn to_save(&self) -> CleanedLine<'_> {
        let stand_in: &[u8] = if self.is_blank { b"" } else { b"-" };
        match self.is_dropped {
            true => CleanedLine { text: stand_in, attributes: &[], ..self.line() },
            false => self.line(),
        }
    }

    pub(super) fn line(&self) -> CleanedLine<'_> {
        let Self { text, time, attributes, is_dropped, .. } = self;
        CleanedLine { text, time: *time, attributes, is_dropped: *is_dropped }
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(super) struct JoinedRecord {
    /// The record's text, which starts with `--prefix`.
    pub text: Vec<u8>,
    pub time: Option<UnixMillis>,
    /// What the first line said of its time. This is not saved.
    pub finding: Option<Finding>,
    pub attributes: Vec<Attribute>,
    pub trace: Trace,
    /// The text of a dropped record is kept only to follow its trace, and is never saved.
    pub is_dropped: bool,
    pub held: Vec<HeldLine>,
}

impl JoinedRecord {
    #[inline]
    pub(super) fn as_open(&self, rules: &Rules) -> OpenRecord<'_> {
        OpenRecord {
            text: rules.without_prefix(&self.text),
            trace: self.held.last().map_or(self.trace, |held| held.trace),
            holds_text: self.held.iter().any(|held| !held.is_blank),
        }
    }

    pub(super) fn has_room_for(&self, line: CleanedLine<'_>) -> bool {
        let held: usize = self.held.iter().map(|held| held.text.len() + 1).sum();
        self.text.len() + held + line.text.len() < MAX_RECORD_BYTES
    }

    /// Adds the held lines, and then `line`.
    pub(super) fn join(&mut self, line: CleanedLine<'_>, trace: Trace) {
        self.keep_held(self.held.len());
        self.add(line);
        self.trace = trace;
    }

    pub(super) fn hold(&mut self, line: CleanedLine<'_>, is_blank: bool, trace: Trace) {
        let CleanedLine { text, time, attributes, is_dropped } = line;
        let (text, attributes) = (text.to_vec(), attributes.to_vec());
        self.held.push(HeldLine { text, time, attributes, is_dropped, is_blank, trace });
    }

    /// Removes and returns the held lines. Leading blank lines stay with the record if they end a
    /// trace, or if they consist of spaces.
    pub(super) fn release(&mut self) -> Vec<HeldLine> {
        let stays = |held: &&HeldLine| {
            held.is_blank
                && !held.is_dropped
                && (self.trace != Trace::None || !held.text.is_empty())
        };
        self.keep_held(self.held.iter().take_while(stays).count());
        std::mem::take(&mut self.held)
    }

    fn keep_held(&mut self, count: usize) {
        let mut held = std::mem::take(&mut self.held);
        // A pattern that drops blank lines is not meant to drop the traces that have one.
        for line in held.drain(..count).filter(|line| !(line.is_blank && line.is_dropped)) {
            self.add(line.line());
        }
        self.held = held;
    }

    fn add(&mut self, line: CleanedLine<'_>) {
        self.is_dropped |= line.is_dropped;
        if !self.is_dropped {
            self.text.push(b'\n');
            self.text.extend_from_slice(line.text);
        }
    }
}
