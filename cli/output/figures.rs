//! Shows numbers to people: with units, as bars and as sparklines.

use std::time::Duration;

use bytesize::ByteSize;
use jiff::tz::TimeZone;
use oklog_common::time::UnixMillis;
use oklog_query::Unit;

const BAR_CELLS: f64 = 20.0;
const EIGHTHS: [&str; 8] = ["", "▏", "▎", "▍", "▌", "▋", "▊", "▉"];
const HEIGHTS: [char; 8] = ['▁', '▂', '▃', '▄', '▅', '▆', '▇', '█'];

/// Formats a number with three significant digits, or with all of its whole ones.
pub(crate) fn rounded(value: f64) -> String {
    let decimals = 2.0 - value.abs().log10().floor();
    let text =
        format!("{value:.*}", if value == 0.0 { 0 } else { decimals.clamp(0.0, 12.0) as usize });
    if text.contains('.') { text.trim_end_matches('0').trim_suffix('.').to_owned() } else { text }
}

pub(crate) fn with_unit(value: f64, unit: Unit) -> String {
    let scaled = |scale: f64, name: &str| format!("{}{name}", rounded(value / scale));
    match (unit, value.abs()) {
        (Unit::Bytes, _) if value >= 0.0 => ByteSize(value.round() as u64).to_string(),
        (Unit::None | Unit::Bytes, _) => rounded(value),
        (Unit::Seconds, 3600.0..) => scaled(3600.0, "h"),
        (Unit::Seconds, 120.0..) => scaled(60.0, "m"),
        (Unit::Seconds, 0.0 | 1.0..) => scaled(1.0, "s"),
        (Unit::Seconds, 0.001..) => scaled(1e-3, "ms"),
        (Unit::Seconds, _) => scaled(1e-6, "µs"),
    }
}

/// Formats `part` as a share of `whole`. Only all is 100%, and only nothing is 0%.
pub(crate) fn percent(part: u64, whole: u64) -> String {
    match 100.0 * part as f64 / whole.max(1) as f64 {
        _ if part == 0 => "0%".to_owned(),
        _ if part >= whole => "100%".to_owned(),
        ..0.1 => "<0.1%".to_owned(),
        percent => format!("{:.1}%", percent.min(99.9)),
    }
}

pub(crate) fn bar(value: f64, most: f64) -> String {
    let eighths = (8.0 * BAR_CELLS * (value / most).clamp(0.0, 1.0)).ceil() as usize;
    "█".repeat(eighths / 8) + EIGHTHS[eighths % 8]
}

/// Draws one cell for each value. A dot stands for no value.
pub(crate) fn sparkline(values: &[Option<f64>]) -> String {
    let most = values.iter().flatten().copied().fold(f64::MIN_POSITIVE, f64::max);
    let height = |value: f64| HEIGHTS[((value / most * 8.0).ceil() as usize).clamp(1, 8) - 1];
    values.iter().map(|value| value.map_or('·', height)).collect()
}

/// Formats a time no more finely than `step`.
pub(crate) fn time_in_steps(time: UnixMillis, step: Duration, zone: &TimeZone) -> String {
    let example = match step.as_millis() {
        millis if millis % 1000 != 0 => "2026-01-15 10:30:00.000",
        millis if millis % 60_000 != 0 => "2026-01-15 10:30:00",
        _ => "2026-01-15 10:30",
    };
    format!("{:.len$}", time.in_zone(zone).to_string(), len = example.len())
}
