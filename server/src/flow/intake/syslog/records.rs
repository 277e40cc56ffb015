//! Turns syslog messages into records.

use std::sync::Arc;

use oklog_common::source::{Label, Source};
use oklog_common::time::UnixMillis;

use super::framing::{Framer, Piece};
use super::message::SyslogMessage;
use crate::flow::intake::admitter::Admitter;
use crate::flow::intake::cutter::Cutter;
use crate::flow::intake::packer::{IncomingRecord, PackError, Packed, Packer};

pub(super) struct SyslogCutter {
    admitter: Admitter,
    framer: Framer,
    packer: Packer,
    /// The default source: the syslog stream, with the sender's address as its host.
    pub sender: Arc<Source>,
    /// The source and time of the last message, for its remaining pieces. `time` is `None` if the
    /// message was refused.
    source: Arc<Source>,
    time: Option<UnixMillis>,
    is_mid_message: bool,
}

impl SyslogCutter {
    pub(super) fn new(admitter: Admitter, packer: Packer, sender: Source) -> Self {
        let sender = Arc::new(sender);
        Self {
            admitter,
            framer: Framer::default(),
            packer,
            source: Arc::clone(&sender),
            sender,
            time: None,
            is_mid_message: false,
        }
    }

    pub(super) fn take(&mut self, Piece { bytes, is_first }: Piece<'_>) {
        self.packer.intake.rates.charge(&self.sender, bytes.len() as u64);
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

    /// Parses and packs a message. The sender cannot be told of a limit, so a message that exceeds
    /// the limit on sources or attributes is stored unparsed.
    fn take_message(&mut self, bytes: &[u8]) {
        let message = SyslogMessage::parse(bytes);
        let time = message.time.unwrap_or_else(|| self.packer.intake.read_time());
        let source = self.source_of(&message);
        self.source = source.clone().unwrap_or_else(|| Arc::clone(&self.sender));
        let whole =
            IncomingRecord { time: Some(time), source: &self.source, text: bytes, attributes: &[] };
        let parsed =
            IncomingRecord { text: message.text, attributes: &message.attributes, ..whole };
        let packed = match source.map(|_| self.packer.push(parsed)) {
            None | Some(Err(PackError::TooManyAttributes)) => self.packer.push(whole),
            Some(packed) => packed,
        };
        self.time = packed.is_ok().then_some(time);
    }

    fn source_of(&self, message: &SyslogMessage<'_>) -> Option<Arc<Source>> {
        let labels = [("host", message.host.or(self.sender.label("host"))), ("app", message.app)];
        if labels.iter().all(|&(key, value)| self.source.label(key) == value) {
            return Some(Arc::clone(&self.source));
        }
        let labels = labels.into_iter().filter_map(|(key, value)| Label::new(key, value?).ok());
        let source = Source::new(self.sender.stream().clone(), labels).ok()?;
        self.admitter.admit(&source).ok().map(|()| Arc::new(source))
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
