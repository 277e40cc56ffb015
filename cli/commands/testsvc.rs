//! `oklog testsvc`.

use std::io::{self, BufWriter, Write};
use std::time::{Duration, Instant};

use clap::Args;

use crate::failure::{Outcome, tell};
use crate::flags::values;
use crate::process;

const ALPHABET: &[u8] = b"0123456789ABCDEFGHJKMNPQRSTVWXYZ";
const REPORT_INTERVAL: Duration = Duration::from_secs(10);

/// Write numbered log lines to stdout, at a set rate
#[derive(Debug, Args)]
pub(crate) struct TestsvcArgs {
    /// The name in each line
    #[arg(long, default_value = "foo")]
    id: String,
    /// Bytes in each line, with its newline
    #[arg(long, default_value = "512", value_parser = clap::value_parser!(u32).range(..=1 << 26))]
    size: u32,
    /// Lines a second; 0 for as many as stdout takes
    #[arg(long, default_value = "5", value_parser = values::number)]
    rate: u64,
    /// Stop after this many lines [default: never]
    #[arg(long, value_name = "N", value_parser = values::number)]
    lines: Option<u64>,
}

pub(crate) fn run(args: &TestsvcArgs) -> Outcome {
    process::exit_on_sigterm()?;
    let mut out = BufWriter::with_capacity(64 << 10, io::stdout().lock());
    let (started, mut reports, mut line) = (Instant::now(), 1, Vec::new());
    for number in 1..=args.lines.unwrap_or(u64::MAX) {
        let due =
            Duration::try_from_secs_f64((number - 1) as f64 / args.rate as f64).unwrap_or_default();
        let elapsed = started.elapsed();
        if due > elapsed {
            out.flush()?;
            std::thread::sleep(due - elapsed);
        }
        if elapsed >= REPORT_INTERVAL * reports {
            tell(format_args!(
                "{}: {:.0} lines a second",
                args.id,
                (number - 1) as f64 / elapsed.as_secs_f64()
            ));
            reports += 1;
        }
        line.clear();
        write!(line, "{:.0} {} {number:09}", jiff::Timestamp::now(), args.id)?;
        pad_with_words(&mut line, (args.size as usize).saturating_sub(1));
        line.push(b'\n');
        out.write_all(&line)?;
    }
    Ok(out.flush()?)
}

fn pad_with_words(line: &mut Vec<u8>, len: usize) {
    while line.len() < len {
        line.push(b' ');
        let letters = fastrand::usize(3..10).min(len - line.len());
        line.extend((0..letters).map(|_| ALPHABET[fastrand::usize(..ALPHABET.len())]));
    }
}
