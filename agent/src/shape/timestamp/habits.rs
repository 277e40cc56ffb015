//! Learns where a log has its times, and so tells them from the dates in its messages.

use std::time::Duration;

use oklog_common::codec::{Malformed, Put, Reader};
use oklog_common::time::UnixMillis;

use super::date::Orders;
use super::place::{KeyHash, Place, Position, Word, starts_with_level};
use super::resolve::{Context, MOST_AHEAD};
use super::{Candidate, Finding, Form, Timestamps, scan};

const HOUR: Duration = Duration::from_secs(3600);
/// A number without a fraction that would be a time before 2011 is likelier an ID.
const EARLIEST_NUMBER: UnixMillis = UnixMillis::new(1_300_000_000_000);

/// A set of places, by their number of words. The bits are saved.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
struct Places(u32);

impl Places {
    const FIELD: u32 = 1 << 31;

    fn of(place: Place) -> Self {
        let has_word = u8::from(place.position == Position::AfterWord);
        Self(if place.key.is_some() {
            Self::FIELD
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

/// What the lines of a log have shown so far.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(in crate::shape) struct Habits {
    /// The form of the latest time.
    form: Option<Form>,
    /// The latest field that held a time.
    key: Option<KeyHash>,
    is_in_field: bool,
    /// Where times have been, up to [`Position::AfterWord`].
    in_headers: Places,
    /// Where times have been in text, twice or beyond doubt.
    in_text: Places,
    /// Where the latest time in text was.
    latest_in_text: Places,
    /// The log has times of its own, so one in text is part of a message.
    is_settled: bool,
    /// Two times have been in the same place.
    has_repeated: bool,
    /// Lines with a time are indented, too.
    indents: bool,
    /// A year was written, from which later lines without one can count.
    knows_year: bool,
    orders: Orders,
}

impl Habits {
    /// Finds the time of a line whose colour codes and odd spaces are gone.
    #[inline]
    pub(super) fn date(&mut self, timestamps: &Timestamps, line: &[u8], now: Context) -> Finding {
        let body = line.trim_ascii_start();
        let is_indented = body.len() < line.len();
        if is_indented && !self.may_be_indented(line) {
            return Finding::Nothing;
        }
        let Some(mut candidate) = scan::first(body, self.key) else { return Finding::Nothing };
        if is_indented && candidate.place.position > Position::AfterHeader {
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
            let is_own = place.position <= Position::AfterWord || self.knows(&candidate);
            return if is_own { Finding::Unread } else { Finding::Nothing };
        };
        if let Some(finding) = self.objection(body, &candidate, form, resolved.time, now) {
            return finding;
        }
        self.learn(*place, form);
        self.indents |= is_indented && place.words == 0 && place.key.is_none();
        self.orders = resolved.orders;
        self.knows_year |= resolved.has_year && place.position < Position::InText;
        self.knows_year |= resolved.has_year && !self.is_settled && !place.is_doubtful;
        resolved.finding()
    }

    /// An indented line mostly continues another, and a time in it is only quoted.
    fn may_be_indented(&self, line: &[u8]) -> bool {
        let body = line.trim_ascii_start();
        !self.is_settled
            || self.indents
            || (self.is_in_field && body.starts_with(b"{"))
            || starts_with_padded_level(line)
    }

    fn knows(&self, Candidate { place, found, .. }: &Candidate) -> bool {
        let is_new_number =
            matches!(found, Some((_, Form::Number))) && self.form != Some(Form::Number);
        let places = match place.position {
            Position::InMessage => return false,
            Position::InText => self.in_text,
            _ => self.in_headers,
        };
        places.has(*place) && !is_new_number && (place.key.is_none() || place.key == self.key)
    }

    /// A later time of the log's own form and place, if it fits the order of lines and
    /// `first` does not.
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

    /// What to make of a time that is not the line's own. `None` if it is.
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
        if place.position == Position::Leading && form != Form::Number {
            // In a log that has its times further in, a line of a message may start with a date.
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
        // Another program may write in another zone, and seldom.
        let is_in_order = !is_future && now.is_within(time, 26 * HOUR, 31 * 24 * HOUR);
        let is_known = self.knows(candidate);
        let is_own = match place.position {
            _ if form == Form::Number && (is_future || time < EARLIEST_NUMBER) => false,
            Position::InMessage => return Some(Finding::Nothing),
            Position::InText
                if is_known
                    && place.is_doubtful
                    && !now.is_within(time, 26 * HOUR, Duration::MAX) =>
            {
                return Some(Finding::Unread);
            }
            Position::InText if is_known => !is_future,
            Position::InText if self.is_settled || is_future => false,
            Position::InText => self.in_text.is_empty() || (is_in_order && !place.is_doubtful),
            _ if is_known || !self.is_settled => true,
            Position::AfterWord if place.key.is_none() => is_next,
            _ => is_in_order,
        };
        match place.position {
            _ if is_own => None,
            Position::AfterHeader if form != Form::Number => Some(Finding::Unread),
            _ if !is_future && now.previous.is_some_and(|previous| time > previous) => {
                Some(Finding::PassedOver)
            }
            _ => Some(Finding::Nothing),
        }
    }

    #[inline]
    fn learn(&mut self, place: Place, form: Form) {
        (self.form, self.is_in_field) = (Some(form), place.key.is_some());
        self.key = place.key.or(self.key);
        if place.position < Position::InText {
            self.has_repeated |= self.in_headers.has(place);
            self.is_settled |=
                place.position < Position::AfterWord || place.key.is_some() || self.has_repeated;
            self.in_headers.add(place);
        } else {
            if !place.is_doubtful || self.latest_in_text.has(place) {
                self.in_text.add(place);
            }
            self.latest_in_text = Places::of(place);
        }
    }

    /// Whether the times so far were all after words, each in a different place.
    #[inline]
    pub(in crate::shape) fn is_doubtful(&self) -> bool {
        !self.is_settled && self.in_text.is_empty() && self.form.is_some()
    }

    /// Whether a time was taken from a sentence, or after a label that does not name one.
    pub(in crate::shape) fn has_read_text(&self) -> bool {
        !self.latest_in_text.is_empty()
    }

    pub(super) fn describe(&self) -> Option<String> {
        let place = if self.is_in_field { ", in a field" } else { "" };
        self.form.map(|form| format!("{}{place}", form.example()))
    }

    pub(in crate::shape) fn encode(&self, out: &mut Vec<u8>) {
        out.put_u8(self.form.map_or(0, |form| form as u8));
        let flags =
            [self.is_in_field, self.is_settled, self.indents, self.knows_year, self.has_repeated];
        out.put_u8(flags.iter().rev().fold(0, |bits, &flag| bits << 1 | u8::from(flag)));
        out.put_u8(self.orders.0);
        out.put_varint(self.key.map_or(0, |key| u64::from(key.0) + 1));
        for places in [self.in_headers, self.in_text, self.latest_in_text] {
            out.put_varint(places.0);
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
        })
    }
}

/// Whether the line starts with a level that is aligned to the right, as ` INFO` is.
pub(in crate::shape) fn starts_with_padded_level(line: &[u8]) -> bool {
    let ([b' ', b' ', body @ ..] | [b' ', body @ ..]) = line else { return false };
    let len = body.iter().take_while(|byte| byte.is_ascii_uppercase()).count();
    matches!(len, 3 | 4) && body.get(len) == Some(&b' ') && Word::of(&body[..len]) == Word::Level
}
