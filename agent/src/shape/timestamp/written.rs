//! Reads a written timestamp: a date, a clock, and perhaps a zone and a year after it.

use jiff::civil::Time;

use super::cursor::{Cursor, millis, value};
use super::date::{self, WrittenDay};
use super::zones::{self, Zone};
use super::{Form, Written};

/// The most bytes between a date and its clock, as in `] [`, apart from padding.
const MAX_SEPARATOR_BYTES: usize = 4;

/// Reads the timestamp that `text` starts with, and moves past it.
#[inline]
pub(super) fn read(text: &mut Cursor<'_>) -> Option<(Written, Form)> {
    text.attempt(date_first).or_else(|| text.attempt(clock_first))
}

#[inline]
fn date_first(text: &mut Cursor<'_>) -> Option<(Written, Form)> {
    let has_weekday = text.0.first()?.is_ascii_alphabetic() && date::weekday(text).is_some();
    let (mut day, mut form) = date::read(text, has_weekday)?;
    let separator = separator(text)?;
    let has_year = !matches!(day, WrittenDay::Numbers(_, _, None)) && form != Form::Syslog;
    let time = match text.attempt(|text| clock(text, form != Form::Numbers || has_year)) {
        Some(time) => time,
        None if has_year => colonless_clock(text, separator, form)?,
        None => return None,
    };
    let time = in_half_of_day(text, time);
    let mut zone = zones::read(text);
    if let WrittenDay::Known(day) = &mut day
        && day.year.is_none()
        && form != Form::Glog
    {
        day.year = late_year(text, &mut zone, has_weekday);
        form = if day.year.is_some() { Form::YearLast } else { form };
    }
    Some((Written { day, time, zone }, form))
}

/// `09:30:05 2026-01-15`, and Cisco's `09:30:05.250 UTC Thu Jan 15 2026`.
fn clock_first(text: &mut Cursor<'_>) -> Option<(Written, Form)> {
    let time = clock(text, false)?;
    let time = in_half_of_day(text, time);
    let zone = zones::read(text);
    text.one_of(b",");
    text.spaces().then_some(())?;
    // A date with a clock of its own makes the first clock a duration.
    if date_first(&mut { *text }).is_some() {
        return None;
    }
    let has_weekday = date::weekday(text).is_some();
    let (day, form) = date::read(text, has_weekday)?;
    let has_year = match day {
        WrittenDay::Known(day) => day.year.is_some() && form != Form::Compact,
        WrittenDay::Numbers(_, _, year) => year.is_some_and(|year| year > 99),
    };
    let zone = zone.or_else(|| zones::read(text));
    has_year.then_some((Written { day, time, zone }, Form::ClockFirst))
}

#[inline]
fn separator<'a>(text: &mut Cursor<'a>) -> Option<&'a [u8]> {
    let separator = text.take_while(|byte| {
        matches!(byte, b' ' | b'\t' | b':' | b'_' | b'-' | b',' | b';' | b'|' | b'.' | b'/')
            || matches!(byte, b'[' | b']' | b'"' | b'@')
    });
    match text.0 {
        [b'0'..=b'9', ..] => {}
        [b'T' | b't', b'0'..=b'9', ..] => return text.take(1),
        _ => text.literal("at ").or_else(|| date::weekday(text))?,
    }
    (separator.trim_ascii().len() <= MAX_SEPARATOR_BYTES).then_some(separator)
}

#[inline]
fn time_of(hour: i16, minute: i16, second: i16, millis: i16) -> Option<Time> {
    // A leap second counts as the one before it.
    let second = if second == 60 { 59 } else { second };
    Time::new(hour as i8, minute as i8, second as i8, i32::from(millis) * 1_000_000).ok()
}

#[inline]
fn fraction(text: &mut Cursor<'_>) -> i16 {
    match text.0 {
        [b'.' | b',', b'0'..=b'9', ..] => {
            text.take(1);
            millis(text.digits())
        }
        _ => 0,
    }
}

/// `9:30:05`, with any fraction.
#[inline]
pub(super) fn clock(text: &mut Cursor<'_>, may_lack_seconds: bool) -> Option<Time> {
    let hour = text.number(1, 2)?;
    text.one_of(b":")?;
    let minute = text.digits();
    let [b':', b'0'..=b'9', ..] = text.0 else {
        return time_of(hour, value(minute), 0, 0)
            .filter(|_| may_lack_seconds && minute.len() == 2);
    };
    text.take(1);
    let second = text.number(1, 2).filter(|_| matches!(minute.len(), 1 | 2))?;
    let after_colon = text.attempt(|text| {
        text.one_of(b":")?;
        match text.digits() {
            digits if matches!(digits.len(), 3 | 6 | 9) => Some(millis(digits)),
            // Java's `S` pattern counts milliseconds without padding.
            digits @ ([_] | [_, _]) if matches!(text.0, [] | [b' ' | b'|' | b']', ..]) => {
                Some(value(digits))
            }
            _ => None,
        }
    });
    time_of(hour, value(minute), second, after_colon.unwrap_or_else(|| fraction(text)))
}

/// `093005`, `09.30.05` or `09-30-05`.
fn colonless_clock(text: &mut Cursor<'_>, separator: &[u8], form: Form) -> Option<Time> {
    match text.digits() {
        [h0, h1, m0, m1, s0, s1, rest @ ..]
            if (form == Form::Compact || matches!(separator, b"T" | b"_"))
                && matches!(rest.len(), 0 | 3) =>
        {
            let millis = if rest.is_empty() { fraction(text) } else { millis(rest) };
            time_of(value(&[*h0, *h1]), value(&[*m0, *m1]), value(&[*s0, *s1]), millis)
        }
        hour @ ([_] | [_, _]) => {
            let mark = text.one_of(b".-_")?;
            let minute = text.number(2, 2)?;
            text.one_of(&[mark])?;
            let second = text.number(2, 2)?;
            // After a date and a space, four dotted numbers are an address.
            let is_address = mark == b'.'
                && separator.last().is_some_and(|byte| b" \t,;|".contains(byte))
                && text.0.starts_with(b".");
            time_of(value(hour), minute, second, fraction(text)).filter(|_| !is_address)
        }
        _ => None,
    }
}

/// Takes `AM`, `pm` or `p.m.`, and tells whether it is after noon.
#[inline]
pub(super) fn half_of_day(text: &mut Cursor<'_>) -> Option<bool> {
    text.attempt(|text| {
        text.one_of(b" ");
        let half = text.one_of(b"APap")?;
        match half.is_ascii_uppercase() {
            true => text.literal("M").or_else(|| text.literal(".M."))?,
            false => text.literal("m").or_else(|| text.literal(".m."))?,
        }
        text.is_at_word_end().then_some(half.eq_ignore_ascii_case(&b'p'))
    })
}

#[inline]
fn in_half_of_day(text: &mut Cursor<'_>, time: Time) -> Time {
    match half_of_day(text) {
        Some(is_after_noon) if (1..=12).contains(&time.hour()) => {
            let hour = time.hour() % 12 + if is_after_noon { 12 } else { 0 };
            time.with().hour(hour).build().unwrap_or(time)
        }
        _ => time,
    }
}

/// The year that `ctime`, `date` and Java put after the clock, with a zone before or after it.
fn late_year(text: &mut Cursor<'_>, zone: &mut Option<Zone>, has_weekday: bool) -> Option<i16> {
    let (year, has_other_word) = text.attempt(|text| {
        text.one_of(b",");
        text.spaces().then_some(())?;
        let word = text.take_while(|byte| byte.is_ascii_uppercase());
        let is_zone = matches!(word, [_, _, .., b'T']) && (has_weekday || zone.is_some());
        (word.is_empty() || (is_zone && text.spaces())).then_some(())?;
        // Without a weekday this may be syslog, whose message starts with a size such as 2048.
        let years = if has_weekday { 1970..2200 } else { 1970..2048 };
        let year = text.number(4, 4).filter(|year| years.contains(year))?;
        let goes_on = match text.0 {
            [b'-' | b'.' | b'/', next, ..] => next.is_ascii_digit(),
            [b':', rest @ ..] => {
                let mut rest = Cursor(rest);
                rest.take_while(|byte| byte.is_ascii_hexdigit());
                rest.0.starts_with(b":")
            }
            _ => !text.is_at_word_end(),
        };
        (!goes_on).then_some((year, !word.is_empty()))
    })?;
    if zone.is_none() {
        *zone = if has_other_word { Some(Zone::Unknown) } else { zones::read(text) };
    }
    Some(year)
}
