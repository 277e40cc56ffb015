//! Prints statistics as text.

use std::io::{self, Write};
use std::time::Duration;

use bytesize::ByteSize;
use jiff::tz::TimeZone;
use oklog_common::api::{Histogram, Statistics, Summary};
use oklog_common::time_text::format_duration;
use oklog_common::visible::Visible;

const BAR_CELLS: u64 = 40;

/// Describes in one line how much a search read.
pub(crate) fn describe_work(summary: &Summary) -> String {
    let work = summary.work;
    format!(
        "nodes {}, segments {}, scanned {} of {} ({} of {} blocks), in {:.1} ms",
        summary.nodes_asked,
        work.segments,
        ByteSize(work.bytes_scanned),
        ByteSize(work.bytes_selected),
        work.blocks_scanned,
        work.blocks_selected,
        summary.elapsed_ms,
    )
}

pub(crate) fn write_statistics(
    statistics: &Statistics,
    zone: &TimeZone,
    out: &mut impl Write,
) -> io::Result<()> {
    let Statistics { summary, matches, .. } = statistics;
    let work = summary.work;
    writeln!(out, "matches   {matches}{}", if summary.complete { "" } else { " or more" })?;
    writeln!(
        out,
        "nodes     {} asked, {} missing",
        summary.nodes_asked,
        summary.nodes_missing.len()
    )?;
    writeln!(out, "segments  {}", work.segments)?;
    writeln!(
        out,
        "blocks    {} selected, {} skipped by filters, {} scanned",
        work.blocks_selected, work.blocks_skipped, work.blocks_scanned
    )?;
    writeln!(
        out,
        "bytes     {} selected, {} scanned",
        ByteSize(work.bytes_selected),
        ByteSize(work.bytes_scanned)
    )?;
    writeln!(out, "time      {:.1} ms, {} ms of CPU", summary.elapsed_ms, work.cpu_ms)?;
    if *matches == 0 {
        return Ok(());
    }
    let width = matches.to_string().len();
    write_histogram(&statistics.histogram, width, zone, out)?;
    writeln!(
        out,
        "\nmatches by source ({} of {})",
        statistics.sources.len(),
        statistics.source_count
    )?;
    for counted in &statistics.sources {
        writeln!(
            out,
            "{:>width$}  {}",
            counted.matches,
            Visible::line(&counted.source.to_string())
        )?;
    }
    Ok(())
}

fn write_histogram(
    histogram: &Histogram,
    width: usize,
    zone: &TimeZone,
    out: &mut impl Write,
) -> io::Result<()> {
    writeln!(out, "\nmatches per {}", format_duration(Duration::from_millis(histogram.step_ms)))?;
    // Times are cut to the length of these examples, so that they are no finer than the step.
    let time_len = match histogram.step_ms {
        0..1000 => "2026-01-15 10:30:00.000",
        1000..60_000 => "2026-01-15 10:30:00",
        _ => "2026-01-15 10:30",
    };
    let most = histogram.counts.iter().copied().max().unwrap_or(0).max(1);
    for (index, &count) in histogram.counts.iter().enumerate() {
        let time = histogram.span_of(index).from.in_zone(zone).to_string();
        let bar = "█".repeat(count.saturating_mul(BAR_CELLS).div_ceil(most) as usize);
        writeln!(
            out,
            "{}",
            format!("{time:.len$}  {count:>width$} {bar}", len = time_len.len()).trim_end()
        )?;
    }
    Ok(())
}
