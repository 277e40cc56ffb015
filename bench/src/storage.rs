//! What storage costs once it has settled, in the archive, and when there is much of it.

use std::fs::File;
use std::io::{BufRead, BufReader, BufWriter, Write};
use std::path::{Path, PathBuf};
use std::time::Instant;

use anyhow::ensure;

use crate::corpus::TRACE_ID;
use crate::process::{built_binary, join_thread, median_ms, output};
use crate::server::Server;

const SETTLING: [&str; 2] = ["--store.settle-after", "5s"];
const SMALL_STREAM_BYTES: u64 = 1_000_000;
const BACKFILLS: usize = 1000;
const BACKFILL_LINES: usize = 2000;

pub(crate) fn run(corpus: &Path, scratch: &Path) -> anyhow::Result<()> {
    println!("| Measure | Figure |\n|---|---|");
    let node = scratch.join("node");
    settle(corpus, &node)?;
    archive(&node, &scratch.join("archive"))?;
    std::fs::remove_dir_all(&node)?;
    for copies in 1..=10 {
        grow(corpus, &node, copies)?;
    }
    std::fs::remove_dir_all(&node)?;
    backfill(corpus, &scratch.join("backfill"))
}

/// Loads one more copy of the corpus. Only the first and the tenth copy are measured.
fn grow(corpus: &Path, node: &Path, copies: usize) -> anyhow::Result<()> {
    let (server, started) = (Server::start(node)?, Instant::now());
    server.load(corpus)?;
    if copies % 9 != 1 {
        return Ok(());
    }
    let (seconds, peak) = (started.elapsed().as_secs_f64(), server.process.peak_mebibytes()?);
    let what = format!("{copies} × the corpus");
    println!(
        "| {what}: loading the last | {:.0} MB/s; peak memory {peak:.0} MiB |",
        corpus.metadata()?.len() as f64 / 1e6 / seconds
    );
    let since = format!("{:.3}", std::time::UNIX_EPOCH.elapsed()?.as_secs_f64() - seconds);
    let latest = median_ms(built_binary("oklog")?.args([
        "query",
        "--store",
        &server.api,
        "--from",
        &since,
        TRACE_ID,
    ]))?
    .0;
    let all = median_ms(&mut server.query(&[TRACE_ID])?)?.0;
    println!("| {what}: a trace ID | {latest:.1} ms in the last; {all:.1} ms in all |");
    drop(server);
    search_afresh(&what, node)
}

fn shrinkage(corpus: &Path, bytes: u64) -> anyhow::Result<String> {
    Ok(format!(
        "{:.0} MiB, {:.2} times smaller",
        bytes as f64 / f64::from(1 << 20),
        corpus.metadata()?.len() as f64 / bytes as f64
    ))
}

fn load(server: &Server, file: &Path, state: &Path, args: &[&str]) -> anyhow::Result<()> {
    output(server.agent(state, file)?.arg("--once").args(args))?;
    server.wait_until_none("oklog_ingest_backlog_segments")
}

/// Loads the corpus while a small stream trickles in beside it, and lets both settle.
fn settle(corpus: &Path, node: &Path) -> anyhow::Result<()> {
    let server = Server::start_with(node, &SETTLING)?;
    let small_stream = || {
        let mut socket = std::net::TcpStream::connect(&server.fast)?;
        for number in 0..SMALL_STREAM_BYTES / 100 {
            socket.write_all(format!("{number:<99}\n").as_bytes())?;
            std::thread::sleep(std::time::Duration::from_micros(600));
        }
        anyhow::Ok(())
    };
    std::thread::scope(|scope| {
        let sending = scope.spawn(small_stream);
        load(&server, corpus, &node.join("agent"), &["--stream", "large"])?;
        join_thread(sending)
    })?;
    server.wait_until_none("oklog_ingest_backlog_segments")?;
    let (started, cpu_before) = (Instant::now(), server.process.cpu()?);
    server.wait_until_none("oklog_store_unsettled_segments")?;
    println!(
        "| oklog on disk, settled | {} |",
        shrinkage(corpus, server.metric("oklog_store_disk_bytes")?)?
    );
    let cpu = (server.process.cpu()? - cpu_before).as_secs_f64();
    println!(
        "| Settling, after the load | {:.0} s, {cpu:.0} s of CPU; peak memory {:.0} MiB |",
        started.elapsed().as_secs_f64(),
        server.process.peak_mebibytes()?
    );

    let (millis, lines) = median_ms(&mut server.query(&["--stream", "default"])?)?;
    ensure!(
        lines.len() as u64 == SMALL_STREAM_BYTES,
        "the small stream came back with {} bytes",
        lines.len()
    );
    println!("| Reading a 1 MB stream beside it | {millis:.1} ms |");
    println!("| A trace ID, settled | {:.1} ms |", median_ms(&mut server.query(&[TRACE_ID])?)?.0);
    Ok(())
}

/// Uploads the node's segments to a folder, and searches that from an empty node.
fn archive(node: &Path, scratch: &Path) -> anyhow::Result<()> {
    let bucket = scratch.join("bucket").display().to_string();
    let flags = ["--archive", &bucket, "--store.window", "1s", "--store.settle-after", "0s"];
    let store = scratch.join("writer/data/store");
    std::fs::create_dir_all(&store)?;
    for segment in segments(node)? {
        std::fs::hard_link(&segment, store.join(segment.file_name().unwrap_or_default()))?;
    }
    let writer = Server::start_with(
        &scratch.join("writer"),
        &[&flags[..], &["--archive-keep-local", "1s"]].concat(),
    )?;
    writer.wait_until_none("oklog_store_segments")?;
    let reader = Server::start_with(&scratch.join("reader"), &flags)?;
    let found = output(&mut reader.query(&[TRACE_ID])?)?;
    ensure!(
        found == output(&mut writer.query(&[TRACE_ID])?)? && !found.is_empty(),
        "the archive gave a wrong answer"
    );
    let share = reader.metric("oklog_archive_read_bytes_total")? as f64
        / reader.metric("oklog_archive_size_bytes")? as f64;
    let (reads, objects) =
        (reader.metric("oklog_archive_reads_total")?, reader.metric("oklog_archive_objects")?);
    println!(
        "| A trace ID in the archive, with an empty cache | {:.2}% of its bytes, in {reads} reads of {objects} objects |",
        share * 100.0
    );
    drop((writer, reader));
    Ok(std::fs::remove_dir_all(scratch)?)
}

fn segments(node: &Path) -> anyhow::Result<Vec<PathBuf>> {
    let paths = node
        .join("data/store")
        .read_dir()?
        .map(|entry| Ok(entry?.path()))
        .collect::<std::io::Result<Vec<_>>>()?;
    Ok(paths
        .into_iter()
        .filter(|path| path.extension().is_some_and(|extension| extension == "seg"))
        .collect())
}

/// Starts a server on the data, so that its peak memory is that of the searches.
fn search_afresh(what: &str, node: &Path) -> anyhow::Result<()> {
    let started = Instant::now();
    let server = Server::start_with(node, &["--store.window", "1s", "--store.settle-after", "1d"])?;
    let start_ms = started.elapsed().as_millis();
    for args in [&["-c", "ERROR"][..], &["--last", "100"], &["WARN"]] {
        output(&mut server.query(args)?)?;
    }
    let (files, peak) = (segments(node)?.len(), server.process.peak_mebibytes()?);
    println!(
        "| {what}, in {files} segments | Start-up {start_ms} ms; peak memory in searches {peak:.0} MiB |"
    );
    Ok(())
}

/// Sends lines that are spread over one day, again and again.
fn backfill(corpus: &Path, node: &Path) -> anyhow::Result<()> {
    let server = Server::start_with(
        node,
        &["--ingest.segment-flush-age", "1ms", "--store.segment-target-age", "1ms"],
    )?;
    let mut lines = BufReader::new(File::open(corpus)?).lines();
    for round in 0..BACKFILLS {
        let path = node.join("day.log");
        let mut file = BufWriter::new(File::create(&path)?);
        for (number, line) in lines.by_ref().take(BACKFILL_LINES).enumerate() {
            let second = number * 86_400 / BACKFILL_LINES;
            writeln!(
                file,
                "2026-01-15T{:02}:{:02}:{:02}Z {}",
                second / 3600,
                second / 60 % 60,
                second % 60,
                line?
            )?;
        }
        file.flush()?;
        output(server.agent(&node.join(format!("agent-{round}")), &path)?.args([
            "--once",
            "--timestamp",
            "auto",
        ]))?;
    }
    server.wait_until_none("oklog_ingest_backlog_segments")?;
    drop(server);
    search_afresh("One day, backfilled 1,000 times", node)
}
