//! How fast an ingester accepts: beside a bare copy, and in durable mode beside fast mode.

use std::fs::File;
use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpListener;
use std::path::Path;
use std::time::Instant;

use anyhow::ensure;

use crate::process::{Running, send_file};
use crate::server::Server;

const AGENTS: usize = 100;
const PART_BYTES: u64 = 10 << 20;
/// How often each side runs. The sides alternate and the best run of each counts, because the
/// machine is noisy.
const ROUNDS: usize = 3;

pub(crate) fn run(corpus: &Path, scratch: &Path) -> anyhow::Result<()> {
    println!("| Accepting | Speed | Beside it | Share |\n|---|---|---|---|");
    let bytes = corpus.metadata()?.len();
    let plain = |folder: &Path| {
        let (server, started) = (Server::start_as("ingest", folder, &[])?, Instant::now());
        send_file(corpus, &server.fast).map(|()| started.elapsed().as_secs_f64())
    };
    race(
        "Plain lines in fast mode; a bare socket-to-file copy",
        bytes,
        scratch,
        [&plain, &|folder| bare_copy(corpus, folder)],
    )?;
    let (mut lines, mut bytes) = (BufReader::new(File::open(corpus)?), 0);
    for number in 0..AGENTS {
        let mut part = Vec::new();
        lines.by_ref().take(PART_BYTES).read_to_end(&mut part)?;
        lines.read_until(b'\n', &mut part)?;
        std::fs::write(scratch.join(format!("{number}.log")), &part)?;
        bytes += part.len() as u64;
    }
    let fleet = |mode| move |folder: &Path| ship_parts(mode, scratch, folder);
    race(
        "100 agents in durable mode; in fast mode",
        bytes,
        scratch,
        [&fleet("durable"), &fleet("fast")],
    )
}

/// One side of a comparison. It works in the given folder, and returns the seconds that it took.
type Side<'a> = &'a dyn Fn(&Path) -> anyhow::Result<f64>;

fn race(what: &str, bytes: u64, scratch: &Path, sides: [Side<'_>; 2]) -> anyhow::Result<()> {
    let mut best = [0.0; 2];
    for _ in 0..ROUNDS {
        for (side, best) in sides.iter().zip(&mut best) {
            let folder = tempfile::tempdir_in(scratch)?;
            rustix::fs::sync();
            *best = f64::max(*best, bytes as f64 / 1e6 / side(folder.path())?);
        }
    }
    println!(
        "| {what} | {:.0} MB/s | {:.0} MB/s | {:.0}% |",
        best[0],
        best[1],
        100.0 * best[0] / best[1]
    );
    Ok(())
}

fn bare_copy(corpus: &Path, folder: &Path) -> anyhow::Result<f64> {
    let (listener, mut file) =
        (TcpListener::bind("127.0.0.1:0")?, File::create(folder.join("copy"))?);
    let (address, started) = (listener.local_addr()?.to_string(), Instant::now());
    let copier = std::thread::spawn(move || {
        let (mut socket, mut chunk) = (listener.accept()?.0, vec![0; 512 << 10]);
        while let len @ 1.. = socket.read(&mut chunk)? {
            file.write_all(&chunk[..len])?;
        }
        std::io::Result::Ok(())
    });
    send_file(corpus, &address)?;
    copier.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))?;
    Ok(started.elapsed().as_secs_f64())
}

fn ship_parts(mode: &str, parts: &Path, folder: &Path) -> anyhow::Result<f64> {
    let (server, started) = (Server::start(folder)?, Instant::now());
    let start = |number: usize| {
        let mut agent =
            server.agent(&folder.join(number.to_string()), &parts.join(format!("{number}.log")))?;
        Running::start(agent.args(["--once", "--mode", mode]))
    };
    for mut agent in (0..AGENTS).map(start).collect::<anyhow::Result<Vec<_>>>()? {
        ensure!(agent.0.wait()?.success(), "an agent failed");
    }
    Ok(started.elapsed().as_secs_f64())
}
