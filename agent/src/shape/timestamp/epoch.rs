//! Reads times that are counted from 1970.

use oklog_common::time::UnixMillis;

use super::parser::Parser;

/// The TAI64 label that daemontools and runit give the start of 1970.
const TAI64_EPOCH: u64 = (1 << 62) + 10;

#[derive(Clone, Copy, Debug)]
pub(super) struct Epoch {
    pub time: UnixMillis,
    /// Whether the number has a fraction. Without one, it may just as well be an ID.
    pub has_fraction: bool,
}

/// Reads seconds, milliseconds, microseconds or nanoseconds. The number of digits gives the unit.
#[inline]
pub(super) fn read(text: &mut Parser<'_>) -> Option<Epoch> {
    text.attempt(|text| {
        let whole = text.digits();
        if !matches!(whole, [b'1'..=b'3', ..]) || !matches!(whole.len(), 1 | 10 | 13 | 16 | 19) {
            return None;
        }
        let fraction = text.attempt(|text| text.one_of(b".").map(|_| text.digits()));
        let fraction = fraction.unwrap_or_default();
        // Go prints a float as 1.76846940525e+09.
        if whole.len() == 1 {
            text.one_of(b"eE")?;
            text.one_of(b"+");
            text.number(1, 2).filter(|exponent| matches!(exponent, 9 | 12))?;
        }
        // In each unit, the first 13 digits are the milliseconds.
        let digits = whole.iter().chain(fraction).chain(std::iter::repeat(&b'0')).take(13);
        let time = UnixMillis::new(digits.fold(0, |sum, digit| sum * 10 + u64::from(digit - b'0')));
        text.is_at_word_end().then_some(Epoch { time, has_fraction: !fraction.is_empty() })
    })
}

/// Reads a TAI64N label, which follows an `@`.
pub(super) fn read_tai64n(text: &mut Parser<'_>) -> Option<UnixMillis> {
    text.attempt(|text| {
        let mut hex = |len| u64::from_str_radix(str::from_utf8(text.take(len)?).ok()?, 16).ok();
        let seconds = u32::try_from(hex(16)?.checked_sub(TAI64_EPOCH)?).ok()?;
        Some(UnixMillis::new(u64::from(seconds) * 1000 + hex(8)? / 1_000_000))
    })
}
