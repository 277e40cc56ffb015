//! Loads the corpus through the agent, then times each search as a whole
//! command beside ripgrep, and checks that both give the same answer.

use std::path::Path;
use std::process::Command;
use std::time::Instant;

use anyhow::ensure;

use crate::process::output;
use crate::server::Server;

const RUNS: usize = 7;

/// The arguments for `oklog query`, and for ripgrep.
struct Case(&'static [&'static str], &'static [&'static str]);

pub(crate) const TRACE_ID: &str = "7f3a9c1e5b2d48e6a0c4f19d3b7e6a52";
const CASES: [Case; 11] = [
    Case(&[TRACE_ID], &["-F", TRACE_ID]),
    Case(&["5b2d48e6a0c4"], &["-F", "5b2d48e6a0c4"]),
    Case(&["ChecksumExc"], &["-F", "ChecksumExc"]),
    Case(&["-i", "ledgerchecksumexception"], &["-Fi", "ledgerchecksumexception"]),
    Case(&["10.251.73.220"], &["-F", "10.251.73.220"]),
    Case(&["--regex", "FATAL.*shard=[0-9]+"], &["FATAL.*shard=[0-9]+"]),
    Case(&["-c", "ERROR"], &["-cF", "ERROR"]),
    Case(&["-c", "--regex", "took=3[0-9]{3}ms"], &["-c", "took=3[0-9]{3}ms"]),
    Case(&["-c"], &["-c", ""]),
    Case(&["--last", "100", "ERROR"], &["-F", "ERROR"]),
    Case(&["--last", "100"], &[]),
];

pub(crate) fn run(corpus: &Path, ripgrep: &Path, scratch: &Path) -> anyhow::Result<()> {
    let server = Server::start(scratch)?;
    load(&server, corpus, scratch)?;
    println!("\n| Search | oklog | ripgrep | Times faster | Blocks read |\n|---|---|---|---|---|");
    for Case(own_args, peer_args) in CASES {
        let query = |extra: &[&str]| server.query(&[own_args, extra].concat());
        let (own_ms, answer) = median_ms(&mut query(&[])?)?;
        let report = String::from_utf8(query(&["-v"])?.output()?.stderr)?;
        let blocks =
            report.split(['(', ')']).nth(1).unwrap_or_default().trim_end_matches(" blocks");

        let mut peer = Command::new(ripgrep);
        let (comparison, expected) = if peer_args.is_empty() {
            ("| ".to_owned(), output(Command::new("tail").args(["-n", "100"]).arg(corpus))?)
        } else {
            let (peer_ms, expected) =
                median_ms(peer.arg("--no-config").args(peer_args).arg(corpus))?;
            (format!("{peer_ms:.0} ms | {:.1}", peer_ms / own_ms), expected)
        };
        let is_last_100 =
            own_args[0] == "--last" && answer.split_inclusive(|&byte| byte == b'\n').count() == 100;
        ensure!(
            answer == expected || (is_last_100 && expected.ends_with(&answer)),
            "{own_args:?} gave a wrong answer"
        );
        println!("| `{}` | {own_ms:.1} ms | {comparison} | {blocks} |", own_args.join(" "));
    }
    println!(
        "\nServer's peak memory, searches included: {:.0} MiB",
        server.process.peak_mebibytes()?
    );
    Ok(())
}

fn load(server: &Server, corpus: &Path, scratch: &Path) -> anyhow::Result<()> {
    let bytes = corpus.metadata()?.len() as f64;
    let started = Instant::now();
    output(server.agent(&scratch.join("agent"), corpus)?.arg("--once"))?;
    let searchable = started.elapsed().as_secs_f64();
    server.wait_until_none("oklog_ingest_backlog_segments")?;
    let stored = started.elapsed().as_secs_f64();
    let disk = server.metric("oklog_store_disk_bytes")? as f64;

    println!("| Loading {:.0} MiB | |\n|---|---|", bytes / f64::from(1 << 20));
    println!("| Until searchable | {:.0} MB/s |", bytes / 1e6 / searchable);
    println!("| Until stored and indexed | {:.0} MB/s |", bytes / 1e6 / stored);
    println!("| Server's CPU | {:.1} s/GB |", server.process.cpu()?.as_secs_f64() / (bytes / 1e9));
    println!("| Server's peak memory | {:.0} MiB |", server.process.peak_mebibytes()?);
    println!("| Times smaller on disk | {:.2} |", bytes / disk);
    Ok(())
}

/// The median time of a command, after one run to warm the caches, and its output.
pub(crate) fn median_ms(command: &mut Command) -> anyhow::Result<(f64, Vec<u8>)> {
    let answer = output(command)?;
    let mut times = Vec::new();
    for _ in 0..RUNS {
        let started = Instant::now();
        output(command)?;
        times.push(started.elapsed().as_secs_f64() * 1000.0);
    }
    times.sort_by(f64::total_cmp);
    Ok((times[RUNS / 2], answer))
}
