//! Turns one log's lines into records: unwrap, redact, date, join, drop, prefix.
//!
//! What is half assembled is part of the log's saved state, so a stack trace
//! stays whole across a rotation, a pause or a restart.

mod container;
mod multiline;
mod rules;
#[cfg(test)]
mod tests;
mod timestamp;

use std::sync::Arc;
use std::time::Instant;

use oklog_common::codec::{Malformed, Put, Reader};
use oklog_common::lines::MAX_RECORD_BYTES;
use oklog_common::record::Attribute;
use oklog_common::source::Source;
use oklog_common::time::UnixMillis;

use self::container::{Output, Wrapped};
use self::multiline::Trace;
pub(crate) use self::rules::Rules;
use crate::decode::Line;
use crate::notices::Topic;
use crate::status::Dating;

/// A record that keeps growing is ended after this many of its timeouts.
const MAX_AGE_IN_TIMEOUTS: u32 = 30;

/// A finished record.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Shaped<'a> {
    /// Without one, the record gets the present.
    pub time: Option<UnixMillis>,
    pub source: &'a Arc<Source>,
    pub text: &'a [u8],
    pub attributes: &'a [Attribute],
    pub continues: bool,
}

/// Takes finished records.
pub(crate) trait RecordSink {
    fn record(&mut self, record: Shaped<'_>);
    /// The operator should know of this. `subject` names the input, and a later advice
    /// of the same topic and subject replaces this one.
    fn advise(&mut self, topic: Topic, subject: &str, message: &str);
    /// The advice of this topic and subject no longer holds.
    fn withdraw(&mut self, topic: Topic, subject: &str);
    /// A drop pattern matched a record.
    fn filtered(&mut self);
    /// A line was too long for one record.
    fn split(&mut self, source: &Source);
}

/// A record that further lines may join.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
struct Joined {
    text: Vec<u8>,
    time: Option<UnixMillis>,
    trace: Trace,
    is_dropped: bool,
}

/// The lines of a file, or of one of a container's two outputs.
#[derive(Debug, Default)]
struct Channel {
    /// The pieces so far of a line that the container runtime split.
    pieces: Option<Vec<u8>>,
    /// Some pieces of that line were given up waiting for the rest.
    is_mid_line: bool,
    joined: Option<Joined>,
    /// The start of the current line was dropped, so the rest is too.
    is_dropping: bool,
    source: Option<Arc<Source>>,
}

/// When lines that are held back began to arrive, and when the last did.
#[derive(Clone, Copy, Debug)]
struct Waiting {
    since: Instant,
    last: Instant,
}

#[derive(Debug)]
pub(crate) struct Shaper {
    rules: Arc<Rules>,
    source: Arc<Source>,
    /// By [`Output`], after the one for plain lines.
    channels: [Channel; 3],
    last_time: Option<UnixMillis>,
    waiting: Option<Waiting>,
    has_new_line: bool,
    /// No timestamp is much later than this, which settles a missing year.
    pub written_by: UnixMillis,
}

impl Shaper {
    pub(crate) fn new(rules: &Arc<Rules>, source: Arc<Source>) -> Self {
        Self {
            rules: Arc::clone(rules),
            source,
            channels: Default::default(),
            last_time: None,
            waiting: None,
            has_new_line: false,
            written_by: UnixMillis::MIN,
        }
    }

    pub(crate) fn rules(&self) -> &Arc<Rules> {
        &self.rules
    }

    /// How the records so far got their times.
    pub(crate) fn dating(&self) -> Option<Dating> {
        None
    }

    #[inline]
    pub(crate) fn push(&mut self, line: Line<'_>, sink: &mut impl RecordSink) {
        self.has_new_line = true;
        if line.is_cut && !line.continues {
            sink.split(&self.source);
        }
        match self.rules.unwraps && !line.continues {
            true if let Some(wrapped) = container::unwrap(line.text) => {
                self.push_wrapped(&wrapped, sink)
            }
            _ => self.push_line(0, line, None, &[], sink),
        }
    }

    /// For an input that knows the time of each message, which may have several lines.
    /// A joined record keeps the attributes of its first message.
    pub(crate) fn push_dated(
        &mut self,
        line: Line<'_>,
        time: UnixMillis,
        attributes: &[Attribute],
        sink: &mut impl RecordSink,
    ) {
        self.has_new_line = true;
        self.push_line(0, line, Some(time), attributes, sink);
    }

    fn push_wrapped(&mut self, wrapped: &Wrapped<'_>, sink: &mut impl RecordSink) {
        let index = wrapped.output as usize;
        let time = self.rules.timestamps.as_ref().and_then(|_| wrapped.time());
        let channel = &mut self.channels[index];
        if !wrapped.is_partial && channel.pieces.is_none() && !channel.is_mid_line {
            let line = Line { text: without_cr(&wrapped.text), continues: false, is_cut: false };
            return self.push_line(index, line, time, &[], sink);
        }
        let pieces = channel.pieces.get_or_insert_default();
        pieces.extend_from_slice(&wrapped.text);
        self.last_time = time.or(self.last_time);
        if !wrapped.is_partial || pieces.len() > MAX_RECORD_BYTES {
            self.push_pieces(index, !wrapped.is_partial, sink);
        }
    }

    fn push_pieces(&mut self, index: usize, ends_line: bool, sink: &mut impl RecordSink) {
        let channel = &mut self.channels[index];
        let Some(pieces) = channel.pieces.take() else { return };
        let continues = std::mem::replace(&mut channel.is_mid_line, !ends_line);
        let text = if ends_line { without_cr(&pieces) } else { &pieces };
        if !(continues && text.is_empty()) {
            self.push_line(
                index,
                Line { text, continues, is_cut: false },
                self.last_time,
                &[],
                sink,
            );
        }
    }

    #[inline]
    fn push_line(
        &mut self,
        index: usize,
        line: Line<'_>,
        time: Option<UnixMillis>,
        attributes: &[Attribute],
        sink: &mut impl RecordSink,
    ) {
        let rules = &*self.rules;
        let channel = &mut self.channels[index];
        let is_dropped = rules.drops(line.text) || (line.continues && channel.is_dropping);
        channel.is_dropping = is_dropped;
        let text = rules.redact(line.text);

        let mut trace = channel.joined.as_ref().map_or(Trace::None, |joined| joined.trace);
        let is_whole = !line.continues && !line.is_cut;
        let joins = rules.multiline.as_ref().is_some_and(|rule| rule.joins(line.text, &mut trace));
        if let Some(joined) = &mut channel.joined
            && joins
            && is_whole
            && joined.text.len() + text.len() < MAX_RECORD_BYTES
        {
            joined.trace = trace;
            joined.is_dropped |= is_dropped;
            if joined.is_dropped {
                joined.text.clear();
            } else {
                joined.text.push(b'\n');
                joined.text.extend_from_slice(&text);
            }
            return;
        }

        let parse = || rules.timestamps.as_ref()?.find(line.text, self.written_by, self.last_time);
        self.last_time =
            time.or_else(|| if line.continues { None } else { parse() }).or(self.last_time);
        let text = if line.continues { text } else { rules.prefix(text) };
        let source = channel.source.get_or_insert_with(|| Output::source_at(index, &self.source));
        finish(channel.joined.take(), source, sink);
        if rules.multiline.is_some() && is_whole {
            let text = if is_dropped { Vec::new() } else { text.into_owned() };
            channel.joined = Some(Joined { text, time: self.last_time, trace, is_dropped });
            self.waiting = None;
        } else if is_dropped {
            sink.filtered();
        } else {
            let (time, continues) = (self.last_time, line.continues);
            sink.record(Shaped { time, source, text: &text, attributes, continues });
        }
    }

    pub(crate) fn is_holding(&self) -> bool {
        self.channels.iter().any(|channel| channel.pieces.is_some() || channel.joined.is_some())
    }

    /// Call when the input has no more for now. Ends what has waited long
    /// enough, and returns when to call again if something still waits.
    pub(crate) fn idle(&mut self, now: Instant, sink: &mut impl RecordSink) -> Option<Instant> {
        if !self.is_holding() {
            self.waiting = None;
            return None;
        }
        let waiting = self.waiting.get_or_insert(Waiting { since: now, last: now });
        if std::mem::take(&mut self.has_new_line) {
            waiting.last = now;
        }
        let timeout = match self.channels.iter().any(|channel| channel.pieces.is_some()) {
            true => self.rules.settings.partial_line_timeout,
            false => self.rules.settings.multiline_timeout,
        };
        let deadline = (waiting.last + timeout).min(waiting.since + timeout * MAX_AGE_IN_TIMEOUTS);
        if deadline > now {
            return Some(deadline);
        }
        self.flush(sink);
        None
    }

    /// Ends everything that is held back.
    pub(crate) fn flush(&mut self, sink: &mut impl RecordSink) {
        for index in 0..self.channels.len() {
            self.push_pieces(index, false, sink);
            let channel = &mut self.channels[index];
            if channel.joined.is_some() {
                let source =
                    channel.source.get_or_insert_with(|| Output::source_at(index, &self.source));
                finish(channel.joined.take(), source, sink);
            }
        }
        self.waiting = None;
    }

    pub(crate) fn encode(&self, out: &mut Vec<u8>) {
        put_time(out, self.last_time);
        for channel in &self.channels {
            let flags = [
                channel.pieces.is_some(),
                channel.joined.is_some(),
                channel.is_mid_line,
                channel.is_dropping,
            ];
            out.put_u8(flags.iter().rev().fold(0, |bits, &flag| bits << 1 | u8::from(flag)));
            if let Some(pieces) = &channel.pieces {
                out.put_blob(&self.rules.redact(pieces));
            }
            if let Some(joined) = &channel.joined {
                out.put_blob(&joined.text);
                put_time(out, joined.time);
                out.put_u8(joined.trace as u8);
                out.put_u8(joined.is_dropped.into());
            }
        }
    }

    pub(crate) fn restore(&mut self, reader: &mut Reader<'_>) -> Result<(), Malformed> {
        let keeps_times = self.rules.timestamps.is_some();
        self.last_time = read_time(reader)?.filter(|_| keeps_times);
        for channel in &mut self.channels {
            let flags = reader.u8()?;
            if flags & 1 != 0 {
                channel.pieces = Some(reader.blob()?.to_vec());
            }
            if flags & 2 != 0 {
                channel.joined = Some(Joined {
                    text: reader.blob()?.to_vec(),
                    time: read_time(reader)?,
                    trace: Trace::from_byte(reader.u8()?),
                    is_dropped: reader.u8()? != 0,
                });
            }
            channel.is_mid_line = flags & 4 != 0;
            channel.is_dropping = flags & 8 != 0;
        }
        Ok(())
    }
}

#[inline]
fn finish(joined: Option<Joined>, source: &Arc<Source>, sink: &mut impl RecordSink) {
    match joined {
        Some(joined) if joined.is_dropped => sink.filtered(),
        Some(Joined { text, time, .. }) => {
            sink.record(Shaped { time, source, text: &text, attributes: &[], continues: false })
        }
        None => {}
    }
}

fn without_cr(text: &[u8]) -> &[u8] {
    text.strip_suffix(b"\r").unwrap_or(text)
}

fn put_time(out: &mut Vec<u8>, time: Option<UnixMillis>) {
    out.put_varint(time.map_or(0, |time| time.get() + 1));
}

fn read_time(reader: &mut Reader<'_>) -> Result<Option<UnixMillis>, Malformed> {
    Ok(reader.varint::<u64>()?.checked_sub(1).map(UnixMillis::new))
}
