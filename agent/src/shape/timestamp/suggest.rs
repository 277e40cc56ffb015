//! Works out `--timestamp` formats for a line whose time was not read.
//!
//! Each order of fields is laid over the line's numbers, from each word on. A format is
//! offered only after it has dated the line.

use oklog_common::time::UnixMillis;

use super::cursor::Cursor;
use super::date::{Orders, month_named};
use super::format::{Format, REACH};
use super::resolve::{Context, MOST_AHEAD};
use super::{Timestamps, written, zones};

/// In strftime's letters. Those with more to go by come first.
const DATES: [&str; 8] = ["Ymd", "dmY", "mdY", "ymd", "dmy", "mdy", "md", "dm"];
/// The most bytes between two numbers of one timestamp.
const MAX_GAP_BYTES: usize = 8;
/// A reading before 2000 is likelier a misreading.
const EARLIEST: UnixMillis = UnixMillis::new(946_684_800_000);

impl Timestamps {
    /// Formats that date `line` differently, the one that makes it the most recent first.
    pub(in crate::shape) fn suggest(&self, line: &[u8], written_by: UnixMillis) -> Vec<String> {
        let now = Context { written_by, previous: None };
        let starts_word = |&at: &usize| {
            line[at].is_ascii_alphanumeric() && (at == 0 || !line[at - 1].is_ascii_alphanumeric())
        };
        let layouts = [("", "HMS"), ("HMS", ""), ("", "HM")];
        for (start, (before, after)) in layouts.into_iter().flat_map(|layout| {
            (0..line.len().min(REACH)).filter(starts_word).map(move |start| (start, layout))
        }) {
            let mut found = Vec::new();
            for date in DATES {
                // A date without a year is too easily seen in any numbers.
                if date.len() == 2 && (after != "HMS" || has_year(&found)) {
                    break;
                }
                let dated =
                    lay_over(&line[start..], &format!("{before}{date}{after}")).and_then(|text| {
                        let (stamp, at) = Format::new(&text).ok()?.find(line)?;
                        let time = self.resolve(&stamp, Orders::default(), false, now)?.time;
                        (at == start && time >= EARLIEST).then_some((time, text))
                    });
                found.extend(dated.filter(|new| found.iter().all(|(time, _)| *time != new.0)));
            }
            let latest = written_by.saturating_add(MOST_AHEAD);
            found.sort_by_key(|(time, _)| (*time > latest, time.get().abs_diff(written_by.get())));
            if !found.is_empty() {
                return found.into_iter().map(|(_, format)| format).collect();
            }
        }
        let mut start = Cursor(line);
        start.take_while(|byte| !byte.is_ascii_alphanumeric());
        let is_epoch = matches!(start.digits(), digits @ [b'1', ..] if digits.len() == 10);
        is_epoch.then(|| "%s".to_owned()).into_iter().collect()
    }
}

fn has_year(found: &[(UnixMillis, String)]) -> bool {
    found.iter().any(|(_, format)| format.contains("%Y") || format.contains("%y"))
}

/// The format that `text` has, if its numbers are these fields.
fn lay_over(text: &[u8], fields: &str) -> Option<String> {
    let (mut text, mut format) = (Cursor(text), String::new());
    let mut is_mid_number = false;
    for field in fields.chars() {
        let is_month_name = |text: &Cursor<'_>| {
            let name = { *text }.letters();
            field == 'm' && name.len() >= 3 && month_named(name).is_some()
        };
        let start = text.0;
        while !text.0.first()?.is_ascii_digit() && !is_month_name(&text) {
            text.take(1);
        }
        let gap = str::from_utf8(&start[..start.len() - text.0.len()]).ok()?;
        let is_unfit = |mark: char| mark == '\'' || (mark.is_control() && mark != '\t');
        // A duration or an address has other marks between the parts of its clock.
        let is_clock_gap = !matches!(field, 'M' | 'S') || (gap.len() <= 3 && !gap.contains(' '));
        if gap.len() > MAX_GAP_BYTES || gap.contains(is_unfit) || !is_clock_gap {
            return None;
        }
        format.push_str(&gap.replace('%', "%%").replace('\t', "%t"));
        if is_month_name(&text) {
            format.push_str(if text.letters().len() == 3 { "%b" } else { "%B" });
            continue;
        }
        let (width, digits) = (if field == 'Y' { 4 } else { 2 }, { text }.digits().len());
        let may_be_short = matches!(field, 'd' | 'm' | 'H') && !is_mid_number;
        text.take(if may_be_short { width.min(digits) } else { width })
            .filter(|_| may_be_short || digits >= width)?;
        is_mid_number = digits > width;
        format.extend(['%', field]);
        if field == 'S' {
            match text.0 {
                [b'.', b'0'..=b'9', ..] => format.push_str("%.f"),
                [mark @ (b',' | b':'), b'0'..=b'9', ..] => {
                    format.extend([char::from(*mark), '%', 'f'])
                }
                _ => continue,
            }
            text.take(1);
            text.digits();
        }
    }
    let space = |text: Cursor<'_>| if text.0.starts_with(b" ") { " " } else { "" };
    let before_half = text;
    if written::half_of_day(&mut text).is_some() {
        format = format!("{}{}%p", format.replace("%H", "%I"), space(before_half));
    }
    if zones::read(&mut { text }).is_some() {
        format.extend([space(text), "%Z"]);
    }
    (!is_mid_number).then_some(format)
}
