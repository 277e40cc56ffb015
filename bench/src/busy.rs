//! What searches, tails and rules cost ingest.

use std::fs::File;
use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::path::Path;
use std::process::{Command, Stdio};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::time::{Duration, Instant};

use anyhow::{Context, ensure};

use crate::corpus::TRACE_ID;
use crate::process::{Running, built_binary, join_thread, output, wait_until};
use crate::server::Server;

const SCANS: usize = 4;
const FULL_SCAN: [&str; 3] = ["-c", "--regex", "took=3[0-9]{3}ms"];
const TAILS: usize = 200;
const RULES: usize = 50;
/// How often the load is run with and without tails and rules. The runs alternate, because the
/// machine is noisy.
const ROUNDS: usize = 3;

pub(crate) fn run(corpus: &Path, scratch: &Path) -> anyhow::Result<()> {
    println!("| Measure | Figure |\n|---|---|");
    let (mut alone, mut crowded) = (Vec::new(), Vec::new());
    for _ in 0..ROUNDS {
        alone.push(top_rate(&Server::start(&scratch.join("node"))?, corpus, scratch)?);
        std::fs::remove_dir_all(scratch.join("node"))?;
        crowded.push(beside_a_crowd(corpus, scratch)?);
        std::fs::remove_dir_all(scratch.join("node"))?;
    }
    let [alone, crowded] = [alone, crowded].map(|rates| percentile(rates, 50));
    println!("| Top rate, until stored | {:.0} MB/s |", alone / 1e6);
    println!(
        "| With {TAILS} tails and {RULES} rules | {:.0} MB/s, {:.0}% less |",
        crowded / 1e6,
        100.0 * (1.0 - crowded / alone)
    );
    beside_scans(corpus, scratch, alone / 2.0)
}

fn percentile(mut samples: Vec<f64>, percent: usize) -> f64 {
    samples.sort_by(f64::total_cmp);
    samples.get(samples.len() * percent / 100).copied().unwrap_or(f64::NAN)
}

/// Ships the corpus as fast as possible, and returns the rate until it is stored, in bytes a
/// second.
fn top_rate(server: &Server, corpus: &Path, scratch: &Path) -> anyhow::Result<f64> {
    let (started, state) = (Instant::now(), tempfile::tempdir_in(scratch)?);
    output(server.agent(state.path(), corpus)?.arg("--once"))?;
    server.wait_until_none("oklog_ingest_backlog_segments")?;
    Ok(corpus.metadata()?.len() as f64 / started.elapsed().as_secs_f64())
}

/// Returns the pattern of a tail or rule. One in fifty is a word that is in every batch, and the
/// others are rare texts.
fn pattern(number: usize) -> String {
    match number % 50 {
        0 => "ERROR".to_owned(),
        1 => TRACE_ID.to_owned(),
        2..25 => format!("{:012x}", number as u64 * 0x9e37_79b9_7f4b % (1 << 48)),
        _ => format!("Failure{number}Exception"),
    }
}

fn beside_a_crowd(corpus: &Path, scratch: &Path) -> anyhow::Result<f64> {
    let rule = |number| {
        let query = pattern(number);
        format!(
            "[[alert]]\nname = 'rule-{number}'\nquery = '{query}'\nthreshold = 1000000\nwindow = '5m'\nwebhook = 'http://127.0.0.1:9/'\n"
        )
    };
    let config = scratch.join("rules.toml");
    std::fs::write(&config, (0..RULES).map(rule).collect::<String>())?;
    let server =
        Server::start_with(&scratch.join("node"), &["--config", &config.to_string_lossy()])?;
    let subscribe = |number| {
        let mut socket = TcpStream::connect(&server.api)?;
        write!(socket, "GET /v1/tail?q={} HTTP/1.0\r\n\r\n", pattern(number))?;
        anyhow::Ok(socket)
    };
    let tails: Vec<_> = (0..TAILS).map(subscribe).collect::<Result<_, _>>()?;
    wait_until("all are following", || {
        Ok(server.metric("oklog_tail_subscribers")? == (TAILS + RULES) as u64)
    })?;

    let expected: usize =
        String::from_utf8(output(Command::new("grep").args(["-cF", TRACE_ID]).arg(corpus))?)?
            .trim()
            .parse()?;
    let found = AtomicUsize::new(0);
    std::thread::scope(|scope| {
        for socket in &tails {
            let found = &found;
            let is_match = |line: &String| line.contains(TRACE_ID);
            scope.spawn(move || {
                BufReader::new(socket)
                    .lines()
                    .map_while(Result::ok)
                    .filter(is_match)
                    .for_each(|_| _ = found.fetch_add(1, Relaxed))
            });
        }
        // The rate counts only if the tails have kept up with it.
        let started = Instant::now();
        let rate = top_rate(&server, corpus, scratch).and_then(|_| {
            wait_until("the tails have every match", || {
                Ok(found.load(Relaxed) >= expected * TAILS / 50)
            })?;
            Ok(corpus.metadata()?.len() as f64 / started.elapsed().as_secs_f64())
        });
        drop(server);
        rate
    })
}

fn beside_scans(corpus: &Path, scratch: &Path, bytes_per_second: f64) -> anyhow::Result<()> {
    let server = Server::start(&scratch.join("node"))?;
    top_rate(&server, corpus, scratch)?;
    let is_over = AtomicBool::new(false);
    let scan = || {
        let mut scans = 0;
        while !is_over.load(Relaxed) {
            output(&mut server.query(&FULL_SCAN)?)?;
            scans += 1;
        }
        anyhow::Ok(scans)
    };
    let probe = || {
        let (mut millis, mut backlog) = (Vec::new(), 0);
        while !is_over.load(Relaxed) {
            let started = Instant::now();
            ensure!(
                !output(&mut server.query(&[TRACE_ID])?)?.is_empty(),
                "the trace ID was not found"
            );
            millis.push(started.elapsed().as_secs_f64() * 1000.0);
            backlog = backlog.max(server.metric("oklog_ingest_backlog_bytes")?);
            std::thread::sleep(Duration::from_millis(200));
        }
        Ok((millis, backlog))
    };
    std::thread::scope(|scope| {
        let (scanners, prober) = ([0; SCANS].map(|_| scope.spawn(scan)), scope.spawn(probe));
        let paced = write_paced(&server, corpus, scratch, bytes_per_second);
        is_over.store(true, Relaxed);
        let scans: usize = scanners.into_iter().map(join_thread).sum::<anyhow::Result<_>>()?;
        let ((millis, backlog), lag) = (join_thread(prober)?, paced?);
        println!(
            "| {:.0} MB/s beside {SCANS} full scans at a time | All stored {lag:.1?} after the last line; the backlog peaked at {} MiB; {scans} scans ended |",
            bytes_per_second / 1e6,
            backlog >> 20
        );
        println!(
            "| A trace ID meanwhile | Median {:.0} ms, 90th percentile {:.0} ms |",
            percentile(millis.clone(), 50),
            percentile(millis, 90)
        );
        Ok(())
    })
}

/// Feeds the corpus to an agent at a steady rate. Returns the time from when the last line was due
/// until all lines were stored.
fn write_paced(
    server: &Server,
    corpus: &Path,
    scratch: &Path,
    bytes_per_second: f64,
) -> anyhow::Result<Duration> {
    let mut agent = built_binary("oklog-agent")?;
    let mut agent = Running::start(
        agent.arg(&server.fast).arg("--state-dir").arg(scratch.join("paced")).stdin(Stdio::piped()),
    )?;
    let (mut input, mut file) =
        (agent.0.stdin.take().context("the agent has no stdin")?, File::open(corpus)?);
    let (mut due, mut chunk) = (Instant::now(), vec![0; 1 << 20]);
    while let len @ 1.. = file.read(&mut chunk)? {
        input.write_all(&chunk[..len])?;
        due += Duration::from_secs_f64(len as f64 / bytes_per_second);
        std::thread::sleep(due.saturating_duration_since(Instant::now()));
    }
    drop(input);
    ensure!(agent.0.wait()?.success(), "the agent failed");
    server.wait_until_none("oklog_ingest_backlog_segments")?;
    Ok(due.elapsed())
}
