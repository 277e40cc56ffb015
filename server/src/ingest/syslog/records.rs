//! Turns syslog messages into records.

use std::sync::Arc;

use oklog_common::source::{Label, Source};
use oklog_common::time::UnixMillis;

use super::framing::{Framer, Piece};
use super::message::Message;
use crate::http::Gate;
use crate::ingest::{Cutter, Incoming, Packed, Packer, Unpacked};

pub(super) struct SyslogCutter {
    gate: Gate,
    framer: Framer,
    packer: Packer,
    /// The sender's address, in the syslog stream.
    pub sender: Arc<Source>,
    /// Those of the last message, for its further pieces. It has no time if it was refused.
    source: Arc<Source>,
    time: Option<UnixMillis>,
    is_mid_message: bool,
}

impl SyslogCutter {
    pub(super) fn new(gate: Gate, packer: Packer, sender: Source) -> Self {
        let sender = Arc::new(sender);
        Self {
            gate,
            framer: Framer::default(),
            packer,
            source: Arc::clone(&sender),
            sender,
            time: None,
            is_mid_message: false,
        }
    }

    pub(super) fn take(&mut self, Piece { bytes, is_first }: Piece<'_>) {
        self.packer.ingester.rates.charge(&self.sender, bytes.len() as u64);
        if is_first {
            self.take_message(bytes);
        } else if let Some(time) = self.time {
            if !self.is_mid_message {
                self.packer.note_split();
            }
            self.packer.push_piece(time, &self.source, bytes, true);
        }
        self.is_mid_message = !is_first;
    }

    /// The sender cannot be told of a limit, so a message past one is stored as it came.
    fn take_message(&mut self, bytes: &[u8]) {
        let message = Message::parse(bytes);
        let time = message.time.unwrap_or_else(|| self.packer.ingester.read_time());
        let source = self.source_of(&message);
        self.source = source.clone().unwrap_or_else(|| Arc::clone(&self.sender));
        let whole =
            Incoming { time: Some(time), source: &self.source, text: bytes, attributes: &[] };
        let parsed = Incoming { text: message.text, attributes: &message.attributes, ..whole };
        let packed = match source.map(|_| self.packer.push(parsed)) {
            None | Some(Err(Unpacked::TooManyAttributes)) => self.packer.push(whole),
            Some(packed) => packed,
        };
        self.time = packed.is_ok().then_some(time);
    }

    fn source_of(&self, message: &Message<'_>) -> Option<Arc<Source>> {
        let labels = [("host", message.host.or(self.sender.label("host"))), ("app", message.app)];
        if labels.iter().all(|&(key, value)| self.source.label(key) == value) {
            return Some(Arc::clone(&self.source));
        }
        let labels = labels.into_iter().filter_map(|(key, value)| Label::new(key, value?).ok());
        let source = Source::new(self.sender.stream().clone(), labels).ok()?;
        self.gate.admit(&source).ok().map(|()| Arc::new(source))
    }

    fn cut(&mut self, bytes: &[u8], at_end: bool) {
        let mut framer = std::mem::take(&mut self.framer);
        framer.feed(bytes, at_end, |piece| self.take(piece));
        self.framer = framer;
    }
}

impl Cutter for SyslogCutter {
    fn sender(&self) -> &Source {
        &self.sender
    }

    fn feed(&mut self, bytes: &[u8]) {
        self.cut(bytes, false);
    }

    fn unfinished(&mut self) -> &mut Vec<u8> {
        &mut self.framer.unfinished
    }

    fn flush(&mut self, at_end: bool) -> Packed {
        if at_end {
            self.cut(&[], true);
        }
        self.packer.take()
    }
}
