//! What the agent costs: tailing the corpus beside Fluent Bit, and idle.

use std::fs::File;
use std::io::{BufRead, BufReader};
use std::net::TcpListener;
use std::path::Path;
use std::process::{Command, Stdio};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use crate::process::{Running, wait_until};
use crate::server::Server;

const RECORDS_METRIC: &str = "oklog_ingest_writer_records_written_total";
const IDLE_FILES: u64 = 1000;
const IDLE_TIME: Duration = Duration::from_secs(30);

pub(crate) fn run(corpus: &Path, fluent_bit: Option<&Path>, scratch: &Path) -> anyhow::Result<()> {
    let lines = AtomicU64::new(0);
    count_lines(File::open(corpus)?, &lines)?;
    let (lines, gigabytes) = (lines.into_inner(), corpus.metadata()?.len() as f64 / 1e9);
    let report = |name: &str, process: &Running, started: Instant| {
        let (cpu, memory) = (process.cpu()?.as_secs_f64() / gigabytes, process.peak_mebibytes()?);
        let speed = gigabytes * 1000.0 / started.elapsed().as_secs_f64();
        println!("| {name} | {cpu:.2} s/GB | {memory:.1} MiB | {speed:.0} MB/s |");
        anyhow::Ok(())
    };
    println!("| Tailing {lines} lines | CPU | Peak memory | Speed |\n|---|---|---|---|");

    if let Some(path) = fluent_bit {
        let started = Instant::now();
        report(
            "Fluent Bit, with no disk buffer or compression",
            &tail_with_fluent_bit(path, corpus, lines)?,
            started,
        )?;
    }
    let server = Server::start(scratch)?;
    let started = Instant::now();
    let agent = Running::start(&mut server.agent(&scratch.join("agent"), corpus)?)?;
    wait_until("the server has every line", || Ok(server.metric(RECORDS_METRIC)? >= lines))?;
    report("oklog-agent, with spool and compression", &agent, started)?;
    drop(agent);
    idle(&server, scratch)
}

fn count_lines(input: impl std::io::Read, lines: &AtomicU64) -> std::io::Result<()> {
    let mut input = BufReader::with_capacity(1 << 20, input);
    while input.skip_until(b'\n')? > 0 {
        lines.fetch_add(1, Ordering::Relaxed);
    }
    Ok(())
}

/// Its cheapest way to send lines: raw, over TCP. Returns once all have arrived.
fn tail_with_fluent_bit(program: &Path, corpus: &Path, lines: u64) -> anyhow::Result<Running> {
    let sink = TcpListener::bind("127.0.0.1:0")?;
    let port = sink.local_addr()?.port();
    let received = Arc::new(AtomicU64::new(0));
    let counter = Arc::clone(&received);
    std::thread::spawn(move || {
        for socket in sink.incoming().flatten() {
            let counter = Arc::clone(&counter);
            std::thread::spawn(move || count_lines(socket, &counter));
        }
    });

    let mut command = Command::new(program);
    let mut plugin = |kind: &str, name: &str, properties: &[&str]| {
        command.args([kind, name]).args(properties.iter().flat_map(|property| ["-p", property]));
    };
    let (path, port) = (format!("path={}", corpus.display()), format!("port={port}"));
    plugin(
        "-i",
        "tail",
        &[
            &path,
            "read_from_head=true",
            "mem_buf_limit=32M",
            "buffer_chunk_size=256k",
            "buffer_max_size=1M",
        ],
    );
    plugin("-o", "tcp", &["host=127.0.0.1", &port, "raw_message_key=$log", "match=*"]);
    let process =
        Running::start(command.args(["-f", "0.1"]).stdout(Stdio::null()).stderr(Stdio::null()))?;
    wait_until("Fluent Bit has sent every line", || Ok(received.load(Ordering::Relaxed) >= lines))?;
    Ok(process)
}

fn idle(server: &Server, scratch: &Path) -> anyhow::Result<()> {
    let folder = scratch.join("idle");
    std::fs::create_dir(&folder)?;
    for number in 0..IDLE_FILES {
        std::fs::write(
            folder.join(format!("service{number}.log")),
            format!("service {number} is up\n"),
        )?;
    }
    let expected = server.metric(RECORDS_METRIC)? + IDLE_FILES;
    let agent =
        Running::start(&mut server.agent(&scratch.join("idle-agent"), &folder.join("*.log"))?)?;
    wait_until("the server has every line", || Ok(server.metric(RECORDS_METRIC)? >= expected))?;
    let before = agent.cpu()?;
    std::thread::sleep(IDLE_TIME);
    let share = (agent.cpu()? - before).as_secs_f64() / IDLE_TIME.as_secs_f64();
    println!(
        "\nIdle on {IDLE_FILES} files: {:.2}% of a core, {:.1} MiB",
        share * 100.0,
        agent.peak_mebibytes()?
    );
    Ok(())
}
