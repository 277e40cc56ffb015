//! The saved state of a shaper. `docs/formats.md` has the layout.
//!
//! The first release wrote the last time and three channels. Newer state follows them as one
//! extension blob, which a flag of the last channel announces. Held lines are saved as part of
//! their record's text, so that the first release, which ignores the extension, still ships them.

use oklog_common::codec::{Malformed, Put, Reader};
use oklog_common::record::Attribute;
use oklog_common::time::UnixMillis;

use super::joined::{HeldLine, JoinedRecord};
use super::multiline::{Step, Trace, first_line};
use super::timestamp::Habits;
use super::{Channel, Shaper, ansi, rules};

const HAS_PIECES: u8 = 1;
const HAS_JOINED: u8 = 2;
const IS_MID_LINE: u8 = 4;
const IS_DROPPING: u8 = 8;
const HAS_EXTENSION: u8 = 16;
const EXTENSION_VERSION: u8 = 1;

impl Shaper {
    pub(crate) fn encode(&self, out: &mut Vec<u8>) {
        let has_extension =
            self.habits != Habits::default() || self.channels.iter().any(Channel::needs_extension);
        put_time(out, self.last_time);
        for (index, channel) in self.channels.iter().enumerate() {
            let flags = [
                (HAS_PIECES, channel.pieces.is_some()),
                (HAS_JOINED, channel.joined.is_some()),
                (IS_MID_LINE, channel.is_mid_line),
                (IS_DROPPING, channel.is_dropping),
                (HAS_EXTENSION, has_extension && index + 1 == self.channels.len()),
            ];
            out.put_u8(flags.iter().map(|&(flag, is_set)| flag * u8::from(is_set)).sum());
            if let Some(pieces) = &channel.pieces {
                out.put_blob(&self.rules.redact_unfinished(pieces));
            }
            if let Some(joined) = &channel.joined {
                let own = if joined.is_dropped { &[][..] } else { &joined.text };
                let lines: Vec<_> = [own]
                    .into_iter()
                    .chain(joined.held.iter().map(|held| held.to_save().text))
                    .collect();
                out.put_blob(&lines.join(&b'\n'));
                put_time(out, joined.time);
                out.put_u8(joined.trace as u8);
                out.put_u8(joined.is_dropped.into());
            }
        }
        if has_extension {
            out.put_blob(&self.extension());
        }
    }

    fn extension(&self) -> Vec<u8> {
        let mut out = vec![EXTENSION_VERSION];
        self.habits.encode(&mut out);
        for channel in &self.channels {
            let mut piece_attributes = self.rules.clean_attributes(&channel.piece_attributes);
            rules::bound_attributes(&mut piece_attributes);
            put_attributes(&mut out, &piece_attributes);
            let Some(joined) = &channel.joined else { continue };
            put_attributes(&mut out, if joined.is_dropped { &[] } else { &joined.attributes });
            out.put_len(joined.held.len());
            for held in &joined.held {
                out.put_len(held.to_save().text.len());
                put_time(&mut out, held.time);
                put_attributes(&mut out, held.to_save().attributes);
                out.put_u8(held.trace as u8);
                out.put_u8(u8::from(held.is_dropped) | u8::from(held.is_blank) << 1);
            }
        }
        out
    }

    pub(crate) fn restore(&mut self, reader: &mut Reader<'_>) -> Result<(), Malformed> {
        let keeps_times = self.rules.timestamps.is_some();
        self.last_time = read_time(reader)?.filter(|_| keeps_times);
        let mut flags = 0;
        for channel in &mut self.channels {
            flags = reader.u8()?;
            if flags & HAS_PIECES != 0 {
                channel.pieces = Some(reader.blob()?.to_vec());
            }
            if flags & HAS_JOINED != 0 {
                channel.joined = Some(JoinedRecord {
                    text: reader.blob()?.to_vec(),
                    time: read_time(reader)?,
                    trace: Trace::from_byte(reader.u8()?),
                    is_dropped: reader.u8()? != 0,
                    ..JoinedRecord::default()
                });
            }
            channel.is_mid_line = flags & IS_MID_LINE != 0;
            channel.is_dropping = flags & IS_DROPPING != 0;
        }
        if flags & HAS_EXTENSION != 0 {
            self.restore_extension(&mut Reader::new(reader.blob()?))?;
        }
        self.recall_matches();
        Ok(())
    }

    /// Restores the extension. One of a later version is skipped, which loses no line.
    fn restore_extension(&mut self, reader: &mut Reader<'_>) -> Result<(), Malformed> {
        if reader.u8()? != EXTENSION_VERSION {
            return Ok(());
        }
        let habits = Habits::decode(reader)?;
        if self.rules.timestamps.as_ref().is_some_and(|given| given.format().is_none()) {
            self.habits = habits;
        }
        for channel in &mut self.channels {
            channel.piece_attributes = read_attributes(reader)?;
            let Some(joined) = &mut channel.joined else { continue };
            joined.attributes = read_attributes(reader)?;
            let mut held = reader.list(|reader| {
                let (len, time) = (reader.varint::<usize>()?, read_time(reader)?);
                let (attributes, trace) =
                    (read_attributes(reader)?, Trace::from_byte(reader.u8()?));
                let (text, flags) = (Vec::new(), reader.u8()?);
                let (is_dropped, is_blank) = (flags & 1 != 0, flags & 2 != 0);
                Ok((len, HeldLine { text, time, attributes, is_dropped, is_blank, trace }))
            })?;
            let total =
                held.iter().try_fold(0usize, |sum, (len, _)| sum.checked_add(*len)?.checked_add(1));
            if total.is_none_or(|total| total > joined.text.len()) {
                return Err(Malformed("held lines are longer than their record"));
            }
            for (len, held) in held.iter_mut().rev() {
                held.text = joined.text.split_off(joined.text.len() - *len);
                joined.text.pop();
            }
            joined.held = held.into_iter().map(|(_, held)| held).collect();
        }
        Ok(())
    }

    /// Tells the adviser if a restored record's first line matches `--multiline`. Otherwise the
    /// rest of that record would look like a regex that matches nothing.
    fn recall_matches(&mut self) {
        let Some(multiline) = &self.rules.multiline else { return };
        for joined in self.channels.iter().filter_map(|channel| channel.joined.as_ref()) {
            let first = first_line(joined.as_open(&self.rules).text);
            if let step @ Step::Start(_) = multiline.step(first, &ansi::plain(first), None) {
                self.adviser.note_step(step);
            }
        }
    }
}

impl Channel {
    fn needs_extension(&self) -> bool {
        let has_more =
            |joined: &JoinedRecord| !joined.attributes.is_empty() || !joined.held.is_empty();
        !self.piece_attributes.is_empty() || self.joined.as_ref().is_some_and(has_more)
    }
}

fn put_time(out: &mut Vec<u8>, time: Option<UnixMillis>) {
    out.put_varint(time.map_or(0, |time| time.get() + 1));
}

fn read_time(reader: &mut Reader<'_>) -> Result<Option<UnixMillis>, Malformed> {
    Ok(reader.varint::<u64>()?.checked_sub(1).map(UnixMillis::new))
}

fn put_attributes(out: &mut Vec<u8>, attributes: &[Attribute]) {
    out.put_len(attributes.len());
    for Attribute { key, value } in attributes {
        out.put_blob(key.as_bytes());
        out.put_blob(value.as_bytes());
    }
}

fn read_attributes(reader: &mut Reader<'_>) -> Result<Vec<Attribute>, Malformed> {
    reader.list(|reader| {
        Ok(Attribute { key: reader.text()?.to_owned(), value: reader.text()?.to_owned() })
    })
}
