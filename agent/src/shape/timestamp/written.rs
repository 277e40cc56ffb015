//! Reads a written date and time: finds `HH:MM:SS`, then the date before it and the zone after it.
//!
//! A date counts only if its month is a name, or its year comes first. So day
//! and month are never guessed.

use jiff::civil::Time;
use jiff::tz::Offset;

use super::Written;

const MONTHS: [&[u8; 3]; 12] = [
    b"jan", b"feb", b"mar", b"apr", b"may", b"jun", b"jul", b"aug", b"sep", b"oct", b"nov", b"dec",
];

/// Abbreviations with one meaning in logs, and their hours. CST, IST and BST have
/// several, so they count as no zone.
const ZONES: [(&[u8], i8); 15] = [
    (b"WET", 0),
    (b"WEST", 1),
    (b"CET", 1),
    (b"CEST", 2),
    (b"EET", 2),
    (b"EEST", 3),
    (b"MSK", 3),
    (b"JST", 9),
    (b"KST", 9),
    (b"EST", -5),
    (b"EDT", -4),
    (b"MST", -7),
    (b"MDT", -6),
    (b"PST", -8),
    (b"PDT", -7),
];

struct Day {
    year: Option<i16>,
    month: i8,
    day: i8,
}

pub(super) fn find(text: &[u8]) -> Option<Written> {
    memchr::memchr_iter(b':', text).find_map(|colon| at_clock(text, colon.checked_sub(2)?))
}

fn number<T: TryFrom<u32>>(digits: &[u8]) -> Option<T> {
    let add =
        |sum: u32, digit: &u8| digit.is_ascii_digit().then(|| sum * 10 + u32::from(digit - b'0'));
    digits.iter().try_fold(0, add).filter(|_| !digits.is_empty())?.try_into().ok()
}

fn month(name: &[u8]) -> Option<i8> {
    MONTHS.iter().position(|month| month.eq_ignore_ascii_case(name)).map(|index| index as i8 + 1)
}

fn at_clock(text: &[u8], start: usize) -> Option<Written> {
    let (before, clock) = text.split_at(start);
    let &[h0, h1, b':', m0, m1, b':', s0, s1, ref after @ ..] = clock else { return None };
    let (separator, date) = before.split_last()?;
    let day = day_ending(date).filter(|_| b" Tt:_".contains(separator))?;

    let fraction_len = match after {
        [b'.' | b',', rest @ ..] => rest.iter().take_while(|byte| byte.is_ascii_digit()).count(),
        _ => 0,
    };
    let (fraction, after) = after.split_at(if fraction_len > 0 { fraction_len + 1 } else { 0 });
    let digit = |index| fraction.get(index).copied().unwrap_or(b'0');
    let millis: i32 = number(&[digit(1), digit(2), digit(3)])?;
    // A leap second counts as the one before it.
    let second = number::<i8>(&[s0, s1]).filter(|&second| second <= 60)?.min(59);
    let (hour, after) = match (number::<i8>(&[h0, h1])?, after) {
        (hour @ 1..=12, [b' ', half @ (b'A' | b'P'), b'M', rest @ ..]) if ends_word(rest) => {
            (hour % 12 + if *half == b'P' { 12 } else { 0 }, rest)
        }
        other => other,
    };
    let time = Time::new(hour, number(&[m0, m1])?, second, millis * 1_000_000).ok()?;

    // `ctime` and Apache's error log put the year last.
    let late_year = || match after.strip_prefix(b" UTC").unwrap_or(after) {
        [b' ', year @ ..] if year.get(4).is_none_or(|byte| b"] :,".contains(byte)) => {
            number(year.get(..4)?).filter(|year| (1970..2200).contains(year))
        }
        _ => None,
    };
    let year = day.year.or_else(late_year);
    Some(Written { year, month: day.month, day: day.day, time, offset: offset(after) })
}

fn day_ending(text: &[u8]) -> Option<Day> {
    let day = |year: Option<&[u8]>, month: Option<i8>, day: &[u8]| {
        let year = match year {
            Some(digits) => Some(number(digits)?),
            None => None,
        };
        Some(Day { year, month: month?, day: number(day.trim_ascii_start())? })
    };
    let ending = |len: usize| text.get(text.len().checked_sub(len)?..);
    // 2026-01-15
    let year_first = ending(10).filter(|e| e[4] == e[7] && b"-/.".contains(&e[4]));
    // 15/Jan/2026
    let named = ending(11).filter(|e| e[2] == e[6] && b"-/ ".contains(&e[2]));
    // Jan 15, 2026
    let american = ending(12).filter(|e| e[3] == b' ' && e[6..8] == *b", ");
    // Jan 15, Jan  5, Jan 5
    let syslog =
        |len| ending(len).filter(|e| e[3] == b' ').and_then(|e| day(None, month(&e[..3]), &e[4..]));
    let glog = || match text {
        [b'I' | b'W' | b'E' | b'F', d @ ..] if d.len() == 4 => day(None, number(&d[..2]), &d[2..]),
        [b'I' | b'W' | b'E' | b'F', d @ ..] if d.len() == 8 => {
            day(Some(&d[..4]), number(&d[4..6]), &d[6..])
        }
        _ => None,
    };
    year_first
        .and_then(|e| day(Some(&e[..4]), number(&e[5..7]), &e[8..]))
        .or_else(|| named.and_then(|e| day(Some(&e[7..]), month(&e[3..6]), &e[..2])))
        .or_else(|| american.and_then(|e| day(Some(&e[8..]), month(&e[..3]), &e[4..6])))
        .or_else(|| syslog(6))
        .or_else(|| syslog(5))
        .or_else(glog)
}

fn ends_word(rest: &[u8]) -> bool {
    rest.first().is_none_or(|byte| !byte.is_ascii_alphanumeric())
}

fn offset(after: &[u8]) -> Option<Offset> {
    let spaced = after.strip_prefix(b" ");
    let is_named = |(name, _): &&(&[u8], i8)| {
        spaced.and_then(|word| word.strip_prefix(*name)).is_some_and(ends_word)
    };
    if let Some((_, hours)) = ZONES.iter().find(is_named) {
        return Offset::from_hours(*hours).ok();
    }
    let (sign, hours, minutes) = match spaced.unwrap_or(after) {
        [b'Z' | b'z', rest @ ..] if ends_word(rest) && spaced.is_none() => {
            return Some(Offset::UTC);
        }
        [b'U', b'T', b'C', rest @ ..] | [b'G', b'M', b'T', rest @ ..] if ends_word(rest) => {
            return offset(rest).or(Some(Offset::UTC));
        }
        &[sign @ (b'+' | b'-'), h0, h1, ref rest @ ..] => match rest {
            &[b':', m0, m1, ref rest @ ..] | &[m0 @ b'0'..=b'5', m1, ref rest @ ..]
                if ends_word(rest) =>
            {
                (sign, [h0, h1], [m0, m1])
            }
            _ if ends_word(rest) => (sign, [h0, h1], *b"00"),
            _ => return None,
        },
        _ => return None,
    };
    let hours = number::<i32>(&hours).filter(|&hours| hours <= 14)?;
    // No zone has other minutes, so such a number is part of the message.
    let minutes = number::<i32>(&minutes).filter(|minutes| [0, 30, 45].contains(minutes))?;
    let seconds = hours * 3600 + minutes * 60;
    Offset::from_seconds(if sign == b'-' { -seconds } else { seconds }).ok()
}
