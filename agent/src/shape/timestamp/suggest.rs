//! Works out `--timestamp` formats for a line whose time was not read.
//!
//! Each order of fields is matched against the line's numbers, starting at each word. A format is
//! suggested only if it then dates the line.

use oklog_common::time::UnixMillis;

use super::date::{Orders, month_named};
use super::format::{Format, REACH};
use super::half::Half;
use super::parser::Parser;
use super::place::is_other_time_after;
use super::resolve::{Context, MOST_AHEAD};
use super::{Timestamps, zone_text};

/// The orders of fields, in strftime's letters. The groups that give more evidence come first.
const LAYOUTS: [&[&str]; 4] = [
    &["YmdHMS", "dmYHMS", "mdYHMS", "mdHMSY", "ymdHMS", "dmyHMS", "mdyHMS"],
    &["HMSYmd", "HMSdmY", "HMSmdY", "HMSymd", "HMSdmy", "HMSmdy"],
    &["mdHMS", "dmHMS"],
    &["YmdHM", "dmYHM", "mdYHM", "ymdHM", "dmyHM", "mdyHM"],
];
/// The most bytes between two numbers of one timestamp.
const MAX_GAP_BYTES: usize = 8;
/// A reading before 2000 is likelier a misreading.
const EARLIEST: UnixMillis = UnixMillis::new(946_684_800_000);

impl Timestamps {
    /// Returns formats that each give `line` a different time. The format with the most recent time
    /// comes first.
    pub(in crate::shape) fn suggest(&self, line: &[u8], written_by: UnixMillis) -> Vec<String> {
        let now = Context { written_by, previous: None };
        let starts_word = |&at: &usize| {
            line[at].is_ascii_alphanumeric() && (at == 0 || !line[at - 1].is_ascii_alphanumeric())
        };
        let dated = |start: usize, fields: &str| {
            let text = lay_over(&line[start..], fields)?;
            // Ten bare digits are likelier an ID than a time without seconds.
            (!text.contains("%H%M") || text.contains("%S")).then_some(())?;
            let (stamp, at) = Format::new(&text).ok()?.find(line)?;
            let time = self.resolve(&stamp, Orders::default(), false, now)?.time;
            // jiff passes over the spaces before a number.
            (line.get(at..start)?.trim_ascii().is_empty() && time >= EARLIEST)
                .then_some((time, text))
        };
        let latest = written_by.saturating_add(MOST_AHEAD);
        // The first timestamp of the line is meant, though a later one may have more fields.
        for start in (0..line.len().min(REACH)).filter(starts_word) {
            for layouts in LAYOUTS {
                let mut found: Vec<_> =
                    layouts.iter().filter_map(|fields| dated(start, fields)).collect();
                found.sort_by_key(|(time, _)| {
                    (*time > latest, time.get().abs_diff(written_by.get()))
                });
                found.dedup_by_key(|(time, _)| *time);
                if !found.is_empty() && is_other_time_after(&line[..start]) {
                    return Vec::new();
                } else if !found.is_empty() {
                    return found.into_iter().map(|(_, format)| format).collect();
                }
            }
        }
        let mut start = Parser(line);
        start.take_while(|byte| !byte.is_ascii_alphanumeric());
        let is_epoch = matches!(start.digits(), digits @ [b'1', ..] if digits.len() == 10);
        is_epoch.then(|| "%s".to_owned()).into_iter().collect()
    }
}

/// Returns the format of the timestamp that `text` starts with, if its numbers fit `fields`.
fn lay_over(text: &[u8], fields: &str) -> Option<String> {
    let (mut text, mut format) = (Parser(text), String::new());
    // `previous` is the last field, and whether the fields of its date or clock have separators.
    let (mut is_mid_number, mut previous) = (false, None::<(char, bool)>);
    for field in fields.chars() {
        let gap = gap(&mut text, field)?;
        let is_same_part = |other: char| "HMS".contains(other) == "HMS".contains(field);
        let fits = match previous {
            None => gap.is_empty(),
            // Within a date or a clock, either all fields have separators or none does.
            Some((other, was_parted)) if is_same_part(other) => {
                was_parted != gap.is_empty() && !("MS".contains(field) && gap.contains(' '))
            }
            Some(_) => true,
        };
        fits.then_some(())?;
        format.push_str(&gap.replace('%', "%%").replace('\t', "%t"));
        if text.0[0].is_ascii_digit() {
            let (width, digits) = (if field == 'Y' { 4 } else { 2 }, { text }.digits().len());
            let may_be_short = matches!(field, 'd' | 'm' | 'H') && !is_mid_number;
            if digits < width && !may_be_short {
                return None;
            }
            text.take(width.min(digits));
            is_mid_number = digits > width;
            format.extend(['%', field]);
        } else {
            format.push_str(if text.letters().len() == 3 { "%b" } else { "%B" });
        }
        let is_first_of_part = previous.is_none_or(|(other, _)| !is_same_part(other));
        previous =
            Some((field, previous.filter(|_| !is_first_of_part).map_or(!is_mid_number, |p| p.1)));
        if field == 'S' || (field == 'M' && !fields.contains('S')) {
            add_clock_ending(&mut text, &mut format);
        }
    }
    (!is_mid_number && !matches!(text.0, [b'.' | b':', b'0'..=b'9', ..])).then_some(format)
}

/// Takes the separator before the next field, if it can be part of a timestamp.
fn gap<'a>(text: &mut Parser<'a>, field: char) -> Option<&'a str> {
    let is_month_name =
        |mut text: Parser<'_>| field == 'm' && month_named(text.letters()).is_some();
    let start = text.0;
    while !text.0.first()?.is_ascii_digit() && !is_month_name(*text) {
        // A format would take `下午` for a separator, and read the evening as the morning.
        Half::before_clock(&mut { *text }).is_none().then_some(())?;
        text.take(1).filter(|_| start.len() - text.0.len() <= MAX_GAP_BYTES)?;
    }
    let gap = str::from_utf8(&start[..start.len() - text.0.len()]).ok()?;
    let is_unfit = |mark: char| mark == '\'' || (mark.is_control() && mark != '\t');
    let letters: String = gap.chars().filter(char::is_ascii_alphabetic).collect();
    (!gap.contains(is_unfit) && ["", "T", "h", "m", "at", "um"].contains(&&*letters)).then_some(gap)
}

/// Takes the fraction, the half of the day and the zone that may follow a clock.
fn add_clock_ending(text: &mut Parser<'_>, format: &mut String) {
    if let [mark @ (b'.' | b',' | b':'), b'0'..=b'9', ..] = *text.0
        && format.ends_with("%S")
    {
        text.take(1);
        text.digits();
        format.extend(if mark == b'.' { ['%', '.', 'f'] } else { [mark.into(), '%', 'f'] });
    }
    let space = |text: &Parser<'_>| if text.0.starts_with(b" ") { " " } else { "" };
    let before_half = space(text);
    if Half::after_clock(text).is_some() {
        *format = format!("{}{before_half}%p", format.replace("%H", "%I"));
    }
    let before_zone = space(text);
    if zone_text::read(text).is_some() {
        format.extend([before_zone, "%Z"]);
    }
}
