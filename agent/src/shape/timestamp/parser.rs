//! The parsing primitives for dates, clocks and zones.

use super::word::is_level;

/// The text that is still to be parsed.
#[derive(Clone, Copy, Debug)]
pub(super) struct Parser<'a>(pub &'a [u8]);

impl<'a> Parser<'a> {
    /// Runs `parse`, and advances only if it succeeds.
    #[inline]
    pub(super) fn attempt<T>(&mut self, parse: impl FnOnce(&mut Self) -> Option<T>) -> Option<T> {
        let mut trial = *self;
        let parsed = parse(&mut trial)?;
        *self = trial;
        Some(parsed)
    }

    #[inline]
    pub(super) fn take(&mut self, len: usize) -> Option<&'a [u8]> {
        let (taken, rest) = self.0.split_at_checked(len)?;
        self.0 = rest;
        Some(taken)
    }

    #[inline]
    pub(super) fn take_while(&mut self, is_wanted: impl Fn(u8) -> bool) -> &'a [u8] {
        let len = self.0.iter().position(|&byte| !is_wanted(byte)).unwrap_or(self.0.len());
        self.take(len).unwrap_or_default()
    }

    /// Takes the next byte if it is one of `bytes`.
    #[inline]
    pub(super) fn one_of<const N: usize>(&mut self, bytes: &[u8; N]) -> Option<u8> {
        let (first, rest) = self.0.split_first()?;
        bytes.iter().find(|&byte| byte == first)?;
        self.0 = rest;
        Some(*first)
    }

    /// Takes a plus or a minus, and returns 1 or -1.
    #[inline]
    pub(super) fn sign(&mut self) -> Option<i8> {
        self.one_of(b"+-").map(|sign| if sign == b'-' { -1 } else { 1 })
    }

    #[inline]
    pub(super) fn literal(&mut self, text: &str) -> Option<()> {
        self.0 = self.0.strip_prefix(text.as_bytes())?;
        Some(())
    }

    #[inline]
    pub(super) fn digits(&mut self) -> &'a [u8] {
        self.take_while(|byte| byte.is_ascii_digit())
    }

    /// Takes a whole run of digits, and returns its value if it has `fewest` to `most` digits.
    #[inline]
    pub(super) fn number(&mut self, fewest: usize, most: usize) -> Option<i16> {
        let digits = self.digits();
        (fewest..=most).contains(&digits.len()).then(|| value(digits))
    }

    /// Takes letters. Every byte outside ASCII counts as a letter.
    #[inline]
    pub(super) fn letters(&mut self) -> &'a [u8] {
        self.take_while(|byte| byte.is_ascii_alphabetic() || !byte.is_ascii())
    }

    /// Takes spaces, and returns whether there were any.
    #[inline]
    pub(super) fn spaces(&mut self) -> bool {
        !self.take_while(|byte| byte == b' ').is_empty()
    }

    #[inline]
    pub(super) fn is_at_word_end(self) -> bool {
        self.0.first().is_none_or(|byte| !byte.is_ascii_alphanumeric())
    }

    /// Returns whether the word that was just taken is only the start of a name, such as `pm-01`,
    /// `pm.example.com` or `Amélie`.
    pub(super) fn is_in_name(self) -> bool {
        match self.0 {
            // A logger may separate its columns with these bytes, as in `PM-INFO-up`.
            [b'-' | b'_' | b'/', rest @ ..] if starts_with_any_level(rest) => false,
            [b'-' | b'.' | b'/' | b'@' | b'\'', next, ..] => next.is_ascii_alphanumeric(),
            // The range holds the UTF-8 lead bytes of Latin, Greek and Cyrillic letters.
            [b'_' | b'=' | 0xc3..=0xd3, ..] => true,
            _ => !self.is_at_word_end(),
        }
    }
}

fn starts_with_any_level(text: &[u8]) -> bool {
    let word = Parser(text).letters();
    word.iter().all(u8::is_ascii_uppercase) && is_level(word)
}

/// Returns the value of up to four digits.
#[inline]
pub(super) fn value(digits: &[u8]) -> i16 {
    digits.iter().take(4).fold(0, |sum, digit| sum * 10 + i16::from(digit & 0xf))
}

/// Returns the milliseconds in the digits after a decimal point.
#[inline]
pub(super) fn millis(fraction: &[u8]) -> i16 {
    let digit = |index| fraction.get(index).copied().unwrap_or(b'0');
    value(&[digit(0), digit(1), digit(2)])
}
