//! How quick and small the terminal UI is, and how soon a line reaches a tail.

use std::fs::File;
use std::io::{BufRead, BufReader, Write};
use std::path::Path;
use std::process::Stdio;
use std::time::{Duration, Instant};

use anyhow::{Context, ensure};

use crate::process::{Running, built_binary, output, peak_mebibytes, wait_until};
use crate::server::Server;
use crate::terminal::Terminal;

const SAMPLES: usize = 200;
const SCROLLED_RECORDS: u64 = 1_000_000;
const SCROLL_TIMEOUT: Duration = Duration::from_secs(300);
const LINES_A_SECOND: &str = "50000";

pub(crate) fn run(scratch: &Path) -> anyhow::Result<()> {
    let server = Server::start(scratch)?;
    let testsvc = |args: &[&str]| {
        let mut command = built_binary("oklog")?;
        command.args(["testsvc", "--size", "220"]).args(args).stderr(Stdio::null());
        anyhow::Ok(command)
    };
    let log = scratch.join("numbered.log");
    output(
        testsvc(&["--rate", "0", "--lines", &SCROLLED_RECORDS.to_string()])?
            .stdout(File::create(&log)?),
    )?;
    output(server.agent(&scratch.join("agent"), &log)?.arg("--once"))?;
    wait_until(
        "the store has it all",
        || Ok(server.metric("oklog_ingest_backlog_segments")? == 0),
    )?;

    println!("| At 200×50 | Median | 99th percentile |\n|---|---|---|");
    let mut ui = Terminal::start(
        built_binary("oklog-tui")?.args(["--store", &server.api, "foo"]),
        200,
        50,
        scratch,
    )?;
    ui.press_until("", |screen| screen.contains("001000000"))?;
    report("Key press to redraw", key_latencies(&mut ui)?);
    let started = Instant::now();
    while !ui.screen().contents().contains(" 000000001 ") {
        ensure!(started.elapsed() < SCROLL_TIMEOUT, "scrolling does not reach the first record");
        ui.press_until("bbbbbb", |_| true)?;
        ui.watch_for(Duration::from_millis(4));
    }
    let scrolled_memory = peak_mebibytes(ui.process_id())?;

    let mut source = Running::start(
        testsvc(&["--id", "foo-live", "--rate", LINES_A_SECOND])?.stdout(Stdio::piped()),
    )?;
    let agent = Running::start(
        built_binary("oklog-agent")?
            .arg(&server.fast)
            .stdin(source.0.stdout.take().context("no pipe")?),
    )?;
    ui.press_until("f", |screen| screen.contains("foo-live"))?;
    report("The same, following 50,000 lines a second", key_latencies(&mut ui)?);
    let memory = peak_mebibytes(ui.process_id())?;
    drop((agent, source, ui));

    report("From a file to `oklog stream`", tail_latencies(&server, scratch)?);
    println!(
        "\nThe UI's peak memory: {scrolled_memory:.1} MiB after scrolling through a million records, {memory:.1} MiB after following"
    );
    Ok(())
}

fn report(name: &str, mut times: Vec<Duration>) {
    times.sort();
    let [median, high] =
        [times.len() / 2, times.len() * 99 / 100].map(|index| times[index].as_secs_f64() * 1000.0);
    println!("| {name} | {median:.1} ms | {high:.1} ms |");
}

/// Measures the time from a key press to the redraw. The key is `u`, which switches the time zone
/// and so redraws every row.
fn key_latencies(ui: &mut Terminal) -> anyhow::Result<Vec<Duration>> {
    let press = |number: usize| {
        ui.watch_for(Duration::from_millis(33));
        ui.press_until("u", |screen| screen.contains(" UTC") == number.is_multiple_of(2))
    };
    (0..SAMPLES).map(press).collect()
}

fn tail_latencies(server: &Server, scratch: &Path) -> anyhow::Result<Vec<Duration>> {
    let path = scratch.join("live.log");
    let mut file = File::create(&path)?;
    let _agent = Running::start(&mut server.agent(&scratch.join("live-agent"), &path)?)?;
    let mut tail = Running::start(
        built_binary("oklog")?
            .args(["stream", "--store", &server.api, "--last", "1", "ping"])
            .stdout(Stdio::piped()),
    )?;
    let mut lines = BufReader::new(tail.0.stdout.take().context("no pipe")?).lines();
    let ping = |number| {
        let started = Instant::now();
        file.write_all(format!("ping {number}\n").as_bytes())?;
        lines.next().context("the tail has ended")??;
        Ok(started.elapsed())
    };
    (0..SAMPLES).map(ping).collect()
}
