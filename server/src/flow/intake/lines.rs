//! Turns a stream of plain lines into frames.

use std::sync::Arc;

use oklog_common::lines::first_line;
use oklog_common::source::Source;

use super::Intake;
use super::admitter::Admitter;
use super::cutter::Cutter;
use super::packer::{Packed, Packer};
use super::topics::Topics;

#[derive(Debug)]
pub(crate) struct LineCutter {
    pub packer: Packer,
    usual_source: Arc<Source>,
    /// The source of the current line.
    source: Arc<Source>,
    topics: Option<Topics>,
    /// The start of a line whose end has not arrived.
    unfinished: Vec<u8>,
    /// The last record was cut from a longer line, which the next record continues.
    is_mid_line: bool,
}

impl LineCutter {
    pub(crate) fn new(intake: Arc<Intake>, source: Source) -> Self {
        let source = Arc::new(source);
        Self {
            packer: Packer::new(intake),
            usual_source: Arc::clone(&source),
            source,
            topics: None,
            unfinished: Vec::new(),
            is_mid_line: false,
        }
    }

    /// Lets the first word of each line name its stream, if dynamic topics are enabled.
    pub(super) fn with_topics(self, admitter: &Admitter) -> Self {
        let topics =
            self.packer.intake.settings.has_dynamic_topics.then(|| Topics::new(admitter.clone()));
        Self { topics, ..self }
    }

    fn cut(&mut self, bytes: &[u8], at_end: bool) -> usize {
        let time = self.packer.intake.read_time();
        let mut consumed = 0;
        while self.topics.is_none()
            && !self.is_mid_line
            && let taken @ 1.. = self.packer.push_lines(time, &self.source, &bytes[consumed..])
        {
            consumed += taken;
        }
        while let Some(line) = first_line(&bytes[consumed..], at_end) {
            let mut text = line.text;
            if let Some(topics) = self.topics.as_mut().filter(|_| !self.is_mid_line) {
                (self.source, text) = topics.route(&self.usual_source, text);
            }
            self.packer.push_piece(time, &self.source, text, self.is_mid_line);
            if line.cut && !self.is_mid_line {
                self.packer.note_split();
            }
            self.is_mid_line = line.cut;
            consumed += line.consumed;
        }
        consumed
    }
}

impl Cutter for LineCutter {
    fn sender(&self) -> &Source {
        &self.usual_source
    }

    fn feed(&mut self, mut bytes: &[u8]) {
        self.packer.intake.rates.charge(&self.usual_source, bytes.len() as u64);
        if !self.unfinished.is_empty() {
            let line_end = memchr::memchr(b'\n', bytes).map_or(bytes.len(), |at| at + 1);
            let mut joined = std::mem::take(&mut self.unfinished);
            joined.extend_from_slice(&bytes[..line_end]);
            bytes = &bytes[line_end..];
            let consumed = self.cut(&joined, false);
            if consumed < joined.len() {
                joined.drain(..consumed);
                self.unfinished = joined;
            }
        }
        let consumed = self.cut(bytes, false);
        self.unfinished.extend_from_slice(&bytes[consumed..]);
    }

    fn unfinished(&mut self) -> &mut Vec<u8> {
        &mut self.unfinished
    }

    fn flush(&mut self, at_end: bool) -> Packed {
        if at_end {
            let unfinished = std::mem::take(&mut self.unfinished);
            self.cut(&unfinished, true);
        }
        self.packer.take()
    }
}
