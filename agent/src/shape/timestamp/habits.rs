//! Learns where a log's lines have their timestamps, to tell those from dates in the messages.

use std::time::Duration;

use oklog_common::codec::{Malformed, Put, Reader};
use oklog_common::time::UnixMillis;

use super::date::Orders;
use super::ending::{self, MissingSuffixes, Repeats};
use super::padding::{PaddedNumber, starts_with_padded_level};
use super::place::{Confidence, KeyHash, LinePart, Place, starts_with_level};
use super::resolve::{Context, MOST_AHEAD};
use super::{Candidate, Finding, Form, Timestamps, scan};

const HOUR: Duration = Duration::from_secs(3600);
/// A number without a fraction that would be a time before 2011 is likelier an ID.
const EARLIEST_NUMBER: UnixMillis = UnixMillis::new(1_300_000_000_000);

/// A set of places in a line, distinguished by how many words precede them. The bits are part of
/// the saved state.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
struct Places(u32);

impl Places {
    const FIELD: u32 = 1 << 31;
    const QUOTED: u32 = 1 << 30;

    fn of(place: Place) -> Self {
        let has_word = u8::from(place.part == LinePart::AfterWord);
        Self(if place.key.is_some() {
            Self::FIELD
        } else if place.is_quoted {
            Self::QUOTED
        } else {
            1 << (place.words.min(14) * 2 + has_word)
        })
    }

    fn has(self, place: Place) -> bool {
        self.0 & Self::of(place).0 != 0
    }

    fn add(&mut self, place: Place) {
        self.0 |= Self::of(place).0;
    }

    fn is_empty(self) -> bool {
        self.0 == 0
    }
}

/// What a log's lines have shown so far about their timestamps.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(in crate::shape) struct Habits {
    /// The form of the latest time.
    form: Option<Form>,
    /// The latest field that held a time.
    key: Option<KeyHash>,
    is_in_field: bool,
    /// The places at which times were found in a header, which includes [`LinePart::AfterWord`].
    in_headers: Places,
    /// The places at which times were found in text, either twice or beyond doubt.
    in_text: Places,
    /// Where the latest time in text was.
    latest_in_text: Places,
    /// The log has timestamps of its own, so a time in text is part of a message.
    is_settled: bool,
    /// Two times have been in the same place.
    has_repeated: bool,
    /// Lines with a time are indented, too.
    indents: bool,
    /// A year was written, from which later lines without one can count.
    knows_year: bool,
    orders: Orders,
    /// The suffixes that the latest time lacked after its clock.
    lacks: MissingSuffixes,
    repeats: Repeats,
    /// The latest time in text was in a field such as `created_at`. This is not saved.
    is_in_named_field: bool,
}

impl Habits {
    /// Finds the time of a line from which colour codes and unusual spaces have been removed.
    #[inline]
    pub(super) fn date(&mut self, timestamps: &Timestamps, line: &[u8], now: Context) -> Finding {
        let body = line.trim_ascii_start();
        let is_indented = body.len() < line.len();
        if is_indented && !self.may_be_indented(line) {
            return Finding::Nothing;
        }
        let Some(mut candidate) = scan::first(body, self.key) else { return Finding::Nothing };
        if is_indented && candidate.place.part > LinePart::AfterHeader {
            return Finding::Nothing;
        }
        if self.is_settled && !self.knows(&candidate) {
            candidate = self.usual_instead(timestamps, body, &candidate, now).unwrap_or(candidate);
        }
        let Candidate { found, place, .. } = &candidate;
        let resolved = found.as_ref().and_then(|(stamp, form)| {
            Some((timestamps.resolve(stamp, self.orders, self.knows_year, now)?, *form))
        });
        let Some((resolved, form)) = resolved else {
            let is_own = place.part <= LinePart::AfterWord || self.knows(&candidate);
            return if is_own { Finding::Unread } else { Finding::Nothing };
        };
        if let Some(finding) = self.objection(body, &candidate, form, resolved.time, now) {
            return finding;
        }
        let lacks =
            found.as_ref().map_or(MissingSuffixes(0), |(stamp, _)| MissingSuffixes::of(stamp));
        let mut finding = resolved.finding();
        if lacks.has_more_than(self.lacks) && self.form == Some(form) && place.key.is_none() {
            finding = self.weigh_ending(timestamps, body, &candidate, finding, now);
        } else {
            (self.lacks, self.repeats) = (lacks, Repeats::default());
        }
        // After syslog's clock, a number such as 2019 may be a host or start the message.
        if (self.form, form) == (Some(Form::Syslog), Form::YearLast)
            && !now.is_within(resolved.time, 26 * HOUR, 183 * 24 * HOUR)
            && matches!(body.get(..4), Some([_, _, _, b' ']))
            && body.get(5).is_some_and(u8::is_ascii_digit)
        {
            finding = Finding::WithDoubtfulEnding(resolved.time);
        }
        self.learn(*place, form, resolved.time, now);
        self.indents |= is_indented && place.words == 0 && place.key.is_none();
        self.orders = resolved.orders;
        self.knows_year |= resolved.has_year && place.part < LinePart::InText;
        self.knows_year |=
            resolved.has_year && !self.is_settled && place.confidence == Confidence::Trusted;
        finding
    }

    /// Dates a line whose clock has a suffix that the previous line's clock lacked. `written` is
    /// the line's time if the suffix belongs to the timestamp.
    #[cold]
    fn weigh_ending(
        &mut self,
        timestamps: &Timestamps,
        line: &[u8],
        candidate: &Candidate,
        written: Finding,
        now: Context,
    ) -> Finding {
        let weighed = ending::loose_word(line, candidate).and_then(|word| {
            let (stamp, _) = scan::first(&line[..candidate.end - word.len()], self.key)?.found?;
            (!MissingSuffixes::of(&stamp).has_more_than(self.lacks)).then_some(())?;
            let without = timestamps.resolve(&stamp, self.orders, self.knows_year, now)?.time;
            let with = written.time()?;
            // A zone that does not change the time cannot be misread, so its repeats are not
            // counted.
            let repeats = if with == without { Repeats::default() } else { self.repeats.and(word) };
            Some((ending::judge(with, without, now.previous?, repeats), without, repeats))
        });
        let finding = match weighed {
            Some((decision, without, repeats)) if !decision.is_part_of_time => {
                self.repeats = repeats;
                Finding::Time(without)
            }
            _ => {
                self.lacks = candidate
                    .found
                    .as_ref()
                    .map_or(MissingSuffixes(0), |found| MissingSuffixes::of(&found.0));
                self.repeats = Repeats::default();
                written
            }
        };
        match (weighed, finding) {
            (Some((decision, ..)), Finding::Time(time)) if !decision.is_sure => {
                Finding::WithDoubtfulEnding(time)
            }
            _ => finding,
        }
    }

    /// Returns whether an indented line may have a time of its own. Most indented lines continue
    /// another line, and only quote a time.
    fn may_be_indented(&self, line: &[u8]) -> bool {
        let body = line.trim_ascii_start();
        !self.is_settled
            || self.indents
            || (self.is_in_field && body.starts_with(b"{"))
            || starts_with_padded_level(line)
            || PaddedNumber::of(line).is_some_and(|number| {
                number.is_attached || self.in_headers.has(Place { words: 1, ..Place::START })
            })
    }

    fn knows(&self, Candidate { place, found, .. }: &Candidate) -> bool {
        let is_new_number =
            matches!(found, Some((_, Form::Number))) && self.form != Some(Form::Number);
        let places = match place.part {
            LinePart::InMessage => return false,
            LinePart::InText => self.in_text,
            _ => self.in_headers,
        };
        places.has(*place) && !is_new_number && (place.key.is_none() || place.key == self.key)
    }

    /// Returns a later candidate in the line that has the log's usual form and place, if it fits
    /// the order of lines and `first` does not.
    fn usual_instead(
        &self,
        timestamps: &Timestamps,
        line: &[u8],
        first: &Candidate,
        now: Context,
    ) -> Option<Candidate> {
        let follows = |candidate: &Candidate| {
            let stamp = &candidate.found.as_ref()?.0;
            let time = timestamps.resolve(stamp, self.orders, self.knows_year, now)?.time;
            Some(now.is_within(time, HOUR, 24 * HOUR))
        };
        let second = scan::in_text(line, first.end..scan::REACH, self.key)?;
        let is_usual =
            self.knows(&second) && second.found.as_ref().map(|found| found.1) == self.form;
        (is_usual && follows(&second)? && !follows(first)?).then_some(second)
    }

    /// Returns the finding for a time that is not the line's own, or `None` if it is the line's
    /// own.
    #[inline]
    fn objection(
        &self,
        line: &[u8],
        candidate: &Candidate,
        form: Form,
        time: UnixMillis,
        now: Context,
    ) -> Option<Finding> {
        let place = candidate.place;
        let is_future = time > now.written_by.saturating_add(MOST_AHEAD);
        let passed_over = || match now.previous {
            Some(previous) if !is_future && time > previous => Finding::PassedOver,
            _ => Finding::Nothing,
        };
        // In a log whose own timestamps are unquoted, a quoted time is a value, as in SQL.
        if place.is_quoted
            && (self.is_settled || !self.in_text.is_empty())
            && !self.knows(candidate)
            && !starts_with_level(&line[candidate.end..])
        {
            let is_message = place.part == LinePart::InMessage;
            return Some(if is_message { Finding::Nothing } else { passed_over() });
        }
        if place.part == LinePart::Leading && form != Form::Number {
            // In a log whose timestamps come after a header, a line of a message may start with a
            // date.
            let is_at_new_start = self.has_repeated
                && place.words == 0
                && place.key.is_none()
                && !self.in_headers.has(place);
            let is_quoted = is_at_new_start
                && (is_future || !now.is_within(time, 26 * HOUR, Duration::MAX))
                && !starts_with_level(&line[candidate.end..]);
            return is_quoted.then_some(Finding::Unread);
        }
        let is_next = !is_future && now.is_within(time, HOUR / 60, 24 * HOUR);
        // Another program that shares the log may use another zone, and may write seldom.
        let is_in_order = !is_future && now.is_within(time, 26 * HOUR, 31 * 24 * HOUR);
        let is_known = self.knows(candidate);
        let is_own = match place.part {
            _ if form == Form::Number && (is_future || time < EARLIEST_NUMBER) => false,
            LinePart::InMessage => return Some(Finding::Nothing),
            LinePart::InText
                if is_known
                    && place.confidence == Confidence::Doubtful
                    && !now.is_within(time, 26 * HOUR, Duration::MAX) =>
            {
                return Some(Finding::Unread);
            }
            LinePart::InText if is_known => !is_future,
            LinePart::InText if self.is_settled || is_future => false,
            LinePart::InText => {
                self.in_text.is_empty() || (is_in_order && place.confidence != Confidence::Doubtful)
            }
            _ if is_known || !self.is_settled => true,
            LinePart::AfterWord if place.key.is_none() => is_next,
            _ => is_in_order,
        };
        match place.part {
            _ if is_own => None,
            LinePart::AfterHeader if form != Form::Number => Some(Finding::Unread),
            _ => Some(passed_over()),
        }
    }

    #[inline]
    fn learn(&mut self, place: Place, form: Form, time: UnixMillis, now: Context) {
        (self.form, self.is_in_field) = (Some(form), place.key.is_some());
        self.key = place.key.or(self.key);
        if place.part < LinePart::InText {
            self.has_repeated |= self.in_headers.has(place);
            self.is_settled |=
                place.part < LinePart::AfterWord || place.key.is_some() || self.has_repeated;
            self.in_headers.add(place);
        } else {
            // A banner recurs at each start of its program, but with the same time, so it does not
            // count.
            let has_repeated = self.latest_in_text.has(place) && now.previous != Some(time);
            let is_enough = match place.confidence {
                Confidence::Trusted => true,
                Confidence::Unproven => !self.in_text.is_empty(),
                Confidence::Doubtful => false,
            };
            if is_enough || has_repeated {
                self.in_text.add(place);
            }
            self.latest_in_text = Places::of(place);
            self.is_in_named_field =
                place.key.is_some() && place.confidence != Confidence::Doubtful;
        }
    }

    /// Returns whether the times so far all came after words, each in a different place.
    #[inline]
    pub(in crate::shape) fn is_doubtful(&self) -> bool {
        !self.is_settled && self.in_text.is_empty() && self.form.is_some()
    }

    /// Returns whether the latest time may be only a date in a message, which other lines must not
    /// inherit.
    pub(in crate::shape) fn is_unproven(&self) -> bool {
        self.is_doubtful() && !self.latest_in_text.is_empty()
    }

    pub(in crate::shape) fn is_settled(&self) -> bool {
        self.is_settled
    }

    /// Returns whether a time was taken from a sentence, or from after a label that does not name a
    /// time.
    pub(in crate::shape) fn has_read_text(&self) -> bool {
        !self.latest_in_text.is_empty() && !self.is_in_named_field
    }

    pub(super) fn describe(&self) -> Option<String> {
        let place = if self.is_in_field { ", in a field" } else { "" };
        self.form.map(|form| format!("{}{place}", form.example()))
    }

    pub(in crate::shape) fn encode(&self, out: &mut Vec<u8>) {
        out.put_u8(self.form.map_or(0, |form| form as u8));
        let flags =
            [self.is_in_field, self.is_settled, self.indents, self.knows_year, self.has_repeated];
        let flags = flags.iter().rev().fold(0, |bits, &flag| bits << 1 | u8::from(flag));
        let has_repeats = self.repeats != Repeats::default();
        out.put_u8(flags | self.lacks.0 << 5 | u8::from(has_repeats) << 7);
        out.put_u8(self.orders.0);
        out.put_varint(self.key.map_or(0, |key| u64::from(key.0) + 1));
        for places in [self.in_headers, self.in_text, self.latest_in_text] {
            out.put_varint(places.0);
        }
        if has_repeats {
            out.extend([self.repeats.hash, self.repeats.count]);
        }
    }

    pub(in crate::shape) fn decode(reader: &mut Reader<'_>) -> Result<Self, Malformed> {
        let (form, flags) = (Form::from_byte(reader.u8()?), reader.u8()?);
        Ok(Self {
            form,
            is_in_field: flags & 1 != 0,
            is_settled: flags & 2 != 0,
            indents: flags & 4 != 0,
            knows_year: flags & 8 != 0,
            has_repeated: flags & 16 != 0,
            orders: Orders(reader.u8()?),
            key: reader.varint::<u64>()?.checked_sub(1).map(|key| KeyHash(key as u32)),
            in_headers: Places(reader.varint()?),
            in_text: Places(reader.varint()?),
            latest_in_text: Places(reader.varint()?),
            is_in_named_field: false,
            lacks: MissingSuffixes(flags >> 5 & 3),
            repeats: match flags & 128 {
                0 => Repeats::default(),
                _ => Repeats { hash: reader.u8()?, count: reader.u8()? },
            },
        })
    }
}
