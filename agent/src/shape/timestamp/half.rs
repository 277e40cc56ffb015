//! Reads the AM or PM mark of a twelve-hour clock, which follows the clock or, in East Asia,
//! precedes it.

use jiff::civil::Time;

use super::parser::Parser;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Half {
    BeforeNoon,
    AfterNoon,
}

/// Chinese, Japanese, Korean, Greek, Turkish and Arabic.
const BEFORE_NOON: [&str; 9] = ["上午", "凌晨", "早上", "清晨", "午前", "오전", "π.μ.", "ÖÖ", "ص"];
const AFTER_NOON: [&str; 8] = ["下午", "晚上", "傍晚", "午後", "오후", "μ.μ.", "ÖS", "م"];

impl Half {
    /// Takes `AM`, `pm`, `p.m.`, `P. M.` or another language's mark, after a clock.
    #[inline]
    pub(super) fn after_clock(text: &mut Parser<'_>) -> Option<Self> {
        text.attempt(|text| {
            text.one_of(b" ");
            match text.0 {
                [b'A' | b'P' | b'a' | b'p', b'M' | b'm' | b'.', ..] => Self::in_latin(text),
                [b'v', b'o', ..] => text.literal("vorm.").map(|()| Self::BeforeNoon),
                [b'n', b'a', ..] => text.literal("nachm.").map(|()| Self::AfterNoon),
                [0x80..=0xff, ..] => Self::outside_ascii(text),
                _ => None,
            }
            .filter(|_| Self::ends_here(*text))
        })
    }

    /// Takes a mark such as `下午`, and the spaces between it and the clock.
    #[cold]
    pub(super) fn before_clock(text: &mut Parser<'_>) -> Option<Self> {
        let half = Self::outside_ascii(text)?;
        text.spaces();
        Some(half)
    }

    fn in_latin(text: &mut Parser<'_>) -> Option<Self> {
        let first = text.one_of(b"APap")?;
        let has_dots = text.one_of(b".").is_some();
        if has_dots {
            text.one_of(b" ");
        }
        text.one_of(if first.is_ascii_uppercase() { b"M" } else { b"m" })?;
        if has_dots {
            text.one_of(b".");
        }
        Some(if first.eq_ignore_ascii_case(&b'p') { Self::AfterNoon } else { Self::BeforeNoon })
    }

    fn outside_ascii(text: &mut Parser<'_>) -> Option<Self> {
        let mut is_among = |marks: &[&str]| marks.iter().any(|mark| text.literal(mark).is_some());
        match is_among(&BEFORE_NOON) {
            true => Some(Self::BeforeNoon),
            false => is_among(&AFTER_NOON).then_some(Self::AfterNoon),
        }
    }

    /// Returns whether the mark ends before `rest`. An offset may follow directly, as in
    /// `PM-05:00`, but `pm-01` is a host.
    fn ends_here(rest: Parser<'_>) -> bool {
        match rest.0 {
            [b'-', b'0' | b'1', _, b':', b'0' | b'3', ..]
            | [b'-', b'0', _, b'0' | b'3', b'0', ..] => true,
            [0xd8 | 0xd9 | 0xe4..=0xed, ..] => false,
            _ => !rest.is_in_name(),
        }
    }

    /// Converts `time` to the 24-hour clock.
    pub(super) fn apply(self, time: Time) -> Time {
        if !(1..=12).contains(&time.hour()) {
            return time;
        }
        let hour = time.hour() % 12 + if self == Self::AfterNoon { 12 } else { 0 };
        time.with().hour(hour).build().unwrap_or(time)
    }
}
