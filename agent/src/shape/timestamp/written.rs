//! Reads a written timestamp: a date, a clock, and perhaps a zone and a year after it.

use jiff::civil::Time;

use super::date::{self, WrittenDay};
use super::half::Half;
use super::parser::{Parser, millis, value};
use super::zone::Zone;
use super::{Form, Written, zone_text};

/// The most bytes between a date and its clock, as in `] [`, apart from padding.
const MAX_SEPARATOR_BYTES: usize = 4;

/// Reads the timestamp that `text` starts with, and moves past it.
#[inline]
pub(super) fn read(text: &mut Parser<'_>) -> Option<(Written, Form)> {
    text.attempt(date_first).or_else(|| text.attempt(clock_first))
}

#[inline]
fn date_first(text: &mut Parser<'_>) -> Option<(Written, Form)> {
    let has_weekday = text.0.first()?.is_ascii_alphabetic() && date::weekday(text).is_some();
    let (mut day, mut form) = date::read(text, has_weekday)?;
    let mut half = None;
    let separator = separator(text, &mut half)?;
    let has_year = !matches!(day, WrittenDay::Numbers(_, _, None)) && form != Form::Syslog;
    let mut zone = None;
    let mut time = match text.attempt(|text| clock(text, form != Form::Numbers || has_year)) {
        Some(time) => time,
        None if has_year => {
            let time = colonless_clock(text, separator, form)?;
            zone = if separator == b"-" { zone_text::in_minutes(text) } else { None };
            time
        }
        None => return None,
    };
    let after_clock = *text;
    half = half.or_else(|| Half::after_clock(text));
    if zone.is_none() {
        zone = zone_text::read(text);
    }
    if form == Form::Syslog
        && text.0.len() < after_clock.0.len()
        && (text.is_in_name() || is_host(after_clock))
    {
        (*text, half, zone) = (after_clock, None, None);
    }
    if let Some(half) = half {
        time = half.apply(time);
    }
    if let WrittenDay::Known(day) = &mut day
        && day.year.is_none()
        && form != Form::Glog
    {
        day.year = late_year(text, &mut zone, has_weekday);
        form = if day.year.is_some() { Form::YearLast } else { form };
    }
    Some((Written { day, time, zone, has_half: half.is_some() }, form))
}

/// Returns whether the word after syslog's clock is a host such as `pm` or `CET-01`, which shows
/// when the program's tag follows it directly.
#[cold]
fn is_host(mut text: Parser<'_>) -> bool {
    let is_in_name = |byte: u8| byte.is_ascii_alphanumeric() || b"-_./".contains(&byte);
    let host = if text.spaces() { text.take_while(is_in_name) } else { &[] };
    let may_be_host = host.first().is_some_and(u8::is_ascii_alphabetic)
        && !host.contains(&b'/')
        && !matches!(host, b"UTC" | b"GMT");
    let tag = if text.spaces() { text.take_while(is_in_name) } else { &[] };
    let has_pid =
        text.attempt(|text| text.one_of(b"[").and_then(|_| text.digits().first())).is_some();
    let is_tag = match has_pid {
        true => !tag.is_empty() && text.0.starts_with(b"]:"),
        // Without a PID, this may also be a zone before a host, as in `CET router: up`.
        false => {
            let is_program = matches!(tag, b"kernel" | b"sudo" | b"su" | b"systemd")
                || (matches!(host, b"am" | b"pm")
                    && tag.first().is_some_and(u8::is_ascii_lowercase));
            is_program && text.0.starts_with(b":")
        }
    };
    may_be_host && is_tag
}

/// Reads `09:30:05 2026-01-15`, and Cisco's `09:30:05.250 UTC Thu Jan 15 2026`.
fn clock_first(text: &mut Parser<'_>) -> Option<(Written, Form)> {
    let time = clock(text, false)?;
    let half = Half::after_clock(text);
    let time = half.map_or(time, |half| half.apply(time));
    let zone = zone_text::read(text);
    text.one_of(b",");
    text.spaces().then_some(())?;
    // A date with a clock of its own makes the first clock a duration.
    if date_first(&mut { *text }).is_some() {
        return None;
    }
    let has_weekday = date::weekday(text).is_some();
    let (day, form) = date::read(text, has_weekday)?;
    let zone = zone.or_else(|| zone_text::read(text));
    day.has_whole_year(form)
        .then_some((Written { day, time, zone, has_half: half.is_some() }, Form::ClockFirst))
}

/// Takes the separator between a date and its clock. If that includes an AM or PM mark, sets
/// `half`.
#[inline]
fn separator<'a>(text: &mut Parser<'a>, half: &mut Option<Half>) -> Option<&'a [u8]> {
    if let [b' ' | b'T', b'0'..=b'9', ..] = text.0 {
        return text.take(1);
    }
    let separator = text.take_while(|byte| {
        matches!(byte, b' ' | b'\t' | b':' | b'_' | b'-' | b',' | b';' | b'|' | b'.' | b'/')
            || matches!(byte, b'[' | b']' | b'"' | b'@')
    });
    match text.0 {
        [b'0'..=b'9', ..] => {}
        [b'T' | b't', b'0'..=b'9', ..] => return text.take(1),
        [0x80..=0xff, ..] => *half = Some(Half::before_clock(text)?),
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
fn fraction(text: &mut Parser<'_>) -> i16 {
    match text.0 {
        [b'.' | b',', b'0'..=b'9', ..] => {
            text.take(1);
            millis(text.digits())
        }
        _ => 0,
    }
}

/// Reads a clock such as `9:30:05`, with any fraction.
#[inline]
pub(super) fn clock(text: &mut Parser<'_>, may_lack_seconds: bool) -> Option<Time> {
    // A fast path for the commonest form, with the same result as the steps below.
    if let &[h0, h1, b':', m0, m1, b':', s0, s1, next, ..] = text.0
        && [h0, h1, m0, m1, s0, s1].iter().all(u8::is_ascii_digit)
        && !matches!(next, b'0'..=b':')
    {
        text.take(8);
        return time_of(value(&[h0, h1]), value(&[m0, m1]), value(&[s0, s1]), fraction(text));
    }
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

/// Reads `093005`, `09.30.05` or `09-30-05`.
fn colonless_clock(text: &mut Parser<'_>, separator: &[u8], form: Form) -> Option<Time> {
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

/// Reads the year that `ctime`, `date` and Java put after the clock, and a zone before or after the
/// year.
fn late_year(text: &mut Parser<'_>, zone: &mut Option<Zone>, has_weekday: bool) -> Option<i16> {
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
            // Without a weekday this may be syslog, where `2019-dc` is a host. With one, only a
            // digit continues the number.
            [b'-' | b'.' | b'/', next, ..] if has_weekday => next.is_ascii_digit(),
            [b':', rest @ ..] => {
                let mut rest = Parser(rest);
                rest.take_while(|byte| byte.is_ascii_hexdigit());
                rest.0.starts_with(b":")
            }
            _ if has_weekday => !text.is_at_word_end(),
            _ => text.is_in_name(),
        };
        (!goes_on).then_some((year, !word.is_empty()))
    })?;
    if zone.is_none() {
        *zone = if has_other_word { Some(Zone::Unknown) } else { zone_text::read(text) };
    }
    Some(year)
}
