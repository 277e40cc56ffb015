//! Prints statistics as text.

use std::io::{self, Write};
use std::time::Duration;

use bytesize::ByteSize;
use jiff::tz::TimeZone;
use oklog_common::api::{Histogram, Statistics, Summary};
use oklog_common::time_text::format_duration;
use oklog_common::visible::Visible;

use super::figures::time_in_steps;
use crate::failure::tell;

const BAR_CELLS: u64 = 40;

/// Prints on stderr what a search's summary has to tell, apart from its problems.
pub(crate) fn tell_of_search(summary: &Summary, is_verbose: bool) {
    if is_verbose {
        tell(format_args!("{} matches; {}", summary.matches, describe_work(summary)));
    }
    if summary.work.paused_ms > 0 {
        let paused = format_duration(Duration::from_millis(summary.work.paused_ms));
        tell(format_args!("oklog: the search was paused for {paused}, because ingest was behind"));
    }
    summary.notices.iter().for_each(|note| tell(format_args!("oklog: {}", Visible::line(note))));
}

/// Describes in one line how much a search read.
fn describe_work(summary: &Summary) -> String {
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
    let most = histogram.counts.iter().copied().max().unwrap_or(0).max(1);
    for (index, &count) in histogram.counts.iter().enumerate() {
        let time = time_in_steps(
            histogram.span_of(index).from,
            Duration::from_millis(histogram.step_ms),
            zone,
        );
        let bar = "█".repeat(count.saturating_mul(BAR_CELLS).div_ceil(most) as usize);
        writeln!(out, "{}", format!("{time}  {count:>width$} {bar}").trim_end())?;
    }
    Ok(())
}
