//! Numbers, durations and sizes, as logs write them.

use std::cmp::Ordering;

use serde::{Deserialize, Serialize};

/// A [`Number`] is exact in units of one over this.
pub(crate) const SCALE: i128 = 1_000_000_000;
/// More digits than this make an ID, not a number.
const MAX_DIGITS: usize = 27;

/// What a number measures.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
#[serde(rename_all = "lowercase")]
pub enum Unit {
    #[default]
    None,
    Seconds,
    Bytes,
}

/// A number, a duration in seconds, or a size in bytes.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Number {
    pub value: f64,
    /// The value in billionths, if that is exact. Sums and long IDs need more than a float holds.
    pub(crate) billionths: Option<i128>,
    pub unit: Unit,
}

/// One of a unit, such as a millisecond.
#[derive(Clone, Copy)]
struct Factor {
    billionths: i128,
    unit: Unit,
}

impl Factor {
    const ONE: Self = Self { billionths: SCALE, unit: Unit::None };

    fn named(name: &[u8]) -> Option<Self> {
        let seconds = |billionths| Self { billionths, unit: Unit::Seconds };
        let bytes = |count: i128| Self { billionths: count * SCALE, unit: Unit::Bytes };
        Some(match name {
            b"" => Self::ONE,
            b"ns" => seconds(1),
            b"us" | b"\xc2\xb5s" | b"\xce\xbcs" => seconds(1000),
            b"ms" | b"msec" => seconds(1_000_000),
            b"s" | b"sec" => seconds(SCALE),
            b"m" | b"min" => seconds(60 * SCALE),
            b"h" => seconds(3600 * SCALE),
            b"d" => seconds(86_400 * SCALE),
            b"B" | b"bytes" => bytes(1),
            [prefix, rest @ ..] => {
                let power = b"KMGTP".iter().position(|known| known.eq_ignore_ascii_case(prefix))?;
                match rest {
                    b"B" | b"b" => bytes(1000_i128.pow(power as u32 + 1)),
                    b"iB" | b"ib" | b"i" => bytes(1024_i128.pow(power as u32 + 1)),
                    _ => return None,
                }
            }
        })
    }

    /// Returns the unit that a field's name gives its bare numbers, as `duration_ms` does.
    fn of_key(key: &str) -> Option<Self> {
        let word = key.rsplit(['_', '.', '-']).next()?;
        let is_shouted = !word.contains(char::is_lowercase);
        let start = word.rfind(char::is_uppercase).filter(|_| !is_shouted).unwrap_or(0);
        match &*word[start..].to_ascii_lowercase() {
            "millis" | "milliseconds" => Self::named(b"ms"),
            "micros" | "usec" => Self::named(b"us"),
            "nanos" => Self::named(b"ns"),
            name @ ("ms" | "msec" | "us" | "ns" | "kb" | "mb" | "kib" | "mib") => {
                Self::named(name.as_bytes())
            }
            _ => None,
        }
    }
}

impl Number {
    /// Reads a number such as `-1.5`, `2e3`, `1m30s` or `10 KiB`. The text must hold nothing else.
    #[inline]
    pub fn parse(text: &[u8]) -> Option<Self> {
        let mut whole = 0;
        for &byte in text {
            if !byte.is_ascii_digit() || text.len() > 15 {
                return Self::parse_in_full(text);
            }
            whole = whole * 10 + i64::from(byte - b'0');
        }
        let billionths = Some(i128::from(whole) * SCALE);
        (!text.is_empty()).then_some(Self { value: whole as f64, billionths, unit: Unit::None })
    }

    fn parse_in_full(mut text: &[u8]) -> Option<Self> {
        let is_negative = text.first() == Some(&b'-');
        if let [b'-' | b'+', rest @ ..] = text {
            text = rest;
        }
        let mut sum = take_term(&mut text)?;
        while !text.is_empty() {
            let term = take_term(&mut text)?;
            (sum.unit == Unit::Seconds && term.unit == Unit::Seconds).then_some(())?;
            let billionths = sum.billionths.zip(term.billionths);
            let billionths = billionths.and_then(|(sum, term)| sum.checked_add(term));
            sum = Self::new(sum.value + term.value, billionths, sum.unit);
        }
        if is_negative {
            sum = Self::new(-sum.value, sum.billionths.map(|exact| -exact), sum.unit);
        }
        Some(sum).filter(|sum| sum.value.is_finite())
    }

    fn new(roughly: f64, billionths: Option<i128>, unit: Unit) -> Self {
        Self { value: billionths.map_or(roughly, from_billionths), billionths, unit }
    }

    /// Returns the bare number that means the same in the field `key`: `1.5s` is 1500 in
    /// `duration_ms`. If the key names no unit, bare numbers count as seconds or bytes.
    pub fn in_unit_of(self, key: &str) -> Self {
        let factor = Factor::of_key(key).filter(|factor| factor.unit == self.unit);
        let divisor = factor.unwrap_or(Factor::ONE).billionths;
        let billionths = self.billionths.and_then(|exact| exact.checked_mul(SCALE));
        let billionths = billionths.filter(|all| all % divisor == 0).map(|all| all / divisor);
        Self::new(self.value * SCALE as f64 / divisor as f64, billionths, Unit::None)
    }

    /// Compares the values. A duration and a size have no order.
    #[inline]
    pub(crate) fn compare(self, other: Self) -> Option<Ordering> {
        match (self.billionths, other.billionths) {
            _ if self.unit != other.unit && self.unit.min(other.unit) != Unit::None => None,
            (Some(own), Some(other)) => Some(own.cmp(&other)),
            _ => self.value.partial_cmp(&other.value),
        }
    }
}

pub(crate) fn from_billionths(billionths: i128) -> f64 {
    match i64::try_from(billionths) {
        Ok(small) if small.unsigned_abs() < 1 << 53 => small as f64 / SCALE as f64,
        _ => (billionths / SCALE) as f64 + (billionths % SCALE) as f64 / SCALE as f64,
    }
}

fn take_while<'a>(text: &mut &'a [u8], is_wanted: impl Fn(&u8) -> bool) -> &'a [u8] {
    let taken;
    (taken, *text) = text.split_at(text.iter().take_while(|&byte| is_wanted(byte)).count());
    taken
}

/// Takes one number and its unit.
fn take_term(text: &mut &[u8]) -> Option<Number> {
    let (whole, mut fraction) = (take_while(text, u8::is_ascii_digit), &[][..]);
    if let [b'.', b'0'..=b'9', ..] = text {
        *text = &text[1..];
        fraction = take_while(text, u8::is_ascii_digit);
    }
    if whole.len() + fraction.len() == 0 || whole.len() > MAX_DIGITS {
        return None;
    }
    let fraction = &fraction[..fraction.len().min(36 - whole.len())];
    let digits = whole.iter().chain(fraction);
    let mantissa = digits.fold(0, |sum, digit| sum * 10 + i128::from(digit - b'0'));
    let mut exponent = -(fraction.len() as i32);
    // An exponent must follow a single digit. A hex ID such as 4711e12 is then no number, and every
    // form of a number has the same digits after its first, which the filters can look for.
    if let ([_], [b'e' | b'E', rest @ ..]) = (whole, *text) {
        exponent += i32::from(str::from_utf8(rest).ok()?.parse::<i8>().ok()?);
        *text = &[];
    }
    *text = text.trim_prefix(b" ");
    let factor = Factor::named(take_while(text, |&byte| !byte.is_ascii_digit()))?;
    let billionths = || {
        let (scaled, power) = (mantissa.checked_mul(factor.billionths)?, exponent.unsigned_abs());
        let power = 10_i128.checked_pow(power)?;
        if exponent >= 0 {
            return scaled.checked_mul(power);
        }
        (scaled % power == 0).then(|| scaled / power)
    };
    let roughly = mantissa as f64 * from_billionths(factor.billionths) / 10_f64.powi(-exponent);
    Some(Number::new(roughly, billionths(), factor.unit))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn numbers_durations_and_sizes_are_read_and_ids_are_not() {
        let read = |text: &str| Number::parse(text.as_bytes()).map(|n| (n.value, n.unit));
        for (text, value) in [("007", 7.0), ("-1.5", -1.5), (".5", 0.5), ("1.2e+06", 1.2e6)] {
            assert_eq!(read(text), Some((value, Unit::None)), "{text}");
        }
        for (text, value) in [("250ms", 0.25), ("1m30.5s", 90.5), ("12 µs", 12e-6), ("2h", 7200.0)]
        {
            assert_eq!(read(text), Some((value, Unit::Seconds)), "{text}");
        }
        for (text, value) in [("10KiB", 10_240.0), ("1.5 MB", 1.5e6), ("3B", 3.0)] {
            assert_eq!(read(text), Some((value, Unit::Bytes)), "{text}");
        }
        for text in ["", "-", "1.2.3", "12e3", "NaN", "inf", "5x", "1s2", "0x1f", &"9".repeat(32)] {
            assert_eq!(read(text), None, "{text}");
        }
    }

    #[test]
    fn long_integers_compare_exactly_and_a_key_gives_its_unit() {
        let number = |text: &str| Number::parse(text.as_bytes()).unwrap();
        let order = number("9007199254740993").compare(number("9007199254740992"));
        assert_eq!(order, Some(Ordering::Greater));
        assert_eq!(number("1s").compare(number("1B")), None);
        for (key, value) in [("duration_ms", 1500.0), ("tookMs", 1500.0), ("items", 1.5)] {
            assert_eq!(number("1.5s").in_unit_of(key).value, value, "{key}");
        }
    }
}
