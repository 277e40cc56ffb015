//! Reads the date of a timestamp.

use jiff::civil::Date;

use super::Form;
use super::parser::{Parser, value};
use super::word::lower_case;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Day {
    pub year: Option<i16>,
    pub month: i16,
    pub day: i16,
}

impl Day {
    #[inline]
    pub(super) fn in_year(self, year: i16) -> Option<Date> {
        Date::new(year, self.month.try_into().ok()?, self.day.try_into().ok()?).ok()
    }
}

#[derive(Clone, Copy, Debug)]
pub(super) enum WrittenDay {
    Known(Day),
    /// Numbers that do not start with a four-digit year, so that their order is ambiguous.
    Numbers(i16, i16, Option<i16>),
}

impl WrittenDay {
    /// Returns whether the year is written in full and separated from the rest, which a version or
    /// a count seldom mimics.
    pub(super) fn has_whole_year(self, form: Form) -> bool {
        match self {
            Self::Known(day) => day.year.is_some() && form != Form::Compact,
            Self::Numbers(_, _, year) => year.is_some_and(|year| year > 99),
        }
    }
}

/// A set of orders that the day, month and year of a date may have. The bits are part of the saved
/// state.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Orders(pub u8);

impl Orders {
    const DAY_FIRST: u8 = 1;
    const MONTH_FIRST: u8 = 2;
    const YEAR_FIRST: u8 = 4;
}

impl Default for Orders {
    fn default() -> Self {
        Self(Self::DAY_FIRST | Self::MONTH_FIRST | Self::YEAR_FIRST)
    }
}

impl WrittenDay {
    /// Returns the day if it is unambiguous, together with the orders that the log may still use.
    /// `orders` are the orders that the log's earlier dates allow.
    #[inline]
    pub(super) fn settle(self, orders: Orders) -> Option<(Day, Orders)> {
        let (first, second, third) = match self {
            Self::Known(day) => return Some((day, orders)),
            Self::Numbers(first, second, third) => (first, second, third),
        };
        let year = third.map(whole_year);
        let year_first = third.map(|day| Day { year: Some(whole_year(first)), month: second, day });
        let readings = [
            (Orders::DAY_FIRST, Some(Day { year, month: second, day: first })),
            (Orders::MONTH_FIRST, Some(Day { year, month: first, day: second })),
            (Orders::YEAR_FIRST, year_first),
        ];
        let exists = |day: &Day| day.in_year(day.year.unwrap_or(2000)).is_some();
        let readings = readings.map(|(order, day)| (order, day.filter(exists)));
        let possible: u8 = readings.iter().filter_map(|(order, day)| day.map(|_| order)).sum();
        // A date that contradicts the earlier ones makes its own orders possible again.
        let (open, left) = match possible & orders.0 {
            0 => (possible, possible | orders.0),
            both => (both, both),
        };
        let mut days = readings.iter().filter(|(order, _)| open & order != 0).filter_map(|r| r.1);
        let day = days.next()?;
        days.all(|other| other == day).then_some((day, Orders(left)))
    }
}

fn whole_year(year: i16) -> i16 {
    match year {
        0..=69 => 2000 + year,
        70..=99 => 1900 + year,
        _ => year,
    }
}

/// Returns the month of an English name, or of an abbreviation in a West European language.
pub(super) fn month_named(name: &[u8]) -> Option<i16> {
    Some(match lower_case(name, &mut [0; 9]) {
        b"jan" | b"january" | b"januar" | b"janv" | b"ene" | b"gen" => 1,
        b"feb" | b"february" | b"februar" | b"f\xc3\xa9vr" | b"fev" => 2,
        b"mar" | b"march" | b"m\xc3\xa4r" | b"m\xc3\xa4rz" | b"mrz" | b"mars" | b"mrt" => 3,
        b"apr" | b"april" | b"avr" | b"avril" | b"abr" => 4,
        b"may" | b"mai" | b"mag" | b"mei" | b"maj" => 5,
        b"jun" | b"june" | b"juni" | b"juin" | b"giu" => 6,
        b"jul" | b"july" | b"juli" | b"juil" | b"lug" => 7,
        b"aug" | b"august" | b"ao\xc3\xbbt" | b"ago" => 8,
        b"sep" | b"sept" | b"september" => 9,
        b"oct" | b"october" | b"oktober" | b"okt" | b"ott" => 10,
        b"nov" | b"november" => 11,
        b"dec" | b"december" | b"dezember" | b"dez" | b"d\xc3\xa9c" | b"dic" => 12,
        _ => return None,
    })
}

#[rustfmt::skip]
fn is_weekday(name: &[u8]) -> bool {
    matches!(
        lower_case(name, &mut [0; 9]),
        b"mon" | b"tue" | b"wed" | b"thu" | b"fri" | b"sat" | b"sun"
            | b"monday" | b"tuesday" | b"wednesday" | b"thursday"
            | b"friday" | b"saturday" | b"sunday"
    )
}

fn month(text: &mut Parser<'_>) -> Option<i16> {
    let month = month_named(text.letters())?;
    text.one_of(b".");
    Some(month)
}

/// Takes a weekday, and the separator after it.
pub(super) fn weekday(text: &mut Parser<'_>) -> Option<()> {
    text.attempt(|text| {
        is_weekday(text.letters()).then_some(())?;
        text.one_of(b",.");
        text.spaces().then_some(())
    })
}

fn year(text: &mut Parser<'_>) -> Option<i16> {
    text.number(4, 4).filter(|year| (1900..2200).contains(year))
}

fn known(year: Option<i16>, month: i16, day: i16, form: Form) -> Option<(WrittenDay, Form)> {
    Some((WrittenDay::Known(Day { year, month, day }), form))
}

/// Reads the date that `text` starts with. The date is not checked against the calendar.
#[inline]
pub(super) fn read(text: &mut Parser<'_>, has_weekday: bool) -> Option<(WrittenDay, Form)> {
    // A fast path for the commonest form, with the same result as the steps below.
    if let &[y0, y1, y2, y3, b'-', m0, m1, b'-', d0, d1, b'T' | b' ', ..] = text.0
        && [y0, y1, y2, y3, m0, m1, d0, d1].iter().all(u8::is_ascii_digit)
    {
        text.take(10);
        return known(
            Some(value(&[y0, y1, y2, y3])),
            value(&[m0, m1]),
            value(&[d0, d1]),
            Form::YearFirst,
        );
    }
    let start = *text;
    let digits = text.digits();
    match digits.len() {
        0 => after_letters(text),
        1 | 2 => after_small_number(text, digits, has_weekday),
        4 => after_four_digits(text, digits),
        // The clock may follow with nothing between.
        8 | 14 | 17 if matches!(digits, [b'1', b'9', ..] | [b'2', b'0', ..]) => {
            *text = start;
            compact(text.take(8)?, Form::Compact)
        }
        _ => None,
    }
}

/// Reads `MMDD`, `YYMMDD` or `YYYYMMDD`.
fn compact(digits: &[u8], form: Form) -> Option<(WrittenDay, Form)> {
    let (year, [m0, m1, d0, d1]) = digits.split_last_chunk()?;
    let (month, day) = (value(&[*m0, *m1]), value(&[*d0, *d1]));
    let is_date = matches!(year.len(), 0 | 2 | 4) && (1..=12).contains(&month) && day <= 31;
    known((!year.is_empty()).then(|| whole_year(value(year))), month, day, form).filter(|_| is_date)
}

/// Reads `Jan 15`, `January 15th, 2026`, `Jan-15-2026`, and glog's `I0115`.
fn after_letters(text: &mut Parser<'_>) -> Option<(WrittenDay, Form)> {
    if let [b'I' | b'W' | b'E' | b'F' | b'D', b'0'..=b'9', ..] = text.0 {
        text.take(1);
        return compact(text.digits(), Form::Glog);
    }
    let month = month(text)?;
    let separator = text.one_of(b" -/")?;
    text.spaces();
    let day = text.number(1, 2)?;
    ordinal_ending(text);
    let year = text.attempt(|text| {
        text.one_of(b",");
        text.one_of(&[separator, b' '])?;
        text.spaces();
        year(text)
    });
    known(year, month, day, if year.is_some() { Form::MonthFirst } else { Form::Syslog })
}

fn ordinal_ending(text: &mut Parser<'_>) {
    if let [b's', b't', ..] | [b'n' | b'r', b'd', ..] | [b't', b'h', ..] = text.0 {
        text.take(2);
    }
}

/// Reads `15/Jan/2026`, `15 Jan`, `15Jan2026`, `01/15/2026`, `15.01.26` and `01-15`.
fn after_small_number(
    text: &mut Parser<'_>,
    digits: &[u8],
    has_weekday: bool,
) -> Option<(WrittenDay, Form)> {
    let first = value(digits);
    // Java writes `1月 15, 2026` in China and Japan, and `1월 15, 2026` in Korea.
    if text.literal("月 ").or_else(|| text.literal("월 ")).is_some() {
        let day = text.number(1, 2)?;
        text.literal(", ")?;
        return known(Some(year(text)?), first, day, Form::MonthFirst);
    }
    ordinal_ending(text);
    let separator = text.one_of(b" -/.");
    if let (Some(separator @ (b'-' | b'/' | b'.')), [b'0'..=b'9', ..]) = (separator, text.0) {
        let second = text.digits();
        let third = text.attempt(|text| {
            text.one_of(&[separator])?;
            text.attempt(year).or_else(|| text.number(2, 2).filter(|_| !text.0.starts_with(b":")))
        });
        let is_date = match third {
            Some(_) => second.len() <= 2,
            None => digits.len() == 2 && second.len() == 2,
        };
        return is_date.then(|| (WrittenDay::Numbers(first, value(second), third), Form::Numbers));
    }
    text.spaces();
    let month = month(text)?;
    let year = text.attempt(|text| {
        text.one_of(b",");
        let separator = text.one_of(b" -/");
        // In `12 Jan 15 09:30:05`, the 12 may be no part of the date.
        let may_be_short = separator != Some(b' ') || has_weekday;
        text.attempt(year).or_else(|| {
            let year = text.number(2, 2).filter(|_| may_be_short)?;
            (separator != Some(b' ') || !text.0.starts_with(b":")).then(|| whole_year(year))
        })
    });
    known(year, month, first, Form::DayFirst)
}

/// Reads `2026-01-15`, `2026/1/5`, `2026-Jan-15`, `2026-015`, `2026年1月15日`, and Chromium's `0115/`.
#[inline]
fn after_four_digits(text: &mut Parser<'_>, digits: &[u8]) -> Option<(WrittenDay, Form)> {
    let year = value(digits);
    if let [b'/', clock @ ..] = text.0
        && Parser(clock).digits().len() == 6
    {
        return compact(digits, Form::Compact);
    }
    let Some(separator) = text.one_of(b"-/. _") else {
        let mut part = |unit, korean| {
            text.literal(unit).or_else(|| text.literal(korean))?;
            text.spaces();
            text.number(1, 2)
        };
        let (month, day) = (part("年", "년")?, part("月", "월")?);
        text.literal("日").or_else(|| text.literal("일"))?;
        return known(Some(year), month, day, Form::YearFirst);
    };
    // Korea and Hungary write `2026. 1. 15.`.
    if separator == b'.' {
        text.one_of(b" ");
    }
    let month = match text.digits() {
        [] if (1970..2100).contains(&year) => month(text)?,
        ordinal @ [_, _, _] if text.0.starts_with(b"T") => {
            let date =
                Date::new(year, 1, 1).ok()?.with().day_of_year(value(ordinal)).build().ok()?;
            return known(Some(year), date.month().into(), date.day().into(), Form::YearFirst);
        }
        month @ ([_] | [_, _]) if separator != b' ' => value(month),
        _ => return None,
    };
    text.one_of(&[separator])?;
    text.spaces();
    known(Some(year), month, text.number(1, 2)?, Form::YearFirst)
}
